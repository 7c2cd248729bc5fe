"""What a column of node data holds: numbers, dates, categories or tags."""

from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Integers
from gpu_bipolar._common.errors import InputError, refusing_broken_text, warn
from gpu_bipolar._common.node_ids import is_missing
from gpu_bipolar._io.node_data import typed_text
from gpu_bipolar._io.tables.ids import all_match, warn_of_lookalikes
from gpu_bipolar._io.tables.table import Cells, Table, is_text
from gpu_bipolar._io.vocabulary import CELL_ERROR, MISSING_WORDS, is_id_name

Kind: TypeAlias = Literal["numbers", "dates", "categories", "tags"]

# These mark a missing value in any column.
_MISSING = ("", "n/a", "#n/a", "<na>", "\\n", "?", "unknown", "missing")
_MISSING_IN_FILES = (*_MISSING, "na", "nan", "null")
# Among words, these could be categories.
_MISSING_AMONG_NUMBERS = (
    *_MISSING, *MISSING_WORDS, ".", "..", "-", "--", "–", "—", "nat", "nil", "n.a.",
    "not available",
)  # fmt: skip
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Origin of these: guesses.
_MOST_TYPOS = 0.02  # of the cells; more words among numbers make a column of codes
_FEWEST_ASCENDING = 4, 8  # items and rows, from which ascending numbers are no coincidence
_PROBED_ROWS = 200


class NodeColumn(NamedTuple):
    """A column, or a block of them, with a row for each node."""

    name: str
    kind: Kind
    # Numbers and dates are a matrix with NaN where a value is missing, and dates count seconds.
    # Categories are codes, with -1 where one is missing. Tags are a sparse matrix of counts.
    values: Any
    words: Sequence[object] = ()  # the categories or the tags, sorted

    def rows(self, order: Integers) -> "NodeColumn":
        return self._replace(values=self.values[order])


class LeftOut(Exception):
    """A column cannot be used. Its argument completes the sentence "The column …"."""


def encoded(cells: Cells) -> tuple[Cells, Integers]:
    """Give the distinct values, sorted so that the order of rows cannot matter, and the codes."""
    distinct = pc.unique(cells).drop_null().sort()
    return distinct, np.asarray(pc.index_in(cells, distinct).fill_null(-1))


def _spread(values: Floats, codes: Integers) -> Floats:
    """Give each row the number of its distinct cell."""
    return np.append(values, np.nan)[codes][:, None]


def _cleaned(cells: Cells, clean: Callable[[Cells], Cells]) -> tuple[Cells, Integers]:
    """Do as `encoded`, after a function has changed each distinct value or made it null."""
    raw = pc.unique(cells).drop_null()
    words, codes = encoded(clean(raw))
    return words, np.append(codes, -1)[np.asarray(pc.index_in(cells, raw).fill_null(-1))]


def _categories(table: Table, at: int, cells: Cells) -> NodeColumn:
    if is_text(cells):
        marks = _MISSING_IN_FILES if table.from_text else _MISSING
        words, codes = _cleaned(cells, partial(_without, marks=marks))
    else:
        words, codes = encoded(cells)
    if len(words) == np.count_nonzero(codes >= 0) > 2:
        raise LeftOut("differs for every node")
    if is_text(words):
        warn_of_lookalikes(f"{table.name}, column {table.title(at)}", words)
    return NodeColumn(table.title(at), "categories", codes, words.to_pylist())


def _without(cells: Cells, marks: Sequence[str]) -> Cells:
    """Replace the marks for a missing value by nulls."""
    is_marked = pc.is_in(pc.utf8_lower(cells), pa.array(marks, cells.type))
    return pc.if_else(is_marked, None, cells)


def _are_ascending_sets(matrix: Floats) -> bool:
    """Tell equally long lists of word numbers from vectors."""
    if matrix.shape[1] < _FEWEST_ASCENDING[0] or len(matrix) < _FEWEST_ASCENDING[1]:
        return False
    parts = matrix[:_PROBED_ROWS], matrix
    return all((part == np.rint(part)).all() and (np.diff(part) > 0).all() for part in parts)


def _tags(name: str, lists: Cells) -> NodeColumn:
    items = pc.list_flatten(lists)
    if is_text(items):
        items = _without(items, _MISSING)
    words, codes = encoded(items)
    rows = np.asarray(pc.list_parent_indices(lists))[codes >= 0]
    counts = sparse.csr_array(
        (np.ones(len(rows)), (rows, codes[codes >= 0])), (len(lists), len(words))
    )
    if counts.nnz == len(words) > 2:
        raise LeftOut("has no tag that two nodes share")
    return NodeColumn(name, "tags", counts, words.to_pylist())


