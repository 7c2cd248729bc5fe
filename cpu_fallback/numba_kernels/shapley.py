"""The Shapley sampler for distorted sums. `numpy_kernels.shapley` states the same plainly."""

import math
from typing import NamedTuple

from cpu_fallback.contracts import portable_maths
from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Int64s
from cpu_fallback.contracts.games import MULTIPLIED, THRESHOLD, Chains, Request
from cpu_fallback.numba_kernels.support import helper, index, kernel, prefetch

_log2_of_parts = helper(portable_maths.log2_of_parts)
_exp2_in_parts = helper(portable_maths.exp2_in_parts)


class Rules(NamedTuple):
    """The fields of a game that compiled code needs."""

    kind: int
    parameter: float
    total: float


@helper
def _distort(rules: Rules, inner: int) -> float:
    """Give the value of a coalition that has this inner sum."""
    share = inner / rules.total
    if rules.kind == THRESHOLD:
        if share >= rules.parameter:
            return 1.0
        return 0.0
    if share <= 0 or share >= 1:
        if share <= 0:
            return 0.0
        return 1.0
    if rules.parameter <= MULTIPLIED and rules.parameter == int(rules.parameter):
        product = share
        for _ in range(1, int(rules.parameter)):
            product *= share
        return product
    if rules.parameter == 0.5:
        return math.sqrt(share)
    mantissa, scale = math.frexp(share)
    result, whole = _exp2_in_parts(rules.parameter * _log2_of_parts(mantissa, scale))
    return math.ldexp(result, int(whole))


@kernel
def share_values(rules: Rules, chains: Chains, shared: Floats, chain: int) -> None:
    """Fill one chain's row with the values of the coalitions that all players share."""
    for coalition in range(shared.shape[1]):
        shared[chain, coalition] = _distort(rules, chains.inner[chain, coalition])


@kernel
def accumulate(
    rules: Rules,
    chains: Chains,
    shared: Floats,
    request: Request,
    sums: Floats,
    start: int,
    end: int,
) -> None:
    """Add every chain's estimate for the players or pairs from `start` to `end`."""
    size = chains.ranks.shape[1]
    for chain in range(len(shared)):
        if not len(chains.cuts):
            for player in range(start, end):
                place = index(chains.ranks[chain, player])
                sums[0, player] += (shared[chain, place + index(1)] - shared[chain, place]) * 0.5
            continue
        cut = chains.cuts[chain]
        whole = shared[chain, size]
        for pair in range(start, end):
            # Pairs are sorted by their first player, so only the second is far away.
            far = request.seconds[min(pair + 16, end - 1)]
            prefetch(chains.ranks, chain * size + far)
            prefetch(chains.inner, chain * (size + 1) + far)
            prefetch(shared, chain * (size + 1) + far)
            first = index(request.firsts[pair])
            second = index(request.seconds[pair])
            has_first = chains.ranks[chain, first] < cut
            has_second = chains.ranks[chain, second] < cut
            sign = 1 if has_first == has_second else -1
            inner = (
                chains.inner[chain, first] - chains.inner[chain, size] + chains.inner[chain, second]
            )
            both = _distort(
                rules, inner + (sign * request.masses[pair] if len(request.masses) else 0)
            )
            first_adds = shared[chain, first] - whole
            second_adds = shared[chain, second] - whole
            weight = sign * (cut + 1 - int(has_first) - int(has_second)) / size
            difference = ((both - shared[chain, second]) - first_adds) * weight
            if not len(request.boosts):
                sums[0, pair] += difference * 0.5
                continue
            of_first = -first_adds if has_first else first_adds
            of_second = -second_adds if has_second else second_adds
            sums[0, pair] += (of_first - (of_first - difference) * request.boosts[second]) * 0.5
            sums[1, pair] += (of_second - (of_second - difference) * request.boosts[first]) * 0.5


@kernel
def evaluate_coalitions(
    rules: Rules,
    weights: Int64s,
    pairs: tuple[Int64s, Int32s, Int64s],
    coalitions: Bools,
    values: Floats,
) -> None:
    """`pairs` holds a game's offsets, partners and masses."""
    offsets, partners, masses = pairs
    for row in range(len(coalitions)):
        doubled = 0  # since each pair is stored at both its players
        for player in range(len(weights)):
            doubled += 2 * weights[player] * coalitions[row, player]
            if len(partners) and coalitions[row, player]:
                for link in range(offsets[player], offsets[player + 1]):
                    doubled += masses[index(link)] * coalitions[row, index(partners[index(link)])]
        values[row] = _distort(rules, doubled // 2)
