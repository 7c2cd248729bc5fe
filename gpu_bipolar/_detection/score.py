"""The one score by which `detect` ranks partitions::

    score(z) = stability(z) · net(z) · Σ_layers G(z) / max(best G, n) / (H(z) + price)

    net(z) = 1 − overfit(z) · n H(z) / Σ_layers G(z)

G is a layer's gain, H the entropy of a label, and n the number of nodes with an edge.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s
from cpu_fallback.contracts.backend import Backend
from gpu_bipolar._common.labels import adjusted_rand_index, best_matches, sizes_of

# Origin of the next five: about 1,500 settings of them and of other rules were compared on 30 real
# sets, 33 derived or small ones, and 11 planted ones. These lie in the middle of the best.
#
# Added to a label's entropy, or one small and distinct group would always score best.
_PRICE = 6.0
# Labels that are fitted to a sparse random graph gain about this much for each nat that they hold.
OVERFIT = 0.75
# Below this, stability mostly tells which seeds the runs had. So all such runs count as equal.
UNSTABLE = 0.7
_RECURRING = 0.9  # Chance labels of a graph never recur so well, so the overfit fades from here.
_AS_GOOD = 0.05  # Scores this close are as good as each other.
# Scales differ by this much in entropy: by a third in the effective number of communities.
# Origin: 0.15 to 0.5 were tried on the labelled sets, with little difference.
_SCALE_GAP = 0.3
_MOST_SCALES = 5
_LEAST_SCALE_GAIN = 0.1  # of the result's. Origin: a guess, to pass over near-undivided ones.
_WELL_SERVED = 0.9  # of a source's best gain.
_NO_GAIN = 1e-9  # rounding error


class Candidate(NamedTuple):
    """A partition that may become the result."""

    resolution: float
    labels: Int32s  # on the backend, numbered by falling size
    communities: int
    gains: Floats  # by layer
    entropy: float
    nodes: int  # with an attracting edge. The entropy is that of their labels.
    has_features: bool
    stability: float = 0.0
    is_nested: bool = False  # the graph sees several of its communities as one


def with_stability(backend: Backend, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Rate each candidate by its mean adjusted Rand index with the one before and the one after.

    The first keeps the stability that it has.
    """
    pairs = pairwise(candidate.labels for candidate in candidates)
    agreements = [adjusted_rand_index(coarse, fine, backend) for coarse, fine in pairs]
    rated = [candidates[0]]
    for at, candidate in enumerate(candidates[1:]):
        rated.append(candidate._replace(stability=float(np.mean(agreements[at : at + 2]))))
    return rated


def with_recurrence(
    backend: Backend, candidate: Candidate, runs: Sequence[Candidate], nodes: Int32s
) -> Candidate:
    """Rate a candidate whose communities come from several runs, by how well each recurs.

    A community's best match is in the run that it came from, so its second best counts.
    Each weighs by its pairs of nodes, as in the Rand index.
    """
    labels = backend.compose(candidate.labels, nodes)
    labels, count = backend.renumber(labels, candidate.communities)
    matches = [best_matches(backend, labels, backend.compose(run.labels, nodes)) for run in runs]
    second_best = np.sort([np.zeros(count), *matches], axis=0)[-2]
    recurrence = float(np.average(second_best, weights=sizes_of(backend, labels) ** 2))
    return candidate._replace(stability=recurrence)


def layer_weights(candidates: Sequence[Candidate]) -> Floats:
    """Weigh the layers equally. One whose best gain is under 1 per node counts less."""
    best_gains = np.max([candidate.gains for candidate in candidates], axis=0)
    return 1 / np.maximum(best_gains, max(candidates[0].nodes, 1))


def weighted_gain(candidate: Candidate, weights: Floats) -> float:
    return float((candidate.gains * weights).sum())


def saving(candidate: Candidate) -> float:
    """Return the gain on all layers, less what labels of that entropy would gain by chance."""
    return float(candidate.gains.sum()) - OVERFIT * candidate.nodes * candidate.entropy


def overfit_cost(candidate: Candidate, weights: Floats) -> float:
    """Return the weighted gain that each nat of entropy would bring by chance."""
    gain = weighted_gain(candidate, weights)
    total = float(candidate.gains.sum())
    if min(gain, total) <= 0:
        return 0.0
    luck = 1.0  # A chance cut through a cloud of points does recur.
    if not candidate.has_features:
        luck = min((1 - candidate.stability) / (1 - _RECURRING), 1.0)
    return luck * OVERFIT * candidate.nodes * gain / total


def merit(candidate: Candidate, weights: Floats) -> float:
    """Return the score without its factor of stability. Entropy does not make a loss smaller."""
    gain = weighted_gain(candidate, weights)
    gain -= overfit_cost(candidate, weights) * candidate.entropy
    return gain / (candidate.entropy + _PRICE) if gain > 0 else gain


def score(candidate: Candidate, weights: Floats) -> float:
    value = merit(candidate, weights)
    if value <= 0:
        return value
    # The components are the same for every seed, so their stability is no matter of luck.
    return value * max(candidate.stability, UNSTABLE if candidate.resolution else 0)


def best_of(candidates: Sequence[Candidate], weights: Floats) -> Candidate:
    """Return the candidate with the best score. If that is unstable, take the coarsest as good.

    It gets the resolution nearest to 1 that gave its communities.
    """
    best = max(candidates, key=lambda candidate: score(candidate, weights))
    top = score(best, weights)
    if top <= _NO_GAIN:  # Nothing beats chance, so plain modularity decides.
        best = min(candidates, key=lambda candidate: abs(candidate.resolution - 1))
    elif best.stability <= UNSTABLE:
        as_good = (other for other in candidates if score(other, weights) >= (1 - _AS_GOOD) * top)
        best = min(as_good, key=lambda candidate: candidate.entropy)
    alike = [
        candidate.resolution
        for candidate in candidates
        if candidate.entropy == best.entropy and np.array_equal(candidate.gains, best.gains)
    ]
    return best._replace(resolution=min(alike, key=lambda resolution: abs(resolution - 1)))


def pick_scales(
    result: Candidate, candidates: Sequence[Candidate], weights: Floats, sources: Sequence[int]
) -> list[Candidate]:
    """Return the result and a few other partitions, from few communities to many.

    The one with the highest gain comes first, then the best for any of the layers `sources` that
    those two serve badly, and then the ones with the best scores.
    """
    least = max(_LEAST_SCALE_GAIN * weighted_gain(result, weights), _NO_GAIN)
    useful = [other for other in candidates if weighted_gain(other, weights) > least]
    if not useful:
        return [result]
    most_telling = max(useful, key=lambda other: weighted_gain(other, weights))
    wanted = [most_telling]
    for source in sources:
        best = useful[int(np.argmax([other.gains[source] for other in useful]))]
        served = max(result.gains[source], most_telling.gains[source])
        if served < _WELL_SERVED * best.gains[source]:
            wanted.append(best)
    wanted += sorted(useful, key=lambda other: -score(other, weights))
    scales = [result]
    for other in wanted:
        if len(scales) < _MOST_SCALES and all(are_apart(other, scale) for scale in scales):
            scales.append(other)
    return sorted(scales, key=lambda scale: scale.communities)


def are_apart(first: Candidate, second: Candidate) -> bool:
    """Return whether one is finer than the other, both by its entropy and by its count."""
    coarse, fine = sorted([first, second], key=lambda candidate: candidate.entropy)
    return fine.entropy - coarse.entropy > _SCALE_GAP and fine.communities > coarse.communities
