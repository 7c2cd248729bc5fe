"""A table of events as the values that each node has in some of its columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.node_ids import examples
from gpu_bipolar._io.columns.ids import without_unnamed_rows
from gpu_bipolar._io.objects.frames import table_of_rows
from gpu_bipolar._io.opened import EdgeList
from gpu_bipolar._io.opener import open_input
from gpu_bipolar._io.options import Column, ReadOptions, name_of
from gpu_bipolar._io.several import parts_of, stacked
from gpu_bipolar._io.tables.dictionary import encode_columns
from gpu_bipolar._io.tables.ids import (
    number_ids,
    number_integers,
    number_objects,
    warn_of_lookalikes,
)
from gpu_bipolar._io.tables.table import Table, is_text, without_extension
from gpu_bipolar._io.values.times import rows_in_period
from gpu_bipolar._io.vocabulary import MISSING_IN_FILES


class EventColumn(NamedTuple):
    """One column, with an entry for each cell that is not missing."""

    title: str
    values: Any  # the distinct ones, in an array of NumPy or Arrow
    codes: Integers  # by entry: its value
    nodes: Integers  # by entry
    missing: int  # cells


class Events(NamedTuple):
    table: Table  # the nodes' column, and then those of the values
    ids: Ids
    nodes: Integers  # by row

    def column(self, number: int) -> EventColumn:
        """Number the values of a column. A cell that holds a list gives each of its items."""
        table = self.table.select([1 + number])
        nodes = self.nodes
        (cells,) = table.columns
        if isinstance(cells, np.ndarray) and any(
            isinstance(cell, list | set | np.ndarray) for cell in cells
        ):
            cells = _as_lists(table)
        kind = getattr(cells, "type", pa.null())
        if pa.types.is_list(kind) or pa.types.is_large_list(kind):
            nodes = nodes[pc.list_parent_indices(cells).to_numpy()]
            table.columns = [pc.list_flatten(cells)]
        is_missing = table.is_blank(0)
        if is_missing.any():
            nodes = nodes[~is_missing]
        values, codes = _numbered(table.rows(~is_missing) if is_missing.any() else table)
        missing = int(np.count_nonzero(is_missing))
        if is_text(values):  # Marks such as NA are sought among the distinct values alone.
            is_mark = replace(table, columns=[pa.chunked_array([values])]).is_missing(0)
            if table.from_text:
                warn_of_lookalikes(f"column {table.title(0)}", values.filter(~is_mark))
            if is_mark.any():
                is_kept = ~is_mark[codes]
                missing += int(np.count_nonzero(~is_kept))
                codes, nodes = codes[is_kept], nodes[is_kept]
        return EventColumn(table.title(0), values, codes, nodes, missing)


def _as_lists(table: Table) -> pa.ChunkedArray:
    try:
        return pa.chunked_array([pa.array(table.columns[0], from_pandas=True)])
    except (pa.ArrowException, TypeError) as error:
        raise InputError(
            f"{table.name}: column {table.title(0)} has lists, so all its cells must be lists of "
            f"one type ({error})"
        ) from None


def _numbered(table: Table) -> tuple[Any, Integers]:
    """Return the distinct values of a table's only column, and the place of each cell's."""
    cells = without_extension(table.columns[0])
    if isinstance(cells, np.ndarray):
        values, (codes,) = number_objects(table.name, [cells.tolist()])
        return values, codes
    if is_text(cells):
        values, (codes,) = encode_columns([cells])
        return values, codes
    if pa.types.is_signed_integer(cells.type):
        values, (codes,) = number_integers([cells.cast(pa.int64()).to_numpy()])
        return values, codes
    if pa.types.is_nested(cells.type):
        raise InputError(
            f"{table.name}: column {table.title(0)} holds records; give each field its own column"
        )
    encoded = cells.combine_chunks().dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def _chosen(name: str, value: GraphLike, options: ReadOptions) -> Table:
    """Open one part, and keep the rows of the period and the columns that were asked for."""
    opened = open_input(name, value, options)
    if not isinstance(opened, Table):
        if isinstance(opened, EdgeList) or not isinstance(opened.values, list | tuple | np.ndarray):
            raise InputError(f"{name} is no table; give one with a row for each event")
        opened = table_of_rows(name, opened.values)
    table, _ = rows_in_period(opened, options)
    node, *by = options.columns
    places = [table.locate("node", node), *(table.locate("by", column) for column in by)]
    titles = list(map(table.title, places))
    if len(set(titles)) < len(titles):
        raise InputError(f"{name}: node and by must be distinct columns, not {', '.join(titles)}")
    return replace(table.select(places), header=titles, index=0)


def read_events(
    given: GraphLike, node: Column, by: Sequence[Column], options: ReadOptions
) -> Events:
    """Read one table, or several with these columns."""
    name = name_of(given, "the events")
    options = replace(options, columns=(node, *by))
    parts = [_chosen(name_of(part, name), part, options) for part in parts_of(given) or [given]]
    table = without_unnamed_rows(parts[0] if len(parts) == 1 else stacked(name, parts), 0, None)
    options.warn_if_period_is_empty(name, table.length)
    ids, (nodes,) = number_ids(table, [0])
    if ids.dtype == object and is_text(table.columns[0]):
        names = pa.array(ids, pa.string())
        marks = names.filter(pc.is_in(pc.utf8_lower(names), pa.array([*MISSING_IN_FILES, "none"])))
        if len(marks):
            warn(
                f"{name}: {examples(marks.to_pylist())} in column {table.title(0)} was taken as a "
                "node. If it marks a missing id, empty those cells"
            )
    return Events(table, ids, nodes)
