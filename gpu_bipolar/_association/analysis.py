"""Lines 1 to 4 of Algorithm 3: Shapley values of a measure, and its matrix F."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Integers
from cpu_fallback.contracts.games import Request
from cpu_fallback.rows import PIECE
from gpu_bipolar._association.enumeration import ROUNDING, enumerate_game
from gpu_bipolar._association.estimate import Estimate
from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._association.sampler import jump_of, pair_masses, sample
from gpu_bipolar._association.values import sample_values
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.machine import in_bytes, usable_memory
from gpu_bipolar._common.operators import aggregation
from gpu_bipolar.measures._base import Measure
from gpu_bipolar.measures._general import MOST_ENUMERATED, Table

CLOSED_FORM = "closed form"
ENUMERATION = "enumeration"
COUNTING = "counting"
SAMPLE = "sample"
# Origin: a guess at what takes no noticeable time, and an estimate of a pair's arrays.
_ENUMERATED_UNASKED = 16  # players
_BYTES_PER_PAIR = 200


class Computed(NamedTuple):
    values: Floats
    stderr: Floats
    method: str
    samples: int = 0
    backend: str = "numpy"


def check_pair_count(name: str, pairs: int) -> None:
    needed = pairs * _BYTES_PER_PAIR
    if needed > usable_memory():
        raise InputError(
            f"{name} has {pairs:,} pairs, which would take about {in_bytes(needed)}. Name the "
            "pairs that matter with `pairs` (--pairs), or pass the measure to `cluster`"
        )


@dataclass
class Analysis:
    """One measure, and how to compute with it."""

    measure: Measure
    name: str
    options: ShapleyOptions
    placement: Placement
    checkpoint: Checkpoint
    stage: str = "shapley"

    def __post_init__(self) -> None:
        if not isinstance(self.measure, Measure):
            raise InputError(
                f"{self.name} is a {type(self.measure).__name__}; give one measure from gb.measures"
            )
        self.method = self._choose_method()
        self.measure = self.measure._placed(self.placement)

    def _choose_method(self) -> str:
        """Take the method that was asked for, or else an exact one if it is affordable."""
        asked = self.options.method
        players = self.measure.n
        if asked == "sample":
            return SAMPLE
        if self.measure._closed_form:
            return CLOSED_FORM
        if asked == "exact":
            limit = MOST_ENUMERATED
        else:
            limit = _ENUMERATED_UNASKED
        if players <= limit or isinstance(self.measure, Table):
            return ENUMERATION
        # Samples that were asked for, or that a checkpoint holds, are not passed over.
        sampling = self.options.samples or self.options.tolerance or self.checkpoint.has(self.stage)
        if self.measure._countable and (asked == "exact" or not sampling):
            return COUNTING
        if asked == "exact":
            raise InputError(
                f"exact values for {players:,} players need 2**{players} evaluations, and the "
                f'limit is {MOST_ENUMERATED} players. Use the sampler: method="sample"'
            )
        return SAMPLE

    def _sample(self, firsts: Integers, seconds: Integers, boosts: Floats) -> tuple[Estimate, str]:
        game = self.measure._game()
        masses = pair_masses(game, firsts, seconds)
        options = self.options
        return sample(
            game, Request(firsts, seconds, masses, boosts), self.placement, self.checkpoint,
            self.stage, samples=options.samples, tolerance=options.tolerance, seed=options.seed,
        )  # fmt: skip

    def shapley(self) -> Computed:
        if self.method == SAMPLE:
            game = self.measure._game()
            found = sample_values(game, self.options, self.placement, self.checkpoint, self.stage)
            return Computed(found.values, found.stderr, SAMPLE, found.samples, found.backend)
        closed = self.method != ENUMERATION
        if closed:
            values = self.measure._shapley()
        else:
            values = enumerate_game(self.measure._table())[0]
        return Computed(values, np.zeros(len(values)), self.method)

    @property
    def sparse_pairs(self) -> int | None:
        """Return a bound on the pairs of F if it is sparse."""
        if self.options.removal != "restrict":
            return None
        return self.measure._sparse_pairs()

    def all_pairs(self) -> tuple[Integers, Integers, Floats | None]:
        """Return the pairs where F may not be zero, and the restricted D if it is at hand."""
        players = self.measure.n
        if self.sparse_pairs is not None:
            check_pair_count(self.name, self.sparse_pairs)
            return self.measure._sparse_differences()
        check_pair_count(self.name, players * (players - 1) // 2)
        firsts, seconds = np.triu_indices(players, 1)
        return firsts.astype(np.int32), seconds.astype(np.int32), None

    def _boosts(self) -> Floats:
        if self.options.removal == "restrict":
            return np.empty(0)
        remainders = self.measure._remainders()
        # If nothing is left without a player, the others' values there are all zero.
        return np.divide(1, remainders, out=np.zeros(len(remainders)), where=remainders > ROUNDING)

    def _phi(self, forward: Floats, backward: Floats) -> Floats:
        signed = [
            np.abs(direction) if self.options.sign == "abs" else direction
            for direction in (forward, backward)
        ]
        return aggregation("phi", self.options.phi, 2).apply(np, [s.clip(0, 1) for s in signed])

    def _exact(self, firsts: Integers, seconds: Integers, known: Floats | None) -> Floats:
        if self.method != ENUMERATION:
            shapley = self.measure._shapley()
            if known is None:
                differences = self.measure._differences(firsts, seconds)
            else:
                differences = known
        else:
            shapley, matrix = enumerate_game(self.measure._table())
            differences = matrix[firsts, seconds]
        boosts = self._boosts()
        values = np.empty(len(firsts))
        for start in range(0, len(firsts), PIECE):
            span = slice(start, start + PIECE)
            directions = [differences[span]] * 2
            if len(boosts):
                ends = (firsts[span], seconds[span]), (seconds[span], firsts[span])
                directions = [
                    shapley[i] - (shapley[i] - differences[span]) * boosts[j] for i, j in ends
                ]
            values[span] = self._phi(*directions)
        return values

    def _with_errors(self, estimate: Estimate, errors: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Apply φ, and carry the errors through its slopes."""
        other = 2 if len(estimate.moments) > 2 else 0
        directions = estimate.mean(0), estimate.mean(other)
        # Slopes are taken at the sizes, so that an estimate clipped to zero keeps its error.
        x, y = (np.abs(direction) for direction in directions)
        level = self._phi(x, y)
        if not other:
            return self._phi(*directions), np.abs(self._phi(x + errors[0], y + errors[0]) - level)
        shifts = [
            (self._phi(x + dx, y + dy) - self._phi(np.maximum(x - dx, 0), np.maximum(y - dy, 0)))
            * error / np.maximum(error + np.minimum(size, error), 1e-300)
            for dx, dy, error, size in ((errors[0], 0, errors[0], x), (0, errors[1], errors[1], y))
        ]  # fmt: skip
        correlation = estimate.covariance(0, 2, 4) / np.maximum(errors[0] * errors[1], 1e-300)
        correlation = correlation.clip(-1, 1) * np.sign(directions[0] * directions[1])
        variance = shifts[0] ** 2 + shifts[1] ** 2 + 2 * correlation * shifts[0] * shifts[1]
        return self._phi(*directions), np.sqrt(np.maximum(variance, 0))

    def _sampled(self, firsts: Integers, seconds: Integers) -> Computed:
        estimate, backend = self._sample(firsts, seconds, self._boosts())
        values, stderr = np.empty((2, len(firsts)))
        jump = jump_of(self.measure._game())
        errors = [estimate.errors(row, jump) for row in range(0, len(estimate.moments) - 1, 2)]
        for start in range(0, len(firsts), PIECE):
            span = slice(start, start + PIECE)
            part = estimate._replace(moments=estimate.moments[:, span])
            values[span], stderr[span] = self._with_errors(
                part, [errors[0][span], errors[-1][span]]
            )
        if jump is None and values.max(initial=0) <= ROUNDING / 10:  # nothing but rounding
            values[:] = 0
        elif 4 * (stderr**2).sum() > (values**2).sum() or not (values > 4 * stderr).any():
            warn(
                f"{self.name}: F is not distinguishable from its sampling errors after "
                f"{2 * estimate.units:,} permutations, and scaling would pass that noise off as "
                "affinity. Raise `samples` (--samples)"
            )
        return Computed(values, stderr, SAMPLE, 2 * estimate.units, backend)

    def associate(
        self, firsts: Integers, seconds: Integers, known: Floats | None = None
    ) -> Computed:
        """Compute F on sorted pairs above the diagonal."""
        if self.method == SAMPLE:
            computed = self._sampled(firsts, seconds)
        else:
            computed = Computed(self._exact(firsts, seconds, known), np.empty(0), self.method)
        if not computed.values.any():
            message = f"{self.name}: F is zero on every pair"
            if self.options.removal == "restrict":
                message += ', as for any additive measure; removal="renormalise" gives those weight'
            if self.options.sign == "clip":
                message += '; sign="abs" would keep negative differences'
            warn(message)
        return computed
