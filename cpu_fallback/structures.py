"""The plain data that kernels take and return, on the host or on a device."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from cpu_fallback.arrays import ArrayModule, Bytes, Floats, Int32s, Int64s

# Values of Moves.status. A node that is asleep has its depth of sleep instead; see `Sweep`.
DEEPEST = 62
LEAVING = 64
PINNED = 65
AWAKE = 66

# Totals are summed as two integers of this many bits a value, so that order cannot matter.
LIMB = 2.0**26


class Csr(NamedTuple):
    """A square sparse matrix."""

    offsets: Int64s
    indices: Int32s
    values: Floats

    @property
    def size(self) -> int:
        return len(self.offsets) - 1


class Facts(NamedTuple):
    """What one pass over a matrix tells. The extremes are NaN if any value is."""

    smallest: float
    largest: float
    canonical: bool  # every row strictly ascending and in range
    symmetric: bool  # meaningful only if canonical


class Formula(NamedTuple):
    """A pointwise function of several matrices.

    ``evaluate(xp, values)`` returns the outputs and a probe, or None for no probe.
    """

    evaluate: Callable[[ArrayModule, Sequence[Floats]], tuple[Sequence[Floats], Floats | None]]
    missing: float = 0.0  # stands for a pair that a matrix does not store
    needs_host: bool = False  # it calls the user's code, which expects NumPy arrays

    def count_outputs(self, inputs: int) -> int:
        return len(self.evaluate(np, [np.zeros(1)] * inputs)[0])


class Combined(NamedTuple):
    """A formula's outputs, on the pairs where one of them is not zero."""

    offsets: Int64s
    indices: Int32s
    outputs: list[Floats]
    probe_fired: bool = False  # whether the probe was not zero on some pair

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


UNLIMITED = np.empty(0, np.int64)


class Moves(NamedTuple):
    """The state that a sweep changes."""

    labels: Int32s
    totals: Int64s  # the masses of each community
    status: Bytes
    parents: Int32s  # the communities being refined; empty for ordinary moves
    # With a largest size: the first level's nodes in each node, and those that each community
    # can still take. A sweeper only reads them; see `stepping`.
    sizes: Int64s = UNLIMITED
    room: Int64s = UNLIMITED


class Proposals(NamedTuple):
    """The moves that one sub-round asks for."""

    movers: Int32s
    choices: Int32s


class Form(NamedTuple):
    """B, and a power of two by which each X'BX is multiplied before it is rounded."""

    b00: float
    b01: float
    b11: float
    unit: float


Rows: TypeAlias = Any  # a NumPy array or a SciPy CSR array of whole numbers, as floats


class Sweep(NamedTuple):
    """The constants of one sweep.

    A node's lead is what staying scores above its best option and above zero, if it does. It sleeps
    as deeply as ``lead * deafness + |staying| * degree * weariness`` has bits. A neighbour's move
    wakes it if their weight has as many; each bit that is missing halves the chance.
    """

    key: int  # below 2**63; decides the order of the nodes
    round_bits: int  # there are 2**round_bits sub-rounds
    b00: float
    b01: float
    b11: float
    gain_unit: float  # gains times this are summed as integers
    may_leave: bool  # node i may found the empty community size + i
    reviewed: bool = True  # if not, no node falls asleep, and no gain is counted
    deafness: float = 0.0
    weariness: float = 0.0
    nearest: bool = False  # a tie goes to the least `community ^ node`, not to the least community


# The block model keeps a full matrix of rates among this many classes of communities.
CLASSES = 32
NOISE_BITS = 12
TIE = 256  # the integer weight of one observed tie
LOG_UNIT = 4096  # the integer that stands for a logarithm of 1
NAT = TIE * LOG_UNIT  # the score of one unit of log-likelihood
# A node is settled if its own community leads by this much: it would leave once in 400 draws.
SETTLED = 6.0 * NAT


class BlockModel(NamedTuple):
    """What a node's score for community c is made of. The first axis is the layer.

    A node may join the communities of its attracting ties. If it has traits and there are at
    most CLASSES communities, they are all open to it.

    score = Σ_entries w (between[class of c, class of neighbour] + bonus[c] if neighbour in c)
            + Σ_traits w likely[trait, c, node in c]
            + prior[c] + noise - Σ_layers degree (expected[c] - degree own[c] if node in c)
    """

    classes: Int32s  # by community
    between: Int64s  # (layers, CLASSES, CLASSES), symmetric
    bonus: Int64s  # (layers, communities)
    expected: Floats  # (layers, communities)
    own: Floats  # (layers, communities)
    prior: Floats  # by community
    noise: Floats  # 2**NOISE_BITS Gumbel quantiles
    likely: Int64s  # (traits, communities, 2): log shares, and those without one member


class Draws(NamedTuple):
    """A community drawn for each visited node, and tallies of the labels that they met."""

    labels: Int32s
    settled: Bytes
    inside: Int64s  # (nodes, layers): weight to the node's own community
    blocks: Int64s  # (layers, CLASSES, CLASSES): weight between classes


Arrays = TypeVar("Arrays", bound=tuple[object, ...])


def each_array(convert: Callable[..., object], arrays: Arrays) -> Arrays:
    """Convert every field of a named tuple of arrays, as to or from a device."""
    return type(arrays)(*map(convert, arrays))  # type: ignore[arg-type]
