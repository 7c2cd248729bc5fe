"""Runs of the driver: from a start, around pinned nodes, and with several seeds."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Int32s
from cpu_fallback.contracts.moves import UNLIMITED
from cpu_fallback.contracts.schedule import derive_key
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.checkpoint import Stage, fingerprint
from gpu_bipolar._common.labels import by_size
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import report
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.driver import Driver, louvain
from gpu_bipolar._communities.leiden import leiden
from gpu_bipolar._communities.levels import Hierarchy, LevelState, score_labels
from gpu_bipolar._communities.tuning import current_tuning

NO_PINS = np.empty(0, np.int32)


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
    return fingerprint(*parts)


def _in_connected_parts(problem: Problem, start: Start) -> Start:
    """Part the communities that are in pieces, if that gains: Louvain itself never splits one."""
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


def _merge_pinned(first: LevelState, start: Start) -> tuple[LevelState, Int32s, Int32s]:
    """Make one node of each pinned group, so that no later step can part it.

    Give the new first level, the map to its nodes, and their starting labels.
    """
    backend = first.backend
    size = first.level.size
    merged = np.arange(size, dtype=np.int32)
    merged[start.pinned] = size + start.labels[start.pinned]
    merged, count = HOST.renumber(merged, 2 * size)
    initial = np.empty(count, np.int32)
    initial[merged] = HOST.renumber(start.labels, size)[0]
    pinned = backend.upload(np.unique(merged[start.pinned]))
    merged = backend.upload(merged)
    state = first.contracted(merged, count)._replace(pinned=pinned)
    return state, merged, backend.upload(initial)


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
    if problem.objective_name == "signed" and not problem.is_proposal:
        tuning = tuning.for_signed_result()

    def optimise(first: LevelState, initial: Int32s | None) -> Hierarchy:
        driver = Driver(first, problem.objective, is_leiden, stage, options.max_size, tuning)
        if is_leiden:
            return leiden(driver, key, initial, converge=options.converge)
        return louvain(driver, key, initial)

    sizes = UNLIMITED
    if options.max_size is not None:
        sizes = backend.xp.ones(problem.level.size, "int64")
    first = LevelState(backend, problem.level, backend.upload(NO_PINS), sizes)
    if start is None:
        return optimise(first, None)
    if not is_leiden:
        start = _in_connected_parts(problem, start)
    if not len(start.pinned):
        return optimise(first, backend.upload(start.labels))
    first, finest, initial = _merge_pinned(first, start)
    found = optimise(first, initial)
    if found.maps:
        finest = backend.compose(found.maps[0], finest)
    return replace(found, maps=[finest, *found.maps[1:]])


def labels_of_run(problem: Problem, options: Options, start: Start | None = None) -> Int32s:
    """Give the communities of one run, largest first."""
    found = run_once(problem, options, start, 0, Stage())
    return by_size(problem.backend, found.labels(problem.backend, problem.level.size))
