"""Propose partitions at rising resolutions, until they tell clearly less than coarser ones."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s
from gpu_bipolar._common.labels import by_size, common_parts, parents_of, relabelled
from gpu_bipolar._common.progress import timed
from gpu_bipolar._detection.gains import Layers, LayerTally
from gpu_bipolar._detection.score import (
    Candidate,
    layer_weights,
    merit,
    weighted_gain,
    with_recurrence,
    with_stability,
)
from gpu_bipolar._detection.search import BRIEF, Search

# A run has fallen behind if it has less than this share of the best run's merit, or of its gain.
# Origin: 0.9 to 0.98 were tried. Both fall steadily once runs cut real groups apart.
_FALLEN = 0.95
_CAREFUL_UP_TO = 2  # The scan stays careful at least up to this resolution,
_LEAST_TOP = 4  # and goes on at least up to this.
# It also goes downward, while the coarsest run keeps this share of the edges inside.
# Origin: a guess. Graphs of nearest neighbours need it, and others soon fall into one community.
_NEARLY_SEPARATE = 0.9
# It ends there at this effective number of communities per component. Origin: going further, a
# stable split in two wins on 3sources. Yet any cut through a cloud of points gains, so whole clouds
# must be reached where there is nothing else.
_COARSEST = 4.0
COARSEST_CLOUDS = 1.5


def gains_by_community(
    layers: Layers,
    labels: Int32s,
    tallies: list[LayerTally],
    references: list[LayerTally],
    weights: Floats,
) -> Floats:
    gains = np.zeros(len(tallies[0].inside))
    for tally, reference, weight in zip(tallies, references, weights, strict=True):
        gains += weight * tally.gains_by_community(reference)
    for at, table in layers.trait_tables(labels).items():
        gains += weights[at] * table.gains_by_community()
    return gains


@timed("split")
def split_by(
    layers: Layers, labels: Int32s, finer: Int32s, weights: Floats, fewest: int = 0
) -> Int32s:
    """Split the communities that gain by it, and to reach `fewest` also those that lose least.

    This lets the scale differ from place to place. On a large graph, a resolution that separates
    the small groups would cut the large ones up.
    """
    backend = layers.backend
    parts = common_parts(backend, labels, finer)
    parents = parents_of(backend, labels, parts)
    pieces = parents_of(backend, finer, parts)
    # A piece belongs to the community that has most of it. Parts come largest first.
    owners = parents[np.unique(pieces, return_index=True)[1]]

    whole = layers.tallies(labels)
    before = gains_by_community(layers, labels, whole, whole, weights)
    after = gains_by_community(layers, parts, layers.tallies(parts), whole, weights)
    added = np.maximum(np.bincount(owners, minlength=len(before)) - 1, 0)
    gains = (np.bincount(parents, after) - before) / np.maximum(added, 1)
    order = np.argsort(-gains, kind="stable")
    counts_before = len(before) + np.cumsum(added[order]) - added[order]
    is_split = gains > 0
    is_split[order[counts_before < fewest]] = True
    is_split &= added > 0

    # A stray node follows its piece, even into a community that stays whole.
    piece_names = np.where(is_split[owners], len(before) + np.arange(len(owners)), owners)
    names = np.where(is_split[parents], piece_names[pieces], parents)
    return by_size(backend, relabelled(backend, names, parts))


class Scan(NamedTuple):
    candidates: list[Candidate]  # the first has resolution 0
    starts: list[Candidate]  # for merging down to a count, the most promising first
    weights: Floats  # of the layers


class _Run(NamedTuple):
    labels: Int32s  # as the optimiser left them
    proposal: Candidate  # those, or what polish made of them


def _components(search: Search) -> Candidate:
    """Return the candidate of resolution 0. It is stable, unless it leaves most nodes together."""
    sizes = search.linked_sizes(search.components)
    outside_largest = 1 - sizes.max(initial=0) / max(sizes.sum(), 1)
    stability = min(2 * float(outside_largest), 1.0)
    labels = search.keeping_rules(search.components, 0.0)
    return search.candidate(0.0, labels)._replace(stability=stability)


def _propose(search: Search, resolution: float, labels: Int32s, *, is_careful: bool = True) -> _Run:
    """Polish a run briefly. A large graph spares that, unless it has traits, which M lacks."""
    is_polished = is_careful and (search.layers.views or not search.is_large)
    proposed = search.polished_labels(labels, BRIEF) if is_polished else labels
    return _Run(labels, search.candidate(resolution, proposed))


def _has_fallen(
    search: Search, runs: list[_Run], rate: Callable[[Candidate, Floats], float]
) -> bool:
    """Return whether the last run is clearly worse than the best, and no source still rises."""
    *earlier, last = proposals = [run.proposal for run in runs]
    weights = layer_weights(proposals)
    best = max(rate(proposal, weights) for proposal in proposals)
    if rate(last, weights) > best - (1 - _FALLEN) * abs(best):
        return False
    # A source may know small groups, which the graph's loss would hide.
    return not any(
        _FALLEN * last.gains[source] > max(other.gains[source] for other in earlier)
        for source in search.layers.positive_sources
        if earlier
    )


def _upward(search: Search, fewest: int) -> list[_Run]:
    """Return the runs at rising resolutions, until their gain falls.

    Once their merit has fallen, only a very stable level could win. Quick runs find that too.
    """
    runs: list[_Run] = []
    fitting = 0  # the runs with enough communities
    is_careful = True
    for number in count():
        resolution = search.schedule.resolution(number)
        method = search.schedule.method if is_careful else "louvain"
        labels = search.run(resolution, method) if number else search.first_run
        if 2 * np.count_nonzero(search.linked_sizes(labels) == 1) > len(search.linked_nodes):
            break
        runs.append(_propose(search, resolution, labels, is_careful=is_careful))
        fitting += int(labels.max()) + 1 >= fewest
        if fitting >= search.schedule.starts:
            if resolution >= _LEAST_TOP and _has_fallen(search, runs, weighted_gain):
                break
            if resolution >= _CAREFUL_UP_TO and not search.is_large:
                is_careful = is_careful and not _has_fallen(search, runs, merit)
        if resolution > len(search.problem.level.targets):
            break  # Only extreme weights, or repelling ones, still hold nodes together.
    return runs


def _share_inside(search: Search, labels: Int32s) -> float:
    tallies = [tally for tally in search.layers.tallies(labels) if tally.attracts]
    return sum(tally.inside.sum() for tally in tallies) / sum(tally.total for tally in tallies)


def _downward(search: Search, last: _Run, parts: Candidate, coarsest: float) -> list[_Run]:
    """Return runs at falling resolutions, from below the `last` one towards the components."""
    runs: list[_Run] = []
    while (
        last.proposal.entropy - parts.entropy > np.log(coarsest)
        and last.proposal.resolution * len(search.problem.level.targets) > 1
        and _share_inside(search, last.labels) > _NEARLY_SEPARATE
    ):
        resolution = search.schedule.resolution(-1 - len(runs))
        last = _propose(search, resolution, search.run(resolution))
        runs.append(last)
    return runs


def _scan_of_small(search: Search, parts: Candidate, runs: list[_Run], fewest: int) -> Scan:
    """Compare each proposal with the next ones."""
    candidates = with_stability(search.backend, [parts, *(run.proposal for run in runs)])
    starts = candidates
    if max(candidate.communities for candidate in candidates) < fewest:  # Polish merges too much.
        starts = [search.candidate(run.proposal.resolution, run.labels) for run in runs]
    return Scan(candidates, starts, layer_weights(candidates))


def _scan_of_large(search: Search, parts: Candidate, found: list[_Run], fewest: int) -> Scan:
    """Offer each run, and what its gainful splits make of the coarser ones."""
    runs = [run.proposal for run in found]
    weights = layer_weights(runs)
    mixtures = runs[:1]
    for run in runs[1:]:
        labels = split_by(search.layers, mixtures[-1].labels, run.labels, weights)
        labels = search.keeping_rules(labels, run.resolution)
        mixtures.append(search.candidate(run.resolution, labels))
    candidates = [
        with_recurrence(search.backend, candidate, runs, search.linked_nodes)
        for candidate in runs[1:] + mixtures
    ]
    starts = [parts, *mixtures]
    if mixtures[-1].communities < fewest:
        labels = split_by(search.layers, mixtures[-1].labels, found[-1].labels, weights, fewest)
        labels = search.keeping_rules(labels, runs[-1].resolution)
        starts.append(search.candidate(runs[-1].resolution, labels))
    return Scan([parts, *candidates], starts, layer_weights([parts, *candidates]))


def scan_resolutions(search: Search, fewest: int = 0, coarsest: float = _COARSEST) -> Scan:
    """Scan the resolutions, at least until a run has `fewest` communities."""
    parts = _components(search)
    if len(search.linked_nodes):
        runs = _upward(search, fewest)
    else:
        runs = []
    if not runs:
        return Scan([parts], [parts], layer_weights([parts]))
    if not any(layer.roots for layer in search.layers.given_counts):
        coarsest = COARSEST_CLOUDS
    runs = [*reversed(_downward(search, runs[0], parts, coarsest)), *runs]
    if search.is_large:
        return _scan_of_large(search, parts, runs, fewest)
    return _scan_of_small(search, parts, runs, fewest)
