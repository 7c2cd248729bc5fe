"""The calls that turn matrices of real values into a level."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import (
    Blend,
    Combined,
    Csr,
    Edges,
    Formula,
    Level,
    MatrixStats,
)
from cpu_fallback.contracts.programs import trace
from cpu_fallback.cpp_kernels.edge_lists import EdgeListKernels
from cpu_fallback.cpp_kernels.library import floats, int32s, int64s, typed_matrix
from cpu_fallback.numpy_kernels.backend import NumpyBackend

# Its outputs are the inputs and a one, so that every pair is kept.
_UNION = Formula(lambda xp, values: ([*values, xp.fmax(xp.fmin(values[0], 1.0), 1.0)], None))


@dataclass
class LevelFacts:
    """What is known of a level's entries, and need not be found by another pass."""

    loop_weight: int | None = None
    survey: tuple[int, ...] | None = None  # see survey.h


class CppMatrices(NumpyBackend, EdgeListKernels):
    """See `MatrixKernels` in ``cpu_fallback.contracts.backend``."""

    _facts: dict[tuple[int, int], tuple[list[object], LevelFacts]]

    def facts_of(self, targets: Int32s, weights: Int64s | None = None) -> LevelFacts:
        """Return the record that is kept for as long as these very arrays live."""
        key = id(targets), id(weights)
        facts = self._facts
        if key not in facts:
            arrays = [array for array in (targets, weights) if array is not None]
            watchers = [weakref.ref(array, lambda _: facts.pop(key, None)) for array in arrays]
            facts[key] = [*watchers], LevelFacts()
        return facts[key][1]

    def inspect(self, matrix: Csr) -> MatrixStats:
        if not len(matrix.values):
            return super().inspect(matrix)
        extremes = np.empty(2)
        flags = np.empty(3, bool)
        self.kernels.call("inspect", typed_matrix(matrix), extremes, flags)
        is_canonical, is_symmetric, has_loops = flags.tolist()
        self.facts_of(matrix.indices).loop_weight = None if has_loops else 0
        smallest, largest = extremes.tolist()
        return MatrixStats(smallest, largest, is_canonical, is_symmetric)

    def extremes(self, values: Floats) -> tuple[float, float]:
        extremes = np.zeros(2)
        if len(values):
            self.kernels.call("extremes", floats(values), extremes)
        return extremes.item(0), extremes.item(1)

    def limb_sums(self, values: Floats, scale: float) -> Int64s:
        sums = np.zeros(4, np.int64)
        self.kernels.call("limb_sums", floats(values), scale, sums)
        return sums

    def row_checksums(self, matrix: Csr, keys: Int64s) -> Int64s:
        checksums = np.empty(matrix.size, np.int64)
        self.kernels.call("row_checksums", typed_matrix(matrix), int32s(keys), checksums)
        return checksums

    def transpose(self, matrix: Csr) -> Csr:
        rows = np.empty(len(matrix.indices), np.int32)
        self.kernels.call("rows_of_entries", int64s(matrix.offsets), rows)
        return self.sort_entries(matrix.indices, rows, matrix.values, matrix.size, by_column=False)

    def _align(
        self, matrices: Sequence[Csr], first: int, last: int, missing: float
    ) -> tuple[Integers, Integers, Sequence[Floats]]:
        rows = [matrix._replace(offsets=matrix.offsets[first : last + 1]) for matrix in matrices]
        union = self.combine(rows, _UNION._replace(missing=missing))
        return union.offsets, union.indices, union.outputs[:-1]

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        if formula.needs_host:
            return super().combine(matrices, formula)
        matrices = list(map(typed_matrix, matrices))
        program = trace(formula, len(matrices))
        omits_graph = formula.may_omit_graph and program.outputs[0] == 0
        # Pages that are never written cost no memory.
        room = sum(int(matrix.offsets[-1] - matrix.offsets[0]) for matrix in matrices)
        offsets = np.zeros(matrices[0].size + 1, np.int64)
        indices = np.empty(room, np.int32)
        outputs = [np.empty(room) for _ in program.outputs[int(omits_graph) :]]
        inputs = len(matrices), *matrices, program, formula.missing
        result = offsets, indices, len(outputs), *outputs
        has_fired = bool(self.kernels.call("combine", inputs, result))
        stored = offsets[-1]
        indices = indices[:stored]
        outputs = [output[:stored] for output in outputs]
        if all(self.facts_of(matrix.indices).loop_weight == 0 for matrix in matrices):
            self.facts_of(indices).loop_weight = 0
        if not omits_graph:
            return Combined(offsets, indices, outputs, has_fired)
        return Combined(offsets, indices, [np.empty(0), *outputs], has_fired, matrices[0])

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        entries = len(pairs.indices)
        values, positive, negative = map(floats, pairs.outputs)
        union = typed_matrix(Csr(pairs.offsets, pairs.indices, values))
        targets = np.empty(0, np.int32)
        if edges != "all":
            targets = union.indices if pairs.may_overwrite else np.empty(entries, np.int32)
        spent = [output for output in pairs.outputs if pairs.may_overwrite and len(output)]
        weights = spent[0].view(np.int64) if spent else np.empty(entries, np.int64)
        masses = np.empty((union.size, 2), np.int64)
        inputs = union, pairs.graph or union, positive, negative, blend
        self.kernels.call("quantise", inputs, edges == "positive", targets, weights, masses)
        if edges == "all":
            targets = union.indices
        if self.facts_of(pairs.indices).loop_weight == 0:  # `inspect` found no loop
            self.facts_of(targets).loop_weight = 0
        return Level(union.offsets[:-1], union.offsets[1:], targets, weights, masses)
