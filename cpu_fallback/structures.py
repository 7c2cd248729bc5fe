"""The plain data that kernels take and return, on the host or on a device."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = Any  # a NumPy or a CuPy array

# Bits of Moves.status. A node is visited only if its status is exactly AWAKE.
AWAKE = 1
PINNED = 2
LEAVING = 4

# Totals are summed as two integers of this many bits a value, so that order cannot matter.
LIMB = 2.0**26


class Csr(NamedTuple):
    """A square sparse matrix."""

    offsets: Array  # int64
    indices: Array  # int32
    values: Array  # float64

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

    evaluate: Callable[[Any, Sequence[Array]], tuple[Sequence[Array], Array | None]]
    missing: float = 0.0  # stands for a pair that a matrix does not store
    needs_host: bool = False  # it calls the user's code, which expects NumPy arrays

    def count_outputs(self, inputs: int) -> int:
        return len(self.evaluate(np, [np.zeros(1)] * inputs)[0])


class Combined(NamedTuple):
    """A formula's outputs, on the pairs where one of them is not zero."""

    offsets: Array
    indices: Array
    outputs: list[Array]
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


class Level(NamedTuple):
    """A and M of one level, as one matrix whose rows need not be sorted or adjacent."""

    starts: Array  # int64
    ends: Array  # int64
    targets: Array  # int32: j for an edge of A, ~j for a pair of M alone
    weights: Array  # int64; a single element if all are equal
    masses: Array  # int64 (nodes, 1 or 2): x in the gain w - x'BX

    @property
    def size(self) -> int:
        return len(self.starts)


class Moves(NamedTuple):
    """The state that a sweep changes."""

    labels: Array  # int32
    totals: Array  # int64: the masses of each community
    status: Array  # uint8
    parents: Array  # int32: the communities being refined; empty for ordinary moves


class Proposals(NamedTuple):
    """The moves that one sub-round asks for."""

    movers: Array  # int32
    choices: Array  # int32


class Sweep(NamedTuple):
    """The constants of one sweep."""

    key: int  # below 2**63; decides the order of the nodes
    round_bits: int  # there are 2**round_bits sub-rounds
    b00: float
    b01: float
    b11: float
    gain_unit: float  # gains times this are summed as integers
    may_leave: bool  # node i may found the empty community size + i


# The block model keeps a full matrix of rates among this many classes of communities.
CLASSES = 32
NOISE_BITS = 12


class BlockModel(NamedTuple):
    """What a node's score for community c is made of. The first axis is the layer.

    score = Σ_entries w (between[class of c, class of neighbour] + bonus[c] if neighbour in c)
            + prior[c] + noise - Σ_layers degree (expected[c] - degree own[c] if node in c)
    """

    classes: Array  # int32, by community
    between: Array  # int64 (layers, CLASSES, CLASSES), symmetric
    bonus: Array  # int64 (layers, communities)
    expected: Array  # float64 (layers, communities)
    own: Array  # float64 (layers, communities)
    prior: Array  # float64, by community
    noise: Array  # float64: 2**NOISE_BITS Gumbel quantiles


class Draws(NamedTuple):
    """A community drawn for each node, and tallies of the labels that it was drawn against."""

    labels: Array  # int32
    inside: Array  # int64 (nodes, layers): weight to the node's own community
    blocks: Array  # int64 (layers, CLASSES, CLASSES): weight between classes
