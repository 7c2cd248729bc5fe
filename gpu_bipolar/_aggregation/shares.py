"""How much say each layer has in M, measured on a sample of the nodes."""

import numpy as np

from cpu_fallback.arrays import Floats
from cpu_fallback.rows import run_starts
from cpu_fallback.structures import Blend
from gpu_bipolar._aggregation.plan import Plan
from gpu_bipolar._aggregation.relations import COUNT_ADVICE, Relations
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import Multiplex

_SAMPLED_ENTRIES = (1 << 11, 1 << 16)  # between these, fewer bytes than the labels take
_SILENT = 0.005  # of all say
_FEW_PAIRS = 20
_FEW_CONFLICTS = 0.1


def _sampled_values(multiplex: Multiplex) -> list[Floats]:
    """Give each layer's values on the pairs of some nodes that any layer stores."""
    size, stored = len(multiplex.nodes), sum(len(own.values) for own in multiplex.matrices)
    nodes = np.arange(size)
    if stored > (wanted := int(np.clip(size // 4, *_SAMPLED_ENTRIES))):
        nodes = np.unique(
            np.random.default_rng(0).integers(size, size=max(size * wanted // stored, 20))
        )
    entries = [multiplex.backend.rows_of(matrix, nodes) for matrix in multiplex.matrices]
    keys = [rows.astype(np.int64) << 32 | columns for rows, columns, _ in entries]
    union = np.sort(np.concatenate(keys), kind="stable")
    union = union[run_starts(union)]
    values = np.zeros((len(keys), len(union)))
    for row, own, (_, _, weights) in zip(values, keys, entries, strict=True):
        row[np.searchsorted(union, own)] = weights
    return list(values)


def _warn_of_weak_negation(plan: Plan, values: list[Floats]) -> bool:
    if not (plan.without_negative and plan.attracting and plan.positive and plan.negative):
        return False
    changed = plan.attracting.evaluate(np, values) != plan.without_negative.evaluate(np, values)
    met = (plan.positive.evaluate(np, values) > 0) & (plan.negative.evaluate(np, values) > 0)
    if weak := met.sum() > _FEW_PAIRS and changed.sum() < _FEW_CONFLICTS * met.sum():
        warn(
            f"the negative evidence changed about {changed.sum() / met.sum():.0%} of the pairs "
            f"where it meets positive evidence, so it has next to no say. {COUNT_ADVICE}"
        )
    return bool(weak)


@timed("shares")
def measure_shares(
    multiplex: Multiplex, relations: Relations, blend: Blend
) -> dict[str, float] | None:
    """Give the part of all change in M that leaving out each layer makes; warn of silent ones."""
    plan = relations.plan
    if plan is None or plan.is_m or len(multiplex.layers) < 2:
        return None
    values = _sampled_values(multiplex)

    def m_of(own: list[Floats]) -> Floats:
        total = blend.attract * np.maximum(own[0], 0) - blend.repel * np.maximum(-own[0], 0)
        for side, factor in zip(relations.sides, (blend.positive, -blend.negative), strict=True):
            total = total + factor * side.evaluate(np, own) if side else total
        return total

    whole, nothing = m_of(values), np.zeros(len(values[0]))
    changes = [
        np.abs(whole - m_of([nothing if n == at else own for n, own in enumerate(values)])).sum()
        for at in range(len(values))
    ]
    shares = np.array(changes) / (sum(changes) or 1)
    idle = plan.without_negative and not relations.pairs.probe_fired  # `aggregate` told of that
    told = idle or _warn_of_weak_negation(plan, values)
    counts = [np.count_nonzero(own) for own in values]
    for layer, share, count in zip(multiplex.layers[1:], shares[1:], counts[1:], strict=True):
        # A source with few pairs has little say as a matter of course.
        expected = count / max(sum(counts), 1) * (1 - shares[0])
        silent = count > _FEW_PAIRS and share < min(_SILENT, expected / 10)
        if silent and not (told and layer.role == "negative"):
            advice = (
                COUNT_ADVICE
                if layer.role == "negative" and not plan.two_sided
                else "Check its scale and the operators, or use detect"
            )
            warn(f"{layer.name} has next to no say: it makes {share:.2%} of M. {advice}")
    return {layer.name: float(share) for layer, share in zip(multiplex.layers, shares, strict=True)}
