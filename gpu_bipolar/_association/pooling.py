"""Shapley values from coalitions of each size, of which every one informs every player.

    Sh_i = μ(V)/n + Σ_s n / (s (n − s)) · Cov_s(μ(S), [i ∈ S])

The covariance is over the coalitions of size s. A first quarter of the budget shows at which sizes
μ varies, and the rest goes there. What the sum of the members' values predicts of μ has a known
covariance, so only the remainder is estimated from the sample.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from cpu_fallback.contracts.schedule import derive_key
from cpu_fallback.numpy_kernels.shapley import permutation_keys
from cpu_fallback.rows import PIECE
from gpu_bipolar._association.enumeration import ROUNDING
from gpu_bipolar._association.estimate import UNSEEN

# Origin of these: set by hand on the games of `benchmarks.sampling`.
PILOT = 0.25  # of the budget
_DEFENSIVE = 0.1  # of the rest goes to the sizes as if μ varied equally at all
_FEWEST_A_SIZE = 4  # coalitions
_FITS = 4
_AGREEMENT = 4  # Two estimates agree within so many times their variance: two standard errors.
_LATER_GAIN = 8  # by which the later allocation and fits may lower the variance, beyond the count
_LISTED_BELOW = 8  # A size is drawn without repeats if it has under so many times the usual count.


class _Stratum:
    """The coalitions of one size that have been drawn."""

    def __init__(self, players: int, size: int, key: int, usual_count: int) -> None:
        self.size = size
        self.population = float(min(math.comb(players, size), 2**62))
        self.weight = players / (size * (players - size))
        self.members = np.empty((0, players), bool)
        self.values = np.empty(0)
        self._key = derive_key(key, size)
        self._listed: Integers | None = None
        if self.population <= _LISTED_BELOW * usual_count:
            listed = np.array(list(combinations(range(players), size)), np.int16)
            self._listed = listed[np.argsort(permutation_keys(self._key, 0, 1, len(listed))[0])]

    @property
    def undrawn_fraction(self) -> float:
        """The factor by which drawing without repeats lowers a variance."""
        if self._listed is None:
            return 1.0
        return 1 - len(self.members) / self.population

    def draw(self, count: int) -> Bools:
        """Add coalitions, and give the new ones."""
        drawn, players = self.members.shape
        new = np.zeros((count, players), bool)
        if self._listed is None:
            step = PIECE // players + 1
            for first in range(0, count, step):
                keys = permutation_keys(self._key, drawn + first, min(step, count - first), players)
                new[first : first + step] = keys <= np.sort(keys, axis=1)[:, self.size - 1, None]
        else:
            new[np.arange(count)[:, None], self._listed[drawn : drawn + count]] = True
        self.members = np.concatenate([self.members, new])
        return new


def _allot(budget: int, priorities: Floats, least: Integers, most: Floats) -> Integers:
    """Give counts in proportion to the priorities, within their bounds and the budget."""
    low = 0.0
    high = budget / priorities.min()
    for _ in range(100):
        middle = (low + high) / 2
        if np.clip(np.floor(middle * priorities), least, most).sum() > budget:
            high = middle
        else:
            low = middle
    return np.clip(np.floor(low * priorities), least, most).astype(np.int64)


class _Fit(NamedTuple):
    deviations: Floats  # of the players' values from their mean
    residuals: list[Floats]  # by stratum: what those leave unexplained of μ


def _refit(strata: list[_Stratum], guess: Floats) -> _Fit:
    """Estimate the deviations, with the members' sum of a guess at them as a control variate."""
    players = len(guess)
    deviations = np.zeros(players)
    residuals = []
    for stratum in strata:
        count = len(stratum.values)
        predicted = np.einsum("cp,p->c", stratum.members, guess)
        predicted -= predicted.mean()
        residual = stratum.values - stratum.values.mean()
        spread = (predicted * predicted).sum()
        if spread > 0:
            slope = (predicted * residual).sum() / spread
            residual = residual - slope * predicted
            deviations += slope * guess / (players - 1)
        # Without repeats, the sample's covariance is that of the population times N / (N - 1).
        unbiasing = 1 / (count - 1)
        if stratum.undrawn_fraction < 1:
            unbiasing *= 1 - 1 / stratum.population
        deviations += stratum.weight * unbiasing * np.einsum("cp,c->p", stratum.members, residual)
        residuals.append(residual)
    return _Fit(deviations, residuals)


