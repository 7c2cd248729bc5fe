"""How an option is declared: its name, type, default, check, role and help, in one place.

The public functions, the flags, the job files and the reference all draw on these declarations.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache, cached_property, partial
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, Self, TypeAlias, TypeVar, get_args, get_origin

import numpy as np

from gpu_bipolar._common.errors import InputError, check_choice, warn

Check: TypeAlias = Callable[[str, object], object]
# What an option's value is. All but a setting are paths on the command line.
OptionRole: TypeAlias = Literal[
    "setting", "edges", "measure", "nodes", "labels", "output", "folder"
]


@dataclass(frozen=True)
class Declared:
    """One option. A `Literal` type lists its choices."""

    name: str
    kind: object
    default: object
    topic: str
    help: str
    check: Check | None = None
    role: OptionRole = "setting"
    is_common: bool = False  # Otherwise it is advanced, and only --help-all shows it.
    short_flag: str | None = None

    @cached_property
    def choices(self) -> tuple[str, ...]:
        alternatives = () if self.check else (self.kind, *get_args(self.kind))
        return next((get_args(kind) for kind in alternatives if get_origin(kind) is Literal), ())

    def checked(self, value: object) -> object:
        if value is None and self.default is None:
            return None
        if self.check:
            return self.check(self.name, value)
        if self.choices:
            check_choice(self.name, value, self.choices)
        if self.kind in (bool, bool | None):
            return check_flag(self.name, value)
        return value


Value = TypeVar("Value")


def option(
    default: Value,
    help: str,
    check: Check | None = None,
    *,
    role: OptionRole = "setting",
    is_common: bool = False,
    short_flag: str | None = None,
) -> Value:
    """Declare a field of an `OptionGroup`."""
    about = {"help": help, "check": check, "role": role, "is_common": is_common}
    return field(default=default, metadata=about | {"short_flag": short_flag})


@dataclass
class OptionGroup:
    """Options on one topic, checked as they are set."""

    topic: ClassVar[str]

    def __post_init__(self) -> None:
        for name, declared in self.declared().items():
            value = getattr(self, name)
            if value is not declared.default:
                setattr(self, name, declared.checked(value))

    @classmethod
    @cache
    def declared(cls) -> dict[str, Declared]:
        return {
            member.name: Declared(
                member.name, member.type, member.default, cls.topic, **member.metadata
            )
            for member in fields(cls)
            if member.metadata
        }

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **others: object) -> Self:
        """Pick this group's options from the arguments of a call; `others` overrule them."""
        given = {name: arguments[name] for name in cls.__dataclass_fields__ if name in arguments}
        return cls(**given | others)

    def record(self, names: Iterable[str] | None = None) -> dict[str, object]:
        """Return all options, or some, as plain values."""
        return {name: describe(getattr(self, name)) for name in names or self.declared()}

    def changed(self, names: Iterable[str] | None = None) -> dict[str, object]:
        """Return those options, of all or of some, that differ from their defaults."""
        declared = self.declared()
        return {
            name: describe(value)
            for name in (declared if names is None else names)
            if (value := getattr(self, name)) != declared[name].default
        }

    def warn_unused(self, names: Iterable[str], reason: str) -> None:
        unused = self.changed(names)
        if unused:
            warn(f"{', '.join(unused)} had no effect: {reason}")


def number_from(low: float, high: float) -> Check:
    return partial(check_number, low=low, high=high)


def count_from(low: int, high: int) -> Check:
    return partial(check_count, low=low, high=high)


def check_number(option: str, value: object, low: float, high: float) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
    else:
        number = math.nan
    if not low <= number <= high:
        raise InputError(f"{option} must be a number from {low:g} to {high:g}, not {value!r}")
    return number


def check_count(option: str, value: object, low: int, high: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{option} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def check_flag(option: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option} must be True or False, not {value!r}")
    return bool(value)


def describe(value: object) -> object:
    """Return an option's value, or for a function its name."""
    if callable(value):
        return f"<function {getattr(value, '__name__', type(value).__name__)}>"
    return value


def call_text(function: str, arguments: Iterable[str], options: Mapping[str, object]) -> str:
    """Write a call in Python. The arguments are written already, and the options are values."""
    named = (f"{name}={value!r}" for name, value in options.items())
    return f"{function}({', '.join([*arguments, *named])})"
