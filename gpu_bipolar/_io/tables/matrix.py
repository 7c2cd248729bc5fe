"""Tell a table that is a matrix from an edge list, and read it."""

import operator
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import NO_PAIRS, Network, Pairs, join_pairs, two_sides
from gpu_bipolar._common.node_ids import examples, object_array
from gpu_bipolar._io.edge_list import number_names, two_mode_ids
from gpu_bipolar._io.tables.ids import folded, typed_ids
from gpu_bipolar._io.tables.table import NUMBER, Table, is_text
from gpu_bipolar._io.vocabulary import MISSING_WORDS, end_columns, simplify

_WORDS = {"true": "1", "false": "0", "t": "1", "f": "0"}
_BLANKS = (*MISSING_WORDS, "-", ".", "—")


def _holds_values(table: Table, column: int) -> bool:
    cells = table.columns[column]
    if isinstance(cells, np.ndarray):
        return False
    if (
        table.looks_numeric(column)
        or pa.types.is_boolean(cells.type)
        or cells.null_count == len(cells)
    ):
        return True
    words = {str(cell).lower() for cell in cells[:200].drop_null().to_pylist()}
    return is_text(cells) and all(
        w in _WORDS or w in MISSING_WORDS or NUMBER.fullmatch(w) for w in words
    )


def _in_one_case(names: list[str]) -> list[str]:
    return folded(pa.array(names, pa.string())).to_pylist()


def _as_in_r(names: list[str]) -> list[str]:
    return [re.sub(r"^x(?=\d)", "", simplify(name)) for name in names]


def _labels(table: Table) -> tuple[list[str], list[str]]:
    """Give the first column and the rest of the header, the latter respelled to match if it can."""
    first = table.columns[0]
    rows = list(map(str, first if isinstance(first, np.ndarray) else first.to_pylist()))
    columns = (table.header or [])[1:]
    if len(rows) == len(columns) and sorted(rows) != sorted(columns):
        # A header may have another letter case, or be mangled into names that R allows.
        for spell in (_in_one_case, _as_in_r):
            own, theirs = spell(rows), spell(columns)
            if sorted(own) == sorted(theirs) and len(set(own)) == len(own):
                return rows, list(map(dict(zip(own, rows, strict=True)).__getitem__, theirs))
    return rows, columns


def _is_often_zero(table: Table, column: int) -> bool:
    cells = [str(cell).lower() for cell in table.sample(column, 500)]
    return 4 * sum(cell in ("0", "0.0", "false", *MISSING_WORDS) for cell in cells) >= len(cells)


def _unclear(table: Table, reading: str, option: str) -> InputError:
    shown = range(min(len(table.columns), 6))
    return InputError(
        f"{table.name} could be {reading}, with the rows {table.preview(shown)}, or a list of the "
        f"edges {table.preview([0, 1])}. Set `format` (--format {option}, or edges)"
    )


def _has_row_labels(table: Table) -> bool:
    width = len(table.columns)
    if table.header is None or table.length < 2 or width < 3:
        return False
    square = table.length == width - 1
    if not square and (
        end_columns(table.header) or not all(_holds_values(table, at) for at in range(1, width))
    ):
        return False
    if len(set(sample := table.sample(0, 500))) < len(sample) and not (
        width > 4 and not table.header[0]
    ):
        return False
    rows, columns = (
        _labels(table) if table.length < 100_000 else (list(map(str, sample)), table.header[1:])
    )
    if sorted(rows) == sorted(columns) or table.axes:
        return True
    if end_columns(table.header) or not all(_holds_values(table, at) for at in range(1, width)):
        return False
    words = not table.looks_numeric(0)
    sparse_values = _is_often_zero(table, 1) and _is_often_zero(table, 2)
    if 2 * len(set(rows) & set(columns)) >= len(columns) and (
        words or (width > 3 and sparse_values)
    ):
        return True
    if not table.header[0] and (width > 4 or (words and table.column_ids is None) or sparse_values):
        return words or sparse_values or table.header[1:] != list(map(str, range(width - 1)))
    if sparse_values or (words and width > 3):
        raise _unclear(table, "a two-mode matrix", "two-mode")
    return False


def _is_bare_matrix(table: Table) -> bool:
    size = len(table.columns)
    if size < 3 or table.length < 2 or end_columns(table.header or []):
        return False
    if not all(_holds_values(table, at) for at in range(size)):
        return False
    if table.length == size and size > 4:
        return True
    first, second = (list(map(str, table.sample(at, 500))) for at in (0, 1))
    if table.length == size:
        cells = np.array([list(map(str, column.to_pylist())) for column in table.columns])
        even_diagonal = set(cells.diagonal()) <= {"0", "0.0"} or set(cells.ravel()) <= {"0", "1"}
        if (cells == cells.T).all() or (even_diagonal and (table.from_text or size > 3)):
            raise _unclear(table, f"a {size}×{size} matrix", "matrix")
    # Edges from node 0 are common, but not many rows with 0 at either end, and at both.
    zeros = _is_often_zero(table, 0) and _is_often_zero(table, 1)
    binary = len({*first, *second}) <= 2 and size > 3
    fractions = size > 3 and all(
        any(re.search(r"\d[.,]\d*[1-9]\d*$", cell) for cell in own) for own in (first, second)
    )
    if binary or fractions or (zeros and any(map(operator.eq, first, second))):
        square = table.length == size
        raise _unclear(
            table, "a matrix" if square else "a two-mode matrix", "matrix" if square else "two-mode"
        )
    return False


