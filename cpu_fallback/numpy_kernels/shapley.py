"""The Shapley sampler in NumPy.

One permutation serves every pair: D_ij is half the expected change in the later player's
marginal contribution when the earlier one is taken away.
"""

from functools import reduce

import numpy as np

from cpu_fallback.arrays import Floats, Integers
from cpu_fallback.games import CALLED_ON_SETS, MULTIPLIED, THRESHOLD, Chains, Game, Request
from cpu_fallback.power import power_of_parts
from cpu_fallback.rows import PIECE
from cpu_fallback.schedule import GOLDEN, mix

_COALITION_CELLS = 1 << 22  # of the boolean array that a user's function gets at once


def permutation_keys(key: int, first: int, count: int, size: int) -> Integers:
    streams = mix(np.arange(first, first + count, dtype=np.uint64) * GOLDEN + np.uint64(key))
    return mix(np.arange(size, dtype=np.uint64) * GOLDEN + streams[:, None]).view(np.int64)


def distort(game: Game, sums: Integers | Floats) -> Floats:
    shares = np.clip(sums / game.total, 0.0, 1.0)
    if game.function is not None:
        return game.function(shares.ravel()).reshape(shares.shape)
    if game.kind == THRESHOLD:
        return (shares >= game.parameter).astype(float)
    if game.parameter in range(MULTIPLIED + 1):
        return reduce(np.multiply, [shares] * int(game.parameter))
    if game.parameter == 0.5:
        return np.sqrt(shares)
    mantissas, scale = np.frexp(shares)
    result, scale = power_of_parts(mantissas, scale, game.parameter)
    return np.where((shares > 0) & (shares < 1), np.ldexp(result, scale.astype(np.int32)), shares)


def _set_margins(game: Game, chains: Chains, players: Integers, without: Integers | None) -> Floats:
    assert game.function is not None
    rows = np.broadcast_to(np.arange(len(players))[:, None], players.shape).ravel()
    margins = np.empty(players.size)
    step = max(_COALITION_CELLS // game.size, 1)
    for start in range(0, players.size, step):
        batch = slice(start, start + step)
        ranks, joining = chains.ranks[rows[batch]], players.flat[batch]
        each = np.arange(len(ranks))
        coalitions = ranks < ranks[each, joining][:, None]
        if without is not None:
            coalitions[each, without.flat[batch]] = False
        joined = coalitions.copy()
        joined[each, joining] = True
        margins[batch] = game.function(joined) - game.function(coalitions)
    return margins.reshape(players.shape)


def _links_before(game: Game, chains: Chains, owners: Integers, places: Integers) -> Integers:
    """Sum the pair masses between each owner and the players before a place."""
    rows = np.arange(len(owners))[:, None]
    first = low = game.offsets[owners]
    high = game.offsets[owners + 1]
    while (searching := low < high).any():
        middle = (low + high) >> 1
        below = searching & (chains.link_ranks[rows, middle * searching] < places)
        low, high = np.where(below, middle + 1, low), np.where(below, high, middle)
    return chains.link_sums[rows, low] - chains.link_sums[rows, first]


def _margins_without(
    game: Game, chains: Chains, late: Integers, early: Integers, masses: Integers
) -> Floats:
    if game.kind == CALLED_ON_SETS:
        return _set_margins(game, chains, late, early)
    rows = np.arange(len(late))[:, None]
    before, steps = chains.before[rows, late] - game.weights[early], chains.steps[rows, late]
    if len(masses):
        before -= _links_before(game, chains, early, chains.ranks[rows, late])
        steps -= masses
    return distort(game, before + steps) - distort(game, before)


def _all_margins(game: Game, chains: Chains) -> Floats:
    if game.kind == CALLED_ON_SETS:
        players = np.broadcast_to(np.arange(game.size), chains.ranks.shape)
        return _set_margins(game, chains, players, None)
    return distort(game, chains.before + chains.steps) - distort(game, chains.before)


def _by_unit(values: Floats) -> Floats:
    return values[::2] + values[1::2]


def accumulate(game: Game, chains: Chains, request: Request, moments: Floats) -> None:
    """Add each unit's estimate x, and x², to the moments; to renormalise, y, y² and xy too."""
    margins, step = _all_margins(game, chains), max(PIECE // len(chains.ranks), 1)
    for start in range(0, len(request.firsts), step):
        span = slice(start, start + step)
        firsts, seconds = request.firsts[span], request.seconds[span]
        x = of_first = _by_unit(margins[:, firsts]) * 0.5
        if (firsts != seconds).any():
            leads = chains.ranks[:, firsts] < chains.ranks[:, seconds]
            early, late = np.where(leads, firsts, seconds), np.where(leads, seconds, firsts)
            changes = np.take_along_axis(margins, late, axis=1)
            changes -= _margins_without(game, chains, late, early, request.masses[span])
            x = difference = _by_unit(changes) * 0.25
        terms = [x, x * x]
        if len(request.boosts):
            of_second = _by_unit(margins[:, seconds]) * 0.5
            x = of_first - (of_first - difference) * request.boosts[seconds]
            y = of_second - (of_second - difference) * request.boosts[firsts]
            terms = [x, x * x, y, y * y, x * y]
        for moment, term in zip(moments, terms, strict=True):
            # A running sum adds in order, so the result ignores the batch size.
            moment[span] = np.cumsum(np.vstack([moment[span], term]), axis=0)[-1]
