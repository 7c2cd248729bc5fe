"""Polish in C++, where a whole step is one call."""

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import BlockModel, ChainInputs, Draws, Step, blank_model
from cpu_fallback.cpp_kernels.library import Kernels, int32s, typed_level
from cpu_fallback.numpy_kernels.chain import HostChain
from cpu_fallback.numpy_kernels.polish import new_draws


class CppLabelSampler:
    """A `LabelSampler` on the stacked layers."""

    def __init__(self, kernels: Kernels, stack: Level, traits: Level) -> None:
        self.kernels = kernels
        self.levels = typed_level(stack), typed_level(traits)

    def __call__(self, nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
        draws = new_draws(self.levels[0], len(nodes))
        model = BlockModel(*map(np.ascontiguousarray, model))
        drawing = self.levels, int32s(labels), model
        self.kernels.call("draw_communities", drawing, key, int32s(nodes), draws)
        return draws


class CppChain(HostChain):
    def __init__(
        self, backend: LabelKernels, inputs: ChainInputs, start: Int32s, pinned: Integers
    ) -> None:
        super().__init__(backend, inputs, int32s(start), pinned)
        assert isinstance(inputs.draw, CppLabelSampler)
        size, layers = inputs.degrees.shape
        self._sampler = inputs.draw
        self._model = blank_model(np, self._count, layers, inputs.form)
        self._listed = self._unsettled
        self._last_contrasts = np.empty(layers)
        self._fields = (  # of the struct `Chain`
            (self._labels, self._is_free, self._listed, np.empty(size, np.int32)),
            (np.isin(np.arange(layers), inputs.form.repelling), inputs.form.one_rate_across),
            (np.empty(self._count), *np.zeros((2, self._count, layers), np.int64)),
            (self._last_contrasts, new_draws(inputs.draw.levels[0], size)),
        )

    def _call(self, kernel: str, *arguments: object) -> int:
        drawing = self._sampler.levels, self._labels, self._model
        return self._sampler.kernels.call(kernel, self._fields, drawing, *arguments)

    def _survey(self, step: Step, likely: Int64s, ballot: Int32s) -> Floats:
        self._model = self._model._replace(likely=likely)
        self._unsettled = self._listed[: self._call("survey_nodes", step, ballot)]
        return self._last_contrasts.copy()

    def _redraw(self, step: Step, ballot: Int32s) -> None:
        self._call("redraw_nodes", step, ballot, len(self._unsettled))
