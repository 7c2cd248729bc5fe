"""Lines 5 to 8 of Algorithm 3: from the sources to F*, or to F⁺ and F⁻.

Every matrix is a constant background plus a part on the union of the sources' pairs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.structures import Array, Combined, Formula
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.operators import Operator, aggregation, from_callable, negation
from gpu_bipolar._common.options import Options
from gpu_bipolar._inputs.symmetrise import Evidence, Side

_NOTHING = np.empty(0)


@dataclass(frozen=True)
class Relation:
    """A matrix as a pointwise function of the layers."""

    evaluate: Callable[[Any, Sequence[Array]], Array]
    needs_host: bool = False

    def background(self, layers: int) -> float:
        return float(self.evaluate(np, [np.zeros(1)] * layers)[0])


def compose(operator: Operator, *parts: Relation) -> Relation:
    return Relation(
        lambda xp, values: operator.apply(xp, [part.evaluate(xp, values) for part in parts]),
        operator.needs_host or any(part.needs_host for part in parts),
    )


def _pooled(option: str, options: Options, sides: Sequence[Side]) -> Relation | None:
    if not sides:
        return None
    operator = aggregation(option, getattr(options, option), len(sides))
    return compose(operator, *(Relation(side.of) for side in sides))


@dataclass
class Plan:
    """Which relations enter M, and how."""

    two_sided: bool  # M is M⁺ - M⁻; otherwise negative evidence acts through ψ
    positive: Relation | None  # F⁺
    negative: Relation | None  # F⁻
    attracting: Relation | None  # what θ mixes with A: F*, or F⁺ if two-sided
    repelling: Relation | None
    without_negative: Relation | None = None  # F* if F⁻ were zero
    is_m: bool = False  # the two relations are M⁺ and M⁻ themselves


def _plan_for_given_m(evidence: Evidence, options: Options) -> Plan:
    signed = evidence.extremes[1][0] < 0
    if evidence.graph_is_signed or (signed and options.objective == "modularity"):
        raise InputError(
            f"{evidence.names[not evidence.graph_is_signed]} has negative weights. A may have "
            'none, and in M they need objective="signed" or "cpm"'
        )
    two_sided = signed or options.objective == "signed"
    attracting, repelling = (Relation(Side(1, sign, 1.0).of) for sign in (1.0, -1.0))
    return Plan(two_sided, None, None, attracting, repelling if signed else None, is_m=True)


def make_plan(evidence: Evidence, options: Options) -> Plan:
    if "M" in evidence.roles:
        return _plan_for_given_m(evidence, options)
    two_sided = options.objective == "signed" or (
        options.objective != "modularity" and evidence.graph_is_signed
    )
    negatives = evidence.sides("negative")
    if evidence.graph_is_signed and not two_sided:
        negatives.append(evidence.side(0, -1.0))
    positive = _pooled("positive_op", options, evidence.sides("positive"))
    negative = _pooled("negative_op", options, negatives)
    if two_sided:
        return Plan(True, positive, negative, positive, negative)
    if negative is None:
        return Plan(False, positive, None, positive, None)
    positive = positive or Relation(evidence.side(0, 1.0).of)
    bipolar, negate = aggregation("bipolar_op", options.bipolar_op, 2), negation(options.negation)
    neutral = negate.at(negative.background(len(evidence.matrices)))
    constant = Relation(lambda xp, values: values[0] * 0.0 + neutral)
    star = compose(bipolar, compose(negate, negative), positive)
    return Plan(False, positive, negative, star, None, compose(bipolar, constant, positive))


def warn_unused(plan: Plan, evidence: Evidence, options: Options) -> None:
    if not evidence.sides("positive"):
        options.warn_unused(["positive_op"], "there is no positive source")
    if plan.negative is None:
        options.warn_unused(
            ["negative_op", "bipolar_op", "negation"], "there is no negative source"
        )
    elif plan.two_sided:
        options.warn_unused(["bipolar_op", "negation"], "a signed objective keeps the sides apart")
    if plan.attracting is None and plan.repelling is None:
        options.warn_unused(["gamma", "balance", "theta"], "there is no source")


@dataclass
class Aggregated:
    """The graph, the attracting and the repelling relation on one pattern, less backgrounds."""

    pairs: Combined
    background: float
    two_sided: bool
    attracts: bool
    repels: bool
    mixed: bool = False  # θ has been applied already


def _through_theta(plan: Plan, evidence: Evidence, theta: Callable[..., Any]) -> list[Relation]:
    operator = from_callable("theta", theta, 1e200)
    peak = max(evidence.extremes[0][1], -evidence.extremes[0][0]) or 1.0
    relations = []
    for sign, relation in [(1.0, plan.attracting), (-1.0, plan.repelling)][: 1 + plan.two_sided]:
        graph = Relation(Side(0, sign, peak).of)
        relations.append(compose(operator, graph, relation or graph))
    return relations


def aggregate(evidence: Evidence, plan: Plan, options: Options) -> Aggregated:
    graph, layers = evidence.matrices[0], len(evidence.matrices)
    nothing = evidence.backend.upload(_NOTHING)
    sides = [plan.attracting, plan.repelling]
    if not any(sides):
        alone = Combined(graph.offsets, graph.indices, [graph.values, nothing, nothing])
        return Aggregated(alone, 0.0, plan.two_sided, False, False)
    if options.theta is not None:
        sides = [*_through_theta(plan, evidence, options.theta), None][:2]
    present = [side for side in sides if side]
    backgrounds = [side.background(layers) for side in present]
    if plan.two_sided and any(backgrounds):
        raise InputError(
            "a signed objective needs theta, positive_op and negative_op to give 0 where all "
            "their inputs are 0"
        )

    def evaluate(xp: Any, values: Sequence[Array]) -> tuple[list[Array], Array | None]:
        outputs = [side.evaluate(xp, values) for side in present]
        probe = None
        if plan.without_negative and plan.attracting:
            star = plan.attracting.evaluate(xp, values) if options.theta else outputs[0]
            probe = star - plan.without_negative.evaluate(xp, values)
        if backgrounds[0]:
            outputs[0] = outputs[0] - backgrounds[0]
        return [values[0], *outputs], probe

    formula = Formula(evaluate, needs_host=any(side.needs_host for side in present))
    pairs = evidence.backend.combine(evidence.matrices, formula)
    if plan.without_negative and not pairs.probe_fired:
        warn(
            "the negative evidence changed no entry of F*, so it has no effect on M. "
            'Use objective="signed" or bipolar_op="mean" to let it count '
            "(--objective signed, --bipolar-op mean)"
        )
    computed = iter(pairs.outputs[1:])
    outputs = [pairs.outputs[0], *(next(computed) if side else nothing for side in sides)]
    return Aggregated(
        pairs._replace(outputs=outputs),
        backgrounds[0],
        plan.two_sided,
        attracts=sides[0] is not None,
        repels=sides[1] is not None,
        mixed=plan.is_m or options.theta is not None,
    )
