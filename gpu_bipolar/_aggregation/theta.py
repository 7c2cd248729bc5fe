"""Line 9 of Algorithm 3: θ, and the rounding of M to integers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cpu_fallback.protocol import Backend
from cpu_fallback.structures import LIMB, Array, Blend, Level
from gpu_bipolar._aggregation.relations import Aggregated
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.objective import (
    WEIGHT_BITS,
    Objective,
    cpm_objective,
    modularity_objective,
    signed_objective,
)
from gpu_bipolar._common.options import Options


class Totals(NamedTuple):
    positive: float
    negative: float
    smallest: float
    largest: float

    @property
    def peak(self) -> float:
        return max(self.largest, -self.smallest)

    @property
    def absolute(self) -> float:
        return self.positive + self.negative


def totals_of(
    backend: Backend, values: Array, extremes: tuple[float, float] | None = None
) -> Totals:
    """Sum each sign exactly, to 2**-52 of the largest value, in any order."""
    smallest, largest = extremes or backend.extremes(values)
    scale = math.ldexp(LIMB, -max(math.frexp(max(largest, -smallest))[1], -900))
    if smallest == largest:
        one = backend.xp.full(1, largest, backend.xp.float64)
        limbs = [int(limb) * len(values) for limb in backend.limb_sums(one, scale)]
    else:
        limbs = [int(limb) for limb in backend.limb_sums(values, scale)]
    positive, negative = (
        (high * int(LIMB) + low) / LIMB / scale for high, low in (limbs[:2], limbs[2:])
    )
    return Totals(positive, negative, smallest, largest)


@dataclass
class Problem:
    """What the driver optimises."""

    level: Level
    objective: Objective
    objective_name: str


def _theta(data: Aggregated, graph: Totals, sides: list[Totals], options: Options) -> Blend:
    """Give the real factors of A⁺, the attracting relation, A⁻ and the repelling one."""
    if data.mixed:
        return Blend(0.0, 1.0, 0.0, 1.0)
    unit = 1.0
    if (data.attracts or data.repels) and not options.balance and graph.peak:
        unit = 1 / graph.peak
    factors: list[float] = []
    for present, side in zip((data.attracts, data.repels), sides, strict=True):
        share = 1 - options.gamma
        if options.balance:
            share *= graph.positive / side.absolute if side.absolute else 0.0
        # A side without sources has the graph as its own evidence.
        factors += [options.gamma * unit, share] if present else [unit, 0.0]
    blend = Blend(*factors)
    return blend if data.two_sided else blend._replace(repel=0.0)


def _uniform_level(backend: Backend, data: Aggregated, weight: int) -> Level:
    """Build the level of an unweighted graph without copying its edges."""
    xp, offsets = backend.xp, data.pairs.offsets
    starts, ends = offsets[:-1], offsets[1:]
    masses = ((ends - starts) * weight).reshape(-1, 1)
    return Level(starts, ends, data.pairs.indices, xp.full(1, weight, xp.int64), masses)


class Weighing(NamedTuple):
    blend: Blend  # real factors
    magnitude: float  # a bound on the total absolute weight of M
    graph: Totals


def weigh(
    backend: Backend, data: Aggregated, graph_extremes: tuple[float, float], options: Options
) -> Weighing:
    # On the union of the layers, the graph has zeros too.
    low, high = graph_extremes
    extremes = (min(low, 0), max(high, 0)) if data.attracts or data.repels else (low, high)
    graph = totals_of(backend, data.pairs.outputs[0], extremes)
    sides = [totals_of(backend, values) for values in data.pairs.outputs[1:]]
    if data.attracts and graph.positive and not sides[0].absolute and not data.mixed:
        warn(
            "the sources cancel out: their aggregate is the same for every pair, so they have "
            'no effect on M. Try positive_op="mean" or bipolar_op="mean"'
        )
    blend = _theta(data, graph, sides, options)
    weights = (graph.positive, sides[0].absolute, graph.negative, sides[1].absolute)
    terms = (factor * weight for factor, weight in zip(blend, weights, strict=True))
    return Weighing(blend, math.fsum(terms), graph)


def make_problem(
    backend: Backend, data: Aggregated, graph_extremes: tuple[float, float], options: Options
) -> Problem:
    xp, size = backend.xp, len(data.pairs.offsets) - 1
    real, magnitude, graph = weigh(backend, data, graph_extremes, options)
    scale = math.ldexp(1.0, WEIGHT_BITS - max(math.frexp(magnitude)[1], -900))
    if not (data.attracts or data.repels) and graph.smallest == graph.largest > 0:
        level = _uniform_level(backend, data, round(graph.largest * scale))
    else:
        level = backend.quantise(data.pairs, Blend(*(factor * scale for factor in real)))

    attraction = float(int(level.masses[:, 0].sum()))
    background, magnitude = real.positive * data.background, magnitude * scale
    name, masses = "modularity", level.masses[:, :1]
    if options.objective == "cpm":
        name, masses = "cpm", xp.ones((size, 1), xp.int64)
        objective = cpm_objective(options.resolution, scale, magnitude, size)
    elif data.two_sided:
        name, masses = "signed", level.masses
        repulsion = float(int(masses[:, 1:].sum()))
        objective = signed_objective(options.resolution, attraction, repulsion)
    else:
        if background:
            masses = level.masses
            masses[:, 1] = 1
        objective = modularity_objective(
            options.resolution, attraction, magnitude, background * scale, size
        )
    level = level._replace(masses=xp.ascontiguousarray(masses))
    return Problem(level, objective, name)
