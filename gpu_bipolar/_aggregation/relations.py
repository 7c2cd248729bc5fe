"""Lines 5 to 8 of Algorithm 3: from the sources to F*, or to F⁺ and F⁻.

Every matrix is a constant background plus a part on the union of the sources' pairs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Floats
from cpu_fallback.contracts.matrices import Combined, Formula
from gpu_bipolar._aggregation.plan import Plan, Relation, compose, make_plan
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.operators import (
    ArrayFunction,
    from_callable,
)
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import LayerSign, Multiplex

COUNT_ADVICE = (
    'Use objective="signed" or bipolar_op="mean" to let it count '
    "(--objective signed, --bipolar-op mean)"
)
_NOTHING = np.empty(0)


def _warn_unused(plan: Plan, multiplex: Multiplex, options: Options) -> None:
    if not multiplex.evidence("positive"):
        options.warn_unused(["positive_op"], "there is no positive source")
    if plan.negative is None:
        options.warn_unused(
            ["negative_op", "bipolar_op", "negation"], "there is no negative source"
        )
    elif plan.is_signed:
        options.warn_unused(["bipolar_op", "negation"], "a signed objective keeps the sides apart")


@dataclass
class Relations:
    """The graph, the attracting and the repelling relation on one pattern, less backgrounds."""

    pairs: Combined  # an absent relation has an empty array
    background: float  # of the attracting relation
    is_signed: bool
    attracting: Relation | None = None
    repelling: Relation | None = None
    is_m: bool = False  # θ has been applied already
    plan: Plan | None = None

    @property
    def has_sources(self) -> bool:
        return self.attracting is not None or self.repelling is not None


def _through_theta(
    plan: Plan, multiplex: Multiplex, theta: ArrayFunction
) -> tuple[Relation, Relation | None]:
    """Apply the user's θ to each sign. One without sources has the graph as its evidence."""
    operator = from_callable("theta", theta, 1e200)
    peak = max(multiplex.layers[0].largest, -multiplex.layers[0].smallest) or 1.0

    def mixed(sign: float, relation: Relation | None) -> Relation:
        graph = Relation(LayerSign(0, sign, peak).of)
        return compose(operator, graph, relation or graph)

    if not plan.is_signed:
        return mixed(1.0, plan.attracting), None
    return mixed(1.0, plan.attracting), mixed(-1.0, plan.repelling)


def _formula(plan: Plan, present: list[Relation], background: float, has_theta: bool) -> Formula:
    """Give the graph and each relation. The probe is what the negative evidence changes in F*."""

    def evaluate(xp: ArrayModule, values: Sequence[Floats]) -> tuple[list[Floats], Floats | None]:
        outputs = [relation.evaluate(xp, values) for relation in present]
        probe = None
        if plan.without_negative and plan.attracting:
            star = outputs[0]
            if has_theta:
                star = plan.attracting.evaluate(xp, values)
            probe = star - plan.without_negative.evaluate(xp, values)
        if background:
            outputs[0] = outputs[0] - background
        return [values[0], *outputs], probe

    needs_host = any(relation.needs_host for relation in present)
    return Formula(evaluate, needs_host=needs_host, may_omit_graph=True)


@timed("aggregate")
def aggregate(multiplex: Multiplex, options: Options, *, is_reused: bool = False) -> Relations:
    """Compute F* = ψ(N(Φ⁻(F⁻¹, …)), Φ⁺(F⁺¹, …)), or F⁺ and F⁻ for a signed objective.

    Unless the result `is_reused`, `apply_theta` may build M in its memory.
    """
    plan = make_plan(multiplex, options)
    _warn_unused(plan, multiplex, options)
    absent = multiplex.backend.upload(_NOTHING)
    attracting = plan.attracting
    repelling = plan.repelling
    if attracting is None and repelling is None:
        graph = multiplex.matrices[0]
        alone = Combined(graph.offsets, graph.indices, [graph.values, absent, absent])
        return Relations(alone, 0.0, plan.is_signed)
    if options.theta is not None:
        attracting, repelling = _through_theta(plan, multiplex, options.theta)
    present = [relation for relation in (attracting, repelling) if relation is not None]
    backgrounds = [relation.background(len(multiplex.layers)) for relation in present]
    if plan.is_signed and any(backgrounds):
        raise InputError(
            "a signed objective needs theta, positive_op and negative_op to give 0 where all "
            "their inputs are 0"
        )
    has_theta = options.theta is not None
    formula = _formula(plan, present, backgrounds[0], has_theta)
    pairs = multiplex.backend.combine(multiplex.matrices, formula)
    if plan.without_negative and not pairs.probe_fired:
        warn(
            "the negative evidence changed no entry of F*, so it has no effect on M. "
            + COUNT_ADVICE
        )
    outputs = list(pairs.outputs)
    if attracting is None:
        outputs.insert(1, absent)
    if repelling is None:
        outputs.append(absent)
    return Relations(
        pairs._replace(outputs=outputs, may_overwrite=not is_reused),
        backgrounds[0],
        plan.is_signed,
        attracting,
        repelling,
        is_m=plan.is_m or has_theta,
        plan=plan,
    )
