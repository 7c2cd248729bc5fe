"""Split each large community by the objective on its own block of M, and so on down.

One run splits a whole depth. The entries between communities are dropped. Each node's masses are
divided by the root of its community's weight, which gives all communities the same B.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.rows import neighbourhoods, offsets_of, pieces, segment_sums
from gpu_bipolar._aggregation.objective import WEIGHT_BITS, Objective
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import Contingency, compacted, label_of_each, largest_first
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.pair_rules import PairRules
from gpu_bipolar._common.tuning import current_tuning, tuned
from gpu_bipolar._communities.restarts import labels_of_run
from gpu_bipolar._communities.updating import Changes, Updater, updated


class EarlierTree(NamedTuple):
    """By today's node."""

    branches: Sequence[Int64s]  # for each depth below the top; -1 where a node did not reach it
    changes: Changes


def _blocks(level: Level, parents: Int32s, nodes: Integers) -> Level:
    """Keep the nodes of some communities in this order, and only the entries inside a community."""
    numbers = np.empty(level.size, np.int32)
    numbers[nodes] = np.arange(len(nodes))
    is_weighted = len(level.weights) != 1
    targets, weights, lengths = [], [], []
    for first, last in pieces(offsets_of(level.ends[nodes] - level.starts[nodes])):
        rows = nodes[first:last]
        owners, neighbours, values, _ = neighbourhoods(level, rows)
        inside = np.flatnonzero(parents.take(neighbours) == parents[rows].take(owners))
        lengths.append(np.bincount(owners.take(inside), minlength=len(rows)))
        targets.append(numbers.take(neighbours.take(inside)))
        if is_weighted:
            weights.append(values.take(inside))
            # The graph has allowed these nodes to be together, so any attraction is an edge.
            np.invert(targets[-1], out=targets[-1], where=weights[-1] <= 0)
    offsets = offsets_of(np.concatenate(lengths))
    joined = np.concatenate(targets), np.concatenate(weights) if is_weighted else level.weights
    return Level(offsets[:-1], offsets[1:], *joined, level.masses[nodes])


def _strengths(level: Level) -> tuple[Floats, Floats]:
    """Sum each row's positive weights and its negative ones, as integers, so in any order."""
    if len(level.weights) == 1:
        sums = (level.ends - level.starts) * level.weights[0]
        return np.maximum(sums, 0).astype(float), np.maximum(-sums, 0).astype(float)
    offsets = np.append(level.starts, len(level.targets))
    positive = segment_sums(np.maximum(level.weights, 0), offsets)
    return positive.astype(float), (positive - segment_sums(level.weights, offsets)).astype(float)


def _share(numerators: AnyArray | float, denominators: AnyArray) -> Floats:
    is_defined = np.greater(denominators, 0)
    return np.divide(numerators, denominators, out=np.zeros(len(is_defined)), where=is_defined)


def _own_masses(
    whole: Problem, level: Level, parents: Int32s, positive: Floats, negative: Floats
) -> tuple[list[Floats], float]:
    """Return masses x and y and a sign, with which each block's penalty is X² + sign · Y²."""

    def root_of_factor(strengths: Floats) -> Floats:
        return np.sqrt(_share(whole.resolution, np.bincount(parents, strengths)))[parents]

    if whole.objective_name == "signed":
        return [side * root_of_factor(side) for side in (positive, negative)], -1.0
    strengths = positive - negative
    if whole.objective_name != "modularity":  # A node keeps its ratio of outflow to inflow.
        scaled = strengths * root_of_factor(strengths)
        return [scaled, scaled * _share(level.masses[:, 1], level.masses[:, 0])], -1.0
    if not whole.objective.b01:
        return [strengths * root_of_factor(strengths)], 0.0
    # M has a background. Every pair of a block adds it to the strengths, and to the weight inside.
    background = whole.objective.b01 / whole.objective.b00 / whole.level.size
    strengths += background * np.bincount(parents)[parents]
    per_node = np.full(level.size, math.sqrt(whole.resolution * abs(background)))
    return [strengths * root_of_factor(strengths), per_node], -math.copysign(1.0, background)


