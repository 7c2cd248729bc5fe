"""`detect` from the communities of an earlier run.

Modularity at the earlier resolution places the new nodes, and proposes splits and merges. The
score of `detect` must agree to each. Polish moves the nodes whose edges have changed.
"""

from typing import NamedTuple

import numpy as np

from cpu_fallback.components import components
from cpu_fallback.contracts.arrays import Bools, Floats, Int32s
from gpu_bipolar._common.labels import by_size, compacted
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.levels import NO_PINS
from gpu_bipolar._communities.polish import Steps, hold_back
from gpu_bipolar._communities.updating import Changes, Updater
from gpu_bipolar._detection.detector import Choice, Detection
from gpu_bipolar._detection.evidence import support_of_nodes
from gpu_bipolar._detection.scan import gains_by_community
from gpu_bipolar._detection.score import (
    Candidate,
    are_apart,
    layer_weights,
    merit,
    overfit_cost,
    score,
)
from gpu_bipolar._detection.screening import Screened
from gpu_bipolar._detection.search import BRIEF, Search

_LARGE_STEPS = Steps(warm_up=2, votes=8)  # Few nodes are out of place.
_CLEARLY_BETTER = 1.15  # times the score, for another scale; `best_of` takes 5% as equal
_WORTH_A_NEW_RUN = 1.05  # times the score, at the same scale


def _worth_by_community(search: Search, labels: Int32s, reference: Int32s) -> Floats:
    """Return each community's gain, less what its share of the labels' entropy costs the score."""
    backend = search.backend
    layers = search.layers
    before = search.candidate(1.0, backend.upload(reference))
    weights = layer_weights([before])
    on_backend = backend.upload(labels)
    tallies = layers.tallies(on_backend)
    gains = gains_by_community(layers, on_backend, tallies, layers.tallies(before.labels), weights)
    linked = labels[backend.download(search.linked_nodes)]
    shares = np.bincount(linked, minlength=len(gains)) / len(linked)
    entropies = -shares * np.log(np.maximum(shares, 1 / len(linked)))
    cost = overfit_cost(before, weights) + max(merit(before, weights), 0.0)
    return gains - cost * entropies


def _approved(search: Search, before: Int32s, after: Int32s, is_new: Bools) -> Int32s:
    """Keep each split, merge or exchange among some communities only if it raises the score."""
    before, count = compacted(before)
    after, count_after = compacted(after)
    events = components(count + count_after, np.array([before, count + after]))
    if events.max() + 1 == count == count_after:
        return before
    worths = [
        -_worth_by_community(search, before, before),
        _worth_by_community(search, after, before),
    ]
    is_taken = np.bincount(events, np.concatenate(worths)) > 0
    is_taken |= np.bincount(events[before], ~is_new) == 0  # New nodes have no place to keep.
    return compacted(np.where(is_taken[events[before]], count + after, before))[0]


class Updated(NamedTuple):
    choice: Choice
    was_reclustered: Bools


def update_communities(
    search: Search, start: Int32s, changes: Changes, resolution: float, count: int | None
) -> Updated:
    """`start` is on the host. With a `count`, the earlier communities are not reclustered."""
    keeps_count = count is not None
    backend = search.backend
    options = Options(method=search.schedule.method, seed=search.seed)
    updater = Updater(search.problem.at(resolution), options, NO_PINS, changes)
    labels = updater.move_nodes(start, changes.is_new, wakes=False)
    is_due = updater.due_nodes(labels)
    if keeps_count:
        is_due &= np.bincount(labels, ~changes.is_new)[labels] == 0
    if is_due.any() and len(search.linked_nodes):
        labels = _approved(search, labels, updater.recluster(labels, is_due), changes.is_new)
    if changes.has_losses and changes.are_known and not keeps_count and len(search.linked_nodes):
        parts = updater.connected(labels, changes.is_touched)
        labels = _approved(search, labels, parts, changes.is_new)

    settled = by_size(backend, backend.upload(labels))
    steps = _LARGE_STEPS if search.is_large else BRIEF
    polished = search.polish(settled, steps, keep_all=keeps_count)
    is_held = ~changes.is_touched
    if not changes.are_known:
        is_held = ~changes.is_new & ~updater.clearly_misplaced(labels)
    hold_back(
        backend, polished.likeliest, polished.rounds, settled, is_held, search.multiplex.rules
    )
    result = search.candidate(resolution, by_size(backend, polished.labels))
    note = f"resolution {resolution:.3g}, as in the earlier result"
    return Updated(Choice(result, polished, note), is_due)


def nearest_scale(new_run: Detection, candidate: Candidate) -> Candidate:
    """Return the new run's candidate that is about as fine as another."""
    if not are_apart(new_run.choice.candidate, candidate):
        return new_run.choice.candidate
    return min(new_run.candidates, key=lambda other: abs(other.entropy - candidate.entropy))


class Verdict(NamedTuple):
    has_better_scale: bool
    has_drifted: bool


def compare_with(new_run: Detection, result: Candidate) -> Verdict:
    """Judge an update by a new run on the same layers."""
    best = new_run.choice.candidate
    weights = layer_weights([result, best, *new_run.candidates])
    rival = nearest_scale(new_run, result)
    ours = score(result._replace(stability=rival.stability), weights)
    if are_apart(best, result):
        return Verdict(score(best, weights) > _CLEARLY_BETTER * max(ours, 0.0), False)
    theirs = score(best._replace(stability=rival.stability), weights)
    return Verdict(False, theirs > _WORTH_A_NEW_RUN * max(ours, 0.0))


def as_detection(
    screened: Screened, choice: Choice, evidence: float, new_run: Detection | None
) -> Detection:
    """Only a new run finds other scales."""
    result = choice.candidate
    scales = [result]
    others = [result]
    if new_run is not None:
        scales += [scale for scale in new_run.scales if are_apart(scale, result)]
        others = new_run.candidates
    scales.sort(key=lambda scale: scale.communities)
    support = support_of_nodes(screened.search.layers, result, others)
    return Detection(screened, choice, scales, support, evidence, others)
