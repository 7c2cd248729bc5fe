"""The small graph whose nodes are the communities, on the host."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import Bools, Floats, Int32s, Integers
from cpu_fallback.components import components
from cpu_fallback.protocol import Backend
from cpu_fallback.rows import best_of_rows, neighbourhoods, sum_by_pair
from cpu_fallback.structures import Level
from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._common.labels import by_size, relabelled


class Quotient(NamedTuple):
    """Every pair of communities with some weight, in both directions, and each with itself."""

    rows: Integers
    columns: Integers
    weights: Floats
    edges: Bools  # whether A joins the two
    masses: Floats  # by community; the first is its strength

    def components(self) -> Int32s:
        ends = np.array([self.rows[self.edges], self.columns[self.edges]])
        return components(len(self.masses), ends)

    def inside(self) -> Floats:
        own = self.rows == self.columns
        return np.bincount(self.rows[own], self.weights[own], len(self.masses)).astype(float)


def quotient(backend: Backend, level: Level, labels: Int32s) -> Quotient:
    count = int(labels.max()) + 1
    coarse = backend.fetch(backend.contract(level, labels, count))
    # Sorted, since sums of floats must not depend on the order that a backend left.
    rows, columns, weights, edges = sum_by_pair(*neighbourhoods(coarse, np.arange(count)))
    return Quotient(rows, columns, weights.astype(float), edges, coarse.masses.astype(float))


def absorb(problem: Problem, labels: Int32s, kept: Bools) -> Int32s:
    """Merge each community that is not kept into the kept one that draws it most.

    That is the one with most weight to it for its strength, among those that A joins it to,
    if need be by way of others. A community that no path leads from stays.
    """
    rows, columns, weights, edges, masses = quotient(problem.backend, problem.level, labels)
    homes = np.arange(len(kept))
    while len(open_pairs := np.flatnonzero(~kept[homes[rows]] & kept[homes[columns]])):
        guests, hosts, links, joined = sum_by_pair(
            rows[open_pairs], homes[columns[open_pairs]], weights[open_pairs], edges[open_pairs]
        )
        if not joined.any():
            break
        guests, hosts, links = guests[joined], hosts[joined], links[joined]
        best = best_of_rows(guests, links / np.maximum(masses[hosts, 0], 1))
        homes[guests[best]] = hosts[best]
    return by_size(problem.backend, relabelled(problem.backend, homes, labels))
