"""`cluster(update=...)`: line 10 of Algorithm 3, from the communities of an earlier run."""

from dataclasses import dataclass, replace
from functools import partial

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
    Updater,
    quality_on_host,
    score_on_host,
    updated,
)
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._inputs.row_states import row_states
from gpu_bipolar._pipeline.baseline import (
    DRIFT_ADVICE,
    Baseline,
    describe_changes,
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

    def _choose_resolution(self, solver: Solver, stage: Stage) -> None:
        baseline = self.baseline
        if self.options.chooses_resolution and baseline.resolution is not None:
            note = f"resolution {baseline.resolution:.3g}, as in the earlier result"
            solver.adopt(ChosenResolution(baseline.resolution, [note]))
        else:
            solver.adopt(solver.choose_resolution(stage))

    def _new_run(self, solver: Solver, stage: Stage) -> Hierarchy:
        runs = (solver.run(restart, stage) for restart in range(self.options.restarts))
        return max(runs, key=lambda run: run.score)

    def _has_same_objective(self, problem: Problem) -> bool:
        earlier = self.baseline.objective
        if self.baseline.has_same_options and earlier not in ("unknown", problem.objective_name):
            warn_of_other_objective("the earlier result", f"the objective {earlier}")
            return False
        return self.baseline.has_same_options

    def solve(self, multiplex: Multiplex) -> Partition:
        states = row_states(multiplex)
        solver = Solver(multiplex, self.options, self.pins)
        stage = self.checkpoint.stage(multiplex.stage_name(), solver.identify, solver.problem.unit)
        if not (len(multiplex.nodes) and self._has_same_objective(solver.problem)):
            return replace(solver.solve(stage), _states=states)
        self._choose_resolution(solver, stage)
        problem = solver.problem
        backend = problem.backend
        changes = self.baseline.confirmed_changes(states, partial(quality_on_host, problem))
        start = self._start(problem)

        new_run = None
        if self.baseline.is_check_due(changes):
            new_run = self._new_run(solver, stage)
            if not changes.are_known and self._repeats(solver, new_run, start):
                changes = self.baseline.no_changes(states)
        is_forced = ~_kept_community(self.baseline.start(), start)
        changes = changes._replace(is_touched=changes.is_touched | is_forced)
        labels, was_reclustered = updated(
            Updater(problem, self.options, self._pinned, changes), start
        )
        found = Hierarchy([backend.upload(labels)], score_on_host(problem, labels))
        is_held = ~(changes.is_touched | was_reclustered)
        part = solver.conclude([found], is_held if changes.are_known else ~changes.is_new)

        part._states = states._replace(pending=changes.pending * ~was_reclustered)
        part._unchecked = self.baseline.unchecked_after(changes)
        part.notes.append(describe_changes(changes))
        if self.options.restarts > 1 or self.options.converge:
            part.notes.append("update: restarts and converge apply only to the check for drift")
        if new_run is not None:
            part._unchecked = 0.0
            _tell_of_drift(part, problem, found.score, new_run.score)
        return part

    def _repeats(self, solver: Solver, new_run: Hierarchy, start: Int32s) -> bool:
        """Return whether a new run ends just where the earlier one did, as on the same data."""
        with quiet():
            return are_the_same(solver.conclude([new_run]).labels, start)


def _kept_community(before: Int32s, after: Int32s) -> Bools:
    if after is before or np.array_equal(before, after):
        return np.ones(len(before), bool)
    return match_communities(after, before, int(after.max()) + 1)[after] == before


def _tell_of_drift(part: Partition, problem: Problem, score: float, new_score: float) -> None:
    ours = problem.objective.quality(score)
    theirs = problem.objective.quality(new_score)
    if new_score - score > _WORTH_A_NEW_RUN * problem.objective.magnitude:
        warn(
            f"the updates have drifted: a new run reaches {theirs:.4f}, and this result has "
            f"{ours:.4f}. {DRIFT_ADVICE}"
        )
    else:
        part.notes.append(f"update: a new run would not pay; it reaches {theirs:.4f}")
