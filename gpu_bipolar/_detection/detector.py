"""The choices of `detect`, from the layers as counts of edges to polished communities."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.labels import by_size, sizes_of
from gpu_bipolar._communities.counts import with_islands
from gpu_bipolar._communities.polish import Polished, Steps
from gpu_bipolar._detection.division import cross_layers, divide_by_sources
from gpu_bipolar._detection.evidence import support_of_nodes, weigh_evidence
from gpu_bipolar._detection.scan import Scan, scan_resolutions
from gpu_bipolar._detection.score import (
    UNSTABLE,
    Candidate,
    best_of,
    layer_weights,
    pick_scales,
    saving,
    score,
)
from gpu_bipolar._detection.screening import Screened, Screening
from gpu_bipolar._detection.search import BRIEF, FINAL, Search
from gpu_bipolar._detection.tight_groups import separate_tight_groups

# Features overrule a graph if the result keeps less than this share of the gain of its own groups.
# Origin: unrelated features keep about 0.01, and the useful ones of the labelled sets 0.32 or more.
_OVERRULED = 1 / 4
# On a large graph, few nodes move after this many steps. Origin: the cost.
_LARGE_STEPS = Steps(warm_up=12, votes=8)
_CLEAR = 0.95  # the stability across resolutions from which a note calls a choice clear


class Choice(NamedTuple):
    candidate: Candidate
    polished: Polished
    note: str


class Detection(NamedTuple):
    screened: Screened
    choice: Choice
    scales: list[Candidate]
    support: Floats  # by node, on the host
    evidence: float
    candidates: list[Candidate]  # of the scan


def _rated(search: Search, start: Candidate, polished: Polished) -> Candidate:
    candidate = search.candidate(start.resolution, by_size(search.backend, polished.labels))
    return candidate._replace(stability=start.stability, is_nested=start.is_nested)


def _finish(search: Search, start: Candidate, note: str, *, keep_all: bool = False) -> Choice:
    steps = _LARGE_STEPS if search.is_large else FINAL
    polished = search.polish(start.labels, steps, nested=start.is_nested, keep_all=keep_all)
    return Choice(_rated(search, start, polished), polished, note)


def _separated_singletons(search: Search, start: Candidate) -> int:
    """Count the nodes of `cannot_link` that are alone. Even the coarsest run has some."""
    ends = search.multiplex.rules.apart.ends
    if not ends.size:
        return 0
    labels = search.backend.download(start.labels)
    return int(np.count_nonzero(np.bincount(labels)[np.unique(labels[ends])] == 1))


def _merge_down(search: Search, starts: list[Candidate], count: int) -> Choice:
    """Merge the first starts that have enough communities down to the count; polish the best."""
    starts = [start for start in starts if start.communities >= count]
    fine = [s for s in starts if s.communities - _separated_singletons(search, s) >= count]
    starts = fine or starts
    if not starts:
        alone = search.backend.xp.arange(search.problem.level.size, dtype=np.int32)
        starts = [search.candidate(1.0, search.keeping_rules(alone, 1.0))]
    ends = []
    for start in starts[: search.schedule.starts]:
        labels = search.merge(start.labels, count)
        if not (search.is_large or start.is_nested):
            labels = search.polished_labels(labels, BRIEF, keep_all=True)
        ends.append(search.candidate(start.resolution, labels)._replace(is_nested=start.is_nested))
    best = max(ends, key=saving)
    note = f"resolution {best.resolution:.3g}, merged down to {best.communities:,} communities"
    return _finish(search, best, note, keep_all=True)


def _features_overrule(search: Search, screening: Screening, result: Candidate) -> bool:
    """Return whether the result follows the features across clear groups of the graph."""
    graph = search.layers.graph
    if not search.layers.views or graph is None:
        return False
    is_ignored = result.gains[0] < _OVERRULED * screening.own_gain(graph)
    return bool(is_ignored) and screening.is_clear(graph)


def _choose_scale(scan: Scan) -> tuple[Candidate, str]:
    """Return the best candidate of a scan, and a note on why."""
    best = best_of(scan.candidates, scan.weights)
    if not best.resolution:
        return best, "resolution 0: the communities are the connected components"
    if best.stability <= UNSTABLE:
        return best, (
            f"resolution {best.resolution:.3g}, which explains the data about as well as any, "
            "since no choice was clear: the runs hardly agree"
        )
    kind = "clear" if best.stability >= _CLEAR else "likely"
    return best, (
        f"resolution {best.resolution:.3g}, a {kind} choice among {len(scan.candidates)} "
        f"partitions: its communities agree {best.stability:.0%} with those at other resolutions"
    )


def with_tight_groups(found: Detection) -> Detection:
    """Take any tight groups out of the result. Polish is done, since it would undo that."""
    search = found.screened.search
    before, polished, note = found.choice
    tight = separate_tight_groups(search, before)
    if tight is None:
        return found
    result = tight.candidate
    scales = [result if scale is before else scale for scale in found.scales]
    # No run holds these groups, so agreement with the runs says nothing of them.
    of_members = support_of_nodes(search.layers, result, [result])
    return found._replace(
        choice=Choice(result, polished, f"{note}; {tight.note}"),
        scales=sorted(scales, key=lambda scale: scale.communities),
        support=np.where(tight.is_member, of_members, found.support),
    )


def _detect_on(screened: Screened, screening: Screening, asked: int | None) -> Detection:
    search = screened.search
    count = None
    if asked is not None:
        count = with_islands(asked, sizes_of(search.backend, search.components))
    scan = scan_resolutions(search, count or 0)
    parent, note = _choose_scale(scan)
    divisions = cross_layers(search, screening, parent)
    if not divisions and _features_overrule(search, screening, parent):
        views = search.layers.views
        messages = [
            f"{view.name}: set aside, as its groups cut across clear ones in the graph"
            for view in views
        ]
        screened = Screened(search.without(views), [*screened.warnings, *messages], screened.notes)
        return _detect_on(screened, screening, asked)
    is_crossed = bool(divisions)
    divisions = divisions or divide_by_sources(search, screening, parent)
    candidates = [*scan.candidates, *divisions]
    weights = layer_weights(candidates)
    best = max([parent, *divisions], key=lambda other: score(other, weights))
    if count is None:
        if best.is_nested and is_crossed:
            note = "each layer sees coarser groups of its own, and these are their intersections"
        elif best.is_nested:
            note = (
                f"the sources divide these {parent.communities:,} communities further, where the "
                "graph makes no difference"
            )
        choice = _finish(search, best, note)
    else:
        starts = [best, *scan.starts] if best.is_nested else scan.starts
        if best.is_nested and is_crossed and best.communities >= count:
            starts = [best]  # A merged run would win, since merging gives no layer its own gain.
        choice = _merge_down(search, starts, count)
    found = Detection(
        screened,
        choice,
        pick_scales(choice.candidate, candidates, weights, search.layers.positive_sources),
        support_of_nodes(search.layers, choice.candidate, scan.candidates),
        weigh_evidence(search, parent.labels),
        scan.candidates,
    )
    return with_tight_groups(found) if count is None else found


def detect_in(offered: Search, count: int | None) -> Detection:
    """Screen the layers, and find the communities of those that are kept."""
    screening = Screening(offered)
    return _detect_on(screening.screen(), screening, count)
