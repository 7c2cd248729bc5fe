"""Columns of data from any origin, and the numbers in them."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Bools, Floats, Ids
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.machine import in_parallel
from gpu_bipolar._common.node_ids import is_missing
from gpu_bipolar._io.vocabulary import ANSWERS, MISSING_AMONG_NUMBERS, NUMBER, SIGNS, simplify

BLANKS = " \t\xa0\u2009\u202f\u3000\u200b\ufeff"
_ANOTHER_WEIGHT = "choose another column, or none, with `weight` (--weight)"

Cells: TypeAlias = pa.ChunkedArray  # or one chunk


def is_text(column: Cells) -> bool:
    kind = getattr(column, "type", None)
    return kind is not None and (pa.types.is_string(kind) or pa.types.is_large_string(kind))


def as_list(column: Cells) -> list[Any]:
    """Return a column's cells as Python objects."""
    if isinstance(column, np.ndarray):
        return column.tolist()
    return column.to_pylist()


def without_extension(cells: Cells) -> Cells:
    """Spell the periods and intervals of pandas, and unwrap Arrow's other extension types."""
    if not isinstance(getattr(cells, "type", None), pa.BaseExtensionType):
        return cells
    if cells.type.extension_name.startswith("pandas."):
        spelled = cells.to_pandas().astype(str).to_numpy(object)
        return pa.chunked_array([pa.array(spelled, pa.string(), mask=np.asarray(cells.is_null()))])
    return pa.chunked_array([chunk.storage for chunk in cells.chunks], cells.type.storage_type)


def cast_chunks(column: pa.ChunkedArray, kind: pa.DataType) -> NDArray[Any]:
    """Convert a column to a NumPy array, on all cores."""
    result = np.empty(len(column), np.dtype(str(kind)))
    starts = np.cumsum([0, *map(len, column.chunks)])

    def convert(number: int) -> None:
        chunk = column.chunk(number)
        result[starts[number] : starts[number + 1]] = chunk.cast(kind, safe=is_text(chunk))

    in_parallel(convert, range(column.num_chunks))
    return result


