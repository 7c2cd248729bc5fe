"""From the runs of the driver to a result: the best run, merged, polished and rated."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import RANKS
from cpu_fallback.rows import neighbourhoods
from gpu_bipolar._aggregation.edge_counts import count_edges
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.labels import agreement, by_size, relabelled, renamed, sizes_of
from gpu_bipolar._common.node_ids import examples
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.connected import components_of_level, connected_parts
from gpu_bipolar._communities.counts import merge_small, reduce_to, warn_of_count
from gpu_bipolar._communities.levels import NO_PINS, Hierarchy, score_labels
from gpu_bipolar._communities.polish import Polished, Polisher, hold_back
from gpu_bipolar._communities.restarts import Start
from gpu_bipolar._communities.weak_edges import attach_weak_nodes
from gpu_bipolar._inputs.align import WIDEN_ADVICE
from gpu_bipolar._inputs.multiplex import NO_GRAPH, Multiplex
from gpu_bipolar._results.partition import Partition


def rate(part: Partition, problem: Problem, labels: Int32s, score: float | None = None) -> None:
    """Set the quality of the labels that are returned. The driver may have found their score."""
    if score is None:
        score = score_labels(problem.backend, problem.level, problem.objective, labels)
    part.quality = problem.objective.quality(score)


def _runners_up(
    backend: Backend, polished: Polished, labels: Int32s, own: Integers
) -> tuple[Int32s, Floats]:
    """Return each node's other likely communities, numbered as in `labels`, and their votes.

    `own` is the labels on the host.
    """
    communities, votes = polished.likeliest
    size = len(labels)
    count = int(own.max(initial=-1)) + 1
    # Each community of `labels` stands for one of polish: that of its first node.
    first_nodes = backend.census(labels, count)[1]
    old_numbers = backend.download(backend.compose(polished.labels, first_nodes))
    # Most nodes have no second community, so only the others come to the host.
    undecided = backend.positions_above(communities[:, 1], -1)
    rows, named, counted = backend.download_all(
        [undecided, communities[:, 1:].take(undecided, 0), votes[:, 1:].take(undecided, 0)]
    )
    others = np.full((size, RANKS - 1), -1, np.int32)
    others[rows] = renamed(named, old_numbers, np.arange(len(old_numbers)))
    others[others == own[:, None]] = -1  # A tight group may unite nodes of several.
    probabilities = np.zeros((size, RANKS - 1))
    probabilities[rows] = counted / polished.rounds
    probabilities[others < 0] = 0
    return others, probabilities


def adopt(part: Partition, backend: Backend, polished: Polished, labels: Int32s) -> None:
    """Set a result's labels and the outcome of polish. The labels may split its communities."""
    count = int(labels.max()) + 1 if len(labels) else 0
    # One or two bytes a node mostly do, on the way from a device.
    part.labels = backend.download(labels.astype(np.min_scalar_type(count))).astype(np.int64)
    part.strengths = {name: rate for name, rate in polished.strengths.items() if name != NO_GRAPH}
    part.confidence = backend.download(polished.likeliest.votes[:, 0]) / polished.rounds
    part._others = _runners_up(backend, polished, labels, part.labels)


@timed("polish")
def _polish(
    multiplex: Multiplex,
    options: Options,
    labels: Int32s,
    pinned: Int32s,
    is_held: Bools | None,
    part: Partition,
) -> Int32s:
    """Polish the labels and record the outcome in `part`. Leiden's communities stay connected."""
    backend = multiplex.backend
    edge_counts = count_edges(multiplex)
    has_count = options.n_communities is not None
    polisher = Polisher(backend, edge_counts, rules=multiplex.rules)
    polished = polisher.polish(labels, pinned, options.seed, keep_all=has_count)
    if is_held is not None:
        hold_back(backend, polished.likeliest, polished.rounds, labels, is_held, multiplex.rules)
    labels = polished.labels
    if options.method == "leiden" and len(labels):
        attracting = [layer.level for layer in edge_counts if layer.attracts]
        parts = connected_parts(
            backend, attracting, labels, backend.upload(pinned), multiplex.rules
        )
        if not has_count:
            labels = parts
        elif int(parts.max()) >= np.count_nonzero(sizes_of(backend, labels)):
            warn(
                "polish left a community that is not connected, and n_communities keeps it from "
                "being split. Leave out one of the two for connected communities"
            )
    labels = by_size(backend, labels)
    adopt(part, backend, polished, labels)
    return labels


def _attracted_components(backend: Backend, level: Level) -> tuple[Int32s, Int32s]:
    """Return each node's component, and the components with a positive weight to another."""
    parts = backend.download(components_of_level(backend, level))
    # Weights are symmetric, so the rows of the largest component need not come to the host.
    nodes = np.flatnonzero(parts != np.bincount(parts).argmax())
    if not len(nodes):
        return parts, parts[:0]
    rows = backend.fetch_rows(level, nodes)
    owners, neighbours, weights, _ = neighbourhoods(rows, np.arange(len(nodes)))
    ends = parts[np.array([nodes[owners], neighbours])]
    return parts, np.unique(ends[:, (weights > 0) & (ends[0] != ends[1])])


