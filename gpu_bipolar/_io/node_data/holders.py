"""Bring node data that is in memory to a table, whichever library holds it."""

from collections import Counter
from collections.abc import ItemsView, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import DataFrame, GraphLike, library_of
from gpu_bipolar._io.edge_list import ByAttribute
from gpu_bipolar._io.node_data.columns import are_counts
from gpu_bipolar._io.node_data.id_columns import KnownIds
from gpu_bipolar._io.node_data.list_columns import MOSTLY_FILLED
from gpu_bipolar._io.objects.frames import as_column, table_of
from gpu_bipolar._io.objects.graphs import igraph_ids
from gpu_bipolar._io.tables.table import NUMBER, Cells, Table
from gpu_bipolar._io.vocabulary import NODE_NAMES, is_id_name, simplify

_FEWEST_TAGS = 20  # Fewer keys are attributes, which some nodes may lack. Origin: a guess.
# The keys of pandas' to_dict and to_json, with orient="split" and "table".
_SPLIT_KEYS = {"index", "columns", "data"}, {"index", "name", "data"}, {"columns", "data"}
_TABLE_KEYS = {"schema", "data"}


def with_nodes_in_rows(value: GraphLike, known: KnownIds | None) -> GraphLike:
    """Transpose a labelled array of xarray whose second dimension has the nodes."""
    if known is None or "xarray" not in library_of(value) or getattr(value, "ndim", 0) != 2:
        return value
    first, second = (known.count_among(value[axis].values.tolist()) for axis in value.dims)
    is_labelled = value.dims[1] in value.indexes
    return value.T if is_labelled and second > first else value


def _of_pandas(name: str, frame: DataFrame, known: KnownIds | None) -> Table:
    """Give the index as a first column, unless it only counts the rows."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    has_levels = frame.index.nlevels > 1
    if has_levels and known is not None and not known.count_among(frame.index.tolist()):
        frame = frame.reset_index(allow_duplicates=True)  # The nodes are one level, not tuples.
    table = table_of(name, frame)
    index = frame.index
    is_counting = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    if index.name is None and index.nlevels == 1 and is_counting:
        return table
    title = "" if index.name is None else str(index.name)
    return replace(
        table,
        columns=[as_column(index.to_flat_index().to_series()), *table.columns],
        header=[title, *map(str, frame.columns)],
        has_index=True,
    )


def with_saved_index(table: Table) -> Table:
    """Move to the front the index that pandas has stored as a last column in Arrow or Parquet."""
    if not table.header or table.header[-1] != "__index_level_0__":
        return table
    columns = [table.columns[-1], *table.columns[:-1]]
    return replace(table, columns=columns, header=["", *table.header[:-1]], has_index=True)


def _as_id_cells(ids: Ids | list[Any]) -> Cells:
    if set(map(type, ids)) == {int}:
        with suppress(OverflowError):
            return as_column(np.array(ids, np.int64))
    return as_column(list(ids))


def keyed_table(name: str, ids: Ids | list[Any], columns: Mapping[str, Sequence[Any]]) -> Table:
    """Give attributes, each with a value for each id."""
    cells = [_as_id_cells(ids), *(as_column(list(values)) for values in columns.values())]
    return Table(name, cells, ["keys", *columns], keyed=True)


def _is_sequence(value: object) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | bytes | Mapping)


def _holds_columns(mapping: Mapping[Any, Any], known: KnownIds | None) -> bool:
    """Tell a dict from column name to values from one from node to vector."""
    if not all(isinstance(key, str) and _is_sequence(mapping[key]) for key in mapping):
        return False
    if len(set(map(len, mapping.values()))) != 1:
        return False
    if known is None:
        return any(simplify(key) in NODE_NAMES for key in mapping)
    if known.count_among(list(mapping)):
        return False
    length = len(next(iter(mapping.values())))
    holds_ids = (
        2 * known.count_among(list(map(str, cells))) > length for cells in mapping.values()
    )
    return length == len(known.ids) or any(map(is_id_name, mapping)) or any(holds_ids)


def _as_cells(values: list[Any]) -> Cells:
    """Give the values of a dict as a column; arrays of one length without a pass in Python."""
    if values and isinstance(values[0], np.ndarray) and values[0].dtype.kind == "f":
        with suppress(ValueError, TypeError):
            vectors = np.array(values, float)
            if vectors.ndim == 2 and vectors.size:
                lists = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
                return pa.chunked_array([lists])
    return as_column(values)


def _indexed_table(name: str, index: list[Any], columns: Mapping[str, Sequence[Any]]) -> Table:
    """Give the parts of a frame, whose index may hold the ids or only count the rows."""
    if [str(row) for row in index] == list(map(str, range(len(index)))):
        return Table(name, [as_column(list(cells)) for cells in columns.values()], list(columns))
    table = keyed_table(name, index, columns)
    return replace(table, header=["", *columns], keyed=False, has_index=True)


def is_split_frame(value: object) -> bool:
    """Tell the dict in which pandas lists a frame's labels apart from its rows."""
    if not isinstance(value, Mapping) or not isinstance(value.get("data"), list):
        return False
    return len(value) <= 3 and set(value) in (*_SPLIT_KEYS, _TABLE_KEYS)


