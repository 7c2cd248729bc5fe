"""From a table to a network: as an edge list, a matrix, or a long table of layers."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.network import Network, Pairs, two_sides
from gpu_bipolar._io.edge_list import split_layers, two_mode_ids
from gpu_bipolar._io.guessing.columns import choose_columns
from gpu_bipolar._io.guessing.ends import warn_of_two_numberings
from gpu_bipolar._io.guessing.matrices import is_matrix
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.matrix import matrix_of
from gpu_bipolar._io.tables.table import Table


def _check_ids_are_whole(table: Table, ids: Ids, rows: Integers, columns: Integers) -> None:
    if table.from_text and ids.dtype == object:
        spelled = "".join(ids)
    else:
        spelled = ""
    if "\n" in spelled or "\r" in spelled:
        broken = pc.index(pc.match_substring_regex(pa.array(ids), "[\r\n]"), True).as_py()
        row = np.flatnonzero((rows == broken) | (columns == broken))[0]
        raise table.error(row, "an id runs over the end of the line; close its quote")


def _edge_list(table: Table, options: ReadOptions, layer: list[int]) -> Network:
    ends, weights, details = choose_columns(table, options, layer)
    if table.from_text and not table.length:
        warn(f"{table.name} has no rows")
    sides = None
    if options.format == "bipartite":
        (first, (rows,)), (second, (columns,)) = (number_ids(table, [end]) for end in ends)
        ids = two_mode_ids(first, second)
        columns = columns + len(first)
        sides = two_sides(len(first), len(ids))
    else:
        ids, (rows, columns) = number_ids(table, ends)
        _check_ids_are_whole(table, ids, rows, columns)
        if options.format == "auto":
            warn_of_two_numberings(table, ends, ids, rows, columns)
    pairs = Pairs(rows, columns, np.ones(table.length) if weights is None else weights)
    return Network(
        table.name,
        pairs,
        ids,
        _from_text=table.from_text,
        _sorted_ids=True,
        details=details,
        _sides=sides,
    )


def network_of(table: Table, options: ReadOptions) -> Network:
    """Read a table as the options say, or as what it looks like."""
    if options.format == "auto" and table.details.get("two_mode"):
        options = replace(options, format="bipartite")
    if options.format in ("matrix", "two-mode"):
        allowed = ["format", "delimiter", "header", "encoding", "decimal", "sheet"]
        options.allow_only(table.name, "a matrix", allowed)
        return matrix_of(table, options.format)
    if (
        options.format == "auto"
        and options.source is None
        and options.target is None
        and options.weight in (None, "none")
        and is_matrix(table)
    ):
        # Otherwise the advice to give no weight would turn a matrix into nonsense.
        options.allow_only(table.name, "a matrix", set(options.declared()) - {"weight"})
        return matrix_of(table, "auto")
    return _edge_list(table, options, [])


def layers_of(table: Table, options: ReadOptions) -> tuple[Network, dict[str, Network]]:
    """Give all rows as one network, and each layer as its own."""
    assert options.layer is not None
    column = table.locate("layer", options.layer)
    whole = _edge_list(table, options, [column])
    names, (codes,) = number_ids(table, [column])
    return whole, split_layers(whole, names.tolist(), codes, keep_nodes=False)