def _warn_of_sources_across(multiplex: Multiplex, problem: Problem, best: Hierarchy) -> None:
    """Warn of nodes that positive sources link to another component of the graph."""
    size = len(multiplex.nodes)
    if not (multiplex.evidence("positive") and size):
        return
    backend = problem.backend
    best = replace(best, refined=None)  # Its last level is at hand, and has the same components.
    if best.last is None:
        labels = best.labels(backend, size)
        last = backend, backend.contract(problem.level, labels, int(labels.max()) + 1)
    else:
        last = best.last.backend, best.last.level
    parts, attracted = _attracted_components(*last)
    if not len(attracted):
        return
    part_of_node = relabelled(backend, parts, best.labels(backend, size))
    # The largest of those components is not named. Equal ones go by their first nodes.
    sizes, firsts = backend.count_members(part_of_node)[:, attracted]
    is_named = np.zeros(len(parts), bool)
    is_named[attracted[np.lexsort((firsts, -sizes))[1:]]] = True
    is_stranded = is_named.take(backend.download(part_of_node))
    is_stranded[size - multiplex.source_only_nodes :] = False  # they were reported as they came
    if is_stranded.any():
        warn(
            f"the sources link {np.count_nonzero(is_stranded):,} nodes "
            f"({examples(multiplex.nodes[is_stranded][:4])}) to others that the graph leaves "
            f"apart. {WIDEN_ADVICE}"
        )


def _warn_of_small(part: Partition, options: Options) -> None:
    if not options.min_size:
        return
    small = np.bincount(part.labels) < options.min_size
    if small.any():
        if options.max_size:
            neighbour = "neighbour with room"
        else:
            neighbour = "neighbour"
        warn(
            f"{np.count_nonzero(small):,} communities, with the nodes "
            f"{examples(part.nodes[small[part.labels]])}, stay below min_size: they have no "
            f"{neighbour} that they may join"
        )


def _warn_if_all_alone(multiplex: Multiplex, problem: Problem, best: Hierarchy) -> None:
    """Users who know modularity often give the constant Potts model far too high a resolution."""
    if problem.objective_name != "cpm" or best.maps:
        return
    if problem.resolution > problem.usual_resolution and multiplex.layers[0].largest > 0:
        warn(
            f"every node is alone, as no pair of M exceeds the resolution {problem.resolution:g}, "
            "which for cpm is a density. Try "
            f'resolution={problem.usual_resolution:.2g}, the mean density, or "auto"'
        )


def _best_run(runs: Sequence[Hierarchy], size: int, options: Options) -> Hierarchy:
    """Take the highest score, among the runs that have enough communities if any has."""
    wanted = options.n_communities
    return max(runs, key=lambda run: (not wanted or run.count(size) >= wanted, run.score))


def _merge_as_asked(
    multiplex: Multiplex,
    problem: Problem,
    options: Options,
    labels: Int32s,
    pinned: Int32s,
    *,
    is_update: bool,
) -> Int32s:
    """Merge what the optimiser left apart. Give the same array if nothing is to be merged."""
    attached = attach_weak_nodes(multiplex, problem, labels, pinned, options.max_size)
    if attached is not None:
        labels = attached
    if options.n_communities and options.n_communities <= int(labels.max()):
        labels = reduce_to(problem, labels, options.n_communities, pinned, only_merges=is_update)
    if options.min_size:
        labels = merge_small(problem, labels, pinned, options.min_size, options.max_size)
    return labels


def _stability(backend: Backend, labels: Int32s, other_runs: Sequence[Hierarchy]) -> Floats:
    """Return each node's mean Jaccard index between its community and those of the other runs."""
    size = len(labels)
    if not size:
        return np.empty(0)
    total = backend.xp.zeros(size)
    for run in other_runs:
        total += agreement(backend, labels, run.labels(backend, size))
    return backend.download(total) / len(other_runs)


def _blank_result(multiplex: Multiplex, problem: Problem, options: Options) -> Partition:
    """Record how a result is made. Its labels and its quality are still to come."""
    return Partition(
        np.empty(0, np.int64),
        multiplex.nodes,
        math.nan,
        problem.objective_name,
        multiplex.backend.name,
        options.record(),
        list(multiplex.notes),
        resolution=problem.resolution,
        shares=problem.shares,
        sides=multiplex.sides_of_nodes,
    )


def conclude(
    multiplex: Multiplex,
    problem: Problem,
    options: Options,
    start: Start | None,
    runs: Sequence[Hierarchy],
    is_held: Bools | None = None,
    *,
    may_merge: bool = True,
) -> Partition:
    """Take the best run, merge and polish it as the options ask, and rate the outcome.

    In an update, polish moves no node that `is_held` marks. On unchanged data, nothing may merge.
    """
    backend = problem.backend
    size = len(multiplex.nodes)
    pinned = start.pinned if start else NO_PINS
    part = _blank_result(multiplex, problem, options)

    best = _best_run(runs, size, options)
    if not options.n_communities:
        _warn_if_all_alone(multiplex, problem, best)
    if options.candidates == "graph":
        _warn_of_sources_across(multiplex, problem, best)
    optimised = by_size(backend, best.labels(backend, size))
    is_update = is_held is not None
    labels = optimised
    if may_merge:
        labels = _merge_as_asked(multiplex, problem, options, labels, pinned, is_update=is_update)
    if options.polish:
        labels = _polish(multiplex, options, labels, pinned, is_held, part)
    else:
        part.labels = backend.download(labels).astype(np.int64)

    # A result's last level is its labels, so it keeps only the maps to the levels before.
    if labels is optimised:
        part._maps = backend.download_all(best.maps[:-1])
        part._cut_by = None if best.refined is None else part.labels
        rate(part, problem, labels, best.score)
    else:
        part._maps = backend.download_all(best.maps)
        if best.refined is not None:
            part._cut_by = backend.download(best.refined)
            part._maps[-1] = np.zeros_like(part._maps[-1])  # Cutting this gives `best.refined`.
        rate(part, problem, labels)
    warn_of_count(options.n_communities, part.labels)
    _warn_of_small(part, options)
    if len(runs) > 1:
        part.stability = _stability(backend, labels, [run for run in runs if run is not best])
    return part
