"""`n_communities` and `min_size`: what they ask for, and how the objective merges to meet them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Integers
from cpu_fallback.contracts.matrices import Level
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.labels import sizes_of
from gpu_bipolar._communities.connected import components_of
from gpu_bipolar._communities.levels import score_labels
from gpu_bipolar._communities.merging import Goal, Links, merge_down
from gpu_bipolar._communities.merging_with_pairs import merge_keeping_pairs

# Small components count toward the number only if they leave most of it to the rest.
_ISLAND_SHARE = 1 / 3


def check_count_fits(count: int | None, size: int) -> None:
    if count is not None and count > size:
        raise InputError(f"n_communities is {count:,}, but there are only {size:,} nodes")


def least_size(count: int, size: int) -> float:
    """Return the size from which a community counts as one of `count`: a tenth of their mean."""
    return size / (10 * count)


def with_islands(count: int, component_sizes: Integers) -> int:
    """Return the communities to aim at. Many small components come on top of the count."""
    is_island = component_sizes < least_size(count, int(component_sizes.sum()))
    islands = int(np.count_nonzero(is_island))
    if islands <= _ISLAND_SHARE * count:
        return count
    return count + islands


def warn_of_count(wanted: int | None, labels: Integers) -> None:
    found = labels.max(initial=-1) + 1
    if wanted is None or found == wanted:
        return
    reason = "no resolution gave more, or must_link holds them together"
    if found > wanted:
        reason = (
            "some are separate components, which no edge can merge, or are pinned or kept apart "
            "by cannot_link"
        )
    warn(f"n_communities is {wanted:,}, but there are {found:,} communities: {reason}")


@dataclass
class _ObjectiveCosts:
    objective: Objective
    masses: Floats  # by community

    def losses(self, links: Links) -> Floats:
        penalties = self.objective.coupling(self.masses[links.first], self.masses[links.second])
        return penalties - links.weights[0]

    def merge(self, targets: Integers, inside: Links) -> None:
        masses = np.zeros_like(self.masses)
        np.add.at(masses, targets, self.masses)
        self.masses = masses


class _ByObjective(NamedTuple):
    """The objective of a problem, as the criterion of `merge_down`."""

    problem: Problem

    @property
    def levels(self) -> list[Level]:
        return [self.problem.level]

    def costs(self, labels: Int32s) -> _ObjectiveCosts:
        backend = self.problem.backend
        count = int(labels.max()) + 1
        masses = backend.download(backend.sum_masses(self.problem.level.masses, labels, count))
        return _ObjectiveCosts(self.problem.objective, masses.astype(float))


def reduce_to(
    problem: Problem, labels: Int32s, count: int, pinned: Int32s, *, only_merges: bool = False
) -> Int32s:
    """Merge down to a count by least loss of the objective. Pinned communities stay apart.

    Unless it `only_merges`, single nodes may move out of the way of a `cannot_link`.
    """
    backend = problem.backend
    level = problem.level
    count = with_islands(count, sizes_of(backend, components_of(backend, level, labels)))
    criterion = _ByObjective(problem)
    if only_merges:
        return merge_down(problem, labels, criterion, Goal(count), pinned)
    rate = partial(score_labels, backend, level, problem.objective)
    return merge_keeping_pairs(problem, labels, criterion, count, pinned, rate)


def merge_small(
    problem: Problem, labels: Int32s, pinned: Int32s, min_size: int, max_size: int | None
) -> Int32s:
    """Merge the communities below `min_size` by least loss of the objective."""
    goal = Goal(min_size=min_size, max_size=max_size or math.inf)
    return merge_down(problem, labels, _ByObjective(problem), goal, pinned)
