"""Parse delimited text into a table, with PyArrow."""

import csv as python_csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.machine import in_parallel
from gpu_bipolar._io.content import LONGEST_LINE, line_number, long_line
from gpu_bipolar._io.options import WHITESPACE
from gpu_bipolar._io.tables.table import BLANKS, Cells, Table
from gpu_bipolar._io.vocabulary import CELL_ERROR, simplify

_PLAIN_COMMENT = re.compile(r"\s*[#%]([\s#%!=*-]|$)")
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')
_BLOCK = 1 << 22
_TOTAL_NAMES = ("total", "totals", "grandtotal", "sum")
_ROUNDING = 0.01  # Sheets export numbers as they show them.
_LINE_END = re.compile(rb"[\r\n]|\Z")


@dataclass
class Layout:
    delimiter: str
    header: list[str] | None
    width: int
    start: int  # where the rows begin
    ids_are_numbers: bool  # then a line that starts with # or % is surely a comment
    has_hashtags: bool  # some second id starts with #, so a first one may too
    titles: list[str]
    two_mode: bool = False  # KONECT says so in its first comment


def split(line: str, delimiter: str) -> list[str]:
    """Return a line's fields, without their quotes and the blanks around them."""
    if delimiter == WHITESPACE:
        fields = [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    elif '"' in line and len(line) < python_csv.field_size_limit():
        fields = next(python_csv.reader([re.sub("[\r\n]", " ", line)], delimiter=delimiter,
                                 skipinitialspace=True), [])  # fmt: skip
    else:
        fields = line.split(delimiter)
    return [field.strip() for field in fields]


def is_plain_comment(line: str) -> bool:
    """Return whether a line is a comment, and not a row whose first id is a hashtag."""
    return bool(_PLAIN_COMMENT.match(line))


def _lines_with(text: bytes, start: int, needle: bytes) -> Iterator[tuple[int, str]]:
    while 0 <= (found := text.find(needle, start)) < len(text):
        feed = text.rfind(b"\n", start, found)
        begin = max(feed, text.rfind(b"\r", max(feed, start), found), start - 1) + 1
        end = next(_LINE_END.finditer(text, found)).start()
        yield begin, text[begin:end].decode()
        start = end + 1


def _find_line(text: bytes, layout: Layout, fields: list[str]) -> int | None:
    """Find a row again by its content, since the parallel parser keeps no line numbers."""
    fields = [re.split("[\r\n]", field)[0].strip() for field in fields]
    needle = max((part for field in fields for part in field.split('"')), key=len, default="")
    for position, line in _lines_with(text, layout.start, needle.encode()):
        if [*filter(None, split(line, layout.delimiter))] == [*filter(None, fields)]:
            return line_number(text, position)
    return None


def _single_blanks(body: bytes) -> bytes:
    """Reduce each run of blanks between fields to one space, and drop the others."""
    if b'"' in body:
        body = re.sub(rb'("[^"\r\n]*")|[ \t]+', lambda match: match[1] or b" ", body)
        return re.sub(rb"(?<![^\r\n]) | (?![^\r\n])", b"", body)
    codes = np.frombuffer(body.replace(b"\t", b" ") + b"\n", np.uint8)
    codes = codes[(codes != 32) | (np.roll(codes, -1) > 32)]
    return bytes(codes[(codes != 32) | (np.roll(codes, 1) > 32)].data)


class UnevenRows(InputError):
    """Some rows have another number of fields, so the file may be no table at all."""

    def __init__(self, layout: Layout, message: str) -> None:
        super().__init__(message)
        self.layout = layout


class _Parser:
    def __init__(self, name: str, text: bytes, layout: Layout) -> None:
        self.name = name
        self.text = text
        self.layout = layout
        self.uneven: list[list[str]] = []
        self.malformed: list[list[str]] = []

    def has(self, *marks: bytes) -> bool:
        """Return whether any of the marks occurs in the rows."""
        return any(self.text.find(mark, self.layout.start) >= 0 for mark in marks)

    def _on_uneven_row(self, row: csv.InvalidRow) -> str:
        """Skip a comment, keep a row that only lacks its last cells, and refuse any other."""
        fields = split(row.text, self.layout.delimiter)
        if not any(fields) or is_plain_comment(row.text):
            return "skip"
        if fields[0].startswith(("#", "%")) and not self.layout.has_hashtags:
            return "skip"
        width = self.layout.width
        # Under a header, a short row lacks its last cells; whether they matter shows later.
        short = len(fields) < width and (self.layout.header is None or len(fields) < 2)
        if short or any(fields[width:]) or re.search("[\r\n]", row.text):
            self.malformed.append(split(re.split("[\r\n]", row.text)[0], self.layout.delimiter))
            return "error"
        self.uneven.append([*fields, *[""] * width][:width])
        return "skip"

    def _read(
        self, body: "pa.Buffer | bytes", delimiter: str, *, strict: bool, block: int = _BLOCK
    ) -> pa.Table:
        """Parse with PyArrow. If `strict`, give None for a row of another length."""
        names = [str(column) for column in range(self.layout.width)]
        self.uneven.clear()
        try:
            return csv.read_csv(
                pa.BufferReader(body),
                # A handler is Python code, which must not outlive a failed read on a thread.
                csv.ReadOptions(column_names=names, block_size=block, use_threads=strict),
                csv.ParseOptions(
                    delimiter=delimiter,
                    newlines_in_values=self.has(b'"'),
                    invalid_row_handler=None if strict else self._on_uneven_row,
                ),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid as error:
            if strict:
                return None
            if self.malformed:
                raise self._malformed_error() from None
            if "straddl" not in str(error):
                raise InputError(f"{self.name} cannot be parsed: {error}") from error
            if block < LONGEST_LINE:
                return self._read(body, delimiter, strict=False, block=LONGEST_LINE)
            raise long_line(self.name) from error

    def _malformed_error(self) -> UnevenRows:
        fields = self.malformed[0]
        line = _find_line(self.text, self.layout, fields)
        return UnevenRows(
            self.layout,
            f"{self.name}, line {line or '?'}: {len(fields)} fields ({', '.join(fields)[:80]}) "
            f"where the other rows have {self.layout.width}. Mend the row, close its quotes, or "
            "set `delimiter` (--delimiter)",
        )

    def _read_between_blanks(self) -> tuple["pa.Buffer | bytes", pa.Table | None]:
        """Try one space or one tab as the delimiter; failing that, give text with single spaces."""
        start = self.layout.start
        if not (self.has(b" ") and self.has(b"\t")):
            body = pa.py_buffer(self.text).slice(start)
            table = self._read(body, "\t" if self.has(b"\t") else " ", strict=True)
            if table is not None and not any(column.null_count for column in table.columns):
                return body, table
        return _single_blanks(self.text[start:]), None

    def _delimited_body(self) -> "pa.Buffer | bytes":
        start = self.layout.start
        if not (self.has(b'"') and self.has(b' "')):
            return pa.py_buffer(self.text).slice(start)
        # PyArrow honours a quote only at the very start of a field.
        mark = re.escape(self.layout.delimiter.encode())
        field = rb"(?<![^\r\n" + mark + rb']) *("(?:[^"]|"")*")'
        return re.sub(field, rb"\1", self.text[start:])

    def parse(self) -> list[Cells]:
        """Read on all threads if every row is whole, and otherwise again with a handler."""
        delimiter = self.layout.delimiter
        if not re.compile(rb"\S").search(self.text, self.layout.start):
            return [pa.chunked_array([], pa.string())] * self.layout.width
        table = None
        if delimiter == WHITESPACE:
            body, table = self._read_between_blanks()
        else:
            body = self._delimited_body()
        if table is None:
            table = self._read(body, delimiter, strict=True)
        if table is None:
            table = self._read(body, delimiter, strict=False)
        if not self.uneven:
            return list(table.columns)
        columns = []
        for at, column in enumerate(table.columns):
            added = pa.array([row[at] or None for row in self.uneven], pa.string())
            columns.append(pa.chunked_array([*column.chunks, added]))
        return columns


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    column = pc.utf8_trim(column, BLANKS)
    return pc.if_else(pc.equal(column, ""), pa.scalar(None, column.type), column)


def _rows_to_drop(parser: _Parser, columns: list[Cells]) -> Iterator[Cells]:
    """Yield masks of blank rows, comments and repeated headers."""
    layout = parser.layout
    if all(column.null_count for column in columns):
        yield reduce(pc.and_, (column.is_null() for column in columns))
    if parser.has(b"#", b"%"):
        comment = "^[#%]" if layout.ids_are_numbers else r"^[#%]([\s#%!=*-]|$)"
        marked = (
            pc.match_substring_regex(columns[0], pattern) for pattern in (comment, CELL_ERROR)
        )
        yield pc.and_not(*marked).fill_null(False)
    # Files joined end to end repeat their header.
    if layout.header and layout.header[0] and len(columns) > 1:
        repeats = pc.equal(columns[0], layout.header[0])
        if pc.any(repeats).as_py():
            same = (
                pc.equal(cells, name) for cells, name in zip(columns, layout.header, strict=True)
            )
            yield reduce(pc.and_, same).fill_null(False)


def _check_quotes(table: Table, text: bytes, start: int) -> None:
    """An open quote swallows the rows after it, also in a column that is not used."""
    if text.count(b'"', start) % 2:
        for column in table.columns:
            row = pc.index(pc.match_substring_regex(column, "[\r\n]"), True).as_py()
            if row >= 0:
                raise table.error(row, "a quote is opened and never closed; close or double it")


def _without_empty_columns(
    columns: list[Cells], header: list[str] | None
) -> tuple[list[Cells], list[str] | None]:
    """Spreadsheets export empty columns beside a table."""
    used = []
    for at, column in enumerate(columns):
        is_empty = len(column) > 0 and column.null_count == len(column)
        if not is_empty or (header and header[at]):
            used.append(at)
    if len(used) < 2:
        return columns, header
    if header:
        header = [header[at] for at in used]
    return [columns[at] for at in used], header


def _details(layout: Layout, header: list[str] | None) -> dict[str, object]:
    """Say what was understood."""
    details: dict[str, object] = {
        "delimiter": "whitespace" if layout.delimiter == WHITESPACE else layout.delimiter,
        "header": header and header[:20],
    }
    if layout.two_mode:
        details["two_mode"] = True
    if layout.titles:
        details["titles_skipped"] = layout.titles
    return details


def parse_delimited(name: str, text: bytes, layout: Layout, decimal: str | None) -> Table:
    """Parse UTF-8 text whose layout is known. Every cell stays text."""
    parser = _Parser(name, text, layout)
    columns = parser.parse()
    blanks = [mark for mark in (b" ", b"\t") if mark.decode() != layout.delimiter]
    if (layout.delimiter != WHITESPACE and parser.has(*blanks)) or not text.isascii():
        columns = in_parallel(_trimmed, columns)
    unwanted = list(_rows_to_drop(parser, columns))
    if unwanted:
        wanted = pc.invert(reduce(pc.or_, unwanted))
        columns = [column.filter(wanted) for column in columns]
    columns, header = _without_empty_columns(columns, layout.header)

    def name_row(row: int) -> str:
        line = _find_line(text, layout, [column[row].as_py() or "" for column in columns])
        return f"line {line}" if line else f"row {row + 1}"

    table = Table(name, columns, header, True, decimal, name_row, _details(layout, header))
    if parser.has(b'"'):
        _check_quotes(table, text, layout.start)
    return table


def _adds_up(table: Table, column: int) -> bool:
    cells = table.columns[column].drop_null()
    try:
        numbers = replace(table, columns=[cells]).numbers(0)
    except InputError:
        return False
    parts = numbers[:-1]
    total = numbers[-1]
    return bool(np.count_nonzero(parts) > 1 and abs(parts.sum() - total) <= _ROUNDING * abs(total))


def without_totals(table: Table) -> Table:
    """Drop a last row that says Total and holds nothing but the sums of its columns."""
    if not table.length:
        return table
    cells = {at: cell for at, column in enumerate(table.columns) if (cell := column[-1].as_py())}
    if len(cells) < 2:
        return table
    first, *others = cells
    if simplify(cells[first]) not in _TOTAL_NAMES or not all(_adds_up(table, at) for at in others):
        return table
    warn(
        f"{table.name}: the last row ({cells[first]}) adds up the others and was skipped. "
        "Remove it to silence this; if it is data, move it up"
    )
    return replace(table, columns=[column[:-1] for column in table.columns])
