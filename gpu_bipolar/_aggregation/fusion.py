"""The M of `detect`: every layer's edges, each over their total, added or subtracted."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Floats
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Blend, Combined, Formula, Level
from cpu_fallback.contracts.polish import EDGE_WEIGHT
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._aggregation.objective import WEIGHT_BITS, modularity_objective, signed_objective
from gpu_bipolar._aggregation.problem import Problem, cpm_problem, total_mass
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import LayerSign, Multiplex

_HUGE = 1e300  # It lifts any weight above 1, since a formula cannot compare.


class LayerTerm(NamedTuple):
    """How one sign of a layer enters M."""

    layer_sign: LayerSign
    attracts: bool
    roots: float  # the total of the weights' square roots, by which they are divided


def terms_of(edge_counts: Sequence[EdgeCounts]) -> list[LayerTerm]:
    """Return a term for each sign that has any weight."""
    return [
        LayerTerm(layer.layer_sign, layer.attracts, layer.roots)
        for layer in edge_counts
        if layer.roots
    ]


def add_up(
    multiplex: Multiplex, terms: Sequence[LayerTerm], *, may_omit_graph: bool = False
) -> Combined:
    """Return M⁺ and M⁻ on one pattern; M⁻ is empty if nothing repels."""
    used = sorted({term.layer_sign.layer for term in terms}) or [0]
    has_repulsion = not all(term.attracts for term in terms)

    def total(xp: ArrayModule, values: Sequence[Floats], attracts: bool) -> Floats:
        addends = []
        for term in terms:
            if term.attracts == attracts:
                layer_sign = replace(term.layer_sign, layer=used.index(term.layer_sign.layer))
                addends.append(xp.sqrt(layer_sign.of(xp, values)) / term.roots)
        if not addends:
            return values[0] * 0.0
        return reduce(operator.add, addends)

    def evaluate(xp: ArrayModule, values: Sequence[Floats]) -> tuple[list[Floats], None]:
        outputs = [total(xp, values, attracts=True)]
        if has_repulsion:
            outputs.append(total(xp, values, attracts=False))
        return outputs, None

    matrices = [multiplex.matrices[number] for number in used]
    pairs = multiplex.backend.combine(matrices, Formula(evaluate, may_omit_graph=may_omit_graph))
    if has_repulsion:
        return pairs
    return pairs._replace(outputs=[*pairs.outputs, multiplex.backend.upload(np.empty(0))])


@timed("aggregate")
def fuse(multiplex: Multiplex, terms: Sequence[LayerTerm]) -> Problem:
    """Pose modularity, or signed modularity, with every attracting edge as an edge of A."""
    backend = multiplex.backend
    pairs = add_up(multiplex, terms, may_omit_graph=True)
    scale = math.ldexp(1.0, WEIGHT_BITS - len(terms).bit_length())
    pairs = pairs._replace(outputs=[pairs.outputs[0], *pairs.outputs], may_overwrite=True)
    level = backend.quantise(pairs, Blend(0.0, scale, 0.0, scale))
    attraction = total_mass(level, 0)
    repulsion = total_mass(level, 1)
    if repulsion:
        # A higher resolution for M⁻ too would reward merging, and undo that of M⁺.
        signed = partial(
            signed_objective, attraction=attraction, repulsion=repulsion, negative_resolution=1.0
        )
        return Problem(backend, level, "signed", signed, is_proposal=True)
    return modularity_problem(backend, level)


def density_problem(multiplex: Multiplex, terms: Sequence[LayerTerm]) -> Problem:
    """Pose the constant Potts model, where a pair weighs as many layers as link it.

    Those that repel it are subtracted, down to 0. A weight of 1 is EDGE_WEIGHT.
    """
    backend = multiplex.backend

    def evaluate(xp: ArrayModule, values: Sequence[Floats]) -> tuple[list[Floats], None]:
        links = []
        for at, term in enumerate(terms):
            is_linked = xp.minimum(replace(term.layer_sign, layer=at).of(xp, values) * _HUGE, 1.0)
            links.append(is_linked if term.attracts else -is_linked)
        return [xp.maximum(reduce(operator.add, links), 0.0)] * 2, None

    matrices = [multiplex.matrices[term.layer_sign.layer] for term in terms]
    pairs = backend.combine(matrices, Formula(evaluate))
    pairs = pairs._replace(outputs=[*pairs.outputs, backend.upload(np.empty(0))])
    level = backend.quantise(pairs, Blend(0.0, EDGE_WEIGHT, 0.0, 0.0))
    problem = cpm_problem(backend, level, EDGE_WEIGHT, total_mass(level, 0))
    return replace(problem, is_proposal=True, rules=multiplex.rules)


def with_one_resolution(problem: Problem) -> Problem:
    """Use the resolution of M⁺ for M⁻ too, as the signed modularity of a result does."""
    if problem.objective_name != "signed":
        return problem
    attraction = total_mass(problem.level, 0)
    repulsion = total_mass(problem.level, 1)
    signed = partial(signed_objective, attraction=attraction, repulsion=repulsion)
    return replace(problem, objective_at=signed)


def modularity_problem(backend: Backend, level: Level) -> Problem:
    """Pose plain modularity on a level that has no repelling weight."""
    masses = backend.xp.ascontiguousarray(level.masses[:, :1])
    weight = total_mass(level, 0)
    objective = partial(modularity_objective, weight=weight, magnitude=weight)
    return Problem(
        backend, level._replace(masses=masses), "modularity", objective, is_proposal=True
    )
