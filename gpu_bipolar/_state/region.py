"""A few nodes as a problem of their own, in which the rest of each community is one pinned node."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Blend, Csr, Edges, Level
from gpu_bipolar._aggregation.objective import (
    Objective,
    cpm_objective,
    modularity_objective,
    signed_objective,
)
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._inputs.multiplex import Layer, Multiplex
from gpu_bipolar._state.contents import Scales, State


@dataclass(frozen=True)
class FixedTheta:
    """Makes rows of M, with the scales of the last compaction."""

    state: State
    scales: Scales
    backend: Backend

    def rows_of_m(self, rows: list[Csr]) -> Level:
        """Return M for the same rows of each layer. Its masses are the strengths in M⁺ and M⁻."""
        options = self.state.options
        layers = [
            Layer(layer.name, layer.role, matrix, "mean", None, smallest, largest)
            for layer, matrix, (smallest, largest) in zip(
                self.state.layers, rows, self.scales.extremes, strict=False
            )
        ]
        with quiet():  # Any warning would be about these rows alone.
            relations = aggregate(
                Multiplex(self.state.nodes, layers, backend=self.backend), options
            )
        blend = Blend(*(factor * self.scales.scale for factor in self.scales.blend))
        edges: Edges = "positive" if options.candidates == "all" else "graph"
        return self.backend.quantise(relations.pairs, blend, edges)

    def used_masses(self, masses: Int64s) -> Int64s:
        """Pick the columns of `Totals.masses` that the objective needs."""
        columns = {"cpm": [2], "signed": [0, 1]}.get(self.scales.objective, [0])
        if self.scales.objective == "modularity" and self.scales.background:
            columns = [0, 2]
        return np.ascontiguousarray(masses[:, columns])

    def objective_at(self, resolution: float) -> Objective:
        attraction, repulsion, size = self.state.totals.masses.sum(axis=0).tolist()
        scale = self.scales.scale
        magnitude = self.scales.magnitude * scale + self.state.facts.changed_weight
        if self.scales.objective == "cpm":
            return cpm_objective(resolution, scale, magnitude, size)
        if self.scales.objective == "signed":
            return signed_objective(resolution, float(attraction), float(repulsion))
        background = self.scales.background * scale
        return modularity_objective(resolution, float(attraction), magnitude, background, size)

    def quality(self) -> float:
        objective = self.objective_at(float(self.state.options.resolution))
        penalty = objective.penalty(self.backend, self.used_masses(self.state.totals.masses))
        return objective.quality(self.state.facts.inside - penalty)


class Region(NamedTuple):
    """Its nodes are first the free ones, and then the rest of each community that they meet."""

    problem: Problem
    free: Integers  # their positions among all nodes
    slots: Int32s  # by node of the region
    masses: Int64s  # by node of the region, as in `Totals`
    rows: Level  # of the free nodes, with the positions of their neighbours among all nodes


def _with_rows_for_the_rest(rows: Level, targets: Int32s, masses: Int64s) -> Level:
    """Add rows for the pinned nodes, which mirror the entries that lead to them."""
    count = rows.size
    offsets = np.append(rows.starts, len(targets))
    signs = targets >> 31
    places = np.flatnonzero(targets ^ signs >= count)
    outward = places, (targets ^ signs)[places] - count, np.searchsorted(places, offsets)
    inward = sparse.csr_array(outward, (count, len(masses) - count)).tocsc()
    offsets = np.append(rows.starts, len(targets) + inward.indptr.astype(np.int64))
    targets = np.append(targets, inward.indices.astype(np.int32) ^ signs[inward.data])
    weights = np.append(rows.weights, rows.weights[inward.data])
    return Level(offsets[:-1], offsets[1:], targets, weights, masses)


def region_of(theta: FixedTheta, free: Integers) -> Region:
    """Read the rows of some ascending nodes. All other work follows the number of communities."""
    state = theta.state
    rows = theta.rows_of_m([layer.rows(free) for layer in state.layers])
    homes = state.slots[free]
    own_masses = np.column_stack([rows.masses, np.ones(len(free), np.int64)])
    rest = state.totals.masses - theta.backend.sum_masses(own_masses, homes, len(state.totals.ids))

    # For one look-up, the free nodes stand in `slots` as communities of their own.
    signs = rows.targets >> 31
    state.slots[free] = len(rest) + np.arange(len(free))
    met = state.slots.take(rows.targets ^ signs)
    state.slots[free] = homes
    is_needed = np.zeros(len(rest) + len(free), bool)
    is_needed[met] = is_needed[homes] = True
    needed = np.flatnonzero(is_needed[: len(rest)] & (rest[:, 2] > 0))
    numbers = np.zeros(len(is_needed), np.int32)
    numbers[len(rest) :] = np.arange(len(free))
    numbers[needed] = len(free) + np.arange(len(needed))

    masses = np.concatenate([own_masses, rest[needed]])
    level = _with_rows_for_the_rest(rows, numbers.take(met) ^ signs, theta.used_masses(masses))
    resolution = float(state.options.resolution)
    problem = Problem(theta.backend, level, theta.scales.objective, theta.objective_at, resolution)
    return Region(problem, free, np.append(homes, needed).astype(np.int32), masses, rows)
