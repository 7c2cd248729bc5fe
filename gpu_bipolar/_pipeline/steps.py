"""From evidence to a result: the steps of one run, in order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpu_fallback.protocol import Backend
from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import Array
from gpu_bipolar._aggregation.relations import aggregate, make_plan, warn_unused
from gpu_bipolar._aggregation.theta import Problem, make_problem
from gpu_bipolar._common.checkpoint import Checkpoint, Stage, fingerprint
from gpu_bipolar._common.labels import agreement, largest_first
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import report, timed
from gpu_bipolar._communities.driver import (
    Driver,
    Hierarchy,
    connected_parts,
    renumber,
    score_labels,
)
from gpu_bipolar._communities.polish import polish
from gpu_bipolar._inputs.symmetrise import Evidence
from gpu_bipolar._pipeline.starts import Start
from gpu_bipolar._results.partition import Partition


def pose(evidence: Evidence, options: Options) -> Problem:
    plan = make_plan(evidence, options)
    warn_unused(plan, evidence, options)
    with timed("aggregate"):
        data = aggregate(evidence, plan, options)
    with timed("quantise"):
        return make_problem(evidence.backend, data, evidence.extremes[0], options)


def identify(evidence: Evidence, problem: Problem, start: Start | None, nodes: Array) -> str:
    """Fingerprint a job by its nodes and by A and M, alike on every backend."""
    starting = (start.labels, start.pinned) if start else ()
    checksum = evidence.backend.checksum(problem.level)
    return fingerprint(nodes, checksum, evidence.backend.download(problem.level.masses), *starting)


def search(
    backend: Backend,
    problem: Problem,
    options: Options,
    start: Start | None,
    restart: int,
    stage: Stage,
) -> Hierarchy:
    if options.restarts > 1:
        report("restarts", f"run {restart + 1} of {options.restarts}", restart, options.restarts)
    level, key = problem.level, derive_key(options.seed, restart)
    driver = Driver(backend, problem.objective, options.method == "leiden", np.empty(0, int), stage)
    if start is None or not len(start.pinned):
        return driver.optimise(level, key, start and start.labels)
    # Nodes pinned together become one node, so no later step can part them.
    units = np.arange(level.size)
    units[start.pinned] = level.size + start.labels[start.pinned]
    units, count = renumber(np, units, 2 * level.size)
    initial = np.empty(count, np.int32)
    initial[units] = renumber(np, start.labels, level.size)[0]
    merged = backend.contract(level, backend.upload(units), count)
    found = replace(driver, pinned=np.unique(units[start.pinned])).optimise(merged, key, initial)
    return replace(found, maps=[found.maps[0][units] if found.maps else units, *found.maps[1:]])


def _apply_polish(
    evidence: Evidence, problem: Problem, options: Options, start: Start | None, part: Partition
) -> None:
    backend, objective = evidence.backend, problem.objective
    pinned = start.pinned if start else np.empty(0, np.int64)
    labels, part.confidence, part.strengths = polish(evidence, part.labels, pinned, options.seed)
    if options.method == "leiden" and len(labels):
        labels = connected_parts(backend, problem.level, labels, pinned)
    part.labels = largest_first(labels)
    part.quality = objective.quality(score_labels(backend, problem.level, objective, part.labels))


def conclude(
    evidence: Evidence,
    problem: Problem,
    options: Options,
    start: Start | None,
    runs: Sequence[Hierarchy],
    nodes: Array,
) -> Partition:
    best = max(runs, key=lambda run: run.score)
    part = Partition(
        largest_first(best.labels(len(nodes))),
        nodes,
        problem.objective.quality(best.score),
        problem.objective_name,
        evidence.backend.name,
        options.record(),
        list(evidence.notes),
        _maps=best.maps[:-1],
    )
    if options.polish:
        with timed("polish"):
            _apply_polish(evidence, problem, options, start, part)
        part._maps = best.maps
    if len(runs) > 1:
        others = (run.labels(len(nodes)) for run in runs if run is not best)
        agreements = (agreement(part.labels, other) for other in others)
        part.stability = sum(agreements, np.zeros(len(nodes))) / (len(runs) - 1)
    return part


def solve(
    evidence: Evidence,
    options: Options,
    start: Start | None,
    nodes: Array,
    checkpoint: Checkpoint,
) -> Partition:
    problem = pose(evidence, options)
    stage = checkpoint.stage("cluster", lambda: identify(evidence, problem, start, nodes))
    runs = [
        search(evidence.backend, problem, options, start, restart, stage)
        for restart in range(options.restarts)
    ]
    return conclude(evidence, problem, options, start, runs, nodes)
