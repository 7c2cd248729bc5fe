"""Line 9 of Algorithm 3: θ, and the rounding of M to integers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from cpu_fallback.arrays import Int32s, Int64s
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import Blend, Edges, Level
from gpu_bipolar._aggregation.objective import (
    WEIGHT_BITS,
    Objective,
    cpm_objective,
    directed_objective,
    modularity_objective,
    signed_objective,
)
from gpu_bipolar._aggregation.relations import Relations
from gpu_bipolar._aggregation.shares import measure_shares
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._common.totals import Totals, totals_of
from gpu_bipolar._inputs.multiplex import Multiplex

_ROUNDING = 2.0**-44  # of a value; 256 times the last bit of a double


@dataclass(frozen=True)
class Problem:
    """A and M as integers on a backend, and what Duo Louvain is to maximise on them."""

    backend: Backend
    level: Level
    objective_name: str
    objective_at: Callable[[float], Objective]  # a resolution
    resolution: float = 1.0
    usual_resolution: float = 1.0  # around which a search looks
    shares: dict[str, float] | None = None  # each layer's say in M

    @cached_property
    def objective(self) -> Objective:
        return self.objective_at(self.resolution)

    @property
    def unit(self) -> float | None:
        """The integer that stands for a weight of 1, if the communities depend on it."""
        return self.objective.divisor if self.objective_name == "cpm" else None

    def at(self, resolution: float) -> "Problem":
        return self if resolution == self.resolution else replace(self, resolution=resolution)


def _theta(relations: Relations, graph: Totals, sides: list[Totals], options: Options) -> Blend:
    """Give the real factors of A⁺, the attracting relation, A⁻ and the repelling one."""
    if relations.mixed:
        return Blend(0.0, 1.0, 0.0, 1.0)
    unit = 1.0
    if (relations.attracts or relations.repels) and not options.balance and graph.peak:
        unit = 1 / graph.peak
    factors: list[float] = []
    for present, side in zip((relations.attracts, relations.repels), sides, strict=True):
        share = 1 - options.gamma
        if not side.absolute:
            share = 0.0
        elif options.balance:
            # A graph without positive weight gives no scale, and must not silence the sources.
            share *= (graph.positive or graph.negative or side.absolute) / side.absolute
        # A side without sources has the graph as its own evidence.
        factors += [options.gamma * unit, share] if present else [unit, 0.0]
    blend = Blend(*factors)
    return blend if relations.two_sided else blend._replace(repel=0.0)


def total_mass(level: Level, column: int) -> float:
    """Sum one column of masses. A level without a second one has no repelling weight."""
    width = level.masses.shape[1]
    if column >= width:
        return 0.0
    # CuPy has a compiled sum only for contiguous arrays.
    masses = level.masses if width == 1 else level.masses[:, column].copy()
    return float(int(masses.sum()))


def uniform_level(backend: Backend, offsets: Int64s, indices: Int32s, weight: int) -> Level:
    """Build the level of an unweighted graph without copying its edges."""
    starts, ends = offsets[:-1], offsets[1:]
    masses = backend.degrees(offsets, indices).reshape(-1, 1)
    masses *= weight
    return Level(starts, ends, indices, backend.xp.full(1, weight, backend.xp.int64), masses)


def _with_outflow(multiplex: Multiplex, strengths: Int64s, factor: float) -> Int64s:
    """Add the second mass. Sources pull both ways alike, so they have no part in it."""
    xp = multiplex.backend.xp
    masses = xp.zeros((len(strengths), 2), xp.int64)
    masses[:, :1] = strengths
    for layer in multiplex.layers:
        if layer.outflow is not None:
            masses[:, 1] = xp.rint(layer.outflow * factor).astype(xp.int64)
    return masses


class Weighing(NamedTuple):
    blend: Blend  # real factors
    magnitude: float  # a bound on the total absolute weight of M
    graph: Totals


def weigh(multiplex: Multiplex, relations: Relations, options: Options) -> Weighing:
    backend = multiplex.backend
    # On the union of the layers, the graph has zeros too.
    low, high = multiplex.layers[0].smallest, multiplex.layers[0].largest
    extremes = (
        (min(low, 0), max(high, 0)) if relations.attracts or relations.repels else (low, high)
    )
    graph = totals_of(backend, relations.pairs.outputs[0], extremes)
    sides = [totals_of(backend, values) for values in relations.pairs.outputs[1:]]
    if sides[0].peak < _ROUNDING * abs(relations.background):
        sides[0] = Totals(0.0, 0.0, 0.0, 0.0)  # Balance would scale the rounding error up.
    if relations.attracts and graph.positive and not sides[0].absolute and not relations.mixed:
        warn(
            "the sources cancel out: their aggregate is the same for every pair, so they have "
            'no effect on M. Try positive_op="mean" or bipolar_op="mean"'
        )
    blend = _theta(relations, graph, sides, options)
    weights = (graph.positive, sides[0].absolute, graph.negative, sides[1].absolute)
    terms = (factor * weight for factor, weight in zip(blend, weights, strict=True))
    return Weighing(blend, math.fsum(terms), graph)


@timed("quantise")
def apply_theta(multiplex: Multiplex, relations: Relations, options: Options) -> Problem:
    backend = multiplex.backend
    if not (relations.attracts or relations.repels):
        options.warn_unused(["gamma", "balance", "theta"], "there is no source")
    xp, size = backend.xp, len(relations.pairs.offsets) - 1
    if not relations.attracts:
        options.warn_unused(["candidates"], "there is no positive source")
    real, magnitude, graph = weigh(multiplex, relations, options)
    scale = math.ldexp(1.0, WEIGHT_BITS - max(math.frexp(magnitude)[1], -900))
    if not (relations.attracts or relations.repels) and graph.smallest == graph.largest > 0:
        level = uniform_level(backend, *relations.pairs[:2], round(graph.largest * scale))
    else:
        blend = Blend(*(factor * scale for factor in real))
        edges: Edges = "positive" if options.candidates == "all" else "graph"
        level = backend.quantise(relations.pairs, blend, "all" if graph.smallest > 0 else edges)

    attraction = total_mass(level, 0)
    background, magnitude = real.positive * relations.background, magnitude * scale
    name, masses, usual = "modularity", level.masses[:, :1], 1.0
    if options.objective == "cpm":
        name, masses = "cpm", xp.ones((size, 1), xp.int64)
        objective = partial(cpm_objective, scale=scale, magnitude=magnitude, size=size)
        # Around a background, M has both signs, and its total may cancel.
        positive = (attraction + magnitude) / 2 if background else attraction
        usual = positive / scale / max(size, 1) ** 2 or 1.0  # the mean density
    elif options.is_oriented:
        if background:
            raise InputError(
                f"the {options.objective} objective needs F* to be 0 where no source speaks; use "
                'bipolar_op="min" or "product"'
            )
        name, factor = options.objective, real.positive if relations.mixed else real.attract
        masses = _with_outflow(multiplex, masses, factor * scale)
        objective = partial(directed_objective, weight=attraction, magnitude=magnitude)
    elif relations.two_sided:
        name, masses = "signed", level.masses
        repulsion = total_mass(level, 1)
        objective = partial(signed_objective, attraction=attraction, repulsion=repulsion)
    else:
        if background:
            masses = level.masses
            masses[:, 1] = 1
        objective = partial(
            modularity_objective,
            weight=attraction,
            magnitude=magnitude,
            background=background * scale,
            size=size,
        )
    level = level._replace(masses=xp.ascontiguousarray(masses))
    resolution = usual if options.resolution == "auto" else options.resolution
    return Problem(
        backend,
        level,
        name,
        objective,
        resolution,
        usual,
        measure_shares(multiplex, relations, real),
    )
