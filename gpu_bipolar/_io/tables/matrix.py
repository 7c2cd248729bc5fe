"""Read a table that is a matrix."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import NO_PAIRS, Network, Pairs, join_pairs, two_sides
from gpu_bipolar._common.node_ids import examples, object_array
from gpu_bipolar._io.opened import number_names, two_mode_ids
from gpu_bipolar._io.tables.ids import folded, typed_ids
from gpu_bipolar._io.tables.table import Table, is_text
from gpu_bipolar._io.vocabulary import MISSING_AMONG_NUMBERS, NUMBER, end_columns, simplify

_WORDS = {"true": "1", "false": "0", "t": "1", "f": "0"}


def holds_values(table: Table, column: int) -> bool:
    """Return whether a column could be a matrix's: numbers, true and false, or blanks."""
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
        w in _WORDS or w in MISSING_AMONG_NUMBERS or NUMBER.fullmatch(w) for w in words
    )


def _in_one_case(names: list[str]) -> list[str]:
    return folded(pa.array(names, pa.string())).to_pylist()


def _as_in_r(names: list[str]) -> list[str]:
    return [re.sub(r"^x(?=\d)", "", simplify(name)) for name in names]


def matrix_labels(table: Table) -> tuple[list[str], list[str]]:
    """Return the first column, and the rest of the header spelled to match it if possible."""
    first = table.columns[0]
    rows = list(map(str, first if isinstance(first, np.ndarray) else first.to_pylist()))
    columns = (table.header or [])[1:]
    if len(rows) == len(columns) and sorted(rows) != sorted(columns):
        # A header may have another letter case, or be mangled into names that R allows.
        for spell in (_in_one_case, _as_in_r):
            row_keys = spell(rows)
            column_keys = spell(columns)
            if sorted(row_keys) == sorted(column_keys) and len(set(row_keys)) == len(row_keys):
                by_key = dict(zip(row_keys, rows, strict=True))
                return rows, [by_key[key] for key in column_keys]
    return rows, columns


def _values(table: Table, column: int) -> tuple[Floats, Bools]:
    """Return a column's numbers, and which cells were marked as missing. A blank is just 0."""
    cells = table.columns[column]
    marked = np.zeros(table.length, bool)
    if isinstance(cells, np.ndarray):
        return table.numbers(column), marked
    if not is_text(cells):
        if holds_values(table, column):
            values = cells.cast(pa.float64(), safe=False).fill_null(0).to_numpy()
        else:
            values = table.numbers(column)
        return np.where(np.isnan(values), 0.0, values), marked
    alone = replace(table, columns=[cells.fill_null("0")], header=[table.title(column)])
    with suppress(InputError):
        return alone.numbers(0), marked
    words = pc.utf8_lower(alone.columns[0])
    missing = pc.is_in(words, pa.array(MISSING_AMONG_NUMBERS))
    for word, digit in _WORDS.items():
        words = pc.if_else(pc.equal(words, word), digit, words)
    return replace(alone, columns=[pc.if_else(missing, "0", words)]).numbers(0), missing.to_numpy()


def _typed(table: Table, labels: list[str], original: Sequence[object] | Ids | None) -> Ids:
    if table.from_text or original is None:
        return typed_ids(pa.array(labels, pa.string()))
    return object_array(list(original))


class _Nodes(NamedTuple):
    """The nodes that a matrix's rows and columns stand for."""

    ids: Ids | None
    row_places: Integers
    column_places: Integers
    is_two_mode: bool = False


def _two_mode_nodes(row_ids: Ids, column_ids: Ids) -> _Nodes:
    height = len(row_ids)
    columns = height + np.arange(len(column_ids))
    return _Nodes(two_mode_ids(row_ids, column_ids), np.arange(height), columns, True)


def _column_ids(table: Table, columns: list[str], width: int) -> Ids:
    if not columns:
        return np.arange(width)
    return _typed(table, columns, table.column_ids)


def _check_distinct(table: Table, names: list[str]) -> None:
    if len(set(names)) < len(names):
        raise InputError(
            f"{table.name}: some row names or column names are repeated; give each node its own"
        )


def _nodes_without_row_labels(table: Table, meaning: str) -> _Nodes:
    height = table.length
    width = len(table.columns)
    columns = table.header or []
    _check_distinct(table, columns)
    column_ids = _column_ids(table, columns, width)
    if meaning == "two-mode":
        return _two_mode_nodes(np.arange(height), column_ids)
    if height != width:
        raise InputError(
            f"{table.name} has {height} rows and {width} columns, so it is not a square matrix. "
            "Give it row names, or set `format` (--format two-mode, or edges)"
        )
    return _Nodes(column_ids if columns else None, np.arange(height), np.arange(width))


