"""How much influence each layer has on M, measured on a sample of the nodes."""

import numpy as np

from cpu_fallback.contracts.arrays import Floats
from cpu_fallback.contracts.matrices import Blend
from cpu_fallback.rows import run_starts
from gpu_bipolar._aggregation.relations import COUNT_ADVICE, Plan, Relations
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import Multiplex

# The sample has a quarter as many entries as there are nodes, within these bounds. Origin: it
# then takes fewer bytes than the labels.
_SAMPLED_ENTRIES = (1 << 11, 1 << 16)
# Origin of the rest: guesses at what deserves a warning. They change no label.
_FEWEST_SAMPLED_NODES = 20
_SILENT = 0.005  # A layer has almost no influence below this share,
_SILENT_DIVISOR = 10  # if that is also so many times less than its pairs would suggest.
_FEW_PAIRS = 20
_FEW_CONFLICTS = 0.1


def _sampled_values(multiplex: Multiplex) -> list[Floats]:
    """Return each layer's values on the pairs of some nodes that any layer stores."""
    size = len(multiplex.nodes)
    stored = sum(len(matrix.values) for matrix in multiplex.matrices)
    wanted = int(np.clip(size // 4, *_SAMPLED_ENTRIES))
    nodes = np.arange(size)
    if stored > wanted:
        count = max(size * wanted // stored, _FEWEST_SAMPLED_NODES)
        nodes = np.unique(np.random.default_rng(0).integers(size, size=count))
    entries = [multiplex.backend.rows_of(matrix, nodes) for matrix in multiplex.matrices]
    keys = [rows.astype(np.int64) << 32 | columns for rows, columns, _ in entries]
    union = np.sort(np.concatenate(keys), kind="stable")
    union = union[run_starts(union)]
    values = np.zeros((len(keys), len(union)))
    for row, layer_keys, (_, _, weights) in zip(values, keys, entries, strict=True):
        row[np.searchsorted(union, layer_keys)] = weights
    return list(values)


def _warn_of_weak_negation(plan: Plan, values: list[Floats]) -> bool:
    """Warn if ψ seldom heeds the negative evidence where both kinds meet. Return whether it did."""
    if not (plan.without_negative and plan.attracting and plan.positive and plan.negative):
        return False
    changed = plan.attracting.evaluate(np, values) != plan.without_negative.evaluate(np, values)
    met = (plan.positive.evaluate(np, values) > 0) & (plan.negative.evaluate(np, values) > 0)
    if met.sum() <= _FEW_PAIRS or changed.sum() >= _FEW_CONFLICTS * met.sum():
        return False
    warn(
        f"the negative evidence changed about {changed.sum() / met.sum():.0%} of the pairs "
        f"where it meets positive evidence, so it has almost no influence. {COUNT_ADVICE}"
    )
    return True


def _warn_of_silent_layers(
    multiplex: Multiplex, relations: Relations, plan: Plan, values: list[Floats], shares: Floats
) -> None:
    has_warned_of_negative = bool(plan.without_negative) and not relations.pairs.probe_fired
    if not has_warned_of_negative:  # by `aggregate`
        has_warned_of_negative = _warn_of_weak_negation(plan, values)
    counts = [np.count_nonzero(layer_values) for layer_values in values]
    for layer, share, count in zip(multiplex.layers[1:], shares[1:], counts[1:], strict=True):
        is_negative = layer.role == "negative"
        # A source with few pairs has little influence as a matter of course.
        expected = count / max(sum(counts), 1) * (1 - shares[0])
        is_silent = count > _FEW_PAIRS and share < min(_SILENT, expected / _SILENT_DIVISOR)
        if not is_silent or (is_negative and has_warned_of_negative):
            continue
        advice = "Check its scale and the operators, or use detect"
        if is_negative and not plan.is_signed:
            advice = COUNT_ADVICE
        warn(f"{layer.name} has almost no influence: it makes {share:.2%} of M. {advice}")


@timed("shares")
def measure_shares(
    multiplex: Multiplex, relations: Relations, blend: Blend
) -> dict[str, float] | None:
    """Return the part of all change in M that leaving out each layer makes; warn of silent ones."""
    plan = relations.plan
    if plan is None or plan.is_m or len(multiplex.layers) < 2:
        return None
    values = _sampled_values(multiplex)
    whole = relations.sparse_m(blend, values)
    changes = []
    for number in range(len(values)):
        without = list(values)
        without[number] = np.zeros(len(whole))
        changes.append(np.abs(whole - relations.sparse_m(blend, without)).sum())
    shares = np.array(changes) / (sum(changes) or 1)
    _warn_of_silent_layers(multiplex, relations, plan, values, shares)
    by_layer = zip(multiplex.layers, shares, strict=True)
    return {layer.name: float(share) for layer, share in by_layer if layer.is_given}
