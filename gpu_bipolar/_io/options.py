"""An input before it is read: its name, its options, and what its role knows already."""

import codecs
import math
import os
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.declaration import OptionGroup, option
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.locations import shown
from gpu_bipolar._common.network import Network
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.registry import COLUMN_OPTIONS, TIME_OPTIONS, Format
from gpu_bipolar._io.vocabulary import NODE_NAMES, TIME_NAMES, simplify

DecimalMark: TypeAlias = Literal[".", ","]
Column: TypeAlias = str | int
Moment: TypeAlias = str | float | date  # Once it is checked, a date is text in ISO 8601.
WHITESPACE = " "
UNNAMED = "the data"
_DELIMITER_NAMES = {
    "tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";",
    "space": WHITESPACE, "whitespace": WHITESPACE,
}  # fmt: skip


def _check_delimiter(_: str, given: object) -> str:
    delimiter = _DELIMITER_NAMES.get(str(given), given)
    # A word is more likely the misspelled name of a delimiter.
    if not isinstance(delimiter, str) or not re.fullmatch(r'(?![a-zA-Z]{2})[^"\r\n]+', delimiter):
        raise InputError(
            f"delimiter {given!r}: give the marks between the fields, such as ; or ::, or else tab "
            "or whitespace"
        )
    return delimiter


def _check_encoding(_: str, encoding: object) -> str:
    try:
        b"abcd".decode(str(encoding), "ignore")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try cp1252") from None
    return codecs.lookup(str(encoding)).name


def _check_moment(name: str, given: object) -> str | float:
    """Return a number as it is, and a date as text, which a result can store."""
    text = str(given).strip()
    for number_type in (int, float):
        with suppress(ValueError):
            if math.isfinite(number := number_type(text)):
                return number
    if isinstance(given, np.datetime64):
        text = np.datetime_as_string(given, "us")
    try:
        datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{name} must be a number, or a time such as 2024-03-01 or 2024-03-01T14:30:00Z, not "
            f"{given!r}"
        ) from None
    return text


def with_zone(moment: datetime) -> datetime:
    """Take a time without a zone as UTC."""
    return moment.replace(tzinfo=moment.tzinfo or UTC)


def _are_in_order(since: object, until: object) -> bool:
    if isinstance(since, str) and isinstance(until, str):
        first, last = map(datetime.fromisoformat, (since, until))
        return with_zone(first) < with_zone(last)
    return not (isinstance(since, int | float) and isinstance(until, int | float)) or since < until


@dataclass
class NodeHints:
    """What is known of a table about nodes before it is opened."""

    ids: Ids | None = None  # of the graph, or of the other partition
    names: Collection[str] = NODE_NAMES  # by which a header is known
    id_name: str | None = None  # It is surely in the header.
    holds_groups: bool = False  # labels or memberships, which may list the members of each group

    @cached_property
    def known(self) -> KnownIds | None:
        return None if self.ids is None or not len(self.ids) else KnownIds(self.ids)


