"""Sums of weights that are exact, and so the same in any order."""

import math
from typing import NamedTuple

from cpu_fallback.contracts.arrays import Floats
from cpu_fallback.contracts.backend import MatrixKernels
from cpu_fallback.contracts.matrices import LIMB


class Totals(NamedTuple):
    positive: float
    negative: float
    smallest: float
    largest: float

    @property
    def peak(self) -> float:
        return max(self.largest, -self.smallest)

    @property
    def absolute(self) -> float:
        return self.positive + self.negative


def totals_of(
    backend: MatrixKernels, values: Floats, extremes: tuple[float, float] | None = None
) -> Totals:
    """Sum each sign exactly, to 2**-52 of the largest value, in any order."""
    if not len(values):
        return Totals(0.0, 0.0, 0.0, 0.0)
    smallest, largest = extremes or backend.extremes(values)
    scale = math.ldexp(LIMB, -max(math.frexp(max(largest, -smallest))[1], -900))
    if smallest == largest:
        whole = int(abs(largest) * scale * LIMB) * len(values)
        sums = [whole, 0] if largest > 0 else [0, whole]
    else:
        limbs = backend.limb_sums(values, scale).tolist()
        sums = [high * int(LIMB) + low for high, low in (limbs[:2], limbs[2:])]
    return Totals(sums[0] / LIMB / scale, sums[1] / LIMB / scale, smallest, largest)
