"""The permutations of the sampler, in blocks that are Latin squares.

A block deals the players into groups, and gives each group every place once. If it has at least
as many permutations as there are players, the groups are single players. Each permutation alone
is uniform, so the estimates stay unbiased, and blocks are independent, so errors can be told.
"""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.contracts.backend import ShapleyKernels
from cpu_fallback.contracts.games import CALLED_ON_SETS, DEVICE_FUNCTION, Chains, Game
from cpu_fallback.contracts.rules import derive_key
from cpu_fallback.numpy_kernels.shapley import permutation_keys

MOST_UNITS_A_BLOCK = 512  # a group's place must fit above a key's 53 bits


def _orders(backend: ShapleyKernels, size: int, key: int, block: range, units: range) -> Integers:
    xp = backend.xp
    groups = min(len(block), size)
    rounds, turns = np.divmod(np.arange(units.start, units.stop) - block.start, groups)
    # A block that is longer than the players are many holds several squares.
    first_square = block.start + int(rounds[0])
    squares = int(rounds[-1] - rounds[0]) + 1
    rounds -= rounds[0]
    dealt = xp.argsort(
        backend.permutation_keys(derive_key(key, 1), first_square, squares, size), axis=1
    )
    places = np.argsort(permutation_keys(derive_key(key, 2), first_square, squares, groups), axis=1)
    steps = (dealt[backend.upload(rounds)] + backend.upload(turns[:, None])) % groups
    strata = backend.upload(places)[backend.upload(rounds[:, None]), steps]
    within = backend.permutation_keys(key, units.start, len(units), size) // 2**11
    forward = xp.argsort(strata * 2**53 + within, axis=1)
    return xp.stack([forward, forward[:, ::-1]], axis=1).reshape(2 * len(units), size)


def _cuts(size: int, key: int, block: range, units: range) -> Int32s:
    """Spread the sizes of a block's coalitions evenly. A reverse holds the other players."""
    strata = np.argsort(permutation_keys(derive_key(key, 3), block.start, 1, len(block))[0])
    jitter = permutation_keys(derive_key(key, 4), units.start, len(units), 1)[:, 0] % 2**32 / 2**32
    shares = (strata[units.start - block.start : units.stop - block.start] + jitter) / len(block)
    cuts = ((size + 1) * shares / 2).astype(np.int32)
    return np.column_stack([cuts, size - cuts]).ravel()


def draw_chains(
    backend: ShapleyKernels, game: Game, key: int, block: range, units: range, *, for_pairs: bool
) -> Chains:
    """Draw some units of a block."""
    xp = backend.xp
    size = game.size
    count = 2 * len(units)
    orders = _orders(backend, size, key, block, units)
    rows = xp.arange(count).reshape(-1, 1)
    ranks = xp.empty((count, size), xp.int32)
    ranks[rows, orders] = xp.arange(size, dtype=xp.int32)
    cuts = backend.upload(_cuts(size, key, block, units) if for_pairs else np.empty(0, np.int32))
    if game.kind in (CALLED_ON_SETS, DEVICE_FUNCTION):
        return Chains(ranks, cuts, xp.empty(0, xp.int64))
    # What each player adds to those before it, or to those before the cut.
    linked = xp.zeros((count, size), xp.int64)
    links = len(game.partners)
    if links:
        owners = xp.searchsorted(game.offsets, xp.arange(links), side="right") - 1
        bounds = cuts.reshape(-1, 1) if for_pairs else ranks[:, owners]
        running = xp.zeros((count, links + 1), xp.int64)
        running[:, 1:] = xp.cumsum(
            xp.where(ranks[:, game.partners] < bounds, game.masses, 0), axis=1
        )
        linked = running[:, game.offsets[1:]] - running[:, game.offsets[:-1]]
    steps = linked + game.weights
    inner = xp.zeros((count, size + 1), xp.int64)
    if not for_pairs:
        inner[:, 1:] = xp.cumsum(steps[rows, orders], axis=1)
        return Chains(ranks, cuts, inner)
    inside = ranks < cuts.reshape(-1, 1)
    whole = (xp.where(inside, steps + game.weights, 0).sum(axis=1) // 2).reshape(-1, 1)
    inner[:, :size] = xp.where(inside, whole - steps, whole + steps)
    inner[:, size:] = whole
    return Chains(ranks, cuts, inner)