def _problem_of_blocks(whole: Problem, level: Level, parents: Int32s, rules: PairRules) -> Problem:
    positive, negative = _strengths(level)
    magnitude = float((positive + negative).sum())
    if whole.objective_name == "cpm":  # Its penalty does not depend on the rest of the network.
        objective = replace(whole.objective, magnitude=magnitude)
    else:
        columns, sign = _own_masses(whole, level, parents, positive, negative)
        totals = np.array([np.bincount(parents, np.abs(column)) for column in columns])
        unit = math.ldexp(1.0, WEIGHT_BITS - 1 - math.frexp(totals.sum())[1])
        level = level._replace(masses=np.rint(np.column_stack(columns) * unit).astype(np.int64))
        largest_penalty = float((totals**2).sum())
        objective = Objective(unit**-2, 0.0, sign * unit**-2, magnitude, magnitude, largest_penalty)
    return Problem(whole.backend, level, whole.objective_name, lambda _: objective, rules=rules)


def _updated_parts(
    problem: Problem,
    options: Options,
    parents: Int32s,
    earlier: Int64s,
    changes: Changes,
    nodes: Integers,
) -> Int32s:
    """Begin with the earlier parts, cut by today's parents, and move what the changes demand."""
    size = len(parents)
    cells = np.unique(earlier << 32 | parents, return_inverse=True)[1]
    # A node starts alone if its earlier part is mostly elsewhere, or is now the whole parent.
    table = Contingency.of(cells, np.unique(earlier, return_inverse=True)[1])
    sizes = np.bincount(cells)
    is_stray = np.zeros(len(sizes), bool)
    is_stray[table.rows] = 2 * table.counts < table.column_sums[table.columns]
    is_new = (earlier < 0) | is_stray[cells] | (sizes[cells] == np.bincount(parents)[parents])
    start = np.where(is_new, size + np.arange(size), cells).astype(np.int32)
    start = compacted(problem.rules.with_whole_groups(start, ~is_new))[0]
    changes = changes._replace(
        is_new=is_new,
        is_touched=changes.is_touched[nodes] | is_new,
        pending=np.where(is_new, changes.counted_edges[nodes], changes.pending[nodes]),
        counted_edges=changes.counted_edges[nodes],
        has_losses=True,
    )
    return updated(Updater(problem, options, np.empty(0, np.int32), changes), start)[0]


def split_down(
    whole: Problem, labels: Integers, leaf_size: int, seed: int, earlier: EarlierTree | None = None
) -> Iterator[Int64s]:
    """Yield the labels of each depth below `labels`, from 0, and -1 where a node has ended.

    The problem must be on the host.
    """
    options = Options(method="leiden", seed=seed)
    size = len(labels)
    level = whole.level
    nodes = np.arange(size)
    parents = labels.astype(np.int32)
    is_open = np.bincount(parents)[parents] > leaf_size
    earlier_branches = list(earlier.branches if earlier else ())
    while is_open.any():
        kept = np.flatnonzero(is_open)
        kept = kept[np.argsort(parents[kept], kind="stable")]  # So a block fits in the cache.
        level = _blocks(level, parents, kept)
        nodes = nodes[kept]
        parents = compacted(parents[kept])[0]
        groups = whole.rules.groups  # Pairs that must be apart are apart at the top already.
        rules = PairRules(None if groups is None else compacted(groups[nodes])[0])
        problem = _problem_of_blocks(whole, level, parents, rules)
        if earlier and earlier_branches:
            before = earlier_branches.pop(0)[nodes]
            parts = _updated_parts(problem, options, parents, before, earlier.changes, nodes)
        else:
            # One perturbed round left 1 poor split in 400 planted ones, and not 11. It adds half
            # to the time, so only a small depth gets it.
            with tuned(perturbed_rounds=int(current_tuning().is_small(level))):
                parts = labels_of_run(problem, options)
        is_split = np.bincount(label_of_each(parts, parents))[parents] > 1
        if not is_split.any():
            return
        branch = np.full(size, -1)
        branch[nodes[is_split]] = compacted(parts[is_split])[0]
        branch[branch >= 0] = largest_first(branch[branch >= 0])
        yield branch
        parents = parts
        is_open = is_split & (np.bincount(parts)[parts] > leaf_size)
