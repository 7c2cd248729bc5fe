"""The one way in. Files, frames and graph objects become a table, a matrix or an edge list here.

PyArrow is imported only when a table needs it.
"""

import os
from collections.abc import ItemsView, Iterator, Mapping, Set, Sized
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import sparse

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike, as_local, is_frame, is_tensor
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.progress import report
from gpu_bipolar._io.objects.graphs import is_edge_index, of_edge_index, open_graph
from gpu_bipolar._io.opened import EdgeList, Items, Matrix
from gpu_bipolar._io.options import NodeHints, ReadOptions, is_path, name_of, unwrapped
from gpu_bipolar._io.registry import COLUMN_OPTIONS, MEANINGS
from gpu_bipolar._io.several import are_surely_parts, parts_of, stacked

if TYPE_CHECKING:
    from gpu_bipolar._io.tables.table import Table

Opened: TypeAlias = "Table | Matrix | EdgeList | Items"


def _has_records(value: GraphLike) -> bool:
    """Return whether a dict, or a list of dicts or named tuples, could have columns."""
    if isinstance(value, Mapping):
        key, cells = next(iter(value.items()), (None, None))
        is_column = isinstance(key, str) and isinstance(cells, Sized) and not isinstance(cells, str)
        return is_column or isinstance(cells, Mapping) or key in ("name", "data")
    first = value[0] if isinstance(value, list | tuple) and value else None
    return isinstance(first, Mapping) or hasattr(first, "_fields")


def _open_object(name: str, given: GraphLike, options: ReadOptions) -> Opened:
    hints = options.about_nodes
    graph = open_graph(name, given, hints)
    if isinstance(graph, EdgeList | Matrix):
        return graph
    value = as_local(given if graph is None else graph)
    if is_tensor(given) and hints is None and options.format == "auto" and is_edge_index(value):
        return of_edge_index(name, value)
    if type(value).__name__ == "NodeDataView" or (hints and isinstance(value, ItemsView)):
        value = dict(value)
    elif isinstance(value, Iterator) and not is_frame(value):
        value = list(value)
    is_array = isinstance(value, np.ndarray) or sparse.issparse(value)
    if is_array and value.dtype.names is None:
        return Matrix(name, value)
    if is_array or is_frame(value) or hasattr(value, "to_frame"):
        from gpu_bipolar._io.objects.frames import open_frame

        return open_frame(name, value, options)
    is_edge_view = isinstance(value, Set) and hints is None  # of NetworkX, which is a dict too
    if not is_edge_view and _has_records(value):
        from gpu_bipolar._io.objects.dicts import table_of_records

        return table_of_records(name, value, hints) or Items(name, value)
    return Items(name, value)


def open_input(name: str, value: GraphLike, options: ReadOptions) -> Opened:
    """Read one file, URL or object as far as its form allows. Its role says the rest."""
    if not is_path(value):
        if options.format not in MEANINGS:
            raise InputError(f"{name} is not a file, so format {options.format} does not apply")
        options.allow_only(name, "not a file", () if options.about_nodes else COLUMN_OPTIONS)
        return _open_object(name, value, options)
    from gpu_bipolar._io.files import read_file

    report("reading", name)
    opened = read_file(name, os.fsdecode(value), options)
    if not isinstance(opened, Items):
        return opened
    is_json = isinstance(opened.values, dict | list)
    inner = _open_object(name, opened.values, options) if is_json else opened
    if isinstance(inner, Items | Matrix | EdgeList):
        return opened._replace(from_text=True)
    # JSON's keys are text, whatever the ids were.
    return replace(inner, from_text=options.about_nodes is not None, details={"format": "json"})


def open_node_data(
    given: GraphLike, fallback_name: str, hints: NodeHints, options: ReadOptions | None = None
) -> "Table | Matrix | Items":
    """Open an input about nodes. A graph gives its node attributes, and parts give one table."""
    value, options = unwrapped(given, options)
    name = name_of(value, fallback_name)
    if isinstance(value, Network):
        raise InputError(f"{name} is a network; pass it in `positive`, or give the data itself")
    parts = (parts_of(value) if are_surely_parts(value) else None) or [value]
    if len(parts) > 1:
        return stacked(name, [open_node_data(part, name, hints, options) for part in parts])
    opened = open_input(name_of(parts[0], name), parts[0], replace(options, about_nodes=hints))
    if not isinstance(opened, EdgeList):
        return opened
    if not opened.node_attributes:
        raise InputError(f"{name} is a graph with no node data; give a row for each node")
    from gpu_bipolar._io.objects.dicts import keyed_table

    table = keyed_table(name, opened.ids, opened.node_attributes)
    return replace(table, from_text=opened.from_text)
