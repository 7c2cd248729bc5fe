"""Runs of the driver: from a start, around pinned nodes, and with several seeds."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpu_fallback.arrays import Ids, Int32s
from cpu_fallback.numpy_kernels.backend import HOST
from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import UNLIMITED
from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._common.checkpoint import Stage, fingerprint
from gpu_bipolar._common.labels import by_size
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import report
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.driver import Driver, Hierarchy, score_labels
from gpu_bipolar._communities.leiden import leiden
from gpu_bipolar._communities.moving import Stop

NO_PINS = np.empty(0, np.int32)
_TOLERANCE = 1e-3  # of the weight; a sweep of Louvain that gains less ends its level


@dataclass(frozen=True)
class Start:
    """Starting labels below the number of nodes, and the nodes that may not leave theirs."""

    labels: Int32s
    pinned: Int32s


def identify(problem: Problem, start: Start | None, nodes: Ids) -> str:
    """Fingerprint a job by its nodes and by A and M, alike on every backend."""
    backend, starting = (
        problem.backend,
        (start.labels, start.pinned.astype(np.int64)) if start else (),
    )
    checksum = backend.checksum(problem.level)
    return fingerprint(nodes, checksum, backend.download(problem.level.masses), *starting)


def _in_connected_parts(problem: Problem, start: Start) -> Start:
    """Part the communities that are in pieces, if that gains: Louvain itself never splits one."""
    backend, level = problem.backend, problem.level
    if not level.size:
        return start
    whole, count = HOST.renumber(start.labels, level.size)
    whole = backend.upload(whole)
    parts = connected_parts(backend, [level], whole, backend.upload(start.pinned))
    score = partial(score_labels, backend, level, problem.objective)
    return (
        replace(start, labels=backend.download(parts))
        if int(parts.max()) >= count and score(parts) > score(whole)
        else start
    )


def _optimise(
    driver: Driver, options: Options, first: Stop, key: int, start: Int32s | None
) -> Hierarchy:
    if driver.leiden:
        return leiden(driver, first, key, start, converge=options.converge)
    return driver.descend(first, derive_key(key, 0), start, _TOLERANCE)


def run_once(
    problem: Problem,
    options: Options,
    start: Start | None,
    restart: int,
    stage: Stage,
) -> Hierarchy:
    if options.restarts > 1:
        report("restarts", f"run {restart + 1} of {options.restarts}", restart, options.restarts)
    backend, level, key = problem.backend, problem.level, derive_key(options.seed, restart)
    driver = Driver(backend, problem.objective, options.method == "leiden", stage, options.max_size)
    sizes = UNLIMITED if options.max_size is None else backend.xp.ones(level.size, "int64")
    first = Stop(backend, level, backend.upload(NO_PINS), sizes)
    if start is not None and options.method == "louvain":
        start = _in_connected_parts(problem, start)
    if start is None or not len(start.pinned):
        return _optimise(
            driver, options, first, key, backend.upload(start.labels) if start else None
        )
    # Nodes pinned together become one node, so no later step can part them.
    units = np.arange(level.size, dtype=np.int32)
    units[start.pinned] = level.size + start.labels[start.pinned]
    units, count = HOST.renumber(units, 2 * level.size)
    initial = np.empty(count, np.int32)
    initial[units] = HOST.renumber(start.labels, level.size)[0]
    pinned, units = backend.upload(np.unique(units[start.pinned])), backend.upload(units)
    first = first.merged(units, count)._replace(pinned=pinned)
    found = _optimise(driver, options, first, key, backend.upload(initial))
    finest = backend.compose(found.maps[0], units) if found.maps else units
    return replace(found, maps=[finest, *found.maps[1:]])


def labels_of_run(problem: Problem, options: Options, start: Start | None = None) -> Int32s:
    """Give the communities of one run, largest first."""
    found = run_once(problem, options, start, 0, Stage())
    return by_size(problem.backend, found.labels(problem.backend, problem.level.size))


def run_restarts(
    problem: Problem, options: Options, start: Start | None, stage: Stage
) -> list[Hierarchy]:
    return [run_once(problem, options, start, number, stage) for number in range(options.restarts)]
