"""`cluster(update=...)`: line 10 of Algorithm 3, from the communities of an earlier run."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.checkpoint import Checkpoint, Stage
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.labels import are_the_same, compacted
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.levels import NO_PINS, Hierarchy
from gpu_bipolar._communities.resolution import ChosenResolution
from gpu_bipolar._communities.restarts import Start
from gpu_bipolar._communities.separating import enforced
from gpu_bipolar._communities.updating import (
    Changes,
    Updater,
    quality_on_host,
    score_on_host,
    updated,
)
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._inputs.row_states import RowStates, row_states
from gpu_bipolar._pipeline.baseline import (
    COUNT_NOTE,
    DRIFT_ADVICE,
    RERUN_NOTE,
    Baseline,
    describe_changes,
    misses_count,
    warn_of_other_objective,
)
from gpu_bipolar._pipeline.solver import Solver
from gpu_bipolar._pipeline.starts import make_start
from gpu_bipolar._results.aligning import match_communities
from gpu_bipolar._results.partition import Partition

# A new run pays if it scores higher by this share of the total weight, which for modularity is
# the difference in quality. Origin: about the spread of Louvain's seeds on real networks.
_WORTH_A_NEW_RUN = 0.01


def pins_for_update(
    initial: LabelsLike, fixed: LabelsLike, baseline: Baseline, given: Multiplex
) -> Start | None:
    """Return a start with the pins, and all other nodes alone.

    If `fixed` only lists nodes, they are pinned to their earlier communities.
    """
    if initial is not None:
        raise InputError("update and initial both say where to start; give one or the other")
    if fixed is None:
        return None
    start = make_start(np.ma.masked_less(baseline.labels, 0), fixed, given, None)
    assert start is not None
    labels = np.arange(len(start.labels), dtype=np.int32)
    _, firsts, groups = np.unique(
        start.labels[start.pinned], return_index=True, return_inverse=True
    )
    labels[start.pinned] = start.pinned[firsts][groups]
    return Start(labels, start.pinned)


def _with_pins(labels: Int32s, pins: Start) -> Int32s:
    """Put each pinned group in the community that has most of it, or else in a new one."""
    if not len(pins.pinned):
        return labels
    groups, count = compacted(pins.labels[pins.pinned])
    homes = match_communities(groups, labels[pins.pinned], count)
    homes = np.where(homes < 0, labels.max() + 1 + np.arange(count), homes)
    labels = labels.copy()
    labels[pins.pinned] = homes[groups]
    return compacted(labels)[0]


class _Outcome(NamedTuple):
    """A result with the warnings that are due if it is the one that is taken."""

    part: Partition
    warnings: list[str]

    def told(self) -> Partition:
        for message in self.warnings:
            warn(message)
        return self.part


@dataclass(frozen=True)
class Update:
    options: Options
    pins: Start | None
    baseline: Baseline
    checkpoint: Checkpoint  # It keeps only the new run with which an update may be compared.

    @property
    def _pinned(self) -> Int32s:
        return NO_PINS if self.pins is None else self.pins.pinned

    def _start(self, problem: Problem) -> Int32s:
        """Return the earlier labels, changed as far as today's pins, sizes and pairs demand."""
        labels = self.baseline.start()
        if self.pins is not None:
            labels = _with_pins(labels, self.pins)
        return enforced(problem, labels, self._pinned, self.options.max_size)

    def _new_run(self, solver: Solver, stage: Stage) -> _Outcome:
        """Run as if there were no earlier result. That also chooses the resolution again."""
        solver.adopt(solver.choose_resolution(stage))
        runs = [solver.run(restart, stage) for restart in range(self.options.restarts)]
        with quiet() as warnings:
            return _Outcome(solver.conclude(runs), warnings)

    def _has_same_objective(self, problem: Problem) -> bool:
        earlier = self.baseline.objective
        if self.baseline.has_same_options and earlier not in ("unknown", problem.objective_name):
            warn_of_other_objective("the earlier result", f"the objective {earlier}")
            return False
        return self.baseline.has_same_options

    def _updated(
        self, solver: Solver, changes: Changes, states: RowStates, new_run: _Outcome | None
    ) -> _Outcome:
        """Move what the changes demand, at the solver's resolution."""
        problem = solver.problem
        start = self._start(problem)
        is_forced = ~_kept_community(self.baseline.start(), start)
        changes = changes._replace(is_touched=changes.is_touched | is_forced)
        updater = Updater(problem, self.options, self._pinned, changes)
        labels, was_reclustered = updated(updater, start)
        if new_run is not None and not changes.are_known:
            labels = updater.with_sure_gains(labels, new_run.part.labels)
        found = Hierarchy([problem.backend.upload(labels)], score_on_host(problem, labels))
        is_held = ~(changes.is_touched | was_reclustered) if changes.are_known else ~changes.is_new
        has_same_limits = self.baseline.limits == (self.options.min_size, self.options.max_size)
        may_merge = bool(changes.is_touched.any()) or not has_same_limits
        with quiet() as warnings:
            part = solver.conclude([found], is_held, may_merge=may_merge)
        part._states = states._replace(pending=changes.pending * ~was_reclustered)
        part._unchecked = 0.0 if new_run else self.baseline.unchecked_after(changes)
        part.notes.append(describe_changes(changes))
        if self.options.restarts > 1 or self.options.converge:
            part.notes.append("update: restarts and converge apply only to the check for drift")
        return _Outcome(part, warnings)

    def _better(self, problem: Problem, ours: _Outcome, theirs: _Outcome) -> _Outcome:
        """Keep the update unless the new run must, or may, replace it. Tell what was found."""
        labels, new_labels = ours.part.labels, theirs.part.labels
        if misses_count(labels, new_labels, self.options.n_communities):
            theirs.part.notes.append(COUNT_NOTE)
            return theirs
        score, new_score = (
            score_on_host(problem, one.astype(np.int32)) for one in (labels, new_labels)
        )
        if new_score - score <= _WORTH_A_NEW_RUN * problem.objective.magnitude:
            ours.part.notes.append(
                f"update: a new run would not pay; it reaches {theirs.part.quality:.4f}"
            )
            return ours
        if self.options.on_drift == "rerun":
            theirs.part.notes.append(RERUN_NOTE)
            return theirs
        ours.warnings.append(
            f"the updates have drifted: a new run reaches {theirs.part.quality:.4f}, and this "
            f"result has {ours.part.quality:.4f}. {DRIFT_ADVICE}"
        )
        return ours

    def solve(self, multiplex: Multiplex) -> Partition:
        baseline = self.baseline
        states = row_states(multiplex)
        solver = Solver(multiplex, self.options, self.pins)
        stage = self.checkpoint.stage(multiplex.stage_name(), solver.identify, solver.problem.unit)
        if not (len(multiplex.nodes) and self._has_same_objective(solver.problem)):
            return replace(solver.solve(stage), _states=states)
        is_resolution_known = not self.options.chooses_resolution
        if not is_resolution_known and baseline.resolution is not None:
            note = f"resolution {baseline.resolution:.3g}, as in the earlier result"
            solver.adopt(ChosenResolution(baseline.resolution, [note]))
            is_resolution_known = True
        changes = baseline.confirmed_changes(states, partial(quality_on_host, solver.problem))

        has_lost_pins = baseline.had_pins and self.pins is None
        if is_resolution_known and not (baseline.is_check_due(changes) or has_lost_pins):
            ours = self._updated(solver, changes, states, None)
            has_count = self.options.n_communities in (None, ours.part.labels.max() + 1)
            if has_count or not changes.is_touched.any():
                return ours.told()
        theirs = self._new_run(solver, stage)
        theirs.part._states = states
        if not changes.are_known and are_the_same(theirs.part.labels, self._start(solver.problem)):
            changes = baseline.no_changes(states)  # It ends where the earlier run did.
        ours = self._updated(solver, changes, states, theirs)
        return self._better(solver.problem, ours, theirs).told()


def _kept_community(before: Int32s, after: Int32s) -> Bools:
    if after is before or np.array_equal(before, after):
        return np.ones(len(before), bool)
    return match_communities(after, before, int(after.max()) + 1)[after] == before
