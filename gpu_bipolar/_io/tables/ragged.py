"""Text as rows of any length, which several formats are made of."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Int32s, Int64s, Integers
from cpu_fallback.rows import offsets_of, row_entries
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import check_line_lengths, unix_lines
from gpu_bipolar._io.opened import EdgeList
from gpu_bipolar._io.options import WHITESPACE
from gpu_bipolar._io.tables.delimited import split
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.table import BLANKS, Cells, Table
from gpu_bipolar._io.vocabulary import PLAIN_NUMBER

_PROBED_BYTES = 1 << 16


@dataclass(frozen=True)
class Ragged:
    name: str
    cells: Cells  # of all rows, one after the other
    offsets: Int64s
    lines: Integers  # the number of each row's line

    @cached_property
    def widths(self) -> Int64s:
        return np.diff(self.offsets)

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.name}, line {self.lines[row]}: {problem}")

    def owners(self) -> Integers:
        return np.repeat(np.arange(len(self.lines)), self.widths)

    def select(self, rows: Bools) -> "Ragged":
        cells = self.cells.filter(np.repeat(rows, self.widths))
        return Ragged(self.name, cells, offsets_of(self.widths[rows]), self.lines[rows])

    def without_blanks(self) -> "Ragged":
        return self.select(self.widths > 0)

    def column(self, at: int, missing: str | None = None) -> Cells:
        short = self.widths <= at
        if missing is None and short.any():
            raise self.error(
                int(short.argmax()), f"{self.widths[short][0]} fields, where {at + 1} are needed"
            )
        return self.cells.take(pa.array(self.offsets[:-1] + at, mask=short)).fill_null(
            missing or ""
        )

    def tails(self, start: int) -> tuple[Integers, Cells]:
        """Return the cells of every row from a position on, and the row of each."""
        owners, places = row_entries(
            np.minimum(self.offsets[:-1] + start, self.offsets[1:]), self.offsets[1:]
        )
        return owners, self.cells.take(places)

    def numbers(self, cells: Cells, rows: Integers | None = None) -> Floats:
        """Convert cells, which come from `rows` or else one from each row."""
        try:
            values = cells.cast(pa.float64()).to_numpy()
            wrong = ~np.isfinite(values)
        except pa.ArrowInvalid:
            wrong = ~is_number(cells)
        if wrong.any():
            at = int(wrong.argmax())
            raise self.error(
                at if rows is None else rows[at], f"{cells[at].as_py()!r} is not a finite number"
            )
        return values

    def places(self, cells: Cells, size: int, rows: Integers | None = None) -> Int32s:
        """Convert node numbers from 1 to places from 0."""
        numbers = self.numbers(cells, rows)
        wrong = (numbers < 1) | (numbers > size) | (numbers != np.rint(numbers))
        if wrong.any():
            at = int(wrong.argmax())
            raise self.error(
                at if rows is None else rows[at],
                f"there is no node {cells[at].as_py()} among {size:,}",
            )
        return (numbers - 1).astype(np.int32)


def is_number(cells: Cells) -> Bools:
    return pc.match_substring_regex(cells, f"^{PLAIN_NUMBER}$").to_numpy(zero_copy_only=False)


def row_delimiter(text: bytes) -> str:
    """Guess the delimiter of rows that differ in length. Among numbers, a tab is just a blank."""
    head = re.sub(rb"(?m)^\s*[#%].*", b"", text[:_PROBED_BYTES])
    if not re.search(rb"[^\d\s]", head):
        return WHITESPACE
    return next((mark for mark in "\t;," if mark.encode() in head), WHITESPACE)


def split_rows(
    name: str, text: bytes, delimiter: str = WHITESPACE, comment: str = "[#%]", first_line: int = 1
) -> Ragged:
    """Split UTF-8 text, leaving out comments and empty cells. A blank line is a row of none."""
    check_line_lengths(name, text)
    lines = pc.split_pattern(
        pa.array([unix_lines(text).decode()], pa.large_string()), "\n"
    ).flatten()
    kept = pc.invert(pc.match_substring_regex(lines, rf"^\s*{comment}"))
    numbers = np.flatnonzero(kept.to_numpy(zero_copy_only=False)) + first_line
    lines = lines.filter(kept)
    if b'"' in text:  # only a slow split knows quotes
        rows = pa.array(
            [split(line, delimiter) for line in lines.to_pylist()], pa.list_(pa.large_string())
        )
    elif delimiter == WHITESPACE:
        rows = pc.utf8_split_whitespace(lines)
    else:
        rows = pc.split_pattern(lines, delimiter)
    cells = pc.utf8_trim(rows.flatten(), BLANKS)
    filled = pc.not_equal(cells, "").to_numpy(zero_copy_only=False)
    offsets = offsets_of(filled.astype(np.int64))[rows.offsets.to_numpy()]
    return Ragged(name, cells.filter(filled), offsets, numbers)


def number_cells(name: str, *columns: Cells) -> tuple[Ids, list[Integers]]:
    """Number ids as a table of text would, so that the format cannot change them."""
    chunks = [pa.chunked_array([column.cast(pa.string())]) for column in columns]
    return number_ids(Table(name, chunks, None, from_text=True), range(len(chunks)))


def named_edges(name: str, kind: str, nodes: Cells, sources: Cells, targets: Cells) -> EdgeList:
    """List edges by name. `nodes` may name more nodes, which have no edge."""
    ids, (_, rows, columns) = number_cells(name, nodes, sources, targets)
    return EdgeList(name, kind, ids, rows, columns, sorted_ids=True)
