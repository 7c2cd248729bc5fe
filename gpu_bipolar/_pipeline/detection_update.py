"""`detect(update=...)`: when to compare with a new run, and what to tell of it."""

from functools import partial
from typing import NamedTuple

from gpu_bipolar._aggregation.fusion import with_one_resolution
from gpu_bipolar._common.labels import are_the_same
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.separating import enforced
from gpu_bipolar._communities.updating import Changes, quality_on_host
from gpu_bipolar._detection.detector import Detection, detect_in, with_tight_groups
from gpu_bipolar._detection.evidence import weigh_evidence
from gpu_bipolar._detection.screening import Screened, Screening
from gpu_bipolar._detection.search import Search
from gpu_bipolar._detection.updating import (
    as_detection,
    compare_with,
    nearest_scale,
    update_communities,
)
from gpu_bipolar._inputs.row_states import RowStates
from gpu_bipolar._pipeline.baseline import (
    COUNT_NOTE,
    DRIFT_ADVICE,
    RERUN_NOTE,
    Baseline,
    describe_changes,
    misses_count,
)


class UpdatedDetection(NamedTuple):
    found: Detection
    states: RowStates
    unchecked: float
    notes: list[str]
    warnings: list[str]


def update_detection(
    offered: Search, baseline: Baseline, states: RowStates, options: Options
) -> UpdatedDetection:
    count = options.n_communities
    backend = offered.backend
    if not baseline.has_same_options:
        return UpdatedDetection(detect_in(offered, count), states, 0.0, [], [])
    screened = _without_overruled_features(Screening(offered).screen(), baseline)
    changes = _changes(screened.search, baseline, states)
    start = baseline.start()
    new_run = None
    resolution = baseline.resolution
    if baseline.is_check_due(changes) or resolution is None:
        new_run = detect_in(offered, count)
        screened = new_run.screened
        if are_the_same(backend.download(new_run.choice.candidate.labels), start):
            return UpdatedDetection(new_run, states, 0.0, [describe_changes(changes)], [])
        if resolution is None:
            earlier = screened.search.candidate(1.0, backend.upload(start))
            resolution = nearest_scale(new_run, earlier).resolution

    search = screened.search
    start = enforced(search.problem.at(resolution), start)
    choice, was_reclustered = update_communities(search, start, changes, resolution, count)
    notes = [describe_changes(changes)]
    pending = states._replace(pending=changes.pending * ~was_reclustered)
    if changes.is_touched.any() and count not in (None, choice.candidate.communities):
        new_run = new_run or detect_in(offered, count)
        ours, theirs = (backend.download(one.candidate.labels) for one in (choice, new_run.choice))
        if misses_count(ours, theirs, count):
            return UpdatedDetection(new_run, states, 0.0, [*notes, COUNT_NOTE], [])
        if new_run.screened.search.layers.edge_counts != search.layers.edge_counts:
            new_run = None  # Its scores are of other layers.

    def concluded(evidence: float) -> Detection:
        found = as_detection(screened, choice, evidence, new_run)
        return with_tight_groups(found) if count is None and changes.is_touched.any() else found

    if new_run is None:
        evidence = baseline.evidence
        if evidence is None:
            evidence = weigh_evidence(search, choice.candidate.labels)
        found = concluded(evidence)
        return UpdatedDetection(found, pending, baseline.unchecked_after(changes), notes, [])

    has_better_scale, has_drifted = compare_with(new_run, choice.candidate)
    if has_better_scale and changes.is_touched.any():
        counts = new_run.choice.candidate.communities, choice.candidate.communities
        warning = (
            f"the scale has changed: {counts[0]:,} communities now describe the data clearly "
            f"better than {counts[1]:,} at the earlier scale"
        )
        return UpdatedDetection(new_run, states, 0.0, notes, [warning])
    if has_drifted and options.on_drift == "rerun":
        return UpdatedDetection(new_run, states, 0.0, [*notes, RERUN_NOTE], [])
    warnings = []
    if has_drifted:
        warnings.append(
            f"the updates have drifted: a new run describes the data clearly better. {DRIFT_ADVICE}"
        )
    else:
        notes.append("update: a new run would not pay")
    return UpdatedDetection(concluded(new_run.evidence), pending, 0.0, notes, warnings)


def _without_overruled_features(screened: Screened, baseline: Baseline) -> Screened:
    """Set the features aside if the earlier run did. Only a whole scan can judge them."""
    search = screened.search
    idle = [view for view in search.layers.views if view.name in baseline.idle_layers]
    return screened._replace(search=search.without(idle)) if idle else screened


def _changes(search: Search, baseline: Baseline, states: RowStates) -> Changes:
    # With features, the quality also depends on the seed.
    if baseline.resolution is None or search.layers.views:
        return baseline.changes(states)
    problem = with_one_resolution(search.problem).at(baseline.resolution)
    return baseline.confirmed_changes(states, partial(quality_on_host, problem))
