"""The small graph whose nodes are the communities, on the host."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.components import components
from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.rows import neighbourhoods, sum_by_pair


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
        is_inside = self.rows == self.columns
        return np.bincount(self.rows[is_inside], self.weights[is_inside], len(self.masses)).astype(
            float
        )


def quotient(backend: Backend, level: Level, labels: Int32s) -> Quotient:
    coarse = backend.fetch(backend.contract(level, labels, int(labels.max()) + 1))
    # Sorted, since sums of floats must not depend on the order that a backend left.
    rows, columns, weights, edges = sum_by_pair(*neighbourhoods(coarse, np.arange(coarse.size)))
    return Quotient(rows, columns, weights.astype(float), edges, coarse.masses.astype(float))
