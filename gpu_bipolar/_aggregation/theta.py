"""Line 9 of Algorithm 3: θ, and the rounding of M to integers."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from cpu_fallback.contracts.arrays import Int64s
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Blend, Edges, Level
from gpu_bipolar._aggregation.objective import (
    WEIGHT_BITS,
    directed_objective,
    modularity_objective,
    signed_objective,
)
from gpu_bipolar._aggregation.problem import Problem, cpm_problem, total_mass, uniform_level
from gpu_bipolar._aggregation.relations import Relations
from gpu_bipolar._aggregation.shares import measure_shares
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._common.totals import Totals, totals_of
from gpu_bipolar._inputs.multiplex import Multiplex

_ROUNDING = 2.0**-44  # of a value; 256 times the last bit of a double
_LEAST_EXPONENT = -900  # of M's total; below it, the scale would overflow


def _factors(
    graph: Totals, relation: Totals, is_present: bool, unit: float, options: Options
) -> tuple[float, float]:
    """Return the factors of the graph and of the relation, in one sign of M."""
    if not is_present:
        return unit, 0.0  # A sign without sources has the graph as its evidence.
    factor = 1 - options.gamma
    if not relation.absolute:
        factor = 0.0
    elif options.balance:
        # A graph without positive weight gives no scale, and must not silence the sources.
        factor *= (graph.positive or graph.negative or relation.absolute) / relation.absolute
    return options.gamma * unit, factor


def _theta(
    relations: Relations, graph: Totals, attracting: Totals, repelling: Totals, options: Options
) -> Blend:
    """Return the real factors of A⁺, the attracting relation, A⁻ and the repelling one."""
    if relations.is_m:
        return Blend(0.0, 1.0, 0.0, 1.0)
    unit = 1.0
    if relations.has_sources and not options.balance and graph.peak:
        unit = 1 / graph.peak
    blend = Blend(
        *_factors(graph, attracting, relations.attracting is not None, unit, options),
        *_factors(graph, repelling, relations.repelling is not None, unit, options),
    )
    if relations.is_signed:
        return blend
    return blend._replace(repel=0.0)


class Weighing(NamedTuple):
    """θ as factors, before M is rounded."""

    blend: Blend  # real factors
    magnitude: float  # a bound on the total absolute weight of M
    graph: Totals

    @property
    def scale(self) -> float:
        """The power of two that turns M into integers whose sum fits."""
        exponent = max(math.frexp(self.magnitude)[1], _LEAST_EXPONENT)
        return math.ldexp(1.0, WEIGHT_BITS - exponent)


def weigh(multiplex: Multiplex, relations: Relations, options: Options) -> Weighing:
    """Total the graph and the relations, and find the factors by which θ mixes them."""
    backend = multiplex.backend
    layer = multiplex.layers[0]
    graph = totals_of(backend, layer.matrix.values, (layer.smallest, layer.largest))
    if relations.has_sources:  # On the union of the layers, the graph has zeros too.
        graph = graph._replace(smallest=min(graph.smallest, 0), largest=max(graph.largest, 0))
    attracting = totals_of(backend, relations.pairs.outputs[1])
    repelling = totals_of(backend, relations.pairs.outputs[2])
    if attracting.peak < _ROUNDING * abs(relations.background):
        attracting = Totals(0.0, 0.0, 0.0, 0.0)  # Balance would scale the rounding error up.
    if relations.attracting and graph.positive and not attracting.absolute and not relations.is_m:
        warn(
            "the sources cancel out: their aggregate is the same for every pair, so they have "
            'no effect on M. Try positive_op="mean" or bipolar_op="mean"'
        )
    blend = _theta(relations, graph, attracting, repelling, options)
    weights = (graph.positive, attracting.absolute, graph.negative, repelling.absolute)
    terms = (factor * weight for factor, weight in zip(blend, weights, strict=True))
    return Weighing(blend, math.fsum(terms), graph)


def _round(backend: Backend, relations: Relations, weighing: Weighing, options: Options) -> Level:
    """Return A and M as the first level, with the strengths in M⁺ and M⁻ as masses."""
    graph = weighing.graph
    pairs = relations.pairs
    if not relations.has_sources and graph.smallest == graph.largest > 0:
        weight = round(graph.largest * weighing.scale)
        return uniform_level(backend, pairs.offsets, pairs.indices, weight)
    edges: Edges = "graph"
    if graph.smallest > 0:
        edges = "all"
    elif options.candidates == "all":
        edges = "positive"
    blend = Blend(*(factor * weighing.scale for factor in weighing.blend))
    return backend.quantise(pairs, blend, edges)


def _with_masses(backend: Backend, level: Level, masses: Int64s) -> Level:
    return level._replace(masses=backend.xp.ascontiguousarray(masses))


def _pose_modularity(
    backend: Backend, level: Level, weighing: Weighing, background: float
) -> Problem:
    masses = level.masses[:, :1]
    weight = total_mass(level, 0)
    if background:
        masses = level.masses
        masses[:, 1] = 1
    objective = partial(
        modularity_objective,
        weight=weight,
        magnitude=weighing.magnitude * weighing.scale,
        background=background * weighing.scale,
        size=level.size,
    )
    return Problem(backend, _with_masses(backend, level, masses), "modularity", objective)


def _pose_signed(backend: Backend, level: Level) -> Problem:
    attraction = total_mass(level, 0)
    repulsion = total_mass(level, 1)
    objective = partial(signed_objective, attraction=attraction, repulsion=repulsion)
    return Problem(backend, _with_masses(backend, level, level.masses), "signed", objective)


def _pose_cpm(backend: Backend, level: Level, weighing: Weighing, background: float) -> Problem:
    magnitude = weighing.magnitude * weighing.scale
    positive = total_mass(level, 0)
    if background:  # Around it, M has both signs, and its total may cancel.
        positive = (positive + magnitude) / 2
    mean_density = positive / weighing.scale / max(level.size, 1) ** 2 or 1.0
    problem = cpm_problem(backend, level, weighing.scale, magnitude)
    return replace(problem, usual_resolution=mean_density)


def _pose_oriented(
    multiplex: Multiplex, level: Level, weighing: Weighing, is_m: bool, name: str
) -> Problem:
    """Pose directed or bipartite modularity. The second mass is a node's outflow less its inflow.

    Sources pull both ways alike, so they have no part in that.
    """
    xp = multiplex.backend.xp
    if is_m:
        factor = weighing.blend.positive
    else:
        factor = weighing.blend.attract
    masses = xp.zeros((level.size, 2), xp.int64)
    masses[:, :1] = level.masses[:, :1]
    for layer in multiplex.layers:
        if layer.outflow is not None:
            masses[:, 1] = xp.rint(layer.outflow * (factor * weighing.scale)).astype(xp.int64)
    magnitude = weighing.magnitude * weighing.scale
    objective = partial(directed_objective, weight=total_mass(level, 0), magnitude=magnitude)
    return Problem(multiplex.backend, level._replace(masses=masses), name, objective)


def _pose(
    multiplex: Multiplex, relations: Relations, weighing: Weighing, level: Level, options: Options
) -> Problem:
    """Choose the objective, and give the level the masses that it needs."""
    backend = multiplex.backend
    background = weighing.blend.positive * relations.background
    if options.objective == "cpm":
        return _pose_cpm(backend, level, weighing, background)
    if options.is_oriented:
        if background:
            raise InputError(
                f"the {options.objective} objective needs F* to be 0 where no source speaks; use "
                'bipolar_op="min" or "product"'
            )
        return _pose_oriented(multiplex, level, weighing, relations.is_m, options.objective)
    if relations.is_signed:
        return _pose_signed(backend, level)
    return _pose_modularity(backend, level, weighing, background)


@timed("quantise")
def apply_theta(multiplex: Multiplex, relations: Relations, options: Options) -> Problem:
    """Compute M = θ(A, F*) as integers, and pose the objective on it."""
    if not relations.has_sources:
        options.warn_unused(["gamma", "balance", "theta"], "there is no source")
    if relations.attracting is None:
        options.warn_unused(["candidates"], "there is no positive source")
    weighing = weigh(multiplex, relations, options)
    level = _round(multiplex.backend, relations, weighing, options)
    problem = _pose(multiplex, relations, weighing, level, options)
    resolution = options.resolution
    if resolution == "auto":
        resolution = problem.usual_resolution
    shares = measure_shares(multiplex, relations, weighing.blend)
    return replace(problem, resolution=resolution, shares=shares, rules=multiplex.rules)
