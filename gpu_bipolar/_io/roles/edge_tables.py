"""A table as a network: an edge list, a matrix, or a long table of layers."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.network import Network, Pairs, two_sides
from gpu_bipolar._io.columns.edges import choose_ends, read_weights, warn_of_two_numberings
from gpu_bipolar._io.columns.ids import is_distinct, is_row_numbers
from gpu_bipolar._io.columns.matrices import is_matrix
from gpu_bipolar._io.columns.profile import Profile
from gpu_bipolar._io.objects.frames import as_column
from gpu_bipolar._io.opened import Layered, two_mode_ids
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import COLUMN_OPTIONS, TEXT_OPTIONS, TIME_OPTIONS
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.matrix import matrix_of
from gpu_bipolar._io.tables.table import Cells, Table, as_list, is_text
from gpu_bipolar._io.vocabulary import NODE_NAMES, NOT_END_NAMES, end_columns, simplify

_FEWEST_IN_AN_EDGE_INDEX = 6  # Two rows with fewer whole numbers may be two edges and their data.
_WHOLE_NUMBER = re.compile(r"\d+(\.0*)?|\d\.\d+e\+\d+")


def _with_index_placed(table: Table, options: ReadOptions) -> Table:
    """Keep a frame's index first if it names rows or holds endpoints. Otherwise it comes last."""
    if not table.index or table.header is None:
        return table
    own = table.without_index()
    levels = table.header[: table.index]
    as_matrix = replace(table, header=["", *table.header[1:]])
    titles = [title or f"end {at + 1}" for at, title in enumerate(levels)]
    as_edges = replace(table, header=[*titles, *table.header[table.index :]])
    kept = [at for at in range(table.index) if not is_row_numbers(table, at)]
    asked = {simplify(column) for column in (options.source, options.target) if column}
    if table.axes:
        return as_matrix
    if asked & set(map(simplify, titles)) or (table.index > 1 and len(own.columns) < 2):
        return as_edges
    if kept and not asked and not end_columns(own.header or []):
        if end_columns(table.header):
            return as_edges
        index = Profile(table, 0)
        is_unique = table.index == 1 and is_distinct(table.columns[0])
        has_values = own.header and all(map(own.looks_numeric, range(len(own.columns))))
        if is_unique and has_values and is_text(table.columns[0]):
            return as_matrix
        is_endpoint = all(levels) and not is_unique and index.name not in NOT_END_NAMES
        if len(own.columns) < 2 or (is_endpoint and index.could_be_ids):
            return as_edges
    kinds = [at for at in kept if own.header and not table.looks_numeric(at)]
    if not kinds:
        return own
    return replace(table.select([*range(table.index, len(table.columns)), *kinds]), index=0)


def _with_edges_in_rows(table: Table, options: ReadOptions) -> Table:
    """Transpose two long rows of whole numbers, which are an edge index."""
    is_wide = table.length == 2 and len(table.columns) >= _FEWEST_IN_AN_EDGE_INDEX
    is_open = options.format in ("auto", "edges", "bipartite") and table.header is None
    if not (is_wide and is_open) or options.changed(["source", "target", "weight", "layer"]):
        return table
    rows = list(zip(*map(as_list, table.columns), strict=True))
    cells = {str(cell) for row in rows for cell in row}
    if len(cells) <= 2 or not all(map(_WHOLE_NUMBER.fullmatch, cells)):  # It may be a matrix.
        return table
    if options.format == "auto":
        warn(
            f"{table.name}: its two rows were taken as the sources and the targets. --format edges "
            "silences this; for two edges, set `source` and `target`"
        )
    return replace(table, columns=[as_column(list(row)) for row in rows], name_row=None)


def _without_node_rows(table: Table, ends: list[int]) -> tuple[Table, list[Cells]]:
    """Set aside the rows with neither endpoint, and return their ids. Neo4j lists nodes so."""
    if not all(getattr(table.columns[at], "null_count", 1) for at in ends):
        return table, []
    is_node = table.is_blank(ends[0]) & table.is_blank(ends[1])
    at = table.named(NODE_NAMES)
    if at is None or at in ends or not is_node.any() or table.is_blank(at)[is_node].any():
        return table, []
    return table.rows(~is_node), [table.rows(is_node).columns[at]]


def _check_ids_are_whole(table: Table, ids: Ids, rows: Integers, columns: Integers) -> None:
    spelled = "".join(ids) if table.from_text and ids.dtype == object else ""
    if "\n" in spelled or "\r" in spelled:
        broken = pc.index(pc.match_substring_regex(pa.array(ids), "[\r\n]"), True).as_py()
        row = np.flatnonzero((rows == broken) | (columns == broken))[0]
        raise table.error(row, "an id runs over the end of the line; close its quote")


def _edge_list(table: Table, options: ReadOptions) -> Layered:
    layer = [] if options.layer is None else [table.locate("layer", options.layer)]
    time: list[int] = []
    if options.is_timed:  # This spares other jobs the import.
        from gpu_bipolar._io.values.times import rows_in_period

        table, time = rows_in_period(table, options)
    ends = choose_ends(table, options, layer + time)
    table, nodes = _without_node_rows(table, ends)
    weights, details = read_weights(table, options, ends, layer, time)
    if table.from_text and not (table.length or time):
        warn(f"{table.name} has no rows")
    sides = None
    if options.format == "bipartite":
        (first, (rows,)), (second, (columns,)) = (number_ids(table, [end]) for end in ends)
        ids = two_mode_ids(first, second)
        columns = columns + len(first)
        sides = two_sides(len(first), len(ids))
    else:
        with_nodes = replace(table, columns=[*table.columns, *nodes])
        places = [*ends, *range(len(table.columns), len(with_nodes.columns))]
        ids, (rows, columns, *_) = number_ids(with_nodes, places)
        _check_ids_are_whole(table, ids, rows, columns)
        if options.format == "auto":
            warn_of_two_numberings(table, ends, ids, rows, columns)
    pairs = Pairs(rows, columns, np.ones(table.length) if weights is None else weights)
    whole = Network(table.name, pairs, ids, _sorted_ids=True, details=details, _sides=sides)
    whole._from_text = table.from_text
    if not layer:
        return Layered(whole)
    names, (codes,) = number_ids(table, layer)
    return Layered(whole, names.tolist(), codes, keeps_nodes=False)


def layered_table(table: Table, options: ReadOptions) -> Layered:
    """Read a table as the options say, or as what it looks like."""
    table = _with_edges_in_rows(_with_index_placed(table, options), options)
    if options.format == "auto" and table.details.get("two_mode"):
        options = replace(options, format="bipartite")
    is_open = options.format == "auto" and not options.changed(["source", "target", "layer"])
    is_open &= options.changed(TIME_OPTIONS).keys() <= set(options.shared)
    # With no weight it is still a matrix, or the advice to give none would make nonsense of it.
    if options.format in ("matrix", "two-mode") or (
        is_open and options.weight in (None, "none") and is_matrix(table)
    ):
        options.allow_only(table.name, "a matrix", {*TEXT_OPTIONS, "sheet"} - {*COLUMN_OPTIONS[1:]})
        return Layered(matrix_of(table, options.format))
    return _edge_list(table, options)
