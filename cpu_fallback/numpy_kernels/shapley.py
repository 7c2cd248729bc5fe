"""The Shapley sampler in NumPy.

One coalition S serves every pair: D_ij is the mean second difference of μ in i and j about S,
weighted by the share of the players that S holds beside them, plus one.
"""

from functools import reduce
from itertools import pairwise

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Int64s, Integers
from cpu_fallback.contracts.games import (
    CALLED_ON_SETS,
    MULTIPLIED,
    SUMMED_ROWS,
    THRESHOLD,
    Chains,
    Game,
    Request,
    Strata,
)
from cpu_fallback.contracts.rules import GOLDEN, exp2_in_parts, log2_of_parts, mix
from cpu_fallback.rows import PIECE

# Origin: a guess, which bounds the memory.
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
    result, scale = exp2_in_parts(game.parameter * log2_of_parts(mantissas, scale))
    return np.where((shares > 0) & (shares < 1), np.ldexp(result, scale.astype(np.int32)), shares)


def evaluate_coalitions(game: Game, coalitions: Bools) -> Floats:
    if game.kind == CALLED_ON_SETS:
        assert game.function is not None
        return game.function(coalitions)
    inner = np.einsum("cp,p->c", coalitions, game.weights)
    if len(game.partners):
        masses = sparse.csr_array((game.masses, game.partners, game.offsets), (game.size,) * 2)
        # Each pair is stored at both its players.
        inner += np.einsum("pc,cp->c", masses @ coalitions.T, coalitions) // 2
    return distort(game, inner)


def _called(
    game: Game, chains: Chains, *flipped: Integers, places: Integers | None = None
) -> Floats:
    """Call a set function on the players before some places, or before a cut with some flipped."""
    assert game.function is not None
    width = len(flipped[0] if places is None else places)
    values = np.empty(len(chains.ranks) * width)
    step = max(_COALITION_CELLS // game.size, 1)
    for start in range(0, len(values), step):
        rows, columns = np.divmod(np.arange(start, min(start + step, len(values))), width)
        if places is None:
            cuts = chains.cuts[rows]
        else:
            cuts = places[columns]
        coalitions = chains.ranks[rows] < cuts[:, None]
        for players in (listed[columns] for listed in flipped):
            real = np.flatnonzero(players < game.size)
            coalitions[real, players[real]] ^= True
        values[start : start + step] = game.function(coalitions)
    return values.reshape(len(chains.ranks), width)


def _shared_values(game: Game, chains: Chains) -> Floats:
    """Return the values of each chain's n + 1 coalitions; see `Chains`."""
    if game.kind != CALLED_ON_SETS:
        return distort(game, chains.inner)
    if len(chains.cuts):
        return _called(game, chains, np.arange(game.size + 1))
    between = _called(game, chains, places=np.arange(1, game.size))
    return np.column_stack([np.zeros(len(between)), between, np.ones(len(between))])


def _pair_estimates(
    game: Game, chains: Chains, shared: Floats, request: Request, span: slice
) -> list[Floats]:
    """Return each chain's estimate of D_ij for some pairs and, if renormalising, of D_ji."""
    firsts = request.firsts[span]
    seconds = request.seconds[span]
    cuts = chains.cuts[:, None]
    whole = shared[:, -1:]
    has_first = chains.ranks[:, firsts] < cuts
    has_second = chains.ranks[:, seconds] < cuts
    signs = np.where(has_first == has_second, 1, -1)
    if game.kind == CALLED_ON_SETS:
        both = _called(game, chains, firsts, seconds)
    else:
        inner = chains.inner[:, firsts] - chains.inner[:, -1:] + chains.inner[:, seconds]
        both = distort(game, inner + signs * request.masses[span] if len(request.masses) else inner)
    first_adds = shared[:, firsts] - whole
    second_adds = shared[:, seconds] - whole
    weights = signs * (cuts + 1 - has_first - has_second) / game.size
    differences = ((both - shared[:, seconds]) - first_adds) * weights
    if not len(request.boosts):
        return [differences]
    of_first = np.where(has_first, -first_adds, first_adds)
    of_second = np.where(has_second, -second_adds, second_adds)
    return [
        of_first - (of_first - differences) * request.boosts[seconds],
        of_second - (of_second - differences) * request.boosts[firsts],
    ]


def accumulate(game: Game, chains: Chains, request: Request, sums: Floats) -> None:
    shared = _shared_values(game, chains)
    step = max(PIECE // len(chains.ranks), 1)
    for start in range(0, len(request.firsts), step):
        span = slice(start, start + step)
        if len(chains.cuts):
            estimates = _pair_estimates(game, chains, shared, request, span)
        else:
            estimates = [np.take_along_axis(np.diff(shared), chains.ranks[:, span], 1)]
        for row, terms in zip(sums, estimates, strict=True):
            # A running sum adds in order, so the result ignores the batch size.
            row[span] = np.cumsum(np.vstack([row[span], terms * 0.5]), axis=0)[-1]


def _draw_at_random(members: Bools, size: int, key: int, first: int) -> None:
    """Fill each coalition with the players that have the lowest keys."""
    count, players = members.shape
    step = PIECE // players + 1
    for start in range(0, count, step):
        keys = permutation_keys(key, first + start, min(step, count - start), players)
        members[start : start + step] = keys <= np.sort(keys, axis=1)[:, size - 1, None]


def _take_listed(members: Bools, size: int, population: int, places: Int64s) -> None:
    """Write the coalitions that have these places in lexicographic order."""
    count, players = members.shape
    lacking = np.full(count, size)
    candidates = np.full(count, population)  # that agree with the players so far
    for player in range(players):
        with_player = candidates * lacking // (players - player)
        members[:, player] = joins = places < with_player
        places = np.where(joins, places, places - with_player)
        candidates = np.where(joins, with_player, candidates - with_player)
        lacking -= joins


def draw_coalitions(strata: Strata, places: Int64s, members: Bools) -> None:
    for at, (start, end) in enumerate(pairwise(strata.bounds.tolist())):
        key, first, population = (field.item(at) for field in strata[1:])
        if population:
            _take_listed(members[start:end], at + 1, population, places[first:][: end - start])
        else:
            _draw_at_random(members[start:end], at + 1, key, first)


def sum_runs(terms: Floats, bounds: Int64s) -> Floats:
    runs = len(bounds) - 1
    return np.bincount(np.repeat(np.arange(runs), np.diff(bounds)), terms, runs).astype(float)


def sum_by_member(members: Bools, terms: Floats) -> Floats:
    sums = np.zeros(members.shape[1])
    for start in range(0, len(terms), SUMMED_ROWS):
        rows = slice(start, start + SUMMED_ROWS)
        sums += (members[rows] * terms[rows, None]).sum(axis=0)  # NumPy adds the rows in order.
    return sums
