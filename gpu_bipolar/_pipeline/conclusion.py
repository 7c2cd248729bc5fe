"""From the runs of the driver to a result: the best run, merged, polished and rated."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.arrays import Integers
from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._aggregation.ties import count_ties
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.labels import agreement, by_size, largest_first, renamed
from gpu_bipolar._common.node_ids import examples
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.driver import Hierarchy, score_labels
from gpu_bipolar._communities.faint import attach_faint
from gpu_bipolar._communities.polish import Polished, Polisher
from gpu_bipolar._communities.quotient import quotient
from gpu_bipolar._communities.resolution import reduce_to, warn_of_count
from gpu_bipolar._communities.restarts import NO_PINS, Start
from gpu_bipolar._inputs.align import WIDEN_ADVICE
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._results.partition import Partition


def rate(part: Partition, problem: Problem) -> None:
    score = score_labels(problem.backend, problem.level, problem.objective, part.labels)
    part.quality = problem.objective.quality(score)


def adopt(part: Partition, polished: Polished, labels: Integers) -> None:
    """Give a result the outcome of polish, whose communities `labels` may have split."""
    communities, shares = polished.likeliest
    part.labels, part.strengths = largest_first(labels), polished.strengths
    others = renamed(communities[:, 1:], communities[:, 0], part.labels).astype(np.int32)
    part.confidence, part._others = shares[:, 0].copy(), (others, shares[:, 1:] * (others >= 0))


def _polish(multiplex: Multiplex, options: Options, pinned: Integers, part: Partition) -> None:
    backend, ties = multiplex.backend, count_ties(multiplex)
    counted = options.n_communities is not None
    polished = Polisher(backend, ties).polish(part.labels, pinned, options.seed, keep_all=counted)
    labels = polished.labels
    if options.method == "leiden" and not counted and len(labels):
        attracting = [own.level for own in ties if own.attracts]
        labels = connected_parts(backend, attracting, labels, pinned)
    adopt(part, polished, labels)


def _warn_of_ties_across(multiplex: Multiplex, problem: Problem, labels: Integers) -> None:
    if not (multiplex.sides("positive") and labels.any()):
        return
    between = quotient(problem.backend, problem.level, labels)
    parts = between.components()
    tied = (between.weights > 0) & (parts[between.rows] != parts[between.columns])
    if not tied.any():
        return
    stranded = np.isin(parts[labels], parts[between.rows[tied]])
    stranded &= parts[labels] != np.bincount(parts[labels][stranded]).argmax()
    stranded[len(labels) - multiplex.strangers :] = False  # they were reported as they came
    if stranded.any():
        warn(
            f"the sources tie {np.count_nonzero(stranded):,} nodes "
            f"({examples(multiplex.nodes[stranded][:4])}) to others that the graph leaves apart. "
            f"{WIDEN_ADVICE}"
        )


def conclude(
    multiplex: Multiplex,
    problem: Problem,
    options: Options,
    start: Start | None,
    runs: Sequence[Hierarchy],
) -> Partition:
    nodes, wanted = multiplex.nodes, options.n_communities or 0
    pinned = start.pinned if start else NO_PINS
    best = max(runs, key=lambda run: (run.count(len(nodes)) >= wanted, run.score))
    backend, maps = problem.backend, list(map(problem.backend.download, best.maps))
    labels = by_size(backend, best.labels(backend, len(nodes)), best.count(len(nodes)))
    part = Partition(
        backend.download(labels).astype(np.int64),
        nodes,
        problem.objective.quality(best.score),
        problem.objective_name,
        multiplex.backend.name,
        options.record(),
        list(multiplex.notes),
        _maps=maps[:-1],
        resolution=problem.resolution,
        shares=problem.shares,
    )
    if (attached := attach_faint(multiplex, problem, part.labels, pinned)) is not None:
        part.labels, part._maps = attached, maps
    if (
        problem.objective_name == "cpm"
        and not (best.maps or wanted)
        and problem.resolution > problem.usual_resolution
        and multiplex.layers[0].largest > 0
    ):
        warn(
            f"every node is alone, as no pair of M exceeds the resolution {problem.resolution:g}, "
            "which for cpm is a density. Try "
            f'resolution={problem.usual_resolution:.2g}, the mean density, or "auto"'
        )
    if options.candidates == "graph":
        _warn_of_ties_across(multiplex, problem, part.labels)
    if merging := 0 < wanted <= part.labels.max(initial=0):
        part.labels = reduce_to(problem, part.labels, wanted, pinned)
    if options.polish:
        with timed("polish"):
            _polish(multiplex, options, pinned, part)
    if merging or options.polish:
        part._maps = maps
        rate(part, problem)
    warn_of_count(options.n_communities, part.labels)
    if len(runs) > 1:
        others = (
            backend.download(run.labels(backend, len(nodes))) for run in runs if run is not best
        )
        agreements = (agreement(part.labels, other) for other in others)
        part.stability = sum(agreements, np.zeros(len(nodes))) / (len(runs) - 1)
    return part
