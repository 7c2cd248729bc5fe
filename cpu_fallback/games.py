"""The plain data of the Shapley sampler."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpu_fallback.structures import Array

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
    weights: Array = np.empty(0, np.int64)
    offsets: Array = np.empty(0, np.int64)
    partners: Array = np.empty(0, np.int32)
    masses: Array = np.empty(0, np.int64)
    data: Array = np.empty(0)  # for a device function
    source: str = ""
    function: Callable[[Array], Array] | None = None


class Chains(NamedTuple):
    """A batch of permutations. Rows 2u and 2u + 1, each the other's reverse, are unit u."""

    ranks: Array  # int32 (chains, players): each player's place
    before: Array  # int64: the inner sum of the players before it
    steps: Array  # int64: what it adds to that sum
    link_ranks: Array  # int32 (chains, links): each player's partners' places, ascending
    link_sums: Array  # int64 (chains, links + 1): running sums of their masses in that order


class Request(NamedTuple):
    """The pairs to estimate. A player paired with itself asks for its Shapley value."""

    firsts: Array  # int32
    seconds: Array  # int32
    masses: Array  # int64; empty if the game has no pair masses
    boosts: Array  # by player, 1 / μ(all but it), to renormalise; empty to restrict