def _fit(strata: list[_Stratum], players: int, fits: int) -> _Fit:
    fit = _refit(strata, np.zeros(players))
    for _ in range(fits):
        fit = _refit(strata, fit.deviations)
    return fit


def _variances(strata: list[_Stratum], fit: _Fit) -> Floats:
    players = len(fit.deviations)
    variances = np.zeros(players)
    for stratum, residual in zip(strata, fit.residuals, strict=True):
        count = len(residual)
        chance = stratum.size / players
        squares = residual * residual
        # The sum of (residual · (member − chance))², where member is 0 or 1.
        total = (1 - 2 * chance) * np.einsum("cp,c->p", stratum.members, squares)
        total += chance**2 * squares.sum()
        variances += (
            stratum.weight**2 * stratum.undrawn_fraction * total / (count * max(count - 2, 1))
        )
    return variances


def _unseen_error(strata: list[_Stratum]) -> float:
    """Give the error that a rare coalition leaves, at a size whose drawn ones are all alike.

    It is taken to differ by as much as the next size's mean does.
    """
    steps = np.abs(np.diff([0.0, *(stratum.values.mean() for stratum in strata), 1.0]))
    error = ROUNDING  # all that is left once every coalition has been drawn
    for stratum, step in zip(strata, np.maximum(steps[:-1], steps[1:]), strict=True):
        if np.ptp(stratum.values) == 0:
            missed = UNSEEN * stratum.undrawn_fraction / len(stratum.values)
            error = max(error, stratum.weight * step * missed)
    return error


def _priorities(usual: Floats, fit: _Fit) -> Floats:
    """Give Neyman's allocation, by the spread that the pilot left at and around each size.

    `usual` is the allocation for equal spreads.
    """
    variances = np.array(
        [(residual**2).sum() / max(len(residual) - 2, 1) for residual in fit.residuals]
    )
    smoothed = np.convolve(np.pad(variances, 2, "edge"), [1, 2, 3, 2, 1], "valid")
    needed = usual * np.sqrt(smoothed)
    return _DEFENSIVE * usual / usual.sum() + (1 - _DEFENSIVE) * needed / (needed.sum() or 1.0)


class Rival(NamedTuple):
    """A short trial of another estimator. Its variances are means over the players."""

    values: Floats
    variance: float  # of those values
    promised_variance: float  # if it got the rest of the budget


def _is_beaten(pilot: _Fit, variance: float, rival: Rival) -> bool:
    # A few samples of a vote may agree by chance, so the rival must also agree with the pilot.
    gaps = rival.values - (1 / len(rival.values) + pilot.deviations)
    is_credible = (gaps * gaps).mean() <= _AGREEMENT * (variance + rival.variance)
    return bool(is_credible and rival.promised_variance < variance * PILOT / _LATER_GAIN)


def pooled_shapley(
    evaluate: Callable[[Bools], Floats], players: int, budget: int, key: int, rival: Rival
) -> tuple[Floats, Floats] | None:
    """Give the values of a measure with μ(V) = 1, and their standard errors.

    `evaluate` is called twice, with at most `budget` coalitions in all. Give None after
    the first call, if the rival then promises less error.
    """
    strata = [_Stratum(players, size, key, budget // players) for size in range(1, players)]
    populations = np.array([stratum.population for stratum in strata])

    def extend_to(counts: Integers) -> None:
        new = [
            stratum.draw(count - len(stratum.values))
            for stratum, count in zip(strata, counts.tolist(), strict=True)
        ]
        values = np.split(evaluate(np.concatenate(new)), np.cumsum(list(map(len, new))))
        for stratum, added in zip(strata, values, strict=False):
            stratum.values = np.concatenate([stratum.values, added])

    usual = np.sqrt([stratum.weight for stratum in strata])
    fewest = np.full(len(strata), _FEWEST_A_SIZE)
    pilot = _allot(int(PILOT * budget), usual, fewest, populations)
    extend_to(pilot)
    fit = _fit(strata, players, 1)
    if populations.sum() > budget and _is_beaten(fit, _variances(strata, fit).mean(), rival):
        return None
    extend_to(_allot(budget, _priorities(usual, fit), pilot, populations))
    fit = _fit(strata, players, _FITS)
    errors = np.maximum(np.sqrt(_variances(strata, fit)), _unseen_error(strata))
    return 1 / players + fit.deviations, errors
