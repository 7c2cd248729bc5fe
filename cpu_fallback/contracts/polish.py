"""Polish: the block model that nodes draw their communities from."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from cpu_fallback.contracts.arrays import Bytes, Floats, Int32s, Int64s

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
