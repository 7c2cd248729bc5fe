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
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._aggregation.objective import WEIGHT_BITS, modularity_objective, signed_objective
from gpu_bipolar._aggregation.problem import Problem, total_mass
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import LayerSign, Multiplex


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
