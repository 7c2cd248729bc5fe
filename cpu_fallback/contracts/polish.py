"""Polish: the block model that nodes draw their communities from, and the state of a run."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from cpu_fallback.contracts.arrays import Bytes, Floats, Int32s, Int64s, Integers

# The model keeps a full matrix of rates among this many classes of communities.
# Origin: the lanes of a CUDA warp, each of which sums one class.
CLASSES = 32
# Origin of the next three: precisions chosen so that scores fit in 64 bits; not tuned.
NOISE_BITS = 12
TIE_WEIGHT = 256  # the integer weight of one observed tie
LOG_UNIT = 4096  # the integer that stands for a logarithm of 1
NAT = TIE_WEIGHT * LOG_UNIT  # the score of one unit of log-likelihood
# A node is settled if its community leads by this much: it would leave once in 400 draws.
SETTLED = 6.0 * NAT
RANKS = 3  # a node's likeliest communities that are reported


class BlockModel(NamedTuple):
    """What a node's score for community c is made of. The first axis is the layer.

    A node may join the communities of its attracting ties. If it has traits and there are at
    most CLASSES communities, they are all open to it.

    score = Σ_entries w (between[class of c, class of neighbour] + bonus[c] if neighbour in c)
            + Σ_traits w likely[trait, c, node in c]
            + prior[c] + noise - Σ_layers degree (expected[c] - degree self_rate[c] if node in c)
    """

    classes: Int32s  # by community
    between: Int64s  # (layers, CLASSES, CLASSES), symmetric
    bonus: Int64s  # (layers, communities)
    expected: Floats  # (layers, communities)
    self_rate: Floats  # (layers, communities): takes a node's own degree out of `expected`
    prior: Floats  # by community
    noise: Floats  # 2**NOISE_BITS Gumbel quantiles
    likely: Int64s  # (traits, communities, 2): log shares, and those without one member


class Draws(NamedTuple):
    """A community drawn for each visited node, and tallies of the labels that they met."""

    labels: Int32s
    settled: Bytes
    inside: Int64s  # (nodes, layers): weight to the node's own community
    blocks: Int64s  # (layers, CLASSES, CLASSES): weight between classes


# From (nodes, labels, model, key) to a community for each of those nodes.
LabelSampler: TypeAlias = Callable[[Int32s, Int32s, BlockModel, int], Draws]


class Members(NamedTuple):
    """What each community holds, on the host."""

    sizes: Integers
    degrees: Int64s  # (communities, layers)


class Findings(NamedTuple):
    """What a survey met, before any node moved; on the host."""

    inside: Int64s  # (communities, layers)
    blocks: Int64s  # as in `Draws`
    unsettled: int  # free nodes that may still move


class Step(NamedTuple):
    """What to do with one step's draws. Pinned nodes draw the community that they are in."""

    key: int
    # Half of the nodes take what they drew, by a hash of node and key + 1. If all did, neighbours
    # would keep trading places.
    moves: bool
    votes: bool  # A node votes for what it drew, or if it was not visited for its community.


class Likeliest(NamedTuple):
    """A row of RANKS for each node, most votes first, padded with -1 and 0."""

    communities: Int32s
    votes: Bytes


class Chain(Protocol):
    """The labels of one run of polish, from step to step, and the votes cast so far."""

    labels: Int32s

    def members(self) -> Members:
        """Total the communities as they are now."""

    def survey(self, model: BlockModel, step: Step) -> Findings:
        """Draw for all nodes from a model on the host."""

    def redraw(self, prior: Floats, step: Step) -> None:
        """Draw for the nodes that the last survey left unsettled, from its model and this prior."""

    def has_drifted(self, most: float) -> bool:
        """Tell whether more nodes than that are no longer where the last survey met them."""

    def likeliest(self) -> Likeliest:
        """Rank each node's communities. Equal votes favour its first one, then the lower."""
