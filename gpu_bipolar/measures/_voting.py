"""Exact power in a weighted vote with whole weights, by counting coalitions.

If each player is present with probability t, the total weight has the generating function
Π(1 − t + t zʷ). Shapley values and differences are integrals over t of sums of its coefficients.
The usual dynamic programme multiplies those polynomials; here that is done at the roots of
unity, where equal weights cost one power and a player is taken out by one division.
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Floats, Int64s

# Origin: guesses, which bound the time and the memory of the exact values.
_MOST_WORK = 3e8  # quadrature nodes × distinct weights × total weight
_MOST_CELLS = 1 << 23
_ROUNDING = 1e-15


class Vote:
    def __init__(self, weights: Int64s, quota: int) -> None:
        self._distinct, self.kinds, self._counts = np.unique(
            weights, return_inverse=True, return_counts=True
        )
        # Odd, so that no root is -1, where a factor could vanish.
        self._length = (int(weights.sum()) + 1) | 1
        self._quota = quota

    @property
    def is_countable(self) -> bool:
        cells = len(self._distinct) * self._length
        return (
            cells <= _MOST_CELLS
            and cells * len(self.kinds) / 4 <= _MOST_WORK
            and len(self.kinds) <= 20_000
        )

    def _terms(self) -> Iterator[tuple[float, NDArray[np.complex128], NDArray[np.complex128]]]:
        """Yield t, what each weight adds at each root, and that times the winning coalitions."""
        from scipy.special import roots_legendre

        length = self._length
        steps = np.arange(length // 2 + 1)  # the other roots are their conjugates
        rises = np.expm1(2j * np.pi * (np.outer(self._distinct, steps) % length) / length)
        winning = np.fft.rfft(np.arange(length) >= self._quota) * np.where(steps, 2, 1) / length
        for place, weight in zip(*roots_legendre(len(self.kinds) // 2 + 1), strict=True):
            t = (place + 1) / 2
            factors = 1 + t * rises
            # Most roots add nothing once there are many players.
            logs = self._counts @ np.log(factors.real**2 + factors.imag**2) / 2
            kept = logs > -80
            factors = factors[:, kept]
            whole = np.exp(logs[kept] + 1j * (self._counts @ np.angle(factors)))
            adds = rises[:, kept] / factors
            yield t, adds, adds * (whole * winning[kept] * weight / 2)

    def shapley(self) -> Floats:
        values = reduce(np.add, (wins.sum(axis=1).real for _, _, wins in self._terms()))
        return np.where(values > _ROUNDING, values, 0.0)[self.kinds]

    def differences(self) -> Floats:
        """Give the restricted D between kinds of weight."""
        values = reduce(np.add, (t * (wins @ adds.T).real for t, adds, wins in self._terms()))
        return np.where(np.abs(values) > _ROUNDING, (values + values.T) / 2, 0.0)


def as_vote(weights: Floats, share: float) -> Vote | None:
    """Give the vote with these weights and a quota of this share, if it can be counted."""
    if (weights != np.rint(weights)).any() or weights.sum() > 2**53:
        return None
    whole = weights.astype(np.int64)
    whole //= np.gcd.reduce(whole)
    vote = Vote(whole, math.ceil(share * int(whole.sum())))
    if not vote.is_countable:
        return None
    return vote
