"""Make a partition keep `must_link` and `cannot_link`.

The sweeps know nothing of these pairs. After them, one node of each pair that they have joined
leaves, and takes its best community among those that are allowed.
"""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.contracts.moves import UNLIMITED
from cpu_fallback.rows import admitted
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import compacted, label_of_each
from gpu_bipolar._common.pair_rules import NOTHING_APART
from gpu_bipolar._communities.host_moves import HostMover
from gpu_bipolar._communities.levels import NO_PINS, LevelState


def kept_apart(
    state: LevelState, objective: Objective, labels: Int32s, max_size: int | None, key: int
) -> Int32s:
    """Return labels on the host under which no pair is joined: these, if they have none."""
    broken = state.apart.broken(labels)
    if not broken.size:
        return labels
    mover = HostMover(state, objective, labels, max_size, key)
    nodes, places, breaches = np.unique(broken, return_inverse=True, return_counts=True)
    # Of a pair, the node leaves that loses least for each breach that it mends.
    losses = -mover.choices_of(nodes, NOTHING_APART).gains / breaches
    losses[mover.is_pinned[nodes]] = np.nan
    first, second = losses[places.reshape(2, -1)]
    leaving = np.unique(np.where((first <= second) | np.isnan(second), *broken))
    woken = mover.isolate(leaving)
    mover.move(np.append(leaving, woken))
    return mover.labels


def first_state(problem: Problem, max_size: int | None = None) -> LevelState:
    """Return the first level with its limits, but for pins and `must_link`."""
    backend = problem.backend
    sizes = UNLIMITED
    if max_size is not None:
        sizes = backend.xp.ones(problem.level.size, "int64")
    return LevelState(backend, problem.level, backend.upload(NO_PINS), sizes, problem.rules.apart)


def enforced(
    problem: Problem, labels: Int32s, pinned: Int32s = NO_PINS, max_size: int | None = None
) -> Int32s:
    """Return labels on the host under which all pairs and `max_size` hold, with few changes."""
    rules = problem.rules
    if rules.hold_in(labels) and (max_size is None or np.bincount(labels).max() <= max_size):
        return labels
    # A group follows a pinned member, or else most members, or else the larger community.
    size = len(labels)
    priorities = 2 * size + np.bincount(labels)[labels]
    priorities[pinned] = 4 * size * size
    groups = rules.groups_among(size)
    by_group = label_of_each(groups, rules.with_whole_groups(labels, priorities))
    if max_size is not None:
        by_group = within_size(by_group, np.bincount(groups), groups[pinned], max_size)
    if rules.apart.broken(by_group[groups]).size:
        backend = problem.backend
        state = first_state(problem, max_size)._replace(pinned=backend.upload(pinned))
        if rules.groups is not None:
            state = state.contracted(backend.upload(groups), len(by_group))
        by_group = kept_apart(state, problem.objective, by_group, max_size, 0)
    return compacted(by_group)[0][groups]


def within_size(labels: Int32s, sizes: Integers, pinned: Integers, max_size: int) -> Int32s:
    """Let the nodes that do not fit into their community start alone. Pinned ones come first."""
    is_free = np.ones(len(labels), bool)
    is_free[pinned] = False
    order = np.argsort(is_free, kind="stable")
    is_left_over = np.empty(len(labels), bool)
    is_left_over[order] = ~admitted(labels[order], sizes[order], np.full(len(labels), max_size))
    alone = labels.max() + 1 + np.arange(len(labels))
    return compacted(np.where(is_left_over, alone, labels))[0]
