"""From the runs of the driver to a result: the best run, polished and rated."""

from collections.abc import Sequence

import numpy as np

from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._common.labels import agreement, largest_first
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.driver import (
    Hierarchy,
    connected_parts,
    score_labels,
)
from gpu_bipolar._communities.polish import polish
from gpu_bipolar._communities.restarts import Start
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._results.partition import Partition


def _apply_polish(
    multiplex: Multiplex, problem: Problem, options: Options, start: Start | None, part: Partition
) -> None:
    backend, objective = multiplex.backend, problem.objective
    pinned = start.pinned if start else np.empty(0, np.int64)
    labels, part.confidence, part.strengths = polish(multiplex, part.labels, pinned, options.seed)
    if options.method == "leiden" and len(labels):
        labels = connected_parts(backend, problem.level, labels, pinned)
    part.labels = largest_first(labels)
    part.quality = objective.quality(score_labels(backend, problem.level, objective, part.labels))


def conclude(
    multiplex: Multiplex,
    problem: Problem,
    options: Options,
    start: Start | None,
    runs: Sequence[Hierarchy],
) -> Partition:
    best, nodes = max(runs, key=lambda run: run.score), multiplex.nodes
    part = Partition(
        largest_first(best.labels(len(nodes))),
        nodes,
        problem.objective.quality(best.score),
        problem.objective_name,
        multiplex.backend.name,
        options.record(),
        list(multiplex.notes),
        _maps=best.maps[:-1],
    )
    if options.polish:
        with timed("polish"):
            _apply_polish(multiplex, problem, options, start, part)
        part._maps = best.maps
    if len(runs) > 1:
        others = (run.labels(len(nodes)) for run in runs if run is not best)
        agreements = (agreement(part.labels, other) for other in others)
        part.stability = sum(agreements, np.zeros(len(nodes))) / (len(runs) - 1)
    return part
