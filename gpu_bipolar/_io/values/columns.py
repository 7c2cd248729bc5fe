"""What a column of node data holds: numbers, dates, categories or tags."""

from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from gpu_bipolar._common.errors import InputError, refusing_broken_text, warn
from gpu_bipolar._common.node_ids import is_missing
from gpu_bipolar._io.tables.ids import all_match, folded, warn_of_lookalikes
from gpu_bipolar._io.tables.table import Cells, Table, is_text, without_extension
from gpu_bipolar._io.values.node_column import (
    RECORDS,
    Kind,
    LeftOut,
    NodeColumn,
    encoded,
    of_lists,
    of_maps,
    of_number_lists,
    of_tags,
    without_marks,
)
from gpu_bipolar._io.values.typed_text import (
    Amounts,
    UnclearDates,
    are_records,
    as_amounts,
    as_clock_seconds,
    as_counted_tags,
    as_number_lists,
    as_seconds,
    as_tag_lists,
    decimal_mark_of_money,
    doubtful_list,
    look_like_dates,
)
from gpu_bipolar._io.vocabulary import (
    CELL_ERROR,
    MISSING,
    MISSING_AMONG_NUMBERS,
    MISSING_IN_FILES,
    is_id_name,
)

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MOST_TYPOS = 0.02  # of the cells; more words among numbers make a column of codes
_PROBED_ROWS = 200


def _spread(values: Floats, codes: Integers) -> Floats:
    """Return a column with each row's number, from the numbers of the distinct cells."""
    return np.append(values, np.nan)[codes][:, None]


def _cleaned(cells: Cells, clean: Callable[[Cells], Cells]) -> tuple[Cells, Integers]:
    """Encode the cells, after a function has changed each distinct value or made it null."""
    raw = pc.unique(cells).drop_null()
    words, codes = encoded(clean(raw))
    return words, np.append(codes, -1)[np.asarray(pc.index_in(cells, raw).fill_null(-1))]


def _without_spelling_marks(words: Cells) -> Cells:
    """Apply `folded`, and remove accents, a last full stop, and the marks that join words."""
    words = pc.replace_substring_regex(folded(words), r"[\x{300}-\x{36f}]|[\s.,]+$|^\s+", "")
    return pc.replace_substring_regex(words, r"(\pL)[\s_-]+(\pL)", r"\1 \2")


def _categories(table: Table, at: int, cells: Cells) -> NodeColumn:
    if is_text(cells):
        marks = MISSING_IN_FILES if table.from_text else MISSING
        words, codes = _cleaned(cells, partial(without_marks, marks=marks))
    else:
        words, codes = encoded(cells)
    if len(words) == np.count_nonzero(codes >= 0) > 2:
        raise LeftOut  # It is free text, or a second id.
    if is_text(words):
        place = f"{table.name}, column {table.title(at)}"
        warn_of_lookalikes(place, words, _without_spelling_marks)
    return NodeColumn(table.title(at), "categories", codes, words.to_pylist())


def _first_row_with(codes: Integers, distinct: int) -> int:
    return int(np.argmax(codes == distinct))


def _parsed(table: Table, at: int, found: Amounts, codes: Integers) -> Floats:
    """Convert the digits of the distinct cells. An error names the first row that has the cell."""
    column = replace(
        table,
        columns=[pa.chunked_array([found.digits])],
        header=[table.title(at)],
        decimal=table.decimal or decimal_mark_of_money(found),
        name_row=lambda distinct: table.place_of(_first_row_with(codes, distinct)),
    )
    return _spread(column.numbers(0, advice="leave it empty") * found.factors, codes)


def _warn_of_categories(table: Table, at: int, reason: str) -> None:
    warn(f"{table.name}: column {table.title(at)} was read as categories, since {reason}")


def _tell_of_strays(
    table: Table, at: int, words: Cells, codes: Integers, is_stray: Bools, kind: Kind
) -> None:
    """Refuse a few words among a file's numbers or dates as typos, and warn of more."""
    uses = np.bincount(codes[codes >= 0])
    stray = int(is_stray.argmax())
    cell = words[stray].as_py()
    if table.from_text and uses[is_stray].sum() <= max(1, _MOST_TYPOS * uses.sum()):
        wanted = "a finite number" if kind == "numbers" else "a date like the others"
        raise table.error(
            _first_row_with(codes, stray),
            f"column {table.title(at)} is {cell!r}; write {wanted}, or leave it empty",
        )
    _warn_of_categories(table, at, f"it has {cell!r} among its {kind}. Leave a missing value empty")


def _of_amounts(table: Table, at: int, words: Cells, codes: Integers) -> NodeColumn | None:
    """Read numbers with any unit; None if the cells are words, or codes that have digits."""
    found = as_amounts(words)
    if found is None:
        return None
    units = found.units
    is_stray = np.asarray(found.digits.is_null())
    uses = np.bincount(codes[codes >= 0])
    if 2 * uses[is_stray].sum() > uses.sum() or any(unit.isalpha() for unit in units[1:]):
        return None
    if len(units) > 1:
        _warn_of_categories(table, at, f"it mixes {units[0]} and {units[1]}. Give it one unit")
        return None
    if is_stray.any():
        _tell_of_strays(table, at, words, codes, is_stray, "numbers")
        return None
    try:
        return NodeColumn(table.title(at), "numbers", _parsed(table, at, found, codes))
    except InputError:
        if table.from_text and all_match(words, r"^[^.]*\.?[^.]*$|^[\d.]+,\d+$|\.\d{3}$"):
            raise
        return None  # Versions and addresses have several dots.


