"""Every objective as one quadratic form: the sum over communities of S_CC - X_C' B X_C."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from cpu_fallback.contracts.arrays import Floats, Int64s
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Form, Level

# Integer weights add up to less than 2**WEIGHT_BITS, which leaves room for gains and flags.
WEIGHT_BITS = 58


@dataclass(frozen=True)
class Objective:
    """B and the scale of an objective, in the units of the integer weights."""

    b00: float
    b01: float
    b11: float
    divisor: float  # from the quadratic form to the reported quality
    magnitude: float  # the total absolute weight, to which tolerances refer
    largest_penalty: float  # a bound on the sum of all X'BX
    offset: float = 0.0

    @cached_property
    def gain_unit(self) -> float:
        """A power of two that keeps any sum of gains within 64 bits."""
        return math.ldexp(1.0, min(0, self._spare_bits))

    @property
    def _spare_bits(self) -> int:
        return WEIGHT_BITS - math.frexp(self.magnitude + self.largest_penalty)[1]

    def score(self, backend: Backend, level: Level) -> float:
        """Evaluate the quadratic form with each node of a level as a community."""
        return backend.loop_weight(level) - self.penalty(backend, level.masses)

    def penalty(self, backend: Backend, totals: Int64s) -> float:
        """Sum X'BX over the communities."""
        # Penalties are rounded to integers, whose sum is the same in any order.
        form = Form(self.b00, self.b01, self.b11, math.ldexp(1.0, self._spare_bits))
        return backend.penalty(totals, form) / form.unit

    def coupling(self, first: Floats, second: Floats) -> Floats:
        """Compute x'BX for rows of masses. With one mass, b01 and b11 are zero."""
        first_pull = self.b00 * first[:, 0] + self.b01 * first[:, -1]
        second_pull = self.b01 * first[:, 0] + self.b11 * first[:, -1]
        return first_pull * second[:, 0] + second_pull * second[:, -1]

    def scaled(self, factor: float) -> "Objective":
        """Return the same objective at a multiple of its resolution."""
        return replace(
            self,
            b00=factor * self.b00,
            b01=factor * self.b01,
            b11=factor * self.b11,
            largest_penalty=factor * self.largest_penalty,
        )

    def quality(self, score: float) -> float:
        if not self.divisor:
            return 0.0
        return (score + self.offset) / self.divisor


def _null_factor(resolution: float, weight: float) -> float:
    if not (weight > 0):
        return 0.0
    return resolution / weight


def modularity_objective(
    resolution: float, weight: float, magnitude: float, background: float = 0.0, size: int = 0
) -> Objective:
    """Modularity of S + cJ, where S sums to `weight`. Masses: strength, then node count."""
    total = max(weight + background * size * size, 0.0)
    factor = _null_factor(resolution, total)
    b01 = factor * background * size
    b11 = -factor * background * weight
    largest = factor * magnitude**2 + 2 * b01 * magnitude * size + abs(b11) * size * size
    return Objective(factor, b01, b11, total, magnitude, largest)


def directed_objective(resolution: float, weight: float, magnitude: float) -> Objective:
    """Leicht and Newman's modularity, on X + Xᵀ. Masses: out plus in, and out less in.

    The difference of their squares is four times out·in.
    """
    factor = _null_factor(resolution, weight)
    return Objective(factor, 0.0, -factor, weight, magnitude, 2 * factor * magnitude**2)


def signed_objective(
    resolution: float, attraction: float, repulsion: float, negative_resolution: float | None = None
) -> Objective:
    """(W⁺Q⁺ - W⁻Q⁻) / (W⁺ + W⁻). Masses: the strengths in M⁺ and in M⁻.

    Q⁻ has the same resolution, unless it is given its own.
    """
    total = attraction + repulsion
    if negative_resolution is None:
        opposite = resolution
    else:
        opposite = negative_resolution
    b00 = _null_factor(resolution, attraction)
    b11 = -_null_factor(opposite, repulsion)
    return Objective(b00, 0.0, b11, total, total, max(resolution, opposite) * total)


def cpm_objective(resolution: float, scale: float, magnitude: float, size: int) -> Objective:
    """The constant Potts model, where a real weight of 1 is `scale`. Mass: node count."""
    cost = resolution * scale
    return Objective(cost, 0.0, 0.0, scale, magnitude, cost * size * size, cost * size)
