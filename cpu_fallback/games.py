"""The plain data of the Shapley sampler."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import Floats, Int32s, Int64s

# How a game turns a coalition into a value.
POWER = 0
THRESHOLD = 1
CALLED_DISTORTION = 2  # function(shares), on the host
CALLED_ON_SETS = 3  # function(coalitions), on the host
DEVICE_FUNCTION = 4

MULTIPLIED = 16  # whole powers up to this one are plain products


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
    """A batch of permutations. Rows 2u and 2u + 1, each the other's reverse, are unit u."""

    ranks: Int32s  # (chains, players): each player's place
    before: Int64s  # the inner sum of the players before it
    steps: Int64s  # what it adds to that sum
    link_ranks: Int32s  # (chains, links): each player's partners' places, ascending
    link_sums: Int64s  # (chains, links + 1): running sums of their masses in that order


class Request(NamedTuple):
    """The pairs to estimate. A player paired with itself asks for its Shapley value."""

    firsts: Int32s
    seconds: Int32s
    masses: Int64s  # empty if the game has no pair masses
    boosts: Floats  # by player, 1 / μ(all but it), to renormalise; empty to restrict
