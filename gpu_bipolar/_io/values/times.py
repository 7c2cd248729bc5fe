"""`time`, `since` and `until`: choose the rows of a period. A time without a zone is in UTC."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Bools, Int64s
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._io.options import Moment, ReadOptions, with_zone
from gpu_bipolar._io.tables.table import Cells, Table, is_text
from gpu_bipolar._io.values.typed_text import UnclearDates, as_seconds
from gpu_bipolar._io.vocabulary import TIME_NAMES, simplify

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# Unix times from 1973 on reach these sizes in seconds, milli-, micro- and nanoseconds.
_UNIX_SIZES = np.array([1e8, 1e11, 1e14, 1e17])
_ISO_ADVICE = "write it as 2024-03-01 or 2024-03-01T14:30:00Z"


def _of_unix_times(numbers: NDArray[Any]) -> Int64s | None:
    """Return microseconds since 1970, or None for numbers as small as years or 20240301."""
    units = np.searchsorted(_UNIX_SIZES, numbers, side="right")
    if not units.all():
        return None
    scaled = numbers * np.array([0, 10**6, 10**3, 1, 1])[units]
    return np.where(units == len(_UNIX_SIZES), numbers // 1000, scaled).astype(np.int64)


def _of_dated_text(table: Table) -> Int64s:
    (cells,) = table.columns
    for zone in (None, "UTC"):  # Arrow is quick, if all cells are ISO 8601 with a zone or without.
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.timestamp("us", zone)).cast(pa.int64()).to_numpy()
    distinct = cells.unique()
    try:
        found = as_seconds(distinct)
    except UnclearDates:
        raise table.error(
            0, f"in {cells[0].as_py()!r}, either the day or the month could be first; {_ISO_ADVICE}"
        ) from None
    if found is None:
        found = np.full(len(distinct), np.nan)
    seconds = found[pc.index_in(cells, distinct).to_numpy()]
    if np.isnan(seconds).any():
        row = int(np.isnan(seconds).argmax())
        raise table.error(row, f"{cells[row].as_py()!r} is no time; {_ISO_ADVICE}")
    return np.rint(seconds * 1e6).astype(np.int64)


class _Times(NamedTuple):
    """A column of times, which has no missing value."""

    name: str  # of the table and the column
    values: NDArray[Any]
    are_dates: bool  # Then the values are microseconds since 1970, and otherwise plain numbers.
    zone: str | None = None

    @classmethod
    def of(cls, table: Table) -> "_Times":
        """Read a table of one column."""
        (cells,) = table.columns
        name = f"column {table.title(0)} of {table.name}"
        if isinstance(cells, np.ndarray):  # Python's objects go by their spelling.
            spelled = pa.chunked_array([list(map(str, cells))], pa.string())
            return cls.of(replace(table, columns=[spelled]))
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            zone = getattr(cells.type, "tz", None)
            moments = cells.cast(pa.timestamp("us", zone), safe=False)
            return cls(name, moments.cast(pa.int64()).to_numpy(), True, zone)
        if table.looks_numeric(0):
            with suppress(pa.ArrowInvalid):  # Floats would round nanoseconds.
                return cls(name, cells.cast(pa.int64()).to_numpy(), False)
            with suppress(InputError):  # 01.03.2024 looks like a number too.
                return cls(name, table.numbers(0), False)
        if not is_text(cells):
            raise InputError(f"{name} holds neither dates nor numbers; choose another with `time`")
        return cls(name, _of_dated_text(table), True)

    def _date(self, option: str, bound: Moment) -> int:
        """Return a bound in microseconds since 1970."""
        with suppress(ValueError):
            moment = datetime.fromisoformat(str(bound))
            if moment.tzinfo is None and self.zone not in (None, "UTC", "Etc/UTC", "+00:00"):
                warn(
                    f"{option} has no time zone and was taken as UTC, while {self.name} is in "
                    f"{self.zone}. To settle it, add Z or an offset such as +01:00"
                )
            return (with_zone(moment) - _EPOCH) // _MICROSECOND
        unix_time = None if isinstance(bound, str) else _of_unix_times(np.array([bound]))
        if unix_time is None:
            raise InputError(f"{self.name} holds dates, and {option} is {bound}; {_ISO_ADVICE}")
        return int(unix_time[0])

    def are_before(self, option: str, bound: Moment) -> Bools:
        if not (self.are_dates or isinstance(bound, str)):
            return np.less(self.values, bound)  # type: ignore[arg-type]
        dates = self.values if self.are_dates else _of_unix_times(self.values)
        if dates is None:
            raise InputError(
                f"{self.name} holds numbers such as {self.values.min()}, which are no Unix times; "
                f"give {option} as such a number"
            )
        return dates < self._date(option, bound)


def _time_column(table: Table, options: ReadOptions) -> int | None:
    """Find the column of times. Of several files under one flag, some may have none."""
    if options.time is not None:
        try:
            return table.locate("time", options.time)
        except InputError:
            if "time" not in options.shared:
                raise
    else:
        titles = map(simplify, table.header or [])
        named = [at for at, title in enumerate(titles) if title in TIME_NAMES]
        if len(named) == 1:
            return named[0]
        if named or not options.bounds.keys() <= set(options.shared):
            raise InputError(f"{table.name}: name the column of times with `time` (--time)")
    warn(f"{table.name} has no column {options.time or 'of times'}, so all its rows count")
    return None


def _in_period(table: Table, options: ReadOptions) -> Bools:
    """Mark the rows of a table of one column that lie in the period."""
    is_chosen = ~table.is_missing(0)
    title = table.title(0)
    if not is_chosen.all():
        first = int(is_chosen.argmin())
        warn(
            f"{table.name}: the rows with no time in column {title} were left out "
            f"({np.count_nonzero(~is_chosen):,} in all, from {table.place_of(first)})"
        )
        table = table.rows(is_chosen)
    if table.length:
        times = _Times.of(table)
        is_inside = np.ones(table.length, bool)
        if options.since is not None:
            is_inside &= ~times.are_before("since", options.since)
        if options.until is not None:
            is_inside &= times.are_before("until", options.until)
        is_chosen[np.flatnonzero(is_chosen)] = is_inside
    return is_chosen


def rows_in_period(table: Table, options: ReadOptions) -> tuple[Table, list[int]]:
    """Return the rows that the options choose, and the column of times if there is one."""
    if not options.is_timed:
        return table, []
    at = _time_column(table, options)
    if at is None:
        return table, []
    if not options.bounds:
        warn("time had no effect on the rows: give `since` or `until` too")
        return table, [at]
    column = replace(table.select([at]), header=[table.title(at)])
    is_chosen = _in_period(column, options)
    if not is_chosen.all():
        table = table.rows(is_chosen)
    reading = {"time": column.title(0), **options.bounds}
    return replace(table, details=table.details | reading), [at]


def may_be_in_period(extremes: Cells, options: ReadOptions) -> bool:
    """Return whether rows whose least and greatest times are these could lie in the period."""
    if is_text(extremes) and extremes[0] != extremes[1]:
        return True  # Text need not sort by time.
    with quiet(), suppress(InputError):  # The rows themselves will show the fault.
        times = _Times.of(Table("", [extremes], None))
        if options.since is not None and times.are_before("since", options.since).all():
            return False
        return options.until is None or bool(times.are_before("until", options.until).any())
    return True


def time_title(titles: Sequence[str], options: ReadOptions) -> str | None:
    """Return the name of the column that bounds the rows, before any of them is read."""
    if str(options.time).isdecimal():
        return None
    header = Table("", [pa.chunked_array([], pa.null())] * len(titles), list(titles))
    with quiet(), suppress(InputError):
        at = _time_column(header, options)
        return None if at is None else titles[at]
    return None
