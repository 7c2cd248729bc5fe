"""The coalitions that have been drawn for Shapley values. They stay on their backend."""

import math
from collections.abc import Callable

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from cpu_fallback.contracts.backend import ShapleyKernels
from cpu_fallback.contracts.games import POWER, Game, Strata
from cpu_fallback.contracts.schedule import derive_key
from cpu_fallback.rows import offsets_of

# A size is drawn without repeats if it has under so many times the usual count of coalitions.
# Origin: set by hand on the games of `benchmarks.sampling`.
_LISTED_BELOW = 8
_WEIGHT_UNIT = 2.0**52  # Whole numbers up to this are exact as doubles.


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
