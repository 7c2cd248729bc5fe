"""The options of a run, checked before any data is read."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpu_bipolar._common.errors import InputError, check_choice, warn
from gpu_bipolar._common.operators import OperatorChoice, aggregation, negation

OBJECTIVES = ("auto", "modularity", "signed", "cpm")
METHODS = ("louvain", "leiden")
SYMMETRY_RULES = ("auto", "listed", "mean", "sum", "max", "min")


def check_number(option: str, value: Any, low: float, high: float) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not low <= number <= high:
        raise InputError(f"{option} must be a number from {low:g} to {high:g}, not {value!r}")
    return number


def check_count(option: str, value: Any, low: int, high: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{option} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def check_flag(option: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option} must be True or False, not {value!r}")
    return bool(value)


@dataclass
class Options:
    """Everything but the data that decides the labels."""

    gamma: float = 0.5
    balance: bool = True
    theta: Callable[..., Any] | None = None
    positive_op: OperatorChoice = "mean"
    negative_op: OperatorChoice = "mean"
    bipolar_op: OperatorChoice = "min"
    negation: OperatorChoice = "standard"
    objective: str = "auto"
    method: str = "louvain"
    resolution: float = 1.0
    polish: bool = False
    restarts: int = 1
    symmetrize: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        self.gamma = check_number("gamma", self.gamma, 0, 1)
        self.resolution = check_number("resolution", self.resolution, 0, 1e100)
        self.balance = check_flag("balance", self.balance)
        self.polish = check_flag("polish", self.polish)
        self.restarts = check_count("restarts", self.restarts, 1, 100_000)
        self.seed = check_count("seed", self.seed, 0, 2**64 - 1)
        check_choice("objective", self.objective, OBJECTIVES)
        check_choice("method", self.method, METHODS)
        check_choice("symmetrize", self.symmetrize, SYMMETRY_RULES)
        aggregation("positive_op", self.positive_op, None)
        aggregation("negative_op", self.negative_op, None)
        aggregation("bipolar_op", self.bipolar_op, 2)
        negation(self.negation)
        if self.theta is not None:
            if not callable(self.theta):
                raise InputError("theta must be a function of two arrays; for a number use gamma")
            if self.changed(["gamma", "balance"]):
                raise InputError("theta replaces gamma and balance; give one or the other")

    def changed(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if getattr(self, name) != getattr(Options, name)]

    def warn_unused(self, names: Iterable[str], reason: str) -> None:
        if unused := self.changed(names):
            warn(f"{', '.join(unused)} had no effect: {reason}")

    def record(self) -> dict[str, Any]:
        """Give the options as plain values."""
        return {field.name: describe(getattr(self, field.name)) for field in fields(self)}


def describe(value: Any) -> Any:
    """Give an option's value, or for a function its name."""
    if callable(value):
        return f"<function {getattr(value, '__name__', type(value).__name__)}>"
    return value
