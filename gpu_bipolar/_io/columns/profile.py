"""What a sample of one column shows. It serves tables and the edge attributes of graphs alike."""

import re
from functools import cached_property
from typing import Protocol

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int64s
from gpu_bipolar._io.vocabulary import ANSWERS, FRACTION, NUMBER, REMARK_NAMES, TIME_NAMES, simplify

SAMPLED_ROWS = 500
_PROBED_CELLS = 50  # of the sample, which show how its cells are spelled
_FLAG_VALUES = {*ANSWERS, "0", "1", "-1", "+1", "0.0", "1.0", "-1.0"}
_DATE_OR_TIME = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?|\d\d?:\d\d(:[\d.]+)?"
)


class Columns(Protocol):
    name: str

    @property
    def header(self) -> list[str] | None: ...
    def title(self, column: int, /) -> str: ...
    def locate(self, option: str, choice: str | int, /) -> int: ...
    def sample(self, column: int, count: int, /) -> list[object]: ...
    def distinct(self, column: int, /) -> list[object]: ...
    def looks_numeric(self, column: int, /) -> bool: ...


def are_unix_times(values: Floats | Int64s) -> bool:
    """Return whether the spread fits seconds or milliseconds from 1979 to 2128."""
    return bool(len(values) and 3e8 < values.min() < values.max() < min(5e12, 6 * values.min()))


class Profile:
    def __init__(self, table: Columns, column: int, rows: int = SAMPLED_ROWS) -> None:
        self.cells = [str(cell) for cell in table.sample(column, rows) if cell is not None]
        self.values = set(self.cells)
        self.name = simplify(table.header[column]) if table.header else None

    @cached_property
    def integers(self) -> Int64s | None:
        try:
            return np.array(self.cells, np.int64)
        except (ValueError, OverflowError):
            return None

    @property
    def is_dated(self) -> bool:
        return bool(self.cells) and all(map(_DATE_OR_TIME.fullmatch, self.cells[:_PROBED_CELLS]))

    @property
    def holds_times(self) -> bool:
        return self.is_dated or (self.integers is not None and are_unix_times(self.integers))

    @property
    def is_aside(self) -> bool:
        """Whether it holds times or remarks, which cannot change what a row means."""
        return self.name in (*TIME_NAMES, *REMARK_NAMES) or self.is_dated

    @property
    def is_words(self) -> bool:
        return not any(map(NUMBER.fullmatch, self.cells[:_PROBED_CELLS]))

    @property
    def is_flag(self) -> bool:
        return set(map(str.lower, self.values)) <= _FLAG_VALUES

    @property
    def has_fractions(self) -> bool:
        cells = self.cells[:_PROBED_CELLS]
        return all(map(NUMBER.fullmatch, cells)) and any(map(FRACTION.fullmatch, cells))

    @property
    def is_measured(self) -> bool:
        return self.is_dated or self.has_fractions

    @property
    def could_be_ids(self) -> bool:
        return (self.integers is not None or self.is_words) and not self.holds_times

    @property
    def rises(self) -> bool:
        """Whether it runs like a clock."""
        if self.integers is None or len(self.cells) < 4 or len(self.values) < 3:
            return False
        return bool((np.diff(self.integers) >= 0).all())

    @property
    def counts_rows(self) -> bool:
        """Whether it rises in equal steps from the start, as row numbers do."""
        if self.integers is None or not self.rises:
            return False
        return self.cells[0] in ("0", "1", "2") and len(set(np.diff(self.integers))) == 1

    def overlap(self, other: "Profile") -> float:
        """Return the Jaccard index of two columns' values."""
        return len(self.values & other.values) / max(len(self.values | other.values), 1)
