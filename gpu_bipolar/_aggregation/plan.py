"""Which of Φ⁺, Φ⁻, N and ψ apply, as pointwise functions of the layers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Floats
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.operators import Operator, aggregation, negation
from gpu_bipolar._common.options import Options
from gpu_bipolar._inputs.multiplex import LayerSign, Multiplex


@dataclass(frozen=True)
class Relation:
    """A matrix as a pointwise function of the layers."""

    evaluate: Callable[[ArrayModule, Sequence[Floats]], Floats]
    needs_host: bool = False

    def background(self, layers: int) -> float:
        """Give the value of a pair that no layer stores."""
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
