"""Shapley values from coalitions of each size, of which every one informs every player.

    Sh_i = μ(V)/n + Σ_s n / (s (n − s)) · Cov_s(μ(S), [i ∈ S])

The covariance is over the coalitions of size s. A first quarter of the budget shows at which sizes
μ varies, and the rest goes there. What the sum of the members' values predicts of μ has a known
covariance, so only the remainder is estimated from the sample.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from cpu_fallback.contracts.backend import ShapleyKernels
from cpu_fallback.contracts.games import POWER, Game, Strata
from cpu_fallback.contracts.rules import derive_key
from cpu_fallback.rows import offsets_of
from gpu_bipolar._association.enumeration import ROUNDING
from gpu_bipolar._association.estimate import UNSEEN

# A size is drawn without repeats if it has under so many times the usual count of coalitions.
# Origin: set by hand on the games of `benchmarks.sampling`.
_LISTED_BELOW = 8
_WEIGHT_UNIT = 2.0**52  # Whole numbers up to this are exact as doubles.

# Origin of these: set by hand on the games of `benchmarks.sampling`.
PILOT = 0.25  # of the budget
_DEFENSIVE = 0.1  # of the rest goes to the sizes as if μ varied equally at all
_FEWEST_A_SIZE = 4  # coalitions
_FITS = 4
_AGREEMENT = 4  # Two estimates agree within so many times their variance: two standard errors.
_LATER_GAIN = 8  # by which the later allocation and fits may lower the variance, beyond the count


class Coalitions:
    """A sample of the coalitions of each size from 1 to n − 1.

    An array "by coalition" is on the backend. One by size or by player is on the host.
    """

    def __init__(self, backend: ShapleyKernels, players: int, key: int, budget: int) -> None:
        xp = backend.xp
        self._backend = backend
        self.players = players
        self.sizes = np.arange(1, players)
        self.weights = players / (self.sizes * (players - self.sizes))
        sizes = self.sizes.tolist()
        self.populations = np.array([min(math.comb(players, size), 2**62) for size in sizes], float)
        self.counts = np.zeros(len(sizes), np.int64)
        self._keys = np.array([derive_key(key, size) for size in sizes])
        self._is_listed = self.populations <= _LISTED_BELOW * (budget // players)
        self._lengths = np.where(self._is_listed, self.populations, 0).astype(np.int64)
        shuffled = [
            xp.argsort(backend.permutation_keys(key, 0, 1, length)[0])
            for key, length in zip(self._keys.tolist(), self._lengths.tolist(), strict=True)
            if length
        ]
        self._places = xp.concatenate([xp.empty(0, xp.int64), *shuffled])
        # Each call of `extend_to` adds a run of rows for each size.
        self._bounds = np.zeros(1, np.int64)
        self._members = xp.empty((0, players), bool)
        self.values: Floats = xp.empty(0)

    @property
    def undrawn_fractions(self) -> Floats:
        """The factors by which drawing without repeats lowers a variance."""
        return np.where(self._is_listed, 1 - self.counts / self.populations, 1.0)

    def extend_to(self, counts: Integers, evaluate: Callable[[Bools], Floats]) -> None:
        """Draw and evaluate coalitions, until each size has its count."""
        backend = self._backend
        xp = backend.xp
        bounds = offsets_of(counts - self.counts)
        firsts = self.counts + np.where(self._is_listed, offsets_of(self._lengths)[:-1], 0)
        new = xp.empty((int(bounds[-1]), self.players), bool)
        backend.draw_coalitions(
            Strata(bounds, self._keys, firsts, self._lengths), self._places, new
        )
        self.counts = counts
        self._bounds = np.concatenate([self._bounds, self._bounds[-1] + bounds[1:]])
        self._members = xp.concatenate([self._members, new])
        self.values = xp.concatenate([self.values, evaluate(new)])
        runs = xp.searchsorted(
            backend.upload(self._bounds[1:]), xp.arange(len(self.values)), "right"
        )
        self._size_of = runs % len(self.sizes)  # by coalition, as an index into `sizes`

    def by_coalition(self, by_size: Floats) -> Floats:
        return self._backend.upload(by_size)[self._size_of]

    def sum_by_size(self, terms: Floats) -> Floats:
        return self._backend.sum_runs(terms, self._bounds).reshape(-1, len(self.sizes)).sum(axis=0)

    def sum_by_member(self, terms: Floats) -> Floats:
        """Return for each player the sum of the terms of the coalitions that it is in."""
        return self._backend.sum_by_member(self._members, terms)

    def centred(self, terms: Floats) -> Floats:
        """Subtract the mean of each size. Terms that are all alike become exactly zero."""
        first_rows = self._backend.upload(self._bounds[: len(self.sizes)])
        shifted = terms - terms[first_rows][self._size_of]
        return shifted - self.by_coalition(self.sum_by_size(shifted) / self.counts)

    def additive_values(self, shares: Floats) -> tuple[Floats, Floats]:
        """Evaluate an additive game whose weights rise with some unequal shares; also return those.

        The weights are whole numbers over their total, so their sums are exact in any order.
        """
        above = shares - shares.min()
        whole = np.rint(above / above.sum() * _WEIGHT_UNIT).astype(np.int64)
        total = float(whole.sum())
        game = Game(self.players, POWER, 1.0, total, whole)
        return self._backend.evaluate_coalitions(game, self._members), whole / total


def _allot(budget: int, priorities: Floats, least: Integers, most: Floats) -> Integers:
    """Return counts in proportion to the priorities, within their bounds and the budget."""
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
    residuals: Floats  # by coalition: what those leave unexplained of μ


def _refit(drawn: Coalitions, centred: Floats, guess: Floats) -> _Fit:
    """Estimate the deviations, with the members' sum of a guess at them as a control variate."""
    deviations = np.zeros(drawn.players)
    residuals = centred
    if np.ptp(guess) > 0:
        sums, shares = drawn.additive_values(guess)
        predicted = drawn.centred(sums)
        spreads = drawn.sum_by_size(predicted * predicted)
        slopes = drawn.sum_by_size(predicted * centred) / np.where(spreads > 0, spreads, np.inf)
        residuals = centred - drawn.by_coalition(slopes) * predicted
        deviations += slopes.sum() * (shares - shares.mean()) / (drawn.players - 1)
    # Without repeats, the sample's covariance is that of the population times N / (N - 1).
    unbiasing = np.where(drawn.undrawn_fractions < 1, 1 - 1 / drawn.populations, 1.0)
    factors = drawn.weights * unbiasing / (drawn.counts - 1)
    deviations += drawn.sum_by_member(drawn.by_coalition(factors) * residuals)
    return _Fit(deviations, residuals)


