"""Lines 5 to 8 of Algorithm 3: from the sources to F*, or to F⁺ and F⁻.

Every matrix is a constant background plus a part on the union of the sources' pairs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpu_fallback.arrays import ArrayModule, Floats
from cpu_fallback.structures import Combined, Formula
from gpu_bipolar._aggregation.plan import Plan, Relation, compose, make_plan
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.operators import (
    ArrayFunction,
    from_callable,
)
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import Multiplex, Side

COUNT_ADVICE = (
    'Use objective="signed" or bipolar_op="mean" to let it count '
    "(--objective signed, --bipolar-op mean)"
)
_NOTHING = np.empty(0)


def _warn_unused(plan: Plan, multiplex: Multiplex, options: Options) -> None:
    if not multiplex.sides("positive"):
        options.warn_unused(["positive_op"], "there is no positive source")
    if plan.negative is None:
        options.warn_unused(
            ["negative_op", "bipolar_op", "negation"], "there is no negative source"
        )
    elif plan.two_sided:
        options.warn_unused(["bipolar_op", "negation"], "a signed objective keeps the sides apart")


@dataclass
class Relations:
    """The graph, the attracting and the repelling relation on one pattern, less backgrounds."""

    pairs: Combined
    background: float
    two_sided: bool
    attracts: bool
    repels: bool
    mixed: bool = False  # θ has been applied already
    sides: Sequence[Relation | None] = (None, None)  # how the last two outputs were made
    plan: Plan | None = None


def _through_theta(plan: Plan, multiplex: Multiplex, theta: ArrayFunction) -> list[Relation]:
    operator = from_callable("theta", theta, 1e200)
    peak = max(multiplex.layers[0].largest, -multiplex.layers[0].smallest) or 1.0
    relations = []
    for sign, relation in [(1.0, plan.attracting), (-1.0, plan.repelling)][: 1 + plan.two_sided]:
        graph = Relation(Side(0, sign, peak).of)
        relations.append(compose(operator, graph, relation or graph))
    return relations


@timed("aggregate")
def aggregate(multiplex: Multiplex, options: Options) -> Relations:
    plan = make_plan(multiplex, options)
    _warn_unused(plan, multiplex, options)
    graph, layers = multiplex.matrices[0], len(multiplex.layers)
    nothing = multiplex.backend.upload(_NOTHING)
    sides = [plan.attracting, plan.repelling]
    if not any(sides):
        alone = Combined(graph.offsets, graph.indices, [graph.values, nothing, nothing])
        return Relations(alone, 0.0, plan.two_sided, False, False)
    if options.theta is not None:
        sides = [*_through_theta(plan, multiplex, options.theta), None][:2]
    present = [side for side in sides if side]
    backgrounds = [side.background(layers) for side in present]
    if plan.two_sided and any(backgrounds):
        raise InputError(
            "a signed objective needs theta, positive_op and negative_op to give 0 where all "
            "their inputs are 0"
        )

    def evaluate(xp: ArrayModule, values: Sequence[Floats]) -> tuple[list[Floats], Floats | None]:
        outputs = [side.evaluate(xp, values) for side in present]
        probe = None
        if plan.without_negative and plan.attracting:
            star = plan.attracting.evaluate(xp, values) if options.theta else outputs[0]
            probe = star - plan.without_negative.evaluate(xp, values)
        if backgrounds[0]:
            outputs[0] = outputs[0] - backgrounds[0]
        return [values[0], *outputs], probe

    formula = Formula(evaluate, needs_host=any(side.needs_host for side in present))
    pairs = multiplex.backend.combine(multiplex.matrices, formula)
    if plan.without_negative and not pairs.probe_fired:
        warn(
            "the negative evidence changed no entry of F*, so it has no effect on M. "
            + COUNT_ADVICE
        )
    computed = iter(pairs.outputs[1:])
    outputs = [pairs.outputs[0], *(next(computed) if side else nothing for side in sides)]
    return Relations(
        pairs._replace(outputs=outputs),
        backgrounds[0],
        plan.two_sided,
        attracts=sides[0] is not None,
        repels=sides[1] is not None,
        mixed=plan.is_m or options.theta is not None,
        sides=sides,
        plan=plan,
    )
