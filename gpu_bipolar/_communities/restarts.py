"""Runs of the driver: from a start, around pinned nodes, and with several seeds."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Int32s
from cpu_fallback.contracts.rules import derive_key
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.checkpoint import Stage, fingerprint
from gpu_bipolar._common.labels import by_size
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.pair_rules import PairRules
from gpu_bipolar._common.progress import report
from gpu_bipolar._common.tuning import current_tuning
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.driver import Driver, louvain
from gpu_bipolar._communities.leiden import leiden
from gpu_bipolar._communities.levels import Hierarchy, LevelState, score_labels
from gpu_bipolar._communities.separating import first_state, within_size


@dataclass(frozen=True)
class Start:
    """Starting labels below the number of nodes, and the nodes that may not leave theirs."""

    labels: Int32s
    pinned: Int32s


def identify(problem: Problem, start: Start | None, nodes: Ids) -> str:
    """Fingerprint a job by its nodes and by A and M, alike on every backend."""
    backend = problem.backend
    parts = [nodes, backend.checksum(problem.level), backend.download(problem.level.masses)]
    if start is not None:
        parts += [start.labels, start.pinned.astype(np.int64)]
    return fingerprint(*parts, *problem.rules.as_arrays())


def _in_connected_parts(problem: Problem, start: Start) -> Start:
    """Split disconnected communities, if that gains. Louvain itself never splits one."""
    backend = problem.backend
    level = problem.level
    if not level.size:
        return start
    whole, count = HOST.renumber(start.labels, level.size)
    whole = backend.upload(whole)
    parts = connected_parts(backend, [level], whole, backend.upload(start.pinned))
    if int(parts.max()) < count:
        return start
    score = partial(score_labels, backend, level, problem.objective)
    if score(parts) <= score(whole):
        return start
    return replace(start, labels=backend.download(parts))


def _inseparable(size: int, start: Start | None, rules: PairRules) -> Int32s | None:
    """Number the groups that pins and `must_link` hold together; None if there are none."""
    if start is None or not len(start.pinned):
        return rules.groups
    merged = rules.groups_among(size)
    names = np.arange(size, dtype=np.int32)
    names[merged[start.pinned]] = size + start.labels[start.pinned]
    return HOST.renumber(names[merged], 2 * size)[0]


def _merged_start(
    first: LevelState, merged: Int32s, start: Start, max_size: int | None
) -> tuple[LevelState, Int32s]:
    """Carry the pins and the starting labels over to a level with a node for each group."""
    backend = first.backend
    initial = np.empty(first.level.size, np.int32)
    labels = HOST.renumber(start.labels, len(merged))[0]
    initial[merged] = labels
    initial[merged[start.pinned]] = labels[start.pinned]
    pinned = np.unique(merged[start.pinned])
    if initial.max(initial=0) >= len(initial):
        initial = HOST.renumber(initial, len(merged))[0]
    if max_size is not None:  # A group may have brought its other nodes into a full community.
        initial = within_size(initial, np.bincount(merged), pinned, max_size)
    return first._replace(pinned=backend.upload(pinned)), backend.upload(initial)


def run_once(
    problem: Problem,
    options: Options,
    start: Start | None,
    restart: int,
    stage: Stage,
) -> Hierarchy:
    """Run Louvain or Leiden, with the seed of restart number `restart`."""
    if options.restarts > 1:
        report("restarts", f"run {restart + 1} of {options.restarts}", restart, options.restarts)
    backend = problem.backend
    key = derive_key(options.seed, restart)
    is_leiden = options.method == "leiden"
    tuning = current_tuning()
    if problem.objective_name == "signed":
        tuning = tuning.for_signed_proposal() if problem.is_proposal else tuning.for_signed_result()

    def optimise(first: LevelState, initial: Int32s | None) -> Hierarchy:
        driver = Driver(first, problem.objective, stage, options.max_size, tuning)
        if is_leiden:
            return leiden(driver, key, initial, converge=options.converge)
        return louvain(driver, key, initial)

    first = first_state(problem, options.max_size)
    if start is not None and not is_leiden:
        start = _in_connected_parts(problem, start)
    merged = _inseparable(problem.level.size, start, problem.rules)
    if merged is None:
        return optimise(first, None if start is None else backend.upload(start.labels))
    # Each group becomes one node, so that no later step can split it.
    finest = backend.upload(merged)
    first = first.contracted(finest, int(merged.max()) + 1)
    initial = None
    if start is not None:
        first, initial = _merged_start(first, merged, start, options.max_size)
    found = optimise(first, initial)
    if found.refined is not None:
        found.refined = backend.compose(found.refined, finest)
    if found.maps:
        finest = backend.compose(found.maps[0], finest)
    return replace(found, maps=[finest, *found.maps[1:]])


def labels_of_run(problem: Problem, options: Options, start: Start | None = None) -> Int32s:
    """Return the communities of one run, largest first."""
    found = run_once(problem, options, start, 0, Stage())
    return by_size(problem.backend, found.labels(problem.backend, problem.level.size))
