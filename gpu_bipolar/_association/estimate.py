"""Means and standard errors from independent blocks of samples."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._association.enumeration import ROUNDING

_NORMAL_QUANTILE = 1.959963984540054
UNSEEN = 1.5  # events: two errors then reach the three that can go unseen 1 time in 20


class Estimate(NamedTuple):
    """Sums over blocks of x and x²/units, and to renormalise also of y, y²/units and xy/units."""

    moments: Floats
    units: int
    blocks: int

    def mean(self, row: int) -> Floats:
        return self.moments[row] / self.units

    def covariance(self, first: int, second: int, product: int) -> Floats:
        """Return the covariance of two means, widened so that 1.96 errors are a 95% interval."""
        from scipy.special import stdtrit

        widening = (stdtrit(self.blocks - 1, 0.975) / _NORMAL_QUANTILE) ** 2
        return (
            (self.mean(product) - self.mean(first) * self.mean(second))
            * widening
            / (self.blocks - 1)
        )

    def stderr(self, row: int = 0) -> Floats:
        return np.sqrt(np.maximum(self.covariance(row, row, row + 1), 0))

    def unseen_error(self, jump: float) -> float:
        """Return the error that an event of this size leaves if no permutation met it."""
        return UNSEEN * jump / (2 * self.units)

    def errors(self, row: int, jump: float | None) -> Floats:
        """Return standard errors that allow for rare events. `jump` is their size, if it is known.

        Otherwise it is taken from the entries that did vary, for those that did not.
        """
        errors = self.stderr(row)
        sizes = np.abs(self.mean(row))
        if jump is not None:
            return np.maximum(errors, self.unseen_error(jump))
        still = errors <= 1e-7 * sizes + ROUNDING
        if not still.all():
            # One event among the samples leaves an error of about its size over their number.
            return np.where(still, UNSEEN * errors[~still].min(), errors)
        return np.where(sizes <= ROUNDING, self.unseen_error(ROUNDING), errors)
