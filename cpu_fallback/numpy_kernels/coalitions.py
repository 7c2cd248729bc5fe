"""Draw coalitions of given sizes, and add up terms over them, in NumPy."""

from itertools import pairwise

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Int64s
from cpu_fallback.contracts.games import SUMMED_ROWS, Strata
from cpu_fallback.numpy_kernels.shapley import permutation_keys
from cpu_fallback.rows import PIECE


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
