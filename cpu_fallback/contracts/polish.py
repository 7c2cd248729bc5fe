"""Polish: the block model that nodes draw their communities from, and the state of a run."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Bytes, Floats, Int32s, Int64s
from cpu_fallback.contracts.rules import natural_log

# The model keeps a full matrix of rates among this many classes of communities.
# Origin: the lanes of a CUDA warp, each of which sums one class.
CLASSES = 32
# Origin of the next three: precisions chosen so that scores fit in 64 bits; not tuned.
NOISE_BITS = 12
EDGE_WEIGHT = 256  # the integer weight of one observed edge
LOG_UNIT = 4096  # the integer that stands for a logarithm of 1
NAT = EDGE_WEIGHT * LOG_UNIT  # the score of one unit of log-likelihood
# A node is settled if its community leads by this much: it would leave once in 400 draws.
SETTLED = 6.0 * NAT
RANKS = 3  # a node's likeliest communities that are reported
MOST_DRIFT = 0.01  # of the nodes, which may move before the next survey.
TINY_TOTAL = 1e-9  # stands for a total of zero, in a divisor
MOST_PRIOR_EDGES = 1e12  # stands for infinitely many
PENALISED_RATE = 0.36787944117144233  # 1/e, at which each edge costs a nat

# Adding Gumbel noise to scores and taking the best is a draw in proportion to their exponentials.
_QUANTILES = (np.arange(1 << NOISE_BITS) + 0.5) / (1 << NOISE_BITS)
GUMBEL = np.rint(-NAT * natural_log(-natural_log(_QUANTILES)))


class BlockModel(NamedTuple):
    """What a node's score for community c is made of. The first axis is the layer.

    A node may join the communities of its attracting edges.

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


class ModelForm(NamedTuple):
    """Limits on the rates that the model may learn."""

    # Without rates between classes, edges between two halves of a group pull them together again.
    one_rate_across: bool = False
    repelling: tuple[int, ...] = ()  # layers whose edges may never count for a community


def classes_of(communities: int, form: ModelForm) -> Int32s:
    """Class communities that are numbered by falling size. One rate needs only one class."""
    last = 0 if form.one_rate_across else CLASSES - 1
    return np.minimum(np.arange(communities), last).astype(np.int32)


def blank_model(xp: ArrayModule, communities: int, layers: int, form: ModelForm) -> BlockModel:
    """Allocate a model that a compiled kernel is to fit."""
    return BlockModel(
        classes=xp.asarray(classes_of(communities, form)),
        between=xp.empty((layers, CLASSES, CLASSES), "int64"),
        bonus=xp.empty((layers, communities), "int64"),
        expected=xp.empty((layers, communities), "float64"),
        self_rate=xp.empty((layers, communities), "float64"),
        prior=xp.empty(communities, "float64"),
        noise=xp.asarray(GUMBEL),
        likely=xp.empty(0, "int64"),
    )


class ChainInputs(NamedTuple):
    """What every run of polish on the same layers has in common."""

    draw: LabelSampler
    degrees: Int64s  # (nodes, layers)
    form: ModelForm
    likely: Callable[[Int32s], Int64s] | None = None  # gives `BlockModel.likely`, on the host


class Step(NamedTuple):
    """One step of a `Chain`. Pinned nodes draw the community that they are in."""

    key: int
    # Half of the nodes take what they drew, by a hash of node and key + 1. If all did, neighbours
    # would keep trading places.
    moves: bool
    votes: bool  # A node votes for what it drew, or if it was not visited for its community.
    surveys: bool  # even if the last survey still holds
    may_survey: bool  # if it no longer holds
    is_optional: bool  # It is left out if every node is settled, and then so are all later ones.
    size_weight: float  # of the communities' sizes in the prior, from 0 to 1


class Likeliest(NamedTuple):
    """A row of RANKS for each node, most votes first, padded with -1 and 0."""

    communities: Int32s
    votes: Bytes


class Outcome(NamedTuple):
    likeliest: Likeliest  # Equal votes favour a node's first community, and then the lower.
    rounds: int  # of votes
    # On the host, (surveys that voted, layers): the pooled rate inside, over that across.
    contrasts: Floats


class Chain(Protocol):
    """The labels of one run of polish, from step to step, and the votes cast so far.

    A survey fits the model to the last survey's tally, draws for every node, and tallies anew. It
    holds until `MOST_DRIFT` of the nodes have moved, unless most nodes are unsettled. Any
    other step draws only for the nodes that the last survey left unsettled, and from its model.
    """

    def advance(self, step: Step) -> None:
        """Take a step. The first one is a survey."""

    def outcome(self) -> Outcome:
        """End the run, which has voted at least once."""
