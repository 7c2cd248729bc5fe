"""Matrices, levels and formulas, as kernels take them, and input that is still to become one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, DeviceArray, Floats, Int32s, Int64s

# A float is summed as two integers, its whole part and its fraction times this, so that the order
# of the terms cannot matter.
LIMB = 2.0**26
# For up to so many unweighted layers, a GPU stores M as a byte for each pair; see cuda/launch.py.
CODE_BITS = 8

NO_MASSES = np.empty((0, 1), np.int64)


class Csr(NamedTuple):
    """A square sparse matrix."""

    offsets: Int64s
    indices: Int32s
    values: Floats

    @property
    def size(self) -> int:
        return len(self.offsets) - 1


class MatrixStats(NamedTuple):
    """What one pass over a matrix tells. The extremes are NaN if any value is."""

    smallest: float
    largest: float
    canonical: bool  # every row strictly ascending and in range
    symmetric: bool  # meaningful only if canonical


class Formula(NamedTuple):
    """A pointwise function of several matrices.

    ``evaluate(xp, values)`` returns the outputs and a probe, or None for no probe. A probe is one
    more output, which is not stored: the caller only learns whether it was zero everywhere.
    """

    evaluate: Callable[[ArrayModule, Sequence[Floats]], tuple[Sequence[Floats], Floats | None]]
    missing: float = 0.0  # stands for a pair that a matrix does not store
    needs_host: bool = False  # it calls the user's code, which expects NumPy arrays
    # Only sums and `quantise` will read the outputs, so a backend may omit one; see `Combined`.
    may_omit_graph: bool = False

    def count_outputs(self, inputs: int) -> int:
        return len(self.evaluate(np, [np.zeros(1)] * inputs)[0])


class Combined(NamedTuple):
    """A formula's outputs, on the pairs where one of them is not zero."""

    offsets: Int64s
    indices: Int32s
    outputs: list[Floats]
    probe_fired: bool = False  # whether the probe was not zero on some pair
    # With `may_omit_graph`, a first output that repeats the first matrix may be left empty, which
    # saves memory. This is then that matrix.
    graph: Csr | None = None
    may_overwrite: bool = False  # `quantise` is its last reader, and may reuse its arrays

    def first_output(self) -> Csr:
        return Csr(self.offsets, self.indices, self.outputs[0])


class Blend(NamedTuple):
    """Factors from real weights to integers.

    The attracting weight of a pair is ``attract * max(a, 0) + positive * p``, and the
    repelling one is ``repel * max(-a, 0) + negative * q``. Each is rounded on its own.
    """

    attract: float
    positive: float
    repel: float
    negative: float


# Which pairs are edges of A: those above zero in the graph, also those above zero in the positive
# relation, or all of them, which spares a copy of the pattern.
Edges: TypeAlias = Literal["graph", "positive", "all"]


class Level(NamedTuple):
    """A and M of one level, as one matrix whose rows need not be sorted or adjacent."""

    starts: Int64s
    ends: Int64s
    targets: Int32s  # j for an edge of A, ~j for a pair of M alone
    weights: Int64s  # a single element if all entries are edges of that one weight
    masses: Int64s  # (nodes, 1 or 2): x in the gain w - x'BX

    @property
    def size(self) -> int:
        return len(self.starts)


class Form(NamedTuple):
    """B, and a power of two by which each X'BX is multiplied before it is rounded."""

    b00: float
    b01: float
    b11: float
    unit: float


@dataclass(frozen=True, eq=False)
class Resident:
    """Input that becomes a matrix only once the backend is known, so that a GPU can build it.

    It holds the user's own arrays, on a GPU or on the host, or the edges of a file that a GPU read.
    """

    # "rows" is for such a file. It has listed edges, repeats included, in the arrays of "csr".
    layout: Literal["edges", "rows", "csr", "dense"]
    # Both ends of each edge; or offsets and indices; or nothing.
    pattern: tuple[DeviceArray, ...]
    values: DeviceArray | float  # a number if they are all equal
    size: int
    count: int  # of entries
    device: int | None = None
    ids: Int64s | None = None  # sorted, if the ends are ids and not positions
    two_way: bool = False  # most pairs seem to be listed in both directions
    halved: bool = False  # all are, and only one direction counts
    smallest: float = 0.0  # of the values, unless they are dense
    has_loops: bool = False  # known only for "rows"


class Pending(NamedTuple):
    """A layer that is still to be built."""

    data: Resident
    positions: Int64s | None  # of its nodes among all
    size: int
    loop_factor: float
