"""The M of `detect`: every layer's ties, each over their total, added or subtracted."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import ArrayModule, Floats
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import Blend, Combined, Formula, Level
from gpu_bipolar._aggregation.objective import WEIGHT_BITS, modularity_objective, signed_objective
from gpu_bipolar._aggregation.theta import Problem, total_mass
from gpu_bipolar._aggregation.ties import Ties
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import Multiplex, Side


class Share(NamedTuple):
    """How one sign of a layer enters M."""

    side: Side
    attracts: bool
    roots: float


def shares_of(ties: Sequence[Ties]) -> list[Share]:
    return [Share(own.side, own.attracts, own.roots) for own in ties if own.roots]


def add_up(multiplex: Multiplex, shares: Sequence[Share]) -> Combined:
    """Give M⁺ and M⁻ on one pattern; M⁻ is empty if nothing repels."""
    used = sorted({share.side.layer for share in shares}) or [0]

    def total(xp: ArrayModule, values: Sequence[Floats], attracts: bool) -> Floats:
        sides = [
            (replace(s.side, layer=used.index(s.side.layer)), s.roots)
            for s in shares
            if s.attracts == attracts
        ]
        terms = [xp.sqrt(side.of(xp, values)) / roots for side, roots in sides]
        return reduce(operator.add, terms) if terms else values[0] * 0.0

    signs = [True] if all(share.attracts for share in shares) else [True, False]
    formula = Formula(lambda xp, values: ([total(xp, values, sign) for sign in signs], None))
    pairs = multiplex.backend.combine([multiplex.matrices[number] for number in used], formula)
    nothing = multiplex.backend.upload(np.empty(0))
    return pairs._replace(outputs=[*pairs.outputs, nothing][:2])


@timed("aggregate")
def fuse(multiplex: Multiplex, shares: Sequence[Share]) -> Problem:
    """Pose modularity, or signed modularity, with every attracting tie as an edge of A."""
    backend, pairs = multiplex.backend, add_up(multiplex, shares)
    scale = math.ldexp(1.0, WEIGHT_BITS - len(shares).bit_length())
    pairs = pairs._replace(outputs=[pairs.outputs[0], *pairs.outputs])
    level = backend.quantise(pairs, Blend(0.0, scale, 0.0, scale))
    attraction, repulsion = (total_mass(level, side) for side in (0, 1))
    if repulsion:
        # A higher resolution for M⁻ too would reward merging, and undo that of M⁺.
        signed = partial(
            signed_objective, attraction=attraction, repulsion=repulsion, negative_resolution=1.0
        )
        return Problem(backend, level, "signed", signed)
    return modularity_problem(backend, level)


def with_one_resolution(problem: Problem) -> Problem:
    """Give M⁻ the resolution of M⁺, as in the signed modularity that a result reports."""
    if problem.objective_name != "signed":
        return problem
    attraction, repulsion = (total_mass(problem.level, side) for side in (0, 1))
    signed = partial(signed_objective, attraction=attraction, repulsion=repulsion)
    return replace(problem, objective_at=signed)


def modularity_problem(backend: Backend, level: Level) -> Problem:
    masses = backend.xp.ascontiguousarray(level.masses[:, :1])
    weight = total_mass(level, 0)
    objective = partial(modularity_objective, weight=weight, magnitude=weight)
    return Problem(backend, level._replace(masses=masses), "modularity", objective)