def _of_lists(name: str, lists: Cells) -> NodeColumn:
    """Read equally long lists of numbers as vectors, and other lists as tags."""
    if isinstance(lists, pa.ChunkedArray):
        lists = lists.combine_chunks()
    items = pc.list_flatten(lists)
    if pa.types.is_dictionary(items.type):
        return _of_lists(name, lists.cast(pa.large_list(items.type.value_type)))
    if pa.types.is_nested(items.type):
        raise LeftOut("holds nested lists")
    if not len(items):
        raise LeftOut
    if is_text(items):
        return _tags(name, lists)
    try:
        numbers = np.asarray(items.cast(pa.float64(), safe=False))
    except pa.ArrowException:
        return _tags(name, lists)
    lengths = np.asarray(pc.list_value_length(lists).fill_null(0))
    width = lengths.max()
    if ((lengths == 0) | (lengths == width)).all():
        present = numbers.reshape(-1, width)
        if not _are_ascending_sets(present):
            if len(present) == len(lists):
                return NodeColumn(name, "numbers", present)
            vectors = np.full((len(lists), width), np.nan)
            vectors[lengths > 0] = present
            return NodeColumn(name, "numbers", vectors)
    elif (numbers != np.rint(numbers)).any():
        raise LeftOut(f"holds vectors of {lengths[lengths > 0].min()} to {width} numbers")
    return _tags(name, lists.cast(pa.large_list(pa.int64())))


def _of_number_lists(name: str, lists: Cells, codes: Integers) -> NodeColumn:
    items = lists.flatten()
    numbers = _without(items, [""]).cast(pa.float64())
    lengths = np.diff(lists.offsets)
    is_empty = np.asarray(numbers.is_null())[np.asarray(lists.offsets)[:-1]]
    offsets = np.append(0, np.cumsum(np.where(is_empty, 0, lengths)))
    parsed = pa.LargeListArray.from_arrays(offsets, numbers.drop_null())
    return _of_lists(name, parsed.take(pa.array(codes, mask=codes < 0)))


def _parsed(table: Table, at: int, digits: Cells, codes: Integers, units: list[str]) -> Floats:
    """Convert the digits of the distinct cells. An error names the first row that has the cell."""

    def name_row(distinct: int) -> str:
        return table.place_of(int(np.argmax(codes == distinct)))

    decimal = table.decimal
    if decimal is None and set(units) & {"$", "£"} and all_match(digits, r"^-?[\d,]*\.?\d*$"):
        decimal = None if pc.any(pc.match_substring_regex(digits, r",\d\d?$")).as_py() else "."
    column = replace(
        table,
        columns=[pa.chunked_array([digits])],
        header=[table.title(at)],
        decimal=decimal,
        find_line=None,
        name_row=name_row,
    )
    return _spread(column.numbers(0, advice="leave it empty"), codes)


def _of_amounts(table: Table, at: int, words: Cells, codes: Integers) -> NodeColumn | None:
    """Read numbers with any unit; None if the cells are words, or codes that have digits."""
    digits, units = typed_text.bare_numbers(words)
    is_stray = np.asarray(digits.is_null())
    uses = np.bincount(codes[codes >= 0])
    strays = uses[is_stray].sum()
    if 2 * strays > uses.sum() or any(unit.isalpha() for unit in units[1:]):
        return None
    about = f"{table.name}: column {table.title(at)} was read as categories"
    if len(units) > 1:
        warn(f"{about}, since it mixes {units[0]} and {units[1]}. Give it one unit")
        return None
    if strays:
        stray = int(is_stray.argmax())
        cell = words[stray].as_py()
        if table.from_text and strays <= max(1, _MOST_TYPOS * uses.sum()):
            raise table.error(
                int(np.argmax(codes == stray)),
                f"column {table.title(at)} is {cell!r}; write a finite number, or leave it empty",
            )
        warn(f"{about}, since it has {cell!r} among its numbers. Leave a missing value empty")
        return None
    try:
        return NodeColumn(table.title(at), "numbers", _parsed(table, at, digits, codes, units))
    except InputError:
        if table.from_text and all_match(words, r"^[^.]*\.?[^.]*$|^[\d.]+,\d+$|\.\d{3}$"):
            raise
        return None  # Versions and addresses have several dots.


def _are_plain_words(cells: Cells) -> bool:
    """Tell, from the first rows, a column with no digit and no mark of a list."""
    first = _present_values(cells[:_PROBED_ROWS]).drop_null()
    return 2 * len(first) > _PROBED_ROWS and all_match(first, r"^[\pL .'_-]+$")


