"""Layers as counts of ties, whatever their unit: what polish and `detect` work on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpu_fallback.arrays import ArrayModule, Floats
from cpu_fallback.structures import TIE, Blend, Formula, Level
from gpu_bipolar._aggregation.theta import uniform_level
from gpu_bipolar._common.totals import totals_of
from gpu_bipolar._inputs.multiplex import Multiplex, Side


@dataclass(frozen=True, eq=False)
class Ties:
    """One sign of one layer."""

    name: str
    side: Side  # its weights, over the largest
    attracts: bool
    level: Level  # only attracting ties are marked as edges
    roots: float  # the total of the weights' square roots
    unit: int  # the weight of one tie in the level; TIE, if it counts as one observation

    @property
    def is_of_graph(self) -> bool:
        return self.side.layer == 0


def _count(
    multiplex: Multiplex, name: str, number: int, sign: float, *, attracts: bool, unit: int = TIE
) -> Ties:
    """Square roots tame heavy tails.

    The scale makes the variance equal the mean, as a Poisson model takes it to.
    """
    backend, layer = multiplex.backend, multiplex.layers[number]
    side = Side(number, sign, abs(layer.largest if sign > 0 else layer.smallest) or 1.0)
    if attracts and layer.smallest == layer.largest > 0:
        level = uniform_level(backend, layer.matrix.offsets, layer.matrix.indices, unit)
        return Ties(name, side, attracts, level, len(level.targets), unit)

    def evaluate(xp: ArrayModule, values: Sequence[Floats]) -> tuple[list[Floats], None]:
        value = replace(side, layer=0).of(xp, values)
        return [value if attracts else -value, xp.sqrt(value)], None

    pairs = backend.combine([layer.matrix], Formula(evaluate))
    squares, roots = (totals_of(backend, values).absolute for values in pairs.outputs)
    blend = Blend(0.0, unit * roots / squares if squares else 0.0, 0.0, 0.0)
    level = backend.quantise(
        pairs._replace(outputs=[*pairs.outputs, backend.upload(np.empty(0))]), blend
    )
    degrees = backend.xp.ascontiguousarray(level.masses[:, :1])
    return Ties(name, side, attracts, level._replace(masses=degrees), roots, unit)


def count_ties(multiplex: Multiplex, last_unit: int = TIE) -> list[Ties]:
    """Give the ties of each sign that a layer has, the graph's first.

    A lower `last_unit` discounts the last layer, if that has one sign.
    """
    ties = []
    for number, layer in enumerate(multiplex.layers):
        if layer.smallest >= 0:
            attracts = layer.role != "negative"
            unit = last_unit if layer is multiplex.layers[-1] else TIE
            ties.append(_count(multiplex, layer.name, number, 1.0, attracts=attracts, unit=unit))
            continue
        if layer.largest > 0:
            ties.append(_count(multiplex, f"{layer.name} (positive)", number, 1.0, attracts=True))
        ties.append(_count(multiplex, f"{layer.name} (negative)", number, -1.0, attracts=False))
    return ties
