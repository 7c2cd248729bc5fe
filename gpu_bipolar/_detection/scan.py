"""Propose partitions at rising resolutions, until they tell clearly less than coarser ones."""

from itertools import count
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s
from gpu_bipolar._common.labels import by_size, common_parts, parents_of, relabelled
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.polish import BRIEF
from gpu_bipolar._detection.gains import Layers, LayerTally
from gpu_bipolar._detection.score import (
    Candidate,
    layer_weights,
    weighted_gain,
    with_recurrence,
    with_stability,
)
from gpu_bipolar._detection.search import Search

# From resolution 4 on, the scan ends at a run with less than this share of the best run's gain.
# Origin: 0.9 and 0.95 were tried. The gain falls steadily once runs cut real groups apart.
_LEAST_TOP = 4
_FALLEN = 0.95
# It also goes downward, while the coarsest run keeps this share of the edges inside.
# Origin: a guess. Graphs of nearest neighbours need it, and others soon fall into one community.
_NEARLY_SEPARATE = 0.9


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
    table = layers.trait_table(labels)
    if table:
        gains += weights[-1] * table.gains_by_community()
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


def _weights(search: Search, candidates: list[Candidate]) -> Floats:
    return layer_weights([candidate.gains for candidate in candidates], len(search.linked_nodes))


def _components(search: Search) -> Candidate:
    """Return the candidate of resolution 0. It is stable, unless it leaves most nodes together."""
    sizes = search.linked_sizes(search.components)
    outside_largest = 1 - sizes.max(initial=0) / max(sizes.sum(), 1)
    stability = min(2 * float(outside_largest), 1.0)
    labels = search.keeping_rules(search.components, 0.0)
    return search.candidate(0.0, labels)._replace(stability=stability)


def _has_fallen(search: Search, runs: list[Candidate]) -> bool:
    """Return whether the last run gains clearly less than the best, and no source still rises."""
    weights = _weights(search, runs)
    gains = [weighted_gain(run.gains, weights) for run in runs]
    if gains[-1] > _FALLEN * max(gains):
        return False
    # A source may know small groups, which the graph's loss would hide.
    return not any(
        _FALLEN * runs[-1].gains[source] > max(run.gains[source] for run in runs[:-1])
        for source in search.layers.positive_sources
        if len(runs) > 1
    )


def _upward(search: Search, fewest: int) -> list[Candidate]:
    """Return the runs at rising resolutions."""
    runs: list[Candidate] = []
    for number in count():
        resolution = search.schedule.resolution(number)
        if number == 0:
            labels = search.first_run
        else:
            labels = search.run(resolution)
        run = search.candidate(resolution, labels)
        if 2 * run.singletons > len(search.linked_nodes):
            break
        runs.append(run)
        if (
            resolution >= _LEAST_TOP
            and _has_fallen(search, runs)
            and runs[-1].communities >= fewest
        ):
            break
        if resolution > len(search.problem.level.targets):
            break  # Only extreme weights, or repelling ones, still hold nodes together.
    return runs


def _share_inside(search: Search, labels: Int32s) -> float:
    tallies = [tally for tally in search.layers.tallies(labels) if tally.attracts]
    return sum(tally.inside.sum() for tally in tallies) / sum(tally.total for tally in tallies)


def _downward(search: Search, last: Candidate, parts: Candidate) -> list[Candidate]:
    """Return runs at falling resolutions, from below the `last` one towards the components."""
    candidates: list[Candidate] = []
    while (
        last.entropy - parts.entropy > np.log(search.schedule.coarsest)
        and last.resolution * len(search.problem.level.targets) > 1
        and _share_inside(search, last.labels) > _NEARLY_SEPARATE
    ):
        resolution = search.schedule.resolution(-1 - len(candidates))
        last = search.candidate(resolution, search.run(resolution))
        candidates.append(last)
    return candidates


def _polished(search: Search, runs: list[Candidate]) -> list[Candidate]:
    return [
        search.candidate(run.resolution, search.polished_labels(run.labels, BRIEF)) for run in runs
    ]


def _scan_of_small(search: Search, parts: Candidate, runs: list[Candidate]) -> Scan:
    """Polish each run briefly, and compare it with others."""
    polished = [parts, *_polished(search, runs)]
    candidates = with_stability(search.backend, polished, search.schedule.reach)
    return Scan(candidates, [*candidates, *runs], _weights(search, candidates))


def _scan_of_large(search: Search, parts: Candidate, runs: list[Candidate], fewest: int) -> Scan:
    """Offer each run, and what its gainful splits make of the coarser ones."""
    finest = runs[-1]
    if search.layers.traits is not None:  # M holds the features' neighbours, but not their traits.
        runs = _polished(search, runs)
    weights = _weights(search, runs)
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
        labels = split_by(search.layers, mixtures[-1].labels, finest.labels, weights, fewest)
        labels = search.keeping_rules(labels, finest.resolution)
        starts.append(search.candidate(finest.resolution, labels))
    return Scan([parts, *candidates], starts, _weights(search, [parts, *candidates]))


def scan_resolutions(search: Search, fewest: int = 0) -> Scan:
    """Scan the resolutions, at least until a run has `fewest` communities."""
    parts = _components(search)
    if len(search.linked_nodes):
        runs = _upward(search, fewest)
    else:
        runs = []
    if not runs:
        return Scan([parts], [parts], _weights(search, [parts]))
    runs = [*reversed(_downward(search, runs[0], parts)), *runs]
    if search.is_large:
        return _scan_of_large(search, parts, runs, fewest)
    return _scan_of_small(search, parts, runs)