def _present_values(words: Cells) -> Cells:
    words = _without(pc.utf8_trim_whitespace(words).cast(pa.string()), _MISSING_AMONG_NUMBERS)
    return pc.if_else(pc.match_substring_regex(words, CELL_ERROR), None, words)


def _of_text(table: Table, at: int, cells: Cells) -> NodeColumn:
    name = table.title(at)
    may_have_marks = table.decimal == "," or table.details.get("delimiter") == ";"
    if table.from_text and not may_have_marks:
        with suppress(pa.ArrowInvalid):  # Most columns of a wide file end here.
            cells[:_PROBED_ROWS].cast(pa.float64())
            return NodeColumn(name, "numbers", np.asarray(cells.cast(pa.float64()))[:, None])
    if not table.from_text and all_match(cells.drop_null(), r"^\d+$"):
        return _categories(table, at, cells)  # Their owner has chosen to keep them as text.
    if _are_plain_words(cells):
        return _categories(table, at, cells)
    words, codes = _cleaned(cells, _present_values)
    if not len(words):
        return _categories(table, at, cells)
    try:
        seconds = typed_text.as_seconds(words)
    except typed_text.UnclearDates:
        raise LeftOut(
            f"has dates such as {words[0].as_py()}, whose day and month are unclear (write them "
            "as 2015-12-31),"
        ) from None
    if seconds is not None:
        return NodeColumn(name, "dates", _spread(seconds, codes))
    lists = typed_text.as_number_lists(words)
    if lists is not None:
        return _of_number_lists(name, lists, codes)
    amounts = _of_amounts(table, at, words, codes)
    if amounts is not None:
        return amounts
    lists = typed_text.as_tag_lists(words)
    if lists is not None:
        return _tags(name, lists.take(pa.array(codes, mask=codes < 0)))
    return _categories(table, at, cells)


def _of_times(name: str, cells: Cells) -> NodeColumn:
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    ticks = cells.cast(pa.int32() if cells.type.bit_width == 32 else pa.int64())
    seconds = np.asarray(ticks.cast(pa.float64(), safe=False)) / _TICKS_A_SECOND[cells.type.unit]
    kind: Kind = "dates" if pa.types.is_timestamp(cells.type) else "numbers"
    return NodeColumn(name, kind, seconds[:, None])


def _in_arrow(objects: Any) -> Cells:
    """Give a column of Python objects the nearest Arrow type, or else their spelling."""
    cells = [None if is_missing(cell) else cell for cell in objects]
    if any(isinstance(cell, Set) for cell in cells):
        cells = [sorted(map(str, cell)) if isinstance(cell, Set) else cell for cell in cells]
    try:
        return pa.chunked_array([pa.array(cells)])
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    if any(isinstance(cell, list | tuple | np.ndarray) for cell in cells):
        lists = (cell if isinstance(cell, list | tuple | np.ndarray) else [cell] for cell in cells)
        spelled = [[str(item) for item in items if item is not None] for items in lists]
        return pa.chunked_array([spelled], pa.list_(pa.string()))
    return pa.chunked_array([[None if cell is None else str(cell) for cell in cells]], pa.string())


def _is_code(column: NodeColumn) -> bool:
    """Tell whole numbers under a name such as team_id, whose size means nothing."""
    if column.kind != "numbers" or column.values.shape[1] > 1 or not is_id_name(column.name):
        return False
    known = column.values[~np.isnan(column.values)]
    return bool((known == np.rint(known)).all())


def _typed(table: Table, at: int) -> NodeColumn:
    name = table.title(at)
    cells = table.columns[at]
    if isinstance(cells, np.ndarray):
        with refusing_broken_text():
            cells = _in_arrow(cells)
    if cells.null_count == len(cells):
        raise LeftOut
    if pa.types.is_struct(cells.type) or pa.types.is_map(cells.type):
        raise LeftOut("holds records, which need a column for each field,")
    if pa.types.is_nested(cells.type):
        return _of_lists(name, cells)
    if name in table.categorical or pa.types.is_binary(cells.type):
        return _categories(table, at, cells)
    if is_text(cells):
        return _of_text(table, at, cells)
    try:
        if pa.types.is_temporal(cells.type):
            return _of_times(name, cells)
        numbers = np.asarray(cells.cast(pa.float64(), safe=False))
    except pa.ArrowException:
        raise LeftOut(f"holds {cells.type} values") from None
    return NodeColumn(name, "numbers", numbers[:, None])


def read_column(table: Table, at: int) -> NodeColumn:
    """Give a column as what it holds, or raise `LeftOut`: without a reason if it is empty."""
    column = _typed(table, at)
    if _is_code(column):
        numbers = pa.array(column.values[:, 0], from_pandas=True)
        return _categories(table, at, numbers.cast(pa.int64(), safe=False))
    return column
