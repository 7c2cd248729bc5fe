"""Lines 5 to 8 of Algorithm 3: from the sources to F*, or to F⁺ and F⁻.

Every matrix is a constant background plus a part on the union of the sources' pairs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Floats
from cpu_fallback.contracts.matrices import Blend, Combined, Formula
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.operators import (
    ArrayFunction,
    Operator,
    aggregation,
    from_callable,
    negation,
)
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import LayerSign, Multiplex

COUNT_ADVICE = (
    'Use objective="signed" or bipolar_op="mean" to let it count '
    "(--objective signed, --bipolar-op mean)"
)
_NOTHING = np.empty(0)


@dataclass(frozen=True)
class Relation:
    """A matrix as a pointwise function of the layers."""

    evaluate: Callable[[ArrayModule, Sequence[Floats]], Floats]
    needs_host: bool = False

    def background(self, layers: int) -> float:
        """Return the value of a pair that no layer stores."""
        return float(self.evaluate(np, [np.zeros(1)] * layers)[0])


def compose(operator: Operator, *parts: Relation) -> Relation:
    """Apply an operator to some relations."""
    return Relation(
        lambda xp, values: operator.apply(xp, [part.evaluate(xp, values) for part in parts]),
        operator.needs_host or any(part.needs_host for part in parts),
    )


def _pooled(option: str, options: Options, signs: Sequence[LayerSign]) -> Relation | None:
    """Apply Φ, which that option names, to the evidence of one sign; None if there is none."""
    if not signs:
        return None
    operator = aggregation(option, getattr(options, option), len(signs))
    return compose(operator, *(Relation(sign.of) for sign in signs))


@dataclass
class Plan:
    """Which relations enter M, and how."""

    is_signed: bool  # M is M⁺ - M⁻; otherwise negative evidence acts through ψ
    positive: Relation | None  # F⁺
    negative: Relation | None  # F⁻
    attracting: Relation | None  # what θ mixes with A: F*, or F⁺ if two-sided
    repelling: Relation | None
    without_negative: Relation | None = None  # F* if F⁻ were zero
    is_m: bool = False  # the two relations are M⁺ and M⁻ themselves


def _plan_for_given_m(multiplex: Multiplex, options: Options) -> Plan:
    """Take the second layer as M, as Algorithm 2 does."""
    signed = multiplex.layers[1].smallest < 0
    if multiplex.graph_is_signed or (signed and options.objective not in ("auto", "signed", "cpm")):
        culprit = multiplex.layers[0 if multiplex.graph_is_signed else 1]
        raise InputError(
            f"{culprit.name} has negative weights. "
            'A may have none, and in M they need objective="signed" or "cpm"'
        )
    is_signed = signed or options.objective == "signed"
    attracting, repelling = (Relation(LayerSign(1, sign, 1.0).of) for sign in (1.0, -1.0))
    return Plan(is_signed, None, None, attracting, repelling if signed else None, is_m=True)


def make_plan(multiplex: Multiplex, options: Options) -> Plan:
    """Choose between the paper's F* and a signed M, and compose the operators for it."""
    if multiplex.layers[-1].role == "M":
        return _plan_for_given_m(multiplex, options)
    is_signed = options.objective == "signed" or (
        options.objective != "modularity" and multiplex.graph_is_signed
    )
    negatives = multiplex.evidence("negative")
    if multiplex.graph_is_signed and not is_signed:
        negatives.append(multiplex.layer_sign(0, -1.0))
    positive = _pooled("positive_op", options, multiplex.evidence("positive"))
    negative = _pooled("negative_op", options, negatives)
    if is_signed:
        return Plan(True, positive, negative, positive, negative)
    if negative is None:
        return Plan(False, positive, None, positive, None)
    positive = positive or Relation(multiplex.layer_sign(0, 1.0).of)
    bipolar = aggregation("bipolar_op", options.bipolar_op, 2)
    negate = negation(options.negation)
    neutral = negate.at(negative.background(len(multiplex.layers)))
    constant = Relation(lambda xp, values: values[0] * 0.0 + neutral)
    star = compose(bipolar, compose(negate, negative), positive)
    without_negative = compose(bipolar, constant, positive)
    return Plan(False, positive, negative, star, None, without_negative)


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

    def sparse_m(self, blend: Blend, values: Sequence[Floats]) -> Floats:
        """Evaluate M without its background, on the host, from the layers' values."""
        graph = values[0]
        total = blend.attract * np.maximum(graph, 0) - blend.repel * np.maximum(-graph, 0)
        if self.attracting:
            total += blend.positive * (self.attracting.evaluate(np, values) - self.background)
        if self.repelling:
            total -= blend.negative * self.repelling.evaluate(np, values)
        return total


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
    """Return the graph and each relation. The probe is what the negative evidence changes in F*."""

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
