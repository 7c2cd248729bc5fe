"""Shapley values and differences from the table of all 2**n values (Definition 9)."""

from math import comb

import numpy as np

from cpu_fallback.contracts.arrays import Floats

ROUNDING = 1e-14  # a sum of values in [0, 1] that is this small cannot be told from zero


def _order_weights(players: int) -> Floats:
    """Return, by size, the probability that a given coalition is what precedes a player."""
    return np.array([1 / (players * comb(players - 1, size)) for size in range(players)] + [0.0])


def enumerate_game(table: Floats) -> tuple[Floats, Floats]:
    """Return Sh, and the restricted D as a dense matrix, in O(n 2**n)."""
    players = len(table).bit_length() - 1
    sizes = np.bitwise_count(np.arange(len(table) // 2))
    with_all = _order_weights(players)[sizes]
    with_one_less = _order_weights(players - 1)[sizes]
    shapley = np.empty(players)
    differences = np.zeros((players, players))
    for player in range(players):
        halves = table.reshape(-1, 2, 1 << player)
        margins = (halves[:, 1] - halves[:, 0]).ravel()
        shapley[player] = (margins * with_all).sum()
        margins *= with_one_less
        # The highest bit is the last other player: read off its absence, then sum it out.
        for other in reversed([other for other in range(players) if other != player]):
            absent, present = margins.reshape(2, -1)
            differences[player, other] = shapley[player] - absent.sum()
            margins = absent + present
    differences = (differences + differences.T) / 2
    return shapley, np.where(np.abs(differences) > ROUNDING, differences, 0.0)