@dataclass
class Table:
    """Arrow columns; ids that Arrow cannot hold stay NumPy arrays of objects."""

    name: str
    columns: list[Cells]
    header: list[str] | None
    from_text: bool = False
    decimal: str | None = None
    name_row: Callable[[int], str] | None = None
    details: dict[str, object] = field(default_factory=dict)
    keeps_types: bool = False  # its numbers were given as Python objects, so 1 is never "1"
    column_ids: Ids | None = None  # the labels of a frame whose columns may be nodes
    axes: tuple[str, str] | None = None  # what the rows and columns of a cross table stand for
    categorical: frozenset[str] = frozenset()  # columns whose type says that they hold categories
    index: int = 0  # So many of the first columns are the index of a frame.
    keyed: bool = False  # the first column surely holds the node ids

    @property
    def length(self) -> int:
        if not self.columns:
            return 0
        return len(self.columns[0])

    def title(self, column: int) -> str:
        if self.header and self.header[column]:
            return self.header[column]
        return f"#{column + 1}"

    def named(self, names: Collection[str]) -> int | None:
        """Find the column with the first of these names. The name team_id counts as team."""
        header = list(map(simplify, self.header or []))
        spellings = (spelling for name in names for spelling in (name, f"{name}id"))
        return next((header.index(name) for name in spellings if name in header), None)

    def select(self, columns: Sequence[int]) -> "Table":
        """Keep some columns, in their order."""
        return replace(
            self,
            columns=[self.columns[at] for at in columns],
            header=self.header and [self.header[at] for at in columns],
            index=sum(at < self.index for at in columns),
        )

    def rows(self, is_kept: Bools) -> "Table":
        rows = np.flatnonzero(is_kept)
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, name_row=lambda row: self.place_of(rows[row]))

    def without_index(self) -> "Table":
        own = self.select(range(self.index, len(self.columns)))
        if self.index and own.header == list(map(str, range(len(own.columns)))):
            own.header = None
        return replace(own, column_ids=None, axes=None)

    def place_of(self, row: int) -> str:
        """Name a row as its author would look for it."""
        return self.name_row(int(row)) if self.name_row else f"row {row + 1}"

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.name}, {self.place_of(row)}: {problem}")

    def locate(self, option: str, choice: str | int) -> int:
        """Find a column by its name, or by its position counted from 1."""
        for key in (str, simplify):
            matches = [at for at, name in enumerate(self.header or []) if key(name) == key(choice)]
            if len(matches) == 1:
                return matches[0]
        if str(choice).isdecimal() and 1 <= int(choice) <= len(self.columns):
            return int(choice) - 1
        titles = ", ".join(map(self.title, range(min(len(self.columns), 20))))
        raise InputError(
            f"{self.name} has no single column {choice!r} for `{option}`. It has {titles}; "
            "give a name, or a position counted from 1"
        )

    def sample(self, number: int, count: int) -> list[object]:
        """Return up to `count` cells of a column, from the same rows for every column."""
        column = self.columns[number]
        rows = np.arange(0, self.length, self.length // count + 1)
        if isinstance(column, np.ndarray):
            return [None if is_missing(cell) else cell for cell in column[rows]]
        starts = np.cumsum([0, *map(len, column.chunks)])
        parts = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        taken = (
            chunk.take(part - first)
            for chunk, part, first in zip(column.chunks, parts, starts, strict=False)
        )
        return [cell for part in taken for cell in part.to_pylist()]

    def distinct(self, number: int) -> list[object]:
        """Return the values of a column that has few."""
        column = self.columns[number]
        if isinstance(column, np.ndarray):
            return list({None if is_missing(cell) else str(cell) for cell in column})
        return (
            []
            if pa.types.is_nested(column.type)
            else pc.unique(without_extension(column)).to_pylist()
        )

    def is_blank(self, number: int) -> Bools:
        column = self.columns[number]
        if isinstance(column, np.ndarray):
            return np.fromiter(map(is_missing, column), bool, len(column))
        if column.null_count or pa.types.is_floating(column.type):
            return np.asarray(column.is_null(nan_is_null=True))
        return np.zeros(len(column), bool)

    def is_missing(self, number: int) -> Bools:
        """Mark the cells that are blank, or hold a mark such as NA, None or a dash."""
        column = self.columns[number]
        if not is_text(column):
            return self.is_blank(number)
        marks = pa.array(MISSING_AMONG_NUMBERS, column.type)
        is_marked = pc.is_in(pc.ascii_lower(pc.ascii_trim_whitespace(column)), marks)
        return np.asarray(is_marked) | self.is_blank(number)

    def preview(self, columns: Sequence[int]) -> str:
        """Show the first rows of some columns."""
        cells = [as_list(self.columns[at][:3]) for at in columns]
        return ", ".join(
            "(" + ", ".join(str(cell)[:30] for cell in row) + ")"
            for row in zip(*cells, strict=True)
        )

    def looks_numeric(self, number: int) -> bool:
        column = self.columns[number]
        if isinstance(column, np.ndarray):
            return False
        if is_text(column):
            sample = column[:200].drop_null().to_pylist()
            return 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in sample) >= max(len(sample), 1)
        numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        return any(test(column.type) for test in numeric)

    def _refuse(self, number: int, wrong: Cells, problem: str) -> None:
        if pc.any(wrong).as_py():
            row = pc.index(wrong, True).as_py()
            value = self.columns[number][row].as_py()
            shown = "empty" if value is None else repr(value)
            raise self.error(row, f"column {self.title(number)} is {shown}; {problem}")

    def _decimal_mark(self, number: int) -> str:
        """Find the decimal mark of a column of text. It refuses to guess at 1,234."""
        if self.decimal:
            return self.decimal
        column = self.columns[number]
        for mark, other in (".,", ",."):
            marked = pc.match_substring(column, mark)
            grouped = pc.match_substring_regex(
                column, rf"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?$"
            )
            if pc.any(pc.and_not(marked, grouped)).as_py():
                return mark
        doubtful = "[.,]" if self.details.get("delimiter") == ";" else ","
        self._refuse(
            number,
            pc.match_substring_regex(column, doubtful),
            "its mark may be decimal or group thousands. Set `decimal` (--decimal , or .)",
        )
        return "."

    def _parse(self, number: int, advice: str) -> Floats:
        """Convert text to floats, allowing for decimal commas and marks between thousands."""
        column = self.columns[number]
        if self.decimal != "," and self.details.get("delimiter") != ";":
            try:
                return cast_chunks(column, pa.float64())
            except pa.ArrowInvalid:
                pass
        mark = self._decimal_mark(number)
        group = rf"[{'.' if mark == ',' else ','} '’\x{{a0}}\x{{202f}}]"
        column = pc.replace_substring(pc.utf8_trim_whitespace(column), "−", "-")
        whole = rf"(\d+|\d{{1,3}}({group}\d{{3}})+)"
        pattern = rf"^[-+]?({whole}(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?$"
        self._refuse(
            number,
            pc.invert(pc.match_substring_regex(column, pattern)),
            f"write a finite number with {mark!r} as the decimal mark, or {advice}",
        )
        column = pc.replace_substring_regex(column, rf"{group}|^\+", "")
        return cast_chunks(pc.replace_substring(column, mark, "."), pa.float64())

    def numbers(self, number: int, advice: str = _ANOTHER_WEIGHT) -> Floats:
        """Return a column as finite floats. `advice` says what else to do about a wrong cell."""
        column = self.columns[number]
        if isinstance(column, np.ndarray):  # Python's objects go by their spelling.
            spelled = pa.array(list(map(str, column)), pa.string(), self.is_blank(number))
            alone = replace(self.select([number]), header=[self.title(number)])
            return replace(alone, columns=[pa.chunked_array([spelled])]).numbers(0, advice)
        if not (is_text(column) or self.looks_numeric(number) or pa.types.is_boolean(column.type)):
            if not len(column):
                return np.empty(0)
            raise InputError(
                f"{self.name}: column {self.title(number)} does not hold numbers; "
                "choose another with `weight` (--weight)"
            )
        if column.null_count:
            self._refuse(number, column.is_null(), f"give it a number, not NaN, or {advice}")
        if is_text(column):
            values = self._parse(number, advice)
        else:
            values = cast_chunks(column, pa.float64())
        if not np.isfinite(values).all():
            wrong = pa.array(~np.isfinite(values))
            self._refuse(number, wrong, "give it a finite number or remove the row")
        return values

    def weights(self, number: int) -> Floats:
        """Return a column of numbers, of signs such as + and -, or of yes and no."""
        cells = self.columns[number]
        for words in (SIGNS, ANSWERS) if is_text(cells) and self.length else ():
            if str(cells[0]).lower() in words:
                found = pc.index_in(pc.utf8_lower(cells), pa.array(list(words), cells.type))
                if not found.null_count:
                    return np.array(list(words.values()))[found.to_numpy()]
        return self.numbers(number)