def _of_split_frame(name: str, frame: Mapping[str, Any]) -> Table:
    rows = frame["data"]
    index = frame.get("index", range(len(rows)))
    try:
        if "schema" in frame:
            return _of_records(name, rows)
        if "columns" not in frame:
            columns = {str(frame["name"] or "value"): rows}
        else:
            columns = dict(zip(map(str, frame["columns"]), zip(*rows, strict=True), strict=True))
        if len(index) == len(rows):
            return _indexed_table(name, list(index), columns)
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError(f"{name}: its data does not fit its index and columns; save the frame again")


def _of_records(name: str, rows: Sequence[Mapping[Any, Any]]) -> Table:
    records = ByAttribute(rows)
    return Table(name, [as_column(records[key]) for key in records], list(records))


def _is_by_column(mapping: Mapping[Any, Any], records: ByAttribute, known: KnownIds | None) -> bool:
    """Tell a dict of dicts as pandas' to_dict gives it: from row to value, for each column."""
    known_keys = 0 if known is None else known.count_among(list(mapping))
    if known is not None and known.count_among(list(records)) > known_keys:
        return True
    names_ids = any(isinstance(key, str) and is_id_name(key) for key in mapping)
    return names_ids and not known_keys and all(map(str.isdecimal, records))


def _are_bags(values: list[Any], keys: int) -> bool:
    """Tell each node's counts of words from its attributes."""
    if all(isinstance(value, Counter) for value in values):
        return True
    is_sparse = sum(map(len, values)) < MOSTLY_FILLED * len(values) * keys
    return keys >= _FEWEST_TAGS and is_sparse and all(map(are_counts, values))


def _of_mapping(name: str, mapping: Mapping[Any, Any], known: KnownIds | None) -> Table:
    if is_split_frame(mapping):
        return _of_split_frame(name, mapping)
    values = list(mapping.values())
    if values and all(isinstance(value, Mapping) for value in values):
        records = ByAttribute(values)
        if _is_by_column(mapping, records, known):
            index = list(dict.fromkeys(row for column in values for row in column))
            columns = {str(key): list(map(mapping[key].get, index)) for key in mapping}
            if any(map(is_id_name, columns)):
                return _indexed_table(name, index, columns)
            return keyed_table(name, index, columns)
        if not _are_bags(values, len(records)):
            return keyed_table(name, list(mapping), records)
    if _holds_columns(mapping, known):
        return Table(name, [as_column(list(cells)) for cells in values], list(mapping))
    table = keyed_table(name, list(mapping), {})
    return replace(table, columns=[*table.columns, _as_cells(values)], header=["keys", "values"])


def _of_igraph(name: str, graph: GraphLike) -> Table:
    ids = igraph_ids(name, graph)
    attributes = [key for key in graph.vertex_attributes() if key != "_nx_name"]
    if "name" in attributes and graph.vs["name"] == ids.tolist():
        attributes.remove("name")
    return keyed_table(name, ids, {key: graph.vs[key] for key in attributes})


def _are_rows_with_words(value: GraphLike) -> bool:
    """Tell rows such as (id, team, age), which no matrix of numbers could hold."""
    if isinstance(value, np.ndarray):
        are_rows = value.ndim == 2 and value.dtype == object
    else:
        are_rows = isinstance(value, list) and all(isinstance(row, tuple) for row in value)
    if not (are_rows and len(value)):
        return False
    return any(isinstance(cell, str) and not NUMBER.fullmatch(cell) for cell in value[0])


def node_table_of(name: str, value: GraphLike, known: KnownIds | None) -> Table | None:
    """Give frames, dicts, records and the node attributes of graphs as a table; else None."""
    libraries = library_of(value)
    if "pandas" in libraries and hasattr(value, "index"):
        return _of_pandas(name, value, known)
    if libraries & {"polars", "pyarrow"}:
        if hasattr(value, "to_frame"):
            value = value.to_frame()
        if hasattr(value, "lazy") or hasattr(value, "schema"):
            return with_saved_index(table_of(name, value))
    if "anndata" in libraries:
        raise InputError(
            f"{name} is an AnnData object, which holds several tables. Give one: adata.obs, "
            "adata.to_df(), or a matrix such as adata.obsm['X_pca']"
        )
    if "igraph" in libraries and hasattr(value, "vs"):
        return _of_igraph(name, value)
    if "networkx" in libraries and hasattr(value, "is_directed"):
        value = value.nodes
    if type(value).__name__ == "NodeDataView" or isinstance(value, ItemsView):
        value = dict(value)
    if isinstance(value, Mapping):
        return _of_mapping(name, value, known)
    if isinstance(value, list | tuple) and value and all(isinstance(r, Mapping) for r in value):
        return _of_records(name, value)
    if _are_rows_with_words(value):
        return table_of(name, value)
    is_flat = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    if is_flat and len(value) and isinstance(value[0], str):  # a word for each node
        return Table(name, [as_column(list(value))], ["value"])
    if isinstance(value, np.ndarray) and value.dtype.names:
        fields = list(value.dtype.names)
        return Table(name, [as_column(value[field].tolist()) for field in fields], fields)
    return None
