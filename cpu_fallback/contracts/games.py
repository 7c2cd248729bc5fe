"""The plain data of the Shapley sampler."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s

# How a game turns a coalition into a value.
POWER = 0
THRESHOLD = 1
CALLED_DISTORTION = 2  # function(shares), on the host
CALLED_ON_SETS = 3  # function(coalitions), on the host
DEVICE_FUNCTION = 4

MULTIPLIED = 16  # whole powers up to this one are plain products
# A sum over coalitions adds so many in order, and then those sums, so that threads can share it.
SUMMED_ROWS = 1024


class Game(NamedTuple):
    """A measure as the sampler sees it: usually g((Σ weights + Σ pair masses) / total)."""

    size: int
    kind: int
    parameter: float = 0.0
    total: float = 1.0
    # Integers, so that sums are exact in any order. The pair masses are a symmetric CSR.
    weights: Int64s = np.empty(0, np.int64)
    offsets: Int64s = np.empty(0, np.int64)
    partners: Int32s = np.empty(0, np.int32)
    masses: Int64s = np.empty(0, np.int64)
    data: Floats = np.empty(0)  # for a device function
    source: str = ""
    function: Callable[..., Floats] | None = None


class Chains(NamedTuple):
    """A batch of permutations. Rows 2u and 2u + 1, each the other's reverse, are unit u.

    Each has n + 1 coalitions whose values all players or pairs share. Without cuts, coalition p
    is the first p players. With them, coalition n is the players before the cut, and
    coalition i is that with player i added or taken out.
    """

    ranks: Int32s  # (chains, players): each player's place
    cuts: Int32s  # by chain; empty for Shapley values
    inner: Int64s  # (chains, players + 1): the inner sum of each coalition, if the game has one


class Strata(NamedTuple):
    """The coalitions to draw of each size from 1 to n − 1. All arrays are on the host.

    Coalition k of a size has the players whose keys are lowest in unit k of `permutation_keys`.
    If the size has a population, the coalition is instead the one whose place in lexicographic
    order is element k of a list of places.
    """

    bounds: Int64s  # of the rows of each size
    keys: Int64s
    firsts: Int64s  # k of the first row
    populations: Int64s  # the number of all coalitions of the size, or else 0


class Request(NamedTuple):
    """The pairs to estimate, or for Shapley values each player paired with itself."""

    firsts: Int32s
    seconds: Int32s
    masses: Int64s  # empty if the game has no pair masses
    boosts: Floats  # by player, 1 / μ(all but it), to renormalise; empty to restrict