@dataclass
class ReadOptions(OptionGroup):
    topic = "Reading"

    format: Format = option("auto", "The file format; by default it is detected.")
    source: Column | None = option(None, "The column of sources: a name, or a number from 1.")
    target: Column | None = option(None, "The column of targets.")
    weight: Column | None = option(None, "The column or attribute of weights, or none.")
    layer: Column | None = option(
        None, "The file is a long table with layers in this column; sources may name them."
    )
    time: Column | None = option(None, "The column of times, for --since and --until.")
    since: Moment | None = option(
        None, "Keep the rows from this time on, such as 2024-03-01; UTC by default.", _check_moment
    )
    until: Moment | None = option(None, "Keep the rows before this time.", _check_moment)
    delimiter: str | None = option(None, "Such as ; or ::, tab or whitespace.", _check_delimiter)
    header: bool | None = option(None, "Whether the first row holds column names.")
    encoding: str | None = option(None, "The text encoding, such as cp1251.", _check_encoding)
    decimal: DecimalMark | None = option(None, "The decimal mark.")
    sheet: str | None = option(None, "The sheet of a workbook, or a variable of a .mat file.")
    # What the role of the input adds.
    expects_two_modes: bool = field(default=False, compare=False)
    pair_role: str | None = field(default=None, compare=False)  # must_link or cannot_link
    about_nodes: NodeHints | None = field(default=None, compare=False)
    columns: Sequence[Column] = field(default=(), compare=False)  # if it needs only these
    # A command gives its flags to all its files, so a `shared` one need not apply to this one.
    shared: Collection[str] = field(default=(), compare=False)
    taken: set[str] = field(default_factory=set, compare=False)  # those that did
    # These may be meant for another file alone, so what this one shows overrules them.
    tentative: Collection[str] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _are_in_order(self.since, self.until):
            raise InputError(f"since ({self.since}) must be before until ({self.until})")

    @property
    def wants_table(self) -> bool:
        """Whether the role or the named columns say that the input is a table."""
        return bool(self.about_nodes or self.columns or self.source or self.target)

    @property
    def is_timed(self) -> bool:
        return bool(self.changed(TIME_OPTIONS))

    @property
    def bounds(self) -> dict[str, object]:
        return self.changed(["since", "until"])

    def warn_if_period_is_empty(self, name: str, rows: int) -> None:
        """Call this for a whole input, since many of its parts may lie outside the period."""
        if self.bounds and not rows:
            period = " ".join(f"{option} {bound}" for option, bound in self.bounds.items())
            warn(f"{name} has no rows {period}")

    def needed_columns(self, titles: Sequence[str]) -> list[int]:
        """Return the places of the columns that may be used.

        That is all of them if one is given by position, or by a name that an error must correct.
        """
        names = set(map(simplify, [*self.columns, *([self.time] if self.time else [])]))
        known = list(map(simplify, titles))
        if not self.columns or not names <= set(known) or any(map(str.isdecimal, names)):
            return list(range(len(titles)))
        if self.bounds and not self.time:
            names.update(TIME_NAMES)
        return [at for at, name in enumerate(known) if name in names]

    def without(self, names: Iterable[str]) -> "ReadOptions":
        defaults: dict[str, Any] = {name: self.declared()[name].default for name in names}
        return replace(self, **defaults)

    def for_other_tables(self) -> "ReadOptions":
        """Leave out what picks the columns of edge lists, which is meant for other files."""
        return self.without(COLUMN_OPTIONS)

    def stated(self, names: Iterable[str]) -> list[str]:
        """Return those of some options that were set for this very input."""
        return [name for name in self.changed(names) if name not in self.tentative]

    def in_effect(self) -> dict[str, object]:
        """Return the options that have applied to this input."""
        unfit = set(self.shared) - self.taken
        return {name: value for name, value in self.changed().items() if name not in unfit}

    def allow_only(self, name: str, kind: str, allowed: Collection[str]) -> None:
        """Refuse an option that does not apply, unless it is shared with other files."""
        for option_name in self.changed():
            if option_name in allowed:
                self.taken.add(option_name)
            elif option_name not in self.shared:
                raise InputError(f"{name} is {kind}, to which `{option_name}` does not apply")


class Unread(NamedTuple):
    """Input with its options, to be read where the job decides."""

    value: GraphLike
    options: ReadOptions


def unwrapped(given: GraphLike, options: ReadOptions | None = None) -> Unread:
    """Return an input with its own options, or else with these."""
    return given if isinstance(given, Unread) else Unread(given, options or ReadOptions())


def is_path(value: GraphLike) -> bool:
    return isinstance(value, str | os.PathLike)


def name_of(value: GraphLike, fallback: str) -> str:
    """Return the name by which messages refer to an input."""
    if isinstance(value, Network):
        if value.name == UNNAMED:
            return fallback
        return value.name
    if isinstance(value, Unread):
        value = value.value
    if isinstance(value, list | tuple) and value and all(map(is_path, value)):
        more = f" and {len(value) - 1:,} more" if len(value) > 1 else ""
        return name_of(value[0], fallback) + more
    if is_path(value):
        # A name that is not UTF-8 could not be saved.
        name = shown(value).encode(errors="surrogateescape").decode(errors="backslashreplace")
        if value == "-":
            return "standard input"
        return name
    return fallback


def paths_text(value: GraphLike) -> str | None:
    """Write a path or a list of paths in Python, without any password; None for other data."""
    value = unwrapped(value).value
    if is_path(value):
        return repr(name_of(value, ""))
    if isinstance(value, list | tuple) and value and all(map(is_path, value)):
        return repr([name_of(path, "") for path in value])
    return None