def _of_dates(table: Table, at: int, words: Cells, codes: Integers) -> NodeColumn | None:
    """Read dates or times of day; None if the cells look like neither."""
    name = table.title(at)
    seconds = as_clock_seconds(words)
    if seconds is not None:
        return NodeColumn(name, "numbers", _spread(seconds, codes))
    example = words[0].as_py()
    try:
        seconds = as_seconds(words)
    except UnclearDates:
        raise LeftOut(
            f"has dates such as {example}, whose day and month are unclear (write them as "
            "2015-12-31),"
        ) from None
    if seconds is None and not look_like_dates(words):
        return None
    if seconds is None:
        reason = f"dates such as {example} are in an unknown spelling. Write them as 2015-12-31"
        _warn_of_categories(table, at, reason)
    elif np.isnan(seconds).any():
        _tell_of_strays(table, at, words, codes, np.isnan(seconds), "dates")
    else:
        return NodeColumn(name, "dates", _spread(seconds, codes))
    return _categories(table, at, words.take(pa.array(codes, mask=codes < 0)))


def _of_tag_text(name: str, words: Cells, codes: Integers) -> NodeColumn | None:
    rows = pa.array(codes, mask=codes < 0)
    counted = as_counted_tags(words)
    if counted is not None:
        return of_maps(name, counted.take(rows))
    if are_records(words):
        raise LeftOut(RECORDS)
    tags = as_tag_lists(words)
    return None if tags is None else of_tags(name, tags.take(rows))


def _of_words(table: Table, at: int, cells: Cells) -> NodeColumn:
    """Read categories, and tell if they may be lists with a mark that names also have."""
    column = _categories(table, at, cells)
    example = doubtful_list(column.words)
    if example is not None:
        reason = f"a cell such as {example!r} may be one name. If it lists tags, join them as a|b"
        _warn_of_categories(table, at, reason)
    return column


def _are_plain_words(cells: Cells) -> bool:
    """Return whether a column's first rows have no digit and no mark of a list."""
    first = _present_values(cells[:_PROBED_ROWS]).drop_null()
    return 2 * len(first) > _PROBED_ROWS and all_match(first, r"^[\pL .'_-]+$")


def _present_values(words: Cells) -> Cells:
    words = without_marks(pc.utf8_trim_whitespace(words).cast(pa.string()), MISSING_AMONG_NUMBERS)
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
        return _of_words(table, at, cells)
    words, codes = _cleaned(cells, _present_values)
    if not len(words):
        return _categories(table, at, cells)
    moments = _of_dates(table, at, words, codes)
    if moments is not None:
        return moments
    vectors = as_number_lists(words)
    if vectors is not None:
        return of_number_lists(name, vectors, codes)
    return (
        _of_amounts(table, at, words, codes)
        or _of_tag_text(name, words, codes)
        or _of_words(table, at, cells)
    )


def _of_times(name: str, cells: Cells) -> NodeColumn:
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    ticks = cells.cast(pa.int32() if cells.type.bit_width == 32 else pa.int64())
    seconds = np.asarray(ticks.cast(pa.float64(), safe=False)) / _TICKS_PER_SECOND[cells.type.unit]
    kind: Kind = "dates" if pa.types.is_timestamp(cells.type) else "numbers"
    return NodeColumn(name, kind, seconds[:, None])


def are_counts(cell: object) -> bool:
    """Return whether a cell is a dict from tag to number."""
    return isinstance(cell, Mapping) and all(isinstance(count, Real) for count in cell.values())


def _in_arrow(objects: Any) -> Cells:
    """Convert a column of Python objects to the nearest Arrow type, or else to text."""
    cells = [None if is_missing(cell) else cell for cell in objects]
    if all(cell is None or are_counts(cell) for cell in cells):
        pairs = [
            [(str(tag), float(count)) for tag, count in (cell or {}).items()] for cell in cells
        ]
        return pa.chunked_array([pa.array(pairs, pa.map_(pa.string(), pa.float64()))])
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
    """Return whether whole numbers are codes, as under a name such as team_id."""
    if column.kind != "numbers" or column.values.shape[1] > 1 or not is_id_name(column.name):
        return False
    known = column.values[~np.isnan(column.values)]
    return bool((known == np.rint(known)).all())


def _typed(table: Table, at: int) -> NodeColumn:
    name = table.title(at)
    cells = without_extension(table.columns[at])
    if isinstance(cells, np.ndarray):
        with refusing_broken_text():
            cells = _in_arrow(cells)
    if cells.null_count == len(cells):
        raise LeftOut
    if pa.types.is_struct(cells.type):
        raise LeftOut(RECORDS)
    if pa.types.is_map(cells.type):
        return of_maps(name, cells)
    if pa.types.is_nested(cells.type):
        return of_lists(name, cells)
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
    """Return a column as what it holds, or raise `LeftOut`, with any reason worth a warning."""
    column = _typed(table, at)
    if _is_code(column):
        numbers = pa.array(column.values[:, 0], from_pandas=True)
        return _categories(table, at, numbers.cast(pa.int64(), safe=False))
    return column


def read_numbers(table: Table, at: int) -> Floats:
    """Return a column that has to hold one number a row, or NaN where that is missing."""
    try:
        column = _typed(table, at)
        if column.kind == "numbers" and column.values.shape[1] == 1:
            return column.values[:, 0]
    except LeftOut:
        if table.is_blank(at).all():
            return np.full(table.length, np.nan)
    raise InputError(f"{table.name}: column {table.title(at)} must hold one number in each row")
