"""How communities connect: their connected parts, and the small graph whose nodes they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.components import components
from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.rows import neighbourhoods, sum_by_pair
from gpu_bipolar._common.labels import by_size
from gpu_bipolar._common.pair_rules import NO_RULES, PairRules


def connected_parts(
    backend: Backend,
    levels: Sequence[Level],
    labels: Int32s,
    pinned: Int32s,
    rules: PairRules = NO_RULES,
) -> Int32s:
    """Split each community by the edges of all the levels. Pins and `must_link` count as edges."""
    pins = backend.download(pinned)
    homes = backend.download(backend.compose(labels, pinned))
    order = np.argsort(homes, kind="stable")
    pins = pins[order]
    chained = np.diff(homes[order]) == 0
    links = np.hstack([[pins[1:][chained], pins[:-1][chained]], rules.links()])
    return backend.connected(levels, labels, links)


def components_of_level(backend: Backend, level: Level) -> Int32s:
    """Label the connected components, in the order of their first nodes."""
    no_links = np.empty((2, 0), np.int32)
    return backend.connected([level], backend.xp.zeros(level.size, np.int32), no_links)


def components_of(backend: Backend, level: Level, labels: Int32s) -> Int32s:
    """Join the communities that edges connect, largest first."""
    coarse = backend.contract(level, labels, int(labels.max()) + 1)
    return by_size(backend, backend.compose(components_of_level(backend, coarse), labels))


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
