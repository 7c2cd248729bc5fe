"""The Sugeno λ-measure."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from cpu_fallback.contracts.games import CALLED_DISTORTION, Game
from cpu_fallback.rows import PIECE
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import ValuesLike
from gpu_bipolar.measures._base import Measure, by_player
from gpu_bipolar.measures._masses import Additive

_NEGLIGIBLE = 60.0  # e to the minus this


def _log_factors(lam: float, densities: Floats) -> Floats:
    # A factor of zero becomes a finite logarithm, so that 0 times it is still 0.
    with np.errstate(divide="ignore"):
        return np.maximum(np.log1p(lam * densities), -800.0)


def _solve(densities: Floats) -> float:
    """Find the λ above -1 for which all players together have the value 1."""
    from scipy.optimize import brentq

    total = math.fsum(densities)

    def excess(lam: float) -> float:
        if lam == 0:
            return math.log(total)
        logarithm = float(_log_factors(lam, densities).sum())
        return max(logarithm, 0) + math.log(-math.expm1(-abs(logarithm)) / abs(lam))

    if abs(total - 1) < 1e-13:
        return 0.0
    if total > 1:
        if excess(-1) >= 0:
            return -1.0
        return float(brentq(excess, -1, 0, xtol=1e-300, maxiter=500))
    high = 1.0
    while not total or excess(high) < 0:
        high *= 16
        if high > 1e150:
            raise InputError(
                "no λ gives these densities a total of 1: at least two must be clearly positive"
            )
    return float(brentq(excess, 0, high, xtol=1e-300, maxiter=500))


class Sugeno(Measure):
    """μ(S) = (Π_{i∈S} (1 + λ g_i) − 1) / λ, with λ solved so that μ(V) = 1.

    Densities that add up to less than 1 give λ > 0: players reinforce each other.

    Parameters
    ----------
    densities : array, dict or pandas.Series
        g, the value of each player alone, from 0 to 1.
    nodes : sequence, optional

    Attributes
    ----------
    lam : float
        λ.

    Examples
    --------
    >>> round(gb.measures.Sugeno([0.25, 0.25]).lam, 9)
    8.0
    """

    _closed_form = True

    def __init__(self, densities: ValuesLike, *, nodes: ValuesLike = None) -> None:
        self._densities, nodes = by_player("densities", densities, nodes)
        super().__init__(len(self._densities), nodes)
        wrong = (self._densities < 0) | (self._densities > 1)
        if wrong.any():
            only = np.arange(self.n) == wrong.argmax()
            raise InputError(
                f"the density of {self._spell(only)} is {self._densities[only][0]:g}; "
                "a density is a value of the measure and must lie from 0 to 1"
            )
        self.lam = _solve(self._densities)
        if self.lam:
            self._logs = _log_factors(self.lam, self._densities)
        else:
            self._logs = self._densities

    def _of_logs(self, sums: Floats) -> Floats:
        if self.lam:
            return np.expm1(sums) / self.lam
        return sums

    def _values(self, coalitions: Bools) -> Floats:
        return self._of_logs(coalitions @ self._logs)

    def _remainders(self) -> Floats:
        return self._of_logs(self._logs.sum() - self._logs)

    def _game(self) -> Game:
        whole = self._logs.sum()
        additive = Additive(np.abs(self._logs))._game()
        return additive._replace(
            kind=CALLED_DISTORTION, function=lambda x: self._of_logs(x * whole)
        )

    def _quadrature(self) -> Iterator[tuple[float, float, Floats]]:
        """Yield t, its weight times Π(1 + λ g t), and g / (1 + λ g t), to integrate over t."""
        if self.lam > 0:
            rate = math.log1p(self.lam)
        else:
            rate = -self.lam * self._densities.sum()
        # The integrand is a polynomial that behaves like exp(±rate·t).
        if self.lam < 0 and rate > _NEGLIGIBLE:
            end = _NEGLIGIBLE / rate
        else:
            end = 1.0
        count = min(self.n // 2 + 1, 16 + 4 * math.ceil(math.sqrt(rate * end)))
        for place, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
            t = end * (place + 1) / 2
            terms = self.lam * t * self._densities
            yield (
                t,
                weight * end / 2 * math.exp(np.log1p(terms).sum()),
                self._densities / (1 + terms),
            )

    def _shapley(self) -> Floats:
        return reduce(np.add, (weight * shares for _, weight, shares in self._quadrature()))

    def _differences(self, firsts: Integers, seconds: Integers) -> Floats:
        differences = np.zeros(len(firsts))
        for t, weight, shares in self._quadrature():
            for start in range(0, len(firsts), PIECE):
                span = slice(start, start + PIECE)
                product = shares[firsts[span]] * shares[seconds[span]]
                differences[span] += product * (self.lam * t) * weight
        return differences