def is_matrix(table: Table) -> bool:
    """Tell a matrix from an edge list, and refuse what could be either."""
    return _has_row_labels(table) or _is_bare_matrix(table)


def _values(table: Table, column: int) -> tuple[Floats, Bools]:
    """Give a column's numbers, and which cells were marked as missing. A blank is just 0."""
    cells, marked = table.columns[column], np.zeros(table.length, bool)
    if isinstance(cells, np.ndarray):
        return table.numbers(column), marked
    if not is_text(cells):
        values = (
            cells.cast(pa.float64(), safe=False).fill_null(0).to_numpy()
            if _holds_values(table, column)
            else table.numbers(column)
        )
        return np.where(np.isnan(values), 0.0, values), marked
    own = replace(
        table, columns=[cells.fill_null("0")], header=[table.title(column)], find_line=None
    )
    with suppress(InputError):
        return own.numbers(0), marked
    words = pc.utf8_lower(own.columns[0])
    missing = pc.is_in(words, pa.array(_BLANKS))
    for word, digit in _WORDS.items():
        words = pc.if_else(pc.equal(words, word), digit, words)
    return replace(own, columns=[pc.if_else(missing, "0", words)]).numbers(0), missing.to_numpy()


def _typed(table: Table, labels: list[str], original: Sequence[object] | Ids | None) -> Ids:
    if table.from_text or original is None:
        return typed_ids(pa.array(labels, pa.string()))
    return object_array(list(original))


def _nodes(table: Table, meaning: str, first: int) -> tuple[Ids | None, Integers, Integers, bool]:
    """Give the ids, the places of the rows and of the columns among them, and if sides differ."""
    height, width = table.length, len(table.columns) - first
    rows, columns = _labels(table) if first else ([], table.header or [])
    if len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise InputError(
            f"{table.name}: some row names or column names are repeated; give each node its own"
        )
    own = (
        table.columns[0]
        if isinstance(table.columns[0], np.ndarray)
        else table.columns[0].to_pylist()
    )
    row_ids = _typed(table, rows, own) if first else np.arange(height)
    column_ids = _typed(table, columns, table.column_ids) if columns else np.arange(width)
    shared = set(rows) & set(columns)
    numbered = shared and set(rows) != set(columns) and row_ids.dtype != object
    if meaning == "auto" and numbered and not (table.axes and end_columns(table.axes)):
        raise InputError(
            f"{table.name}: its rows ({examples(row_ids)}) and columns ({examples(column_ids)}) "
            "could "
            "be the same nodes or two kinds. Set `format` (--format matrix, or two-mode)"
        )
    if meaning == "two-mode" or (meaning == "auto" and first and not shared):
        return two_mode_ids(row_ids, column_ids), np.arange(height), height + np.arange(width), True
    if not first:
        if height != width:
            raise InputError(
                f"{table.name} has {height} rows and {width} columns, so it is not a square "
                "matrix. "
                "Give it row names, or set `format` (--format two-mode, or edges)"
            )
        return column_ids if columns else None, np.arange(height), np.arange(width), False
    names, places = number_names(columns, rows)
    if len(names) == height == width:
        return row_ids, np.arange(height), places, False
    if meaning == "auto" and not table.axes:
        lone = object_array(sorted(set(rows) ^ set(columns)))
        warn(
            f"{table.name}: {len(lone):,} names ({examples(lone)}) are on one side of the matrix "
            "only"
        )
    extra = column_ids[places >= height].tolist()
    return _typed(table, names, [*row_ids.tolist(), *extra]), np.arange(height), places, False


def matrix_of(table: Table, meaning: str) -> Network:
    width = len(table.columns)
    if not (width and table.length):
        raise InputError(f"{table.name} has no rows, so it is not a matrix")
    cornered = table.header and (
        not table.header[0]
        or table.length == width - 1
        or (meaning == "auto" and table.length != width)
    )
    first = int(bool(cornered) or not _holds_values(table, 0))
    if first and table.header is None:
        table = replace(table, header=["", *map(str, range(width - 1))])
        if meaning == "matrix" and table.length == width - 1:
            table.header = ["", *_labels(table)[0]]
    ids, row_places, column_places, two_mode = _nodes(table, meaning, first)
    parts, missing = [NO_PAIRS], 0
    for at, place in enumerate(column_places, first):
        values, marked = _values(table, at)
        missing += int(np.count_nonzero(marked & (row_places != place)))
        rows = np.flatnonzero(values)
        parts.append(
            Pairs(
                row_places[rows].astype(np.int32), np.full(len(rows), place, np.int32), values[rows]
            )
        )
    if missing:
        warn(f"{table.name}: {missing:,} cells are marked as missing, and were taken as no tie")
    pairs, details = (
        join_pairs(parts),
        {"format": "two-mode matrix" if two_mode else "square matrix", **table.details},
    )
    if two_mode:
        sides = two_sides(table.length, table.length + len(column_places))
        return Network(
            table.name,
            pairs,
            ids,
            _undirected=True,
            _from_text=table.from_text,
            details=details,
            _sides=sides,
        )
    size = table.length if ids is None else len(ids)
    if table.axes and size > min(
        table.length, width - 1
    ):  # a cross table of an edge list is that list
        return Network(table.name, pairs, ids, details=details)
    from_text = table.from_text or table.column_ids is None
    return Network(
        table.name, pairs.to_csr(size), ids, _is_matrix=True, _from_text=from_text, details=details
    )