def is_saved_index(name: str) -> bool:
    """Return whether this is how pandas or Dask names an unnamed index in Arrow and Parquet."""
    return bool(re.fullmatch(r"__(index_level_\d+|null_dask_index)__", name))


def from_arrow(name: str, table: pa.Table) -> Table:
    columns = []
    for column in table.columns:
        if pa.types.is_dictionary(column.type):
            chunks = [chunk.dictionary.cast(_plain_type(chunk.dictionary.type)).take(chunk.indices)
                      for chunk in column.chunks]  # fmt: skip
            column = pa.chunked_array(chunks, _plain_type(column.type.value_type))
        columns.append(column.cast(_plain_type(column.type)))
    categorical = frozenset(
        member.name for member in table.schema if pa.types.is_dictionary(member.type)
    )
    titles = ["" if is_saved_index(title) else title for title in table.column_names]
    order = sorted(range(len(titles)), key=lambda at: not is_saved_index(table.field(at).name))
    return Table(
        name,
        [columns[at] for at in order],
        [titles[at] for at in order],
        categorical=categorical,
        index=sum(map(is_saved_index, table.column_names)),
    )


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_string_view(kind):
        return pa.large_string()
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind)
    if is_list and pa.types.is_string_view(kind.value_type):
        return pa.large_list(pa.large_string())
    return kind
