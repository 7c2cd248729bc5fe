"""Aggregation and negation operators.

Each is written once over an array module `xp`, with only the operations that IEEE 754 rounds
exactly. NumPy evaluates them and the CUDA backend traces them into kernels, to the same bits.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Floats
from gpu_bipolar._common.errors import InputError, check_choice

ArrayFunction: TypeAlias = Callable[..., Any]  # of arrays, to anything that NumPy makes one of
OperatorChoice: TypeAlias = str | ArrayFunction

_SLACK = 1e-9  # rounding in a user's function


@dataclass(frozen=True)
class Operator:
    apply: Callable[[ArrayModule, Sequence[Floats]], Floats]
    needs_host: bool = False

    def at(self, *values: float) -> float:
        return float(self.apply(np, [np.array([value]) for value in values])[0])


def _comparisons(count: int) -> Iterator[tuple[int, int]]:
    """Yield the comparators of Batcher's odd-even merge sort."""
    run = 1
    while run < count:
        gap = run
        while gap:
            for start in range(gap % run, count - gap, 2 * gap):
                for low in range(start, min(start + gap, count - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        yield low, low + gap
            gap //= 2
        run *= 2


def _descending(xp: ArrayModule, values: Sequence[Floats]) -> list[Floats]:
    ranked = list(values)
    for first, second in _comparisons(len(ranked)):
        pair = ranked[first], ranked[second]
        ranked[first] = xp.maximum(*pair)
        ranked[second] = xp.minimum(*pair)
    return ranked


def _total(values: Sequence[Floats]) -> Floats:
    return reduce(operator.add, values)


def _median(xp: ArrayModule, values: Sequence[Floats]) -> Floats:
    ranked = _descending(xp, values)
    return (ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) * 0.5


def _weighted_mean(weights: Sequence[float], xp: ArrayModule, values: Sequence[Floats]) -> Floats:
    terms = [value * weight for value, weight in zip(values, weights, strict=True)]
    return _total(terms) / reduce(operator.add, weights)


def _owa(weights: Sequence[float], xp: ArrayModule, values: Sequence[Floats]) -> Floats:
    return _weighted_mean(weights, xp, _descending(xp, values))


_PLAIN: dict[str, Callable[[ArrayModule, Sequence[Floats]], Floats]] = {
    "min": lambda xp, values: reduce(xp.minimum, values),
    "max": lambda xp, values: reduce(xp.maximum, values),
    "mean": lambda xp, values: _total(values) / float(len(values)),
    "median": _median,
    "product": lambda xp, values: reduce(lambda x, y: x * y, values),
    "probabilistic_sum": lambda xp, values: reduce(lambda x, y: x + y * (1.0 - x), values),
    "lukasiewicz": lambda xp, values: xp.maximum(_total(values) - (len(values) - 1.0), 0.0),
    "bounded_sum": lambda xp, values: xp.minimum(_total(values), 1.0),
}
_WEIGHTED = {"weighted_mean": _weighted_mean, "owa": _owa}


def exact_power(xp: ArrayModule, base: Floats, exponent: float) -> Floats:
    """Raise to a positive power by squares and roots, since `pow` differs between machines."""
    fraction, whole = math.modf(exponent)
    factors = []
    square = base
    root = base
    for place in range(int(whole).bit_length()):
        square = square * square if place else base
        if int(whole) >> place & 1:
            factors.append(square)
    while fraction:
        fraction, digit_value = math.modf(2 * fraction)
        root = xp.sqrt(root)
        if digit_value:
            factors.append(root)
    return reduce(lambda left, right: left * right, factors)


def parse_choice(option: str, choice: object, names: Sequence[str]) -> tuple[str, list[float]]:
    """Parse ``name`` or ``name:number,number``."""
    name = repr(choice)
    numbers = ""
    if isinstance(choice, str):
        name, _, numbers = choice.partition(":")
    check_choice(option, name, names)
    try:
        parameters = list(map(float, numbers.split(","))) if numbers else []
    except ValueError:
        parameters = [math.nan]
    if not all(map(math.isfinite, parameters)):
        raise InputError(f"{option} {choice!r}: write finite numbers after the colon, with commas")
    return name, parameters


def from_callable(option: str, function: ArrayFunction, top: float = 1.0) -> Operator:
    """Wrap a user's function of one array a source, checking what it returns."""

    def apply(_: ArrayModule, values: Sequence[Floats]) -> Floats:
        # Copies, since a function may work in place; a ufunc would write into a third argument.
        arrays = [np.array(value) for value in values]
        folded = isinstance(function, np.ufunc) and function.nin == 2
        try:
            result = np.asarray(reduce(function, arrays) if folded else function(*arrays), float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{option} failed on {len(arrays)} NumPy arrays, one an argument: {error}"
            ) from error
        if result.shape != arrays[0].shape:
            raise InputError(
                f"{option} returned shape {result.shape} for arrays of shape {arrays[0].shape}; "
                "it must work element by element"
            )
        wrong = np.flatnonzero(~((result >= -_SLACK) & (result <= top + _SLACK)))
        if len(wrong):
            arguments = ", ".join(f"{value[wrong[0]]:g}" for value in values)
            raise InputError(
                f"{option}({arguments}) is {result[wrong[0]]:g}; it must lie from 0 to {top:g}"
            )
        return np.clip(result, 0.0, top)

    return Operator(apply, needs_host=True)


def _rising(option: str, given: Operator, count: int | None) -> Operator:
    """Refuse a function that falls as one input rises, at some corners and random points."""
    if not count:
        return given
    rng = np.random.default_rng(0)
    points = np.where(
        rng.random((count, 256)) < 0.3, rng.integers(2, size=(count, 256)), rng.random((count, 256))
    )
    for raised in range(count):
        higher = points.copy()
        higher[raised] += (1 - points[raised]) * rng.random(256)
        before = given.apply(np, list(points))
        after = given.apply(np, list(higher))
        falls = np.flatnonzero(after < before - _SLACK)
        if len(falls):
            low, high = (
                ", ".join(f"{x:.3g}" for x in inputs[:, falls[0]]) for inputs in (points, higher)
            )
            raise InputError(
                f"{option}({low}) exceeds {option}({high}); an aggregation must never fall as an "
                "input rises"
            )
    return given


def aggregation(option: str, choice: object, count: int | None) -> Operator:
    """Look up Φ, ψ or φ for `count` arguments; None checks all but their number."""
    if callable(choice):
        return _rising(option, from_callable(option, choice), count)
    name, weights = parse_choice(option, choice, [*_PLAIN, *_WEIGHTED])
    if name in _PLAIN:
        if weights:
            raise InputError(f"{option} {name!r} takes no weights; see weighted_mean and owa")
        return Operator(_PLAIN[name])
    if not weights or min(weights) < 0 or not 0 < sum(weights) < math.inf:
        raise InputError(
            f"{option} {choice!r} needs weights that are not negative and not all zero, "
            f"such as '{name}:0.7,0.3'"
        )
    if count is not None and len(weights) != count:
        raise InputError(
            f"{option} {choice!r} has {len(weights)} weights for {count} inputs; give one for each"
        )
    return Operator(partial(_WEIGHTED[name], weights))


def negation(choice: object) -> Operator:
    """Look up N."""
    if callable(choice):
        given = from_callable("negation", choice)
        if abs(given.at(0.0) - 1) > _SLACK or given.at(1.0) > _SLACK:
            raise InputError("negation must send 0 to 1 and 1 to 0")
        points = np.linspace(0, 1, 257)
        rises = np.flatnonzero(np.diff(given.apply(np, [points])) > _SLACK)
        if len(rises):
            raise InputError(
                f"negation rises from {points[rises[0]]:g} to {points[rises[0] + 1]:g}; it must "
                "never rise"
            )
        return given
    name, numbers = parse_choice("negation", choice, ["standard", "sugeno", "yager"])
    if name == "standard" and not numbers:
        return Operator(lambda xp, x: 1.0 - x[0])
    if name == "sugeno" and len(numbers) == 1 and numbers[0] > -1:
        return Operator(lambda xp, x: (1.0 - x[0]) / (1.0 + x[0] * numbers[0]))
    if name == "yager" and len(numbers) == 1 and 1e-6 <= numbers[0] <= 1e6:
        return Operator(
            lambda xp, x: exact_power(xp, 1.0 - exact_power(xp, x[0], numbers[0]), 1 / numbers[0])
        )
    raise InputError(
        f"negation {choice!r}: write 'standard', 'sugeno:L' with L above -1, "
        "or 'yager:W' with W from 1e-6 to 1e6"
    )
