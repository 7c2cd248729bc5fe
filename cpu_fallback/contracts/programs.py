"""Turn a pointwise formula into a list of steps, by running it on symbols.

CUDA compiles the steps, and C++ interprets them. Each is an operation that IEEE 754 rounds
exactly, so both give the bits that NumPy does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s
from cpu_fallback.contracts.matrices import Formula

# The first two take the number of an input or of a constant. The rest take earlier steps.
INPUT = 0
CONSTANT = 1
ADD = 2
SUBTRACT = 3
MULTIPLY = 4
DIVIDE = 5
MINIMUM = 6  # passes over a NaN
MAXIMUM = 7  # likewise
NEGATE = 8
ROOT = 9

NO_PROBE = -1


class Program(NamedTuple):
    steps: Int32s  # a row for each: the operation, and its two operands
    constants: Floats
    outputs: Int32s  # the steps that give them
    probe: int  # likewise, or NO_PROBE


def _binary(
    operation: int, *, reflected: bool = False
) -> Callable[["_Term", "_Term | float"], "_Term"]:
    def apply(term: "_Term", other: "_Term | float") -> "_Term":
        if reflected:
            return term.trace.apply(operation, other, term)
        return term.trace.apply(operation, term, other)

    return apply


class _Term:
    """Stands in for an array."""

    def __init__(self, trace: "_Trace", step: int) -> None:
        self.trace = trace
        self.step = step

    __add__ = _binary(ADD)
    __radd__ = _binary(ADD, reflected=True)
    __sub__ = _binary(SUBTRACT)
    __rsub__ = _binary(SUBTRACT, reflected=True)
    __mul__ = _binary(MULTIPLY)
    __truediv__ = _binary(DIVIDE)

    def __neg__(self) -> "_Term":
        return self.trace.apply(NEGATE, self, self)


class _Trace:
    """Stands in for the array module."""

    def __init__(self) -> None:
        self.steps: list[tuple[int, int, int]] = []
        self.constants: list[float] = []

    def add_step(self, operation: int, left: int, right: int) -> _Term:
        self.steps.append((operation, left, right))
        return _Term(self, len(self.steps) - 1)

    def _step_of(self, value: "_Term | float") -> int:
        if isinstance(value, _Term):
            return value.step
        self.constants.append(float(value))
        return self.add_step(CONSTANT, len(self.constants) - 1, 0).step

    def apply(self, operation: int, left: "_Term | float", right: "_Term | float") -> _Term:
        return self.add_step(operation, self._step_of(left), self._step_of(right))

    def fmin(self, left: "_Term | float", right: "_Term | float") -> _Term:
        return self.apply(MINIMUM, left, right)

    def fmax(self, left: "_Term | float", right: "_Term | float") -> _Term:
        return self.apply(MAXIMUM, left, right)

    def sqrt(self, value: _Term) -> _Term:
        return self.apply(ROOT, value, value)

    minimum = fmin
    maximum = fmax


def trace(formula: Formula, inputs: int) -> Program:
    """Return a formula's program. Step number i loads input i."""
    recorded = _Trace()
    evaluate: Callable[..., Any] = formula.evaluate  # symbols stand in for its arrays
    terms = [recorded.add_step(INPUT, number, 0) for number in range(inputs)]
    outputs, probe = evaluate(recorded, terms)
    return Program(
        np.array(recorded.steps, np.int32),
        np.array(recorded.constants, float),
        np.array([output.step for output in outputs], np.int32),
        NO_PROBE if probe is None else probe.step,
    )
