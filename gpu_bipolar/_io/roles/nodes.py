"""`nodes=`: all nodes, in the order that the result is to have."""

from collections.abc import Iterable, Set
from dataclasses import replace

import numpy as np

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike, as_local, is_frame, is_record_array, library_of
from gpu_bipolar._common.network import Network, placed
from gpu_bipolar._common.node_ids import examples, find, plain
from gpu_bipolar._io.columns.ids import (
    data_columns,
    find_id_column,
    is_distinct,
    without_unnamed_rows,
)
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.objects.dicts import holds_columns
from gpu_bipolar._io.objects.frames import as_column
from gpu_bipolar._io.objects.graphs import igraph_ids
from gpu_bipolar._io.opener import open_node_data
from gpu_bipolar._io.options import NodeHints, Unread, is_path
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.table import Table


def _as_table(given: GraphLike, hints: NodeHints) -> Table:
    given = as_local(given)
    is_table = is_path(given) or isinstance(given, Unread) or is_frame(given)
    is_dict_of_columns = isinstance(given, dict) and holds_columns(given, hints)
    if is_table or is_record_array(given) or is_dict_of_columns:
        opened = open_node_data(given, "nodes", hints)
        if isinstance(opened, Table):
            return opened
        given = opened.values
    elif "igraph" in library_of(given) and hasattr(given, "vs"):
        given = igraph_ids("nodes", given)
    if not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise InputError("nodes must be a list of ids, or a table or file with a column of them")
    if isinstance(given, range):
        given = np.arange(given.start, given.stop, given.step)
    elif isinstance(given, Set) and "networkx" not in library_of(given):
        given = sorted(given, key=lambda node: (type(node).__name__, node))
    elif hasattr(given, "to_pylist"):
        given = given.to_pylist()
    if not isinstance(given, np.ndarray):
        given = list(given)
    return Table("nodes", [as_column(given)], None, keyed=True)


def _listed_ids(table: Table, graph: Network, known: KnownIds | None) -> Ids:
    first, *others = data_columns(table) or [0]
    is_one_list = not others and (first == 0 or is_distinct(table.columns[first]))
    at = first if is_one_list else find_id_column(table, known)
    if at is None:
        if graph._ids is None or graph._ids.dtype == np.int64:
            return np.arange(table.length)  # as for features, row i is node i
        raise InputError(f"{table.name} has no column with the ids of {graph.name}")
    table = without_unnamed_rows(table, at, known)
    distinct, (codes,) = number_ids(table, [at])
    if len(distinct) < len(codes):
        row = np.flatnonzero(np.bincount(codes)[codes] > 1)[-1]
        raise table.error(row, f"the id {plain(distinct[codes[row]])!r} is repeated; list it once")
    return distinct[codes]


def _with_named_rows(graph: Network, table: Table, ids: Ids) -> Network:
    size = len(graph.nodes)
    if len(ids) != size:
        raise InputError(
            f"{table.name} has {len(ids):,} ids for the {size:,} rows of {graph.name}; give one "
            "for each"
        )
    return replace(graph, _ids=ids, _from_text=table.from_text, _row_numbers=False)


def with_nodes(graph: Network, given: GraphLike) -> Network:
    """Return the graph on the listed nodes, followed by any of its own that the list lacks."""
    hints = NodeHints(graph._ids)
    table = _as_table(given, hints)
    ids = _listed_ids(table, graph, hints.known)
    if graph._ids is None:
        return _with_named_rows(graph, table, ids)
    from_text = table.from_text or graph._from_text
    positions = find(graph.nodes, ids, by_spelling=from_text)
    unlisted = graph.nodes[positions < 0]
    if graph._row_numbers and len(unlisted):
        return _with_named_rows(graph, table, ids)
    if len(unlisted) == len(graph.nodes) > 0 and len(ids):
        raise InputError(
            f"{table.name} ({examples(ids)}) shares no id with {graph.name} "
            f"({examples(graph.nodes)}); use the same ids throughout"
        )
    if len(unlisted):
        warn(
            f"{table.name} lacks {len(unlisted):,} nodes of {graph.name} ({examples(unlisted)}), "
            "which come last in the result"
        )
        positions[positions < 0] = len(ids) + np.arange(len(unlisted))
        ids = np.concatenate([ids, unlisted])
    sides = None
    if graph._sides is not None:
        sides = np.full(len(ids), -1, np.int8)
        sides[positions] = graph._sides
    entries = placed(graph._pairs(), positions, 1.0)
    return replace(
        graph, _entries=entries, _ids=ids, _sides=sides, _from_text=from_text, _sorted_ids=False
    )
