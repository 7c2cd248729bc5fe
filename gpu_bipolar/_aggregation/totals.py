"""Sums of weights that are exact, and so the same in any order."""

import math
from typing import NamedTuple

from cpu_fallback.arrays import Floats
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import LIMB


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
    backend: Backend, values: Floats, extremes: tuple[float, float] | None = None
) -> Totals:
    """Sum each sign exactly, to 2**-52 of the largest value, in any order."""
    smallest, largest = extremes or backend.extremes(values)
    scale = math.ldexp(LIMB, -max(math.frexp(max(largest, -smallest))[1], -900))
    if smallest == largest:
        one = backend.xp.full(1, largest, backend.xp.float64)
        limbs = [int(limb) * len(values) for limb in backend.limb_sums(one, scale)]
    else:
        limbs = [int(limb) for limb in backend.limb_sums(values, scale)]
    positive, negative = (
        (high * int(LIMB) + low) / LIMB / scale for high, low in (limbs[:2], limbs[2:])
    )
    return Totals(positive, negative, smallest, largest)
