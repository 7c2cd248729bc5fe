"""The nats that a labelling saves in describing each layer.

Edges follow a degree-corrected planted partition. With I_c the edges inside community c, C_c those
that its degrees give by chance, and T all edges::

    G = Σ_c I_c log(I_c / C_c) + (T − I) log((T − I) / (T − C))
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import EDGE_WEIGHT
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._common.labels import sizes_of
from gpu_bipolar._communities.merging import Links
from gpu_bipolar._features.trait_model import TraitModel, TraitTable

_TINY = 1e-12  # keeps logarithms finite where nothing is seen or expected


def log_ratio(seen: Floats | float, expected: Floats | float) -> Floats:
    """Return seen · log(seen / expected), a term of a Poisson log-likelihood ratio."""
    return np.maximum(seen, 0) * np.log(np.maximum(seen, _TINY) / np.maximum(expected, _TINY))


def _summed(values: Floats, targets: Integers, count: int) -> Floats:
    return np.bincount(targets, values, count).astype(float)


def pooled_gain(inside: Floats | float, chance: Floats | float, total: float) -> Floats:
    """Return the gain of one rate inside all communities and one across."""
    return log_ratio(inside, chance) + log_ratio(total - inside, total - chance)


def _repelling_gain(inside: Floats | float, chance: Floats | float, total: float) -> Floats:
    """Pairs that should be apart gain nothing from being together: each beyond chance costs 1."""
    return np.where(inside < chance, pooled_gain(inside, chance, total), chance - inside)


@dataclass
class LayerTally:
    """The edges of one layer under one labelling."""

    attracts: bool
    inside: Floats  # by community
    volumes: Floats  # by community: half of its degree, so that they add up to all edges

    @property
    def total(self) -> float:
        return max(float(self.volumes.sum()), _TINY)

    @property
    def chance(self) -> Floats:
        return self.volumes**2 / self.total

    @property
    def _rate_across(self) -> float:
        return float(self.total - self.inside.sum()) / max(self.total - self.chance.sum(), _TINY)

    @property
    def _least_rate(self) -> float:
        """Of the edges between merged communities. Only some pairs' edges are known to a merge."""
        return min(self._rate_across, 1.0)

    def _likelihood_ratio(self) -> float:
        inside = float(self.inside.sum())
        chance = float(self.chance.sum())
        if not self.attracts:
            return float(_repelling_gain(inside, chance, self.total))
        across = log_ratio(self.total - inside, self.total - chance)
        return float(log_ratio(self.inside, self.chance).sum() + across)

    def gain(self) -> float:
        if self.attracts and self.inside.sum() <= self.chance.sum():
            return 0.0  # Groups that their edges avoid are no communities.
        return self._likelihood_ratio()

    def gains_by_community(self, reference: "LayerTally") -> Floats:
        """Return each community's part of G, with the rates held at those of another labelling."""
        rate_across = max(reference._rate_across, _TINY)
        if self.attracts:
            across = rate_across * self.chance
            inside = np.maximum(self.inside, across)
            return log_ratio(inside, across) - inside + across
        rate_inside = (reference.inside.sum() + 1) / (reference.chance.sum() + 1)
        if rate_inside >= rate_across:
            return self.chance - self.inside
        bonus = np.log(rate_inside / rate_across)
        return bonus * self.inside - (rate_inside - rate_across) * self.chance

    def losses(self, first: Integers, second: Integers, between: Floats) -> Floats:
        """Return the gain that is lost by merging each pair, which has `between` edges."""
        expected = 2 * self.volumes[first] * self.volumes[second] / self.total
        between = np.maximum(between, self._least_rate * expected)
        inside = self.inside.sum() + between
        chance = self.chance.sum() + expected
        before = self._likelihood_ratio()
        if not self.attracts:
            return before - _repelling_gain(inside, chance, self.total)
        apart = log_ratio(self.inside, self.chance)
        merged = log_ratio(
            self.inside[first] + self.inside[second] + between,
            (self.volumes[first] + self.volumes[second]) ** 2 / self.total,
        )
        others = apart.sum() - apart[first] - apart[second]
        return before - others - merged - log_ratio(self.total - inside, self.total - chance)

    def merge(self, targets: Integers, joined: Integers, between: Floats) -> None:
        """Add each community to its target; `between` edges come inside each `joined` one."""
        count = len(targets)
        least_rate = self._least_rate
        chance_before = _summed(self.chance, targets, count)
        self.volumes = _summed(self.volumes, targets, count)
        added = _summed(between, joined, count)
        added = np.maximum(added, least_rate * (self.chance - chance_before))
        self.inside = _summed(self.inside, targets, count) + added


