"""The one score by which `detect` ranks partitions::

    score(z) = stability(z) · Σ_layers G(z) / max(best G, n) / (H(z) + price)

G is a layer's gain, H the entropy of a label, and n the number of nodes with an edge.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s
from cpu_fallback.contracts.backend import Backend
from gpu_bipolar._common.labels import adjusted_rand_index, best_matches, sizes_of

# Nats added to a label's entropy, or one small and distinct group would always score best.
# Origin: 1 to 6 were tried on the labelled sets; 2 to 4 do about equally well.
_PRICE = 2.0
# Scores this close are as good as each other. Origin: 0 to 0.1 were tried on the labelled sets.
_AS_GOOD = 0.05
# Patches of noise reach about this stability, and save so many nats per node beyond their labels.
# Origin: on random and weakly planted graphs, they reached 0.37 and 0.05.
_NOISE_STABILITY = 0.45
_NOISE_SAVING = 0.5
# Scales differ by this much in entropy: by a third in the effective number of communities.
# Origin: 0.15 to 0.5 were tried on the labelled sets, with little difference.
_SCALE_GAP = 0.3
_MOST_SCALES = 5
_LEAST_SCALE_GAIN = 0.1  # of the result's. Origin: a guess, to pass over near-undivided ones.
_WELL_SERVED = 0.9  # of a source's best gain.
_NO_GAIN = 1e-9  # rounding error
_LEAST_STABILITY = 1e-3  # so that the gain decides where no runs agree


class Candidate(NamedTuple):
    """A partition that may become the result."""

    resolution: float
    labels: Int32s  # on the backend, numbered by falling size
    communities: int
    gains: Floats  # by layer
    entropy: float
    singletons: int  # the nodes with an attracting edge that are alone
    stability: float = 1.0
    is_nested: bool = False  # the graph sees several of its communities as one


def with_stability(
    backend: Backend, candidates: Sequence[Candidate], reach: int
) -> list[Candidate]:
    """Rate each candidate by its mean adjusted Rand index with those `reach` places away.

    The first keeps the stability that it has, and stands for all before it.
    """

    @cache
    def agreement(coarse: int, fine: int) -> float:
        index = adjusted_rand_index(candidates[coarse].labels, candidates[fine].labels, backend)
        return max(index, _LEAST_STABILITY)

    rated = [candidates[0]]
    for at in range(1, len(candidates)):
        agreements = [agreement(max(at - reach, 0), at)]
        if at + reach < len(candidates):
            agreements.append(agreement(at, at + reach))
        rated.append(candidates[at]._replace(stability=float(np.mean(agreements))))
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
    return candidate._replace(stability=max(recurrence, _LEAST_STABILITY))


def layer_weights(gains: Sequence[Floats], nodes: int) -> Floats:
    """Weigh the layers equally. One whose best gain is under 1 per node counts less."""
    return 1 / np.maximum(np.max(gains, axis=0), max(nodes, 1))


def weighted_gain(gains: Floats, weights: Floats) -> float:
    return float((gains * weights).sum())


def score(candidate: Candidate, weights: Floats) -> float:
    gain = weighted_gain(candidate.gains, weights)
    if gain <= 0:
        return gain  # A loss must not be made smaller by instability or entropy.
    return candidate.stability * gain / (candidate.entropy + _PRICE)


def _net_saving(nodes: int, candidate: Candidate) -> float:
    """Return the nats that the labels save on all layers, less the cost of stating them."""
    return float(candidate.gains.sum()) - nodes * candidate.entropy


def best_of(candidates: Sequence[Candidate], weights: Floats, nodes: int) -> Candidate:
    """Return the candidate that saves most, among those whose scores are as good as any.

    It gets the resolution nearest to 1 that gave its communities.
    """
    best = max(candidates, key=lambda candidate: score(candidate, weights))
    top = score(best, weights)
    least = top - _AS_GOOD * abs(top)
    contenders = [candidate for candidate in candidates if score(candidate, weights) >= least]
    briefest = max(contenders, key=partial(_net_saving, nodes))
    if _net_saving(nodes, briefest) > 0:  # Where none saves, fewer labels would always win.
        best = briefest
    alike = [
        candidate.resolution
        for candidate in candidates
        if candidate.entropy == best.entropy and np.array_equal(candidate.gains, best.gains)
    ]
    return best._replace(resolution=min(alike, key=lambda resolution: abs(resolution - 1)))


def looks_like_noise(candidate: Candidate, nodes: int) -> bool:
    saving = float(candidate.gains.max()) / nodes - candidate.entropy
    return candidate.stability < _NOISE_STABILITY and saving < _NOISE_SAVING


def best_in_noise(candidates: Sequence[Candidate], nodes: int) -> Candidate | None:
    """Return the candidate with the shortest description, from resolution 1 upward.

    Where no runs agree, the score would favour small patches of noise.
    """
    return max(
        (candidate for candidate in candidates if candidate.resolution >= 1),
        key=partial(_net_saving, nodes),
        default=None,
    )


def pick_scales(
    result: Candidate, candidates: Sequence[Candidate], weights: Floats, sources: Sequence[int]
) -> list[Candidate]:
    """Return the result and a few other partitions, from few communities to many.

    The one with the highest gain comes first, then the best for any of the layers `sources` that
    those two serve badly, and then the ones with the best scores.
    """
    least = max(_LEAST_SCALE_GAIN * weighted_gain(result.gains, weights), _NO_GAIN)
    useful = [other for other in candidates if weighted_gain(other.gains, weights) > least]
    if not useful:
        return [result]
    most_telling = max(useful, key=lambda other: weighted_gain(other.gains, weights))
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
