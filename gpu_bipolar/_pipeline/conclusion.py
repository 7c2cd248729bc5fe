"""From the runs of the driver to a result: the best run, merged, polished and rated."""

import math
from collections.abc import Sequence

import numpy as np

from cpu_fallback.arrays import Int32s
from cpu_fallback.protocol import Backend
from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._aggregation.ties import count_ties
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.labels import agreement, by_size, renamed, sizes_of
from gpu_bipolar._common.node_ids import examples
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.counts import reduce_to, warn_of_count
from gpu_bipolar._communities.driver import Hierarchy, score_labels
from gpu_bipolar._communities.faint import attach_faint
from gpu_bipolar._communities.polish import Polished, Polisher
from gpu_bipolar._communities.quotient import quotient
from gpu_bipolar._communities.restarts import NO_PINS, Start
from gpu_bipolar._communities.small import join_small
from gpu_bipolar._communities.votes import RANKS
from gpu_bipolar._inputs.align import WIDEN_ADVICE
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._results.partition import Partition


def rate(part: Partition, problem: Problem, labels: Int32s, score: float | None = None) -> None:
    """Set the quality of the labels that are returned. The driver may have found their score."""
    if score is None:
        score = score_labels(problem.backend, problem.level, problem.objective, labels)
    part.quality = problem.objective.quality(score)


def adopt(part: Partition, backend: Backend, polished: Polished, labels: Int32s) -> None:
    """Give a result its labels and the outcome of polish, whose communities they may have split."""
    communities, votes = polished.likeliest
    part.labels, part.strengths = backend.download(labels).astype(np.int64), polished.strengths
    part.confidence = backend.download(votes[:, 0]) / polished.rounds
    # Most nodes have no second community, and each community has one first.
    torn, size = np.flatnonzero(communities[:, 1] >= 0).astype(np.int32), len(labels)
    firsts = backend.census(labels, int(part.labels.max(initial=-1)) + 1)[1]
    before = backend.download(backend.compose(polished.labels, firsts))
    rows, named = backend.download(torn), backend.download(communities[torn, 1:])
    others, shares = np.full((size, RANKS - 1), -1, np.int32), np.zeros((size, RANKS - 1))
    others[rows] = renamed(named, before, np.arange(len(before)))
    shares[rows] = backend.download(votes[torn, 1:]) / polished.rounds * (others[rows] >= 0)
    part._others = others, shares


@timed("polish")
def _polish(
    multiplex: Multiplex, options: Options, labels: Int32s, pinned: Int32s, part: Partition
) -> Int32s:
    backend, ties = multiplex.backend, count_ties(multiplex)
    counted = options.n_communities is not None
    polished = Polisher(backend, ties).polish(labels, pinned, options.seed, keep_all=counted)
    labels = polished.labels
    if options.method == "leiden" and len(labels):
        attracting = [own.level for own in ties if own.attracts]
        parts = connected_parts(backend, attracting, labels, backend.upload(pinned))
        if not counted:
            labels = parts
        elif int(parts.max()) >= np.count_nonzero(sizes_of(backend, labels)):
            warn(
                "polish left a community that is not connected, and n_communities keeps it from "
                "being split. Leave out one of the two for connected communities"
            )
    adopt(part, backend, polished, labels := by_size(backend, labels))
    return labels


def _warn_of_ties_across(multiplex: Multiplex, problem: Problem, labels: Int32s) -> None:
    if not (multiplex.sides("positive") and len(labels)):
        return
    between = quotient(problem.backend, problem.level, labels)
    parts = between.components()
    tied = (between.weights > 0) & (parts[between.rows] != parts[between.columns])
    if not tied.any():
        return
    labels = problem.backend.download(labels)
    stranded = np.isin(parts[labels], parts[between.rows[tied]])
    stranded &= parts[labels] != np.bincount(parts[labels][stranded]).argmax()
    stranded[len(labels) - multiplex.strangers :] = False  # they were reported as they came
    if stranded.any():
        warn(
            f"the sources tie {np.count_nonzero(stranded):,} nodes "
            f"({examples(multiplex.nodes[stranded][:4])}) to others that the graph leaves apart. "
            f"{WIDEN_ADVICE}"
        )


def _warn_of_small(part: Partition, options: Options) -> None:
    if options.min_size and (small := np.bincount(part.labels) < options.min_size).any():
        warn(
            f"{np.count_nonzero(small):,} communities, with the nodes "
            f"{examples(part.nodes[small[part.labels]])}, stay below min_size: they have no "
            f"neighbour{' with room' * bool(options.max_size)} that they may join"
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
    labels = optimised = by_size(backend, best.labels(backend, len(nodes)))
    part = Partition(
        np.empty(0, np.int64),
        nodes,
        math.nan,
        problem.objective_name,
        multiplex.backend.name,
        options.record(),
        list(multiplex.notes),
        _maps=maps[:-1],
        resolution=problem.resolution,
        shares=problem.shares,
        sides=multiplex.sides_of_nodes,
    )
    if (attached := attach_faint(multiplex, problem, labels, pinned, options.max_size)) is not None:
        labels = attached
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
        _warn_of_ties_across(multiplex, problem, labels)
    if 0 < wanted <= int(labels.max()):
        labels = reduce_to(problem, labels, wanted, pinned)
    if options.min_size and (sizes_of(backend, labels) < options.min_size).any():
        labels = join_small(problem, labels, pinned, options.min_size, options.max_size)
    if options.polish:
        labels = _polish(multiplex, options, labels, pinned, part)
    else:
        part.labels = backend.download(labels).astype(np.int64)
    if labels is not optimised:
        part._maps = maps
    rate(part, problem, labels, best.score if labels is optimised else None)
    warn_of_count(options.n_communities, part.labels)
    _warn_of_small(part, options)
    if len(runs) > 1 and not len(nodes):
        part.stability = np.empty(0)
    elif len(runs) > 1:
        others = (run.labels(backend, len(nodes)) for run in runs if run is not best)
        agreements = (agreement(backend, labels, other) for other in others)
        part.stability = backend.download(sum(agreements, backend.xp.zeros(len(nodes)))) / (
            len(runs) - 1
        )
    return part