def weights_inside(
    backend: Backend, level: Level, bounds: Int32s, labels: Int32s, count: int
) -> Int64s:
    """Sum by label, as one column, the weight that each node has within some bounds."""
    return backend.sum_masses(backend.inside_weights(level, bounds).reshape(-1, 1), labels, count)


def tally_layers(
    backend: Backend, edge_counts: Sequence[EdgeCounts], labels: Int32s, count: int | None = None
) -> list[LayerTally]:
    """Tally each layer under the labels. Giving their `count` spares finding it."""
    count = count or int(labels.max()) + 1
    sums = []
    for layer in edge_counts:
        sums.append(weights_inside(backend, layer.level, labels, labels, count))
        sums.append(backend.sum_masses(layer.level.masses, labels, count))
    # An edge has two endpoints.
    counted = [column[:, 0] / (2 * EDGE_WEIGHT) for column in backend.download_all(sums)]
    return [
        LayerTally(layer.attracts, inside, volumes)
        for layer, inside, volumes in zip(edge_counts, counted[::2], counted[1::2], strict=True)
    ]


class Layers(NamedTuple):
    """All that `detect` takes as evidence."""

    backend: Backend
    edge_counts: Sequence[EdgeCounts]
    traits: Mapping[int, TraitModel] = {}  # by the number of their layer of neighbours

    @property
    def views(self) -> list[EdgeCounts]:
        """The neighbours by each view of the features. They come last."""
        return [layer for layer in self.edge_counts if layer.number in self.traits]

    @property
    def given_counts(self) -> list[EdgeCounts]:
        """The edges of the graph and the sources."""
        return [layer for layer in self.edge_counts if layer.number not in self.traits]

    @property
    def graph(self) -> EdgeCounts | None:
        """The graph's attracting edges, which come first, if there are any."""
        first = self.edge_counts[0]
        if not (first.is_of_graph and first.attracts and first.roots):
            return None
        return first

    @property
    def positive_sources(self) -> list[int]:
        """The places of the sources that attract."""
        return [
            at
            for at, layer in enumerate(self.given_counts)
            if layer.attracts and layer.roots and not layer.is_of_graph
        ]

    def trait_tables(self, labels: Int32s) -> dict[int, TraitTable]:
        """Return a table for each view, by its place among the layers."""
        return {
            at: self.traits[layer.number].table(self.backend.download(labels))
            for at, layer in enumerate(self.edge_counts)
            if layer.number in self.traits
        }

    def tallies(self, labels: Int32s) -> list[LayerTally]:
        return tally_layers(self.backend, self.edge_counts, labels)

    def gains(self, labels: Int32s, count: int | None = None) -> Floats:
        """Return G for each layer. A view's traits and neighbours are one layer."""
        tallies = tally_layers(self.backend, self.edge_counts, labels, count)
        gains = np.array([tally.gain() for tally in tallies])
        for at, table in self.trait_tables(labels).items():
            gains[at] += table.gain()
        return gains

    def linked_nodes(self) -> Int32s:
        """List the nodes with an attracting edge. The others are alone at every scale."""
        degrees = self.backend.xp.zeros(self.edge_counts[0].level.size, np.int64)
        for layer in self.edge_counts:
            if layer.attracts:
                degrees += layer.level.masses[:, 0]
        return self.backend.positions_above(degrees, 0)


@dataclass
class _GainCosts:
    tallies: list[LayerTally]
    tables: list[TraitTable]
    sizes: Floats  # by community
    entropy_cost: float

    def losses(self, links: Links) -> Floats:
        first = self.sizes[links.first]
        second = self.sizes[links.second]
        entropy_change = log_ratio(first, first + second) + log_ratio(second, first + second)
        losses = self.entropy_cost * entropy_change
        for tally, between in zip(self.tallies, links.weights, strict=True):
            losses += tally.losses(links.first, links.second, between / EDGE_WEIGHT)
        for table in self.tables:
            losses += table.losses(links.first, links.second)
        return losses

    def merge(self, targets: Integers, inside: Links) -> None:
        self.sizes = _summed(self.sizes, targets, len(targets))
        for tally, between in zip(self.tallies, inside.weights, strict=True):
            tally.merge(targets, inside.first, between / EDGE_WEIGHT)
        for table in self.tables:
            table.merge(targets)


class NetGain(NamedTuple):
    """Σ G over the layers, less a cost for n H: the criterion of `merge_down`."""

    layers: Layers
    entropy_cost: float

    @property
    def levels(self) -> list[Level]:
        return [layer.level for layer in self.layers.edge_counts]

    def costs(self, labels: Int32s) -> _GainCosts:
        layers = self.layers
        sizes = sizes_of(layers.backend, labels).astype(float)
        tables = list(layers.trait_tables(labels).values())
        return _GainCosts(layers.tallies(labels), tables, sizes, self.entropy_cost)