def _check_one_kind(table: Table, row_ids: Ids, column_ids: Ids) -> None:
    """Numbers that rows and columns partly share may be one kind of node, or two."""
    if row_ids.dtype != object and not (table.axes and end_columns(table.axes)):
        raise InputError(
            f"{table.name}: its rows ({examples(row_ids)}) and columns ({examples(column_ids)}) "
            "could be the same nodes or two kinds. Set `format` (--format matrix, or two-mode)"
        )


def _nodes_with_row_labels(table: Table, meaning: str) -> _Nodes:
    height = table.length
    rows, columns = matrix_labels(table)
    _check_distinct(table, rows)
    _check_distinct(table, columns)
    as_given = table.columns[0]
    if not isinstance(as_given, np.ndarray):
        as_given = as_given.to_pylist()
    row_ids = _typed(table, rows, as_given)
    column_ids = _column_ids(table, columns, len(table.columns) - 1)
    on_one_side = set(rows) ^ set(columns)
    if meaning == "two-mode" or (meaning == "auto" and set(rows).isdisjoint(columns)):
        return _two_mode_nodes(row_ids, column_ids)
    names, places = number_names(columns, rows)
    if not on_one_side:
        return _Nodes(row_ids, np.arange(height), places)
    if meaning == "auto":
        _check_one_kind(table, row_ids, column_ids)
        if not table.axes:
            lone = object_array(sorted(on_one_side))
            warn(
                f"{table.name}: {len(lone):,} names ({examples(lone)}) are on one side of the "
                "matrix only"
            )
    extra = column_ids[places >= height].tolist()
    return _Nodes(_typed(table, names, [*row_ids.tolist(), *extra]), np.arange(height), places)


def _has_row_labels(table: Table, meaning: str) -> bool:
    """Return whether the first column names the rows."""
    if not holds_values(table, 0):
        return True
    if not table.header:
        return False
    width = len(table.columns)
    if not table.header[0] or table.length == width - 1:
        return True
    return meaning == "auto" and table.length != width


def _with_header(table: Table, meaning: str) -> Table:
    """Name the columns under row labels: as the rows if they are as many, or else by number."""
    width = len(table.columns)
    table = replace(table, header=["", *map(str, range(width - 1))])
    if meaning == "matrix" and table.length == width - 1:
        table.header = ["", *matrix_labels(table)[0]]
    return table


def _entries(table: Table, nodes: _Nodes, first_column: int) -> Pairs:
    """List the cells that are not zero, and warn of those that are marked as missing."""
    parts = [NO_PAIRS]
    missing = 0
    for at, place in enumerate(nodes.column_places, first_column):
        values, is_marked = _values(table, at)
        missing += int(np.count_nonzero(is_marked & (nodes.row_places != place)))
        stored = np.flatnonzero(values)
        rows = nodes.row_places[stored].astype(np.int32)
        parts.append(Pairs(rows, np.full(len(rows), place, np.int32), values[stored]))
    if missing:
        warn(f"{table.name}: {missing:,} cells are marked as missing, and were taken as no edge")
    return join_pairs(parts)


def matrix_of(table: Table, meaning: str) -> Network:
    """`meaning` is "matrix", "two-mode", or "auto" to let the labels tell."""
    if not (table.columns and table.length):
        raise InputError(f"{table.name} has no rows, so it is not a matrix")
    if _has_row_labels(table, meaning):
        if table.header is None:
            table = _with_header(table, meaning)
        nodes = _nodes_with_row_labels(table, meaning)
        pairs = _entries(table, nodes, first_column=1)
    else:
        nodes = _nodes_without_row_labels(table, meaning)
        pairs = _entries(table, nodes, first_column=0)

    kind = "two-mode matrix" if nodes.is_two_mode else "square matrix"
    network = Network(table.name, pairs, nodes.ids, details={"format": kind, **table.details})
    if nodes.is_two_mode:
        sides = two_sides(table.length, table.length + len(nodes.column_places))
        return replace(network, _undirected=True, _from_text=table.from_text, _sides=sides)
    size = table.length if nodes.ids is None else len(nodes.ids)
    if table.axes and size > min(table.length, len(table.columns) - 1):
        return network  # a cross table of an edge list is that list
    from_text = table.from_text or table.column_ids is None
    return replace(network, _entries=pairs.to_csr(size), _is_matrix=True, _from_text=from_text)