def _fit(drawn: Coalitions, fits: int) -> _Fit:
    centred = drawn.centred(drawn.values)
    fit = _refit(drawn, centred, np.zeros(drawn.players))
    for _ in range(fits):
        fit = _refit(drawn, centred, fit.deviations)
    return fit


def _variances(drawn: Coalitions, fit: _Fit) -> Floats:
    counts = drawn.counts
    factors = drawn.weights**2 * drawn.undrawn_fractions / (counts * np.maximum(counts - 2, 1))
    chances = drawn.sizes / drawn.players
    squares = fit.residuals * fit.residuals
    # The sum of (residual · (member − chance))², where member is 0 or 1.
    of_members = drawn.sum_by_member(drawn.by_coalition(factors * (1 - 2 * chances)) * squares)
    of_all = (factors * chances**2 * drawn.sum_by_size(squares)).sum()
    return np.maximum(of_members + of_all, 0.0)


def _unseen_error(drawn: Coalitions) -> float:
    """Return the error that a rare coalition leaves, at a size whose drawn ones are all alike.

    It is taken to differ by as much as the next size's mean does.
    """
    means = drawn.sum_by_size(drawn.values) / drawn.counts
    steps = np.abs(np.diff(means, prepend=0.0, append=1.0))
    centred = drawn.centred(drawn.values)
    are_alike = drawn.sum_by_size(centred * centred) == 0
    missed = UNSEEN * drawn.undrawn_fractions / drawn.counts
    errors = drawn.weights * np.maximum(steps[:-1], steps[1:]) * missed
    # Rounding is all that is left once every coalition has been drawn.
    return float(errors[are_alike].max(initial=ROUNDING))


def _priorities(drawn: Coalitions, usual: Floats, fit: _Fit) -> Floats:
    """Return Neyman's allocation, by the spread that the pilot left at and around each size.

    `usual` is the allocation for equal spreads.
    """
    variances = drawn.sum_by_size(fit.residuals * fit.residuals) / np.maximum(drawn.counts - 2, 1)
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
    drawn: Coalitions, evaluate: Callable[[Bools], Floats], budget: int, rival: Rival
) -> tuple[Floats, Floats] | None:
    """Return the values of a measure with μ(V) = 1, and their standard errors.

    `evaluate` is called twice, with at most `budget` coalitions in all. Return None after
    the first call, if the rival then promises less error.
    """
    populations = drawn.populations
    usual = np.sqrt(drawn.weights)
    pilot = _allot(int(PILOT * budget), usual, np.full(len(usual), _FEWEST_A_SIZE), populations)
    drawn.extend_to(pilot, evaluate)
    fit = _fit(drawn, 1)
    if populations.sum() > budget and _is_beaten(fit, _variances(drawn, fit).mean(), rival):
        return None
    drawn.extend_to(_allot(budget, _priorities(drawn, usual, fit), pilot, populations), evaluate)
    fit = _fit(drawn, _FITS)
    errors = np.maximum(np.sqrt(_variances(drawn, fit)), _unseen_error(drawn))
    return 1 / drawn.players + fit.deviations, errors
