"""The launches of `polish.cu`."""

from typing import NamedTuple

from cpu_fallback.contracts.arrays import AnyArray, ArrayModule, Int32s, Int64s
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import CLASSES, BlockModel, Draws
from gpu_bipolar.cuda.launch import (
    BLOCK,
    WARP,
    Kernels,
    accumulated,
    level_arguments,
    packed,
    program,
)

# A node with more entries than this gets a block in place of a warp.
# Origin: a guess from the work that each thread gets; no GPU has been timed.
HUB_ENTRIES = 1024


class Drawing(NamedTuple):
    struct: AnyArray
    fields: tuple[object, ...]  # keep the struct's arrays alive
    draws: Draws


class CudaLabelSampler:
    """A `LabelSampler` on the stacked layers."""

    def __init__(self, cupy: ArrayModule, stack: Level, traits: Level) -> None:
        self._cupy = cupy
        self._kernels = Kernels(cupy, program("polish"))
        self._stack = stack
        self._traits = traits
        size = len(stack.masses)
        # The last element counts the hubs, so that one wait gives both numbers.
        bounds = cupy.zeros(size + 2, "int64")
        sizing = level_arguments(stack), traits.size, HUB_ENTRIES, bounds
        self._kernels.launch("size_far_tables", size, sizing)
        bounds = accumulated(cupy, bounds)
        slots, slots_and_hubs = bounds[-2:].get().tolist()
        self._hubs = slots_and_hubs - slots
        self._tables = bounds, cupy.empty(slots, "int32"), cupy.empty(slots, "int64")

    def drawing(
        self, nodes: Int32s, labels: Int32s, model: BlockModel, decided_visits: Int64s | int = 0
    ) -> Drawing:
        """Allocate what draws for these nodes need. The struct `Drawing` has the details."""
        cupy = self._cupy
        count = len(nodes)
        layers = self._stack.masses.shape[1]
        draws = Draws(
            cupy.empty(count, "int32"),
            cupy.empty(count, "uint8"),
            cupy.empty((count, layers), "int64"),
            cupy.zeros((layers, CLASSES, CLASSES), "int64"),
        )
        hub_queue = cupy.zeros(1 + self._hubs, "int32") if self._hubs else 0
        fields = (
            level_arguments(self._stack),
            (*self._traits[:4], self._traits.size),
            (nodes, count, decided_visits, labels),
            (len(model.prior), model),
            self._tables,
            (HUB_ENTRIES, hub_queue),
            draws,
        )
        return Drawing(packed(fields), fields, draws)

    def launch(self, drawing: Drawing, key: int) -> None:
        count = len(drawing.draws.labels)
        self._kernels.launch("draw_communities", count * WARP, drawing.struct, key)
        self._kernels.launch("draw_for_hubs", min(count, self._hubs) * BLOCK, drawing.struct, key)

    def __call__(self, nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
        drawing = self.drawing(nodes, labels, model)
        self.launch(drawing, key)
        return drawing.draws
