"""The Shapley sampler for distorted sums. `numpy_kernels.shapley` states the same plainly."""

import math
from typing import NamedTuple

import numpy as np

from cpu_fallback import power
from cpu_fallback.arrays import Floats, Int64s
from cpu_fallback.games import MULTIPLIED, THRESHOLD, Chains, Request
from cpu_fallback.numba_kernels.support import helper, index, kernel, prefetch

_power_of_parts = helper(power.power_of_parts)


class Rules(NamedTuple):
    """The fields of a game that compiled code needs."""

    kind: int
    parameter: float
    total: float
    weights: Int64s
    offsets: Int64s


@helper
def _distort(rules: Rules, inner: int) -> float:
    share = inner / rules.total
    if rules.kind == THRESHOLD:
        return 1.0 if share >= rules.parameter else 0.0
    if share <= 0 or share >= 1:
        return 0.0 if share <= 0 else 1.0
    if rules.parameter <= MULTIPLIED and rules.parameter == int(rules.parameter):
        product = share
        for _ in range(1, int(rules.parameter)):
            product *= share
        return product
    if rules.parameter == 0.5:
        return math.sqrt(share)
    mantissa, scale = math.frexp(share)
    result, whole = _power_of_parts(mantissa, scale, rules.parameter)
    return math.ldexp(result, int(whole))


@kernel
def all_margins(rules: Rules, chains: Chains, margins: Floats, chain: int) -> None:
    for player in range(margins.shape[1]):
        before = chains.before[chain, player]
        joined = _distort(rules, before + chains.steps[chain, player])
        margins[chain, player] = joined - _distort(rules, before)


@helper
def _change(
    rules: Rules, chains: Chains, margins: Floats, chain: int, late: int, early: int, mass: int
) -> float:
    """Give what the later player's contribution loses when the earlier one is away."""
    before = chains.before[chain, index(late)] - rules.weights[index(early)]
    if chains.link_ranks.shape[1]:
        low, high = rules.offsets[early], rules.offsets[early + 1]
        before += chains.link_sums[chain, low]
        while low < high:
            middle = (low + high) >> 1
            if chains.link_ranks[chain, middle] < chains.ranks[chain, late]:
                low = middle + 1
            else:
                high = middle
        before -= chains.link_sums[chain, low]
    joined = _distort(rules, before + chains.steps[chain, index(late)] - mass)
    change: float = margins[chain, index(late)] - (joined - _distort(rules, before))
    return change


@kernel
def accumulate(
    rules: Rules,
    chains: Chains,
    margins: Floats,
    request: Request,
    moments: Floats,
    start: int,
    end: int,
) -> None:
    for out in range(0, len(margins), 2):
        for pair in range(start, end):
            # Pairs are sorted by their first player, so only the second is far away.
            size, far = margins.shape[1], request.seconds[min(pair + 16, end - 1)]
            prefetch(chains.ranks, out * size + far)
            prefetch(rules.weights, far)
            near = min(pair + 8, end - 1)
            far = request.seconds[near]
            chain = out + (chains.ranks[out, far] < chains.ranks[out, request.firsts[near]])
            prefetch(chains.before, chain * size + far)
            prefetch(chains.steps, chain * size + far)
            prefetch(margins, chain * size + far)
            first, second = np.int64(request.firsts[pair]), np.int64(request.seconds[pair])
            x = difference = 0.0
            if first == second:
                x = (margins[out, first] + margins[out + 1, first]) * 0.5
            else:
                leads = chains.ranks[out, index(first)] < chains.ranks[out, index(second)]
                early = first if leads else second
                late = first + second - early
                mass = request.masses[pair] if len(request.masses) else 0
                difference = _change(rules, chains, margins, out, late, early, mass)
                difference += _change(rules, chains, margins, out + 1, early, late, mass)
                x = difference = difference * 0.25
            if len(request.boosts):
                of_first = (margins[out, first] + margins[out + 1, first]) * 0.5
                of_second = (margins[out, second] + margins[out + 1, second]) * 0.5
                x = of_first - (of_first - difference) * request.boosts[second]
                y = of_second - (of_second - difference) * request.boosts[first]
                moments[2, pair] += y
                moments[3, pair] += y * y
                moments[4, pair] += x * y
            moments[0, pair] += x
            moments[1, pair] += x * x
