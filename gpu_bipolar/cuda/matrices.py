"""The launches of `matrices.cu` and `combine.cu`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts import programs
from cpu_fallback.contracts.arrays import (
    DeviceArray,
    Floats,
    Int64s,
    Integers,
    each_array,
)
from cpu_fallback.contracts.matrices import (
    CODE_BITS,
    Blend,
    Combined,
    Csr,
    Edges,
    Formula,
    Level,
    MatrixStats,
    Pending,
    Resident,
)
from cpu_fallback.rows import row_entries
from gpu_bipolar.cuda.launch import (
    Coded,
    Kernels,
    mask_of,
    new_marks,
    packed,
    program,
    table_and_codes,
)
from gpu_bipolar.cuda.staging import to_device
from gpu_bipolar.cuda.store import DeviceArrays

_EXPRESSIONS = {
    programs.INPUT: "inputs[{0}]",
    programs.CONSTANT: "constants[{0}]",
    programs.ADD: "t{0} + t{1}",
    programs.SUBTRACT: "t{0} - t{1}",
    programs.MULTIPLY: "t{0} * t{1}",
    programs.DIVIDE: "t{0} / t{1}",
    programs.MINIMUM: "fmin(t{0}, t{1})",
    programs.MAXIMUM: "fmax(t{0}, t{1})",
    programs.NEGATE: "-t{0}",
    programs.ROOT: "sqrt(t{0})",
}


class Traced(NamedTuple):
    code: str  # what combine.cu expects in front of it
    constants: list[float]  # passed at run time, so that other data reuses the compiled kernel
    outputs: int


def trace(formula: Formula, inputs: int) -> Traced:
    program = programs.trace(formula, inputs)
    body = [
        f"double t{step} = {_EXPRESSIONS[operation].format(*operands)};"
        for step, (operation, *operands) in enumerate(program.steps.tolist())
    ]
    body += [f"outputs[{number}] = t{step};" for number, step in enumerate(program.outputs)]
    body.append(
        "return 0.0;" if program.probe == programs.NO_PROBE else f"return t{program.probe};"
    )
    lines = [
        f"#define INPUTS {inputs}",
        f"#define OUTPUTS {len(program.outputs)}",
        "HELPER double formula(const double* inputs, const double* constants, double* outputs) {",
        *(f"    {line}" for line in body),
        "}",
    ]
    return Traced("\n".join(lines), program.constants.tolist(), len(program.outputs))


def _address(array: DeviceArray) -> int:
    return int(array.data.ptr)


def _describe_sources(matrices: Sequence[Csr]) -> Int64s:
    """Fill one `Source` struct of `combine.cu` for each matrix."""
    structs = []
    earlier_entries = 0
    for matrix in matrices:
        mask = mask_of(matrix.values) % 2**64
        structs.append([*map(_address, matrix), mask, earlier_entries])
        earlier_entries += len(matrix.values)
    return np.array(structs, np.uint64).view(np.int64)


def _has_few_values(matrices: Sequence[Csr], formula: Formula) -> bool:
    """Return whether the outputs can be `Coded`, and only kernels that know that form read them."""
    are_unweighted = not any(mask_of(matrix.values) for matrix in matrices)
    return formula.may_omit_graph and are_unweighted and len(matrices) <= CODE_BITS


class CudaMatrices(DeviceArrays):
    """See `MatrixKernels` in ``cpu_fallback.contracts.backend``."""

    def upload_matrix(self, matrix: Csr) -> Csr:
        values = matrix.values
        if mask_of(values):
            smallest, largest = self._host_backend.extremes(values)
            if smallest == largest:
                values = self._assembler.uniform(smallest, len(values))
        return each_array(self.upload, matrix._replace(values=values))

    def assemble(self, pending: Pending) -> Csr | None:
        data = pending.data
        ends = data.pattern
        values = data.values
        if data.layout == "dense":
            dense = to_device(self.xp, values)
            ends = self.xp.nonzero(dense)
            values = dense[ends]
            if len(values):
                smallest = float(values.min())
                if smallest == float(values.max()):
                    values = smallest
        elif data.layout in ("csr", "rows"):
            offsets = self._assembler.typed(data.pattern[0], "int64")
            indices = self._assembler.typed(data.pattern[1], "int32")
            is_in_place = pending.positions is None and pending.size == data.size
            if is_in_place and not (data.has_loops and pending.loop_factor != 1):
                matrix = Csr(offsets, indices, self._values_of(data))
                if self.inspect(matrix).canonical:
                    return matrix
            rows = self.xp.empty(data.count, self.xp.int32)
            unordered = offsets, False
            arguments = offsets, data.size, unordered, data.count, rows
            self._core.launch("rows_of_entries", data.count, arguments)
            ends = rows, indices
        return self._assembler.from_edges((ends[0], ends[1]), values, pending)

    def _values_of(self, data: Resident) -> Floats:
        if isinstance(data.values, float):
            return self._assembler.uniform(data.values, data.count)
        return self._assembler.typed(data.values, "float64")

    def rows_of(self, matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        starts, ends = (self.download(matrix.offsets[self.upload(at)]) for at in (nodes, nodes + 1))
        owners, positions = row_entries(starts, ends)
        wanted = self.upload(positions)
        return (
            nodes[owners],
            self.download(matrix.indices[wanted]),
            self.download(matrix.values[wanted]),
        )

    def inspect(self, matrix: Csr) -> MatrixStats:
        findings = self.xp.zeros(2, self.xp.int64)
        self._core.launch(
            "inspect", len(matrix.values), matrix, mask_of(matrix.values), matrix.size, findings
        )
        found = self.download_all([findings, *self._extremes_on_device(matrix.values)])
        (disorder, checksum), smallest, largest = found
        return MatrixStats(float(smallest), float(largest), not disorder, not checksum)

    def extremes(self, values: Floats | Coded) -> tuple[float, float]:
        if isinstance(values, Coded):
            table = self.download(values.table)
            return float(np.nanmin(table)), float(np.nanmax(table))
        smallest, largest = self.download_all(self._extremes_on_device(values))
        return float(smallest), float(largest)

    def _extremes_on_device(self, values: Floats) -> list[DeviceArray]:
        if not len(values):
            return [self.xp.zeros(())] * 2
        if not mask_of(values):
            return [values[0]] * 2
        return [values.min(), values.max()]

    def limb_sums(self, values: Floats, scale: float) -> Integers:
        sums = self.xp.zeros(4, self.xp.int64)
        count = len(values)
        self._core.launch("limb_sums", count, table_and_codes(values), count, scale, sums)
        return sums.get()

    def transpose(self, matrix: Csr) -> Csr:
        if not mask_of(matrix.values):
            return Csr(*self._assembler.transposed_pattern(matrix), matrix.values)
        xp = self.xp
        order = xp.argsort(matrix.indices)  # stable, so the new rows come out sorted
        rows = xp.empty(len(order), xp.int32)
        self._core.launch(
            "rows_of_entries",
            len(order),
            matrix.offsets,
            matrix.size,
            order,
            True,
            len(order),
            rows,
        )
        offsets = xp.searchsorted(matrix.indices[order], xp.arange(matrix.size + 1, dtype=xp.int32))
        return Csr(offsets, rows, matrix.values[order])

    def mirror(self, matrix: Csr, rule: Formula) -> Csr:
        both = [matrix, self.transpose(matrix)]
        offsets, indices, (values,), *_ = self.combine(both, rule._replace(may_omit_graph=True))
        del both
        if isinstance(values, Coded):
            smallest, largest = self.extremes(values)
            is_uniform = smallest == largest
            values = self._assembler.uniform(largest, len(values)) if is_uniform else values[:]
        return Csr(offsets, indices, values)

    def _combine_on_host(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        host = self._host_backend
        pairs = host.combine([each_array(self.download, matrix) for matrix in matrices], formula)
        outputs = list(map(self.upload, pairs.outputs))
        offsets = self.upload(pairs.offsets)
        indices = self.upload(pairs.indices)
        return Combined(offsets, indices, outputs, pairs.probe_fired)

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        if formula.needs_host:
            return self._combine_on_host(matrices, formula)
        xp = self.xp
        traced = trace(formula, len(matrices))
        kernels = Kernels(xp, program("combine", before=traced.code))
        size = matrices[0].size
        count = sum(len(matrix.values) for matrix in matrices)
        shared = (
            xp.asarray(_describe_sources(matrices)),
            (size, count, formula.missing),
            xp.asarray(np.array(traced.constants, float)),
        )
        kept = new_marks(xp, count)
        fired = xp.zeros(1, xp.uint8)
        kernels.launch("mark_pairs", count, shared, kept, fired)
        kept = kept.finished(xp)
        stored = kept.total()
        offsets = xp.empty(size + 1, xp.int64)
        indices = xp.empty(stored, xp.int32)
        outputs: list[DeviceArray]
        if stored and _has_few_values(matrices, formula):
            codes = xp.empty(stored, xp.uint8)
            tables = self.upload(np.full((traced.outputs, 1 << CODE_BITS), np.nan))
            outputs = [Coded(codes, tables[number]) for number in range(traced.outputs)]
        else:
            outputs = [xp.empty(stored, xp.float64) for _ in range(traced.outputs)]
        arrays, codes_of = zip(*map(table_and_codes, outputs), strict=True)
        written = offsets, indices, codes_of[0], packed(arrays)
        kernels.launch("write_pairs", max(count, size + 1), shared, kept, written)
        return Combined(offsets, indices, outputs, bool(fired[0]))

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        xp = self.xp
        entries = len(pairs.indices)
        size = len(pairs.offsets) - 1
        (graph, codes), (positive, _), (negative, _) = map(table_and_codes, pairs.outputs)
        graph = xp.ascontiguousarray(graph)
        targets = pairs.indices
        if edges != "all" and not pairs.may_overwrite:
            targets = xp.empty(entries, xp.int32)
        weights: DeviceArray
        if isinstance(pairs.outputs[0], Coded):
            weights = Coded(codes, xp.zeros(len(graph), xp.int64))
        elif pairs.may_overwrite:
            weights = graph.view(xp.int64)
        else:
            weights = xp.empty(entries, xp.int64)
        masses = xp.zeros((size, 2), xp.int64)
        values = codes, graph, positive, len(positive), negative, len(negative)
        blend = Blend(*map(float, blend))  # A launch would pack a whole number as an integer.
        made = 0 if edges == "all" else targets, table_and_codes(weights)[0], masses
        self._core.launch(
            "quantise", entries, pairs[:2], size, values, blend, edges == "positive", made
        )
        return Level(pairs.offsets[:-1], pairs.offsets[1:], targets, weights, masses)
