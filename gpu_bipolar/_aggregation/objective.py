"""Every objective as one quadratic form: the sum over communities of S_CC - X_C' B X_C."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from cpu_fallback.arrays import Floats
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import Form, Level, Sweep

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
    largest_penalty: float
    offset: float = 0.0

    @cached_property
    def gain_unit(self) -> float:
        """A power of two that keeps any sum of gains within 64 bits."""
        return math.ldexp(1.0, min(0, self._spare_bits))

    @property
    def _spare_bits(self) -> int:
        return WEIGHT_BITS - math.frexp(self.magnitude + self.largest_penalty)[1]

    def sweep(self, key: int, round_bits: int, may_leave: bool, *manner: Any) -> Sweep:
        form = self.b00, self.b01, self.b11, self.gain_unit
        return Sweep(key, round_bits, *form, may_leave, *manner)

    def score(self, backend: Backend, level: Level) -> float:
        """Evaluate the quadratic form with each node of a level as a community."""
        # Penalties are rounded to integers, whose sum is the same in any order.
        form = Form(self.b00, self.b01, self.b11, math.ldexp(1.0, self._spare_bits))
        return backend.loop_weight(level) - backend.penalty(level.masses, form) / form.unit

    def coupling(self, first: Floats, second: Floats) -> Floats:
        """Compute x'BX for rows of masses."""
        x, y, u, v = first[:, 0], first[:, -1], second[:, 0], second[:, -1]
        return (self.b00 * x + self.b01 * y) * u + (self.b01 * x + self.b11 * y) * v

    def sharpened(self, factor: float) -> "Objective":
        """Give the same objective at a multiple of its resolution."""
        scaled = ("b00", "b01", "b11", "largest_penalty")
        return replace(self, **{name: factor * getattr(self, name) for name in scaled})

    def quality(self, score: float) -> float:
        return (score + self.offset) / self.divisor if self.divisor else 0.0


def _share(resolution: float, weight: float) -> float:
    return resolution / weight if weight > 0 else 0.0


def modularity_objective(
    resolution: float, weight: float, magnitude: float, background: float = 0.0, size: int = 0
) -> Objective:
    """Modularity of S + cJ, where S sums to `weight`. Masses: strength, then node count."""
    total = max(weight + background * size * size, 0.0)
    share = _share(resolution, total)
    b01, b11 = share * background * size, -share * background * weight
    largest = share * magnitude**2 + 2 * b01 * magnitude * size + abs(b11) * size * size
    return Objective(share, b01, b11, total, magnitude, largest)


def directed_objective(resolution: float, weight: float, magnitude: float) -> Objective:
    """Leicht and Newman's modularity, on X + Xᵀ. Masses: out plus in, and out less in.

    The difference of their squares is four times out·in.
    """
    share = _share(resolution, weight)
    return Objective(share, 0.0, -share, weight, magnitude, 2 * share * magnitude**2)


def signed_objective(
    resolution: float, attraction: float, repulsion: float, negative_resolution: float | None = None
) -> Objective:
    """(W⁺Q⁺ - W⁻Q⁻) / (W⁺ + W⁻). Masses: the strengths in M⁺ and in M⁻.

    Q⁻ has the same resolution, unless it is given its own.
    """
    total = attraction + repulsion
    opposite = resolution if negative_resolution is None else negative_resolution
    b00, b11 = _share(resolution, attraction), -_share(opposite, repulsion)
    return Objective(b00, 0.0, b11, total, total, max(resolution, opposite) * total)


def cpm_objective(resolution: float, scale: float, magnitude: float, size: int) -> Objective:
    """The constant Potts model, where a real weight of 1 is `scale`. Mass: node count."""
    cost = resolution * scale
    return Objective(cost, 0.0, 0.0, scale, magnitude, cost * size * size, cost * size)
