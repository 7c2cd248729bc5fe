"""Find which sources carry information about the communities, and which do not."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._common.labels import relabelled, sizes_of
from gpu_bipolar._common.progress import timed
from gpu_bipolar._detection.evidence import compression, weigh_evidence
from gpu_bipolar._detection.gains import weights_inside
from gpu_bipolar._detection.search import Search

CLEAR_DEVIATIONS = 3.0  # above chance. Origin: the usual three-sigma rule.
# A weak graph has less than this share of the agreement that it could.
_WEAK = 0.25
# Resolution 1 cuts clouds of points into patches, which can hide an agreement. This seldom does.
_WHOLE_CLOUDS = 0.25


class Agreement(NamedTuple):
    """A layer's edges inside some groups, beyond chance, in standard deviations."""

    found: float
    possible: float  # if all were inside, or for a repelling layer none

    @property
    def is_clear(self) -> bool:
        return self.found > CLEAR_DEVIATIONS

    @property
    def is_opposed(self) -> bool:
        return self.found < -CLEAR_DEVIATIONS

    @property
    def is_lacking(self) -> bool:
        """Edges that are too few for a clear agreement cannot lack it. Half of it is enough."""
        return self.possible > CLEAR_DEVIATIONS and self.found < min(
            CLEAR_DEVIATIONS, self.possible / 2
        )


def agreement_with(
    backend: Backend, edge_counts: EdgeCounts, labels: Int32s, within: Integers | None = None
) -> Agreement:
    """Compare a layer with groups that were found without it.

    Nodes alone in their group say nothing and are left out. With `within`, which gives a larger
    community for each group, only the edges inside those count, and chance is taken there.
    """
    is_group = sizes_of(backend, labels) > 1
    if within is None:
        parents = np.zeros(len(is_group), np.int64)
    else:
        parents = within

    regions = relabelled(backend, np.where(is_group, parents, -1), labels)
    sum_inside = partial(
        weights_inside, backend, edge_counts.level, labels=labels, count=len(is_group)
    )
    in_region, in_group = backend.download_all([sum_inside(regions), sum_inside(labels)])
    degrees = in_region[:, 0] * is_group / edge_counts.unit
    inside = (in_group[:, 0] * is_group / edge_counts.unit).sum() / 2
    totals = np.bincount(parents, degrees)
    chance = np.bincount(parents, degrees**2) / np.maximum(totals, 1e-9) ** 2
    expected = (chance * totals).sum() / 2
    variance = (chance * (1 - chance) * totals).sum() / 2
    if variance < 1e-9:
        return Agreement(0.0, 0.0)
    deviation = math.sqrt(variance)
    if edge_counts.attracts:
        return Agreement((inside - expected) / deviation, (totals.sum() / 2 - expected) / deviation)
    return Agreement((expected - inside) / deviation, expected / deviation)


class Screened(NamedTuple):
    search: Search  # on the layers that count
    warnings: list[str]
    notes: list[str]


class Screening:
    """Judges the layers of a search by the groups that each attracting layer has on its own."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._layers = search.layers.edge_counts
        self._groups: dict[tuple[EdgeCounts, float], Int32s] = {}
        self._evidence: dict[EdgeCounts, float] = {}

    def alone(self, layer: EdgeCounts) -> Search:
        return self._search.on([layer])

    def groups(self, layer: EdgeCounts, resolution: float = 1.0) -> Int32s:
        if (layer, resolution) not in self._groups:
            self._groups[layer, resolution] = self._search.groups_of(layer, resolution)
        return self._groups[layer, resolution]

    def own_gain(self, layer: EdgeCounts) -> float:
        return float(self.alone(layer).layers.gains(self.groups(layer))[0])

    def is_clear(self, layer: EdgeCounts) -> bool:
        """Return whether a layer's own groups save more than it takes to state them."""
        return compression(self.alone(layer), self.groups(layer)) > 0

    def _agreement(self, layer: EdgeCounts, judge: EdgeCounts) -> Agreement:
        return agreement_with(self._search.backend, layer, self.groups(judge))

    def _is_backed(self, source: EdgeCounts) -> bool:
        """Return whether a source agrees with another layer, or is too small to be judged."""
        is_refuted = False
        for judge in self._layers:
            if judge is source or not (judge.attracts and judge.roots):
                continue
            verdict = self._agreement(source, judge)
            if verdict.is_clear:
                return True
            if verdict.is_opposed and not source.attracts:
                return True  # Its pairs lie inside those groups, which is a reason to divide them.
            if judge.is_of_graph and not verdict.is_lacking:
                return True  # Only the graph may vouch for few edges, or chance would often do.
            is_refuted |= verdict.is_lacking
        if not is_refuted:
            return True
        # A graph too weak to show its own groups may still agree with those of the source.
        return source.attracts and any(
            agreement_with(self._search.backend, layer, self.groups(source, resolution)).is_clear
            for resolution in (1.0, _WHOLE_CLOUDS)
            for layer in self._layers
            if layer.is_of_graph
        )

    def _stands_out(self, layer: EdgeCounts) -> bool:
        if not (layer.attracts and layer.roots):
            return False
        if layer not in self._evidence:
            self._evidence[layer] = weigh_evidence(self.alone(layer), self.groups(layer))
        return self._evidence[layer] > 0

    def _rejected(self) -> list[EdgeCounts]:
        """List the sources that agree with nothing, but for clear ones beside a weak graph."""
        sources = [layer for layer in self._layers if layer.roots and not layer.is_of_graph]
        rejected = [source for source in sources if not self._is_backed(source)]
        doubted = sum(source.attracts for source in rejected)
        if not doubted or doubted < sum(source.attracts for source in sources):
            return rejected
        if self._stands_out(self._layers[0]):
            return rejected
        # No other layer has communities, so there was nothing for these to agree with.
        unclear = [source for source in rejected if not self._stands_out(source)]
        if self._search.layers.graph is None and sum(one.attracts for one in unclear) == doubted:
            return [source for source in unclear if not source.attracts]  # Nothing would be left.
        return unclear

    def _is_weak(self, graph: EdgeCounts, sources: list[EdgeCounts]) -> bool:
        """Return whether the graph has no communities, and says little of a source's clear ones."""
        if self.is_clear(graph):
            return False
        verdicts = [self._agreement(graph, source) for source in sources if self.is_clear(source)]
        if not verdicts or any(found >= _WEAK * possible for found, possible in verdicts):
            return False
        return not self._stands_out(graph)

    @timed("screen")
    def screen(self) -> Screened:
        rejected = self._rejected()
        kept = [layer for layer in self._layers if layer not in rejected]
        search = self._search.on(kept)
        warnings = [
            f"{layer.name}: set aside, as it agrees with neither the graph nor another source "
            "more than chance would"
            for layer in rejected
        ]
        graph = search.layers.graph
        if graph is None:
            return Screened(search, warnings, [])
        sources = [layer for layer in kept if layer.roots and not layer.is_of_graph]
        if self._is_weak(graph, [source for source in sources if source.attracts]):
            note = f"{graph.name}: it shows no communities, so it counts only in polish"
            return Screened(replace(search.on(kept[1:]), polish_only=(graph,)), warnings, [note])
        notes = [
            f"{source.name}: its pairs lie inside the graph's groups, so it divides them"
            for source in sources
            if not source.attracts and self._agreement(source, graph).is_opposed
        ]
        return Screened(replace(search, is_nested=bool(notes)), warnings, notes)
