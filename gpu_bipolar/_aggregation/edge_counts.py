"""Layers as counts of edges, whatever their unit: what polish and `detect` work on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Floats
from cpu_fallback.contracts.matrices import Blend, Formula, Level
from cpu_fallback.contracts.polish import EDGE_WEIGHT
from gpu_bipolar._aggregation.problem import uniform_level
from gpu_bipolar._common.totals import totals_of
from gpu_bipolar._inputs.multiplex import LayerSign, Multiplex


@dataclass(frozen=True, eq=False)
class EdgeCounts:
    """One sign of one layer."""

    name: str
    layer_sign: LayerSign  # its weights, over the largest
    attracts: bool
    level: Level  # only attracting edges are marked as edges
    roots: float  # the total of the weights' square roots
    unit: int  # the weight of one edge in the level; EDGE_WEIGHT, if it counts as one observation

    @property
    def number(self) -> int:
        """The place of its layer among all."""
        return self.layer_sign.layer

    @property
    def is_of_graph(self) -> bool:
        return self.number == 0


def _count(
    multiplex: Multiplex,
    name: str,
    number: int,
    sign: float,
    *,
    attracts: bool,
    unit: int = EDGE_WEIGHT,
) -> EdgeCounts:
    """Square roots tame heavy tails.

    The scale makes the variance equal the mean, as a Poisson model takes it to.
    """
    backend = multiplex.backend
    layer = multiplex.layers[number]
    layer_sign = LayerSign(number, sign, abs(layer.largest if sign > 0 else layer.smallest) or 1.0)
    if attracts and layer.smallest == layer.largest > 0:
        level = uniform_level(backend, layer.matrix.offsets, layer.matrix.indices, unit)
        return EdgeCounts(name, layer_sign, attracts, level, len(level.targets), unit)

    def evaluate(xp: ArrayModule, values: Sequence[Floats]) -> tuple[list[Floats], None]:
        value = replace(layer_sign, layer=0).of(xp, values)
        return [value if attracts else -value, xp.sqrt(value)], None

    pairs = backend.combine([layer.matrix], Formula(evaluate))
    squares, roots = (totals_of(backend, values).absolute for values in pairs.outputs)
    blend = Blend(0.0, unit * roots / squares if squares else 0.0, 0.0, 0.0)
    level = backend.quantise(
        pairs._replace(outputs=[*pairs.outputs, backend.upload(np.empty(0))]), blend
    )
    degrees = backend.xp.ascontiguousarray(level.masses[:, :1])
    return EdgeCounts(name, layer_sign, attracts, level._replace(masses=degrees), roots, unit)


def count_edges(multiplex: Multiplex, units: Mapping[int, int] | None = None) -> list[EdgeCounts]:
    """Return the edges of each sign that a layer has, the graph's first.

    Lower `units` discount some layers of one sign, by their numbers.
    """
    edge_counts = []
    for number, layer in enumerate(multiplex.layers):
        if layer.smallest >= 0:
            attracts = layer.role != "negative"
            unit = (units or {}).get(number, EDGE_WEIGHT)
            edge_counts.append(
                _count(multiplex, layer.name, number, 1.0, attracts=attracts, unit=unit)
            )
            continue
        if layer.largest > 0:
            edge_counts.append(
                _count(multiplex, f"{layer.name} (positive)", number, 1.0, attracts=True)
            )
        edge_counts.append(
            _count(multiplex, f"{layer.name} (negative)", number, -1.0, attracts=False)
        )
    return edge_counts
