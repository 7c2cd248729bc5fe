"""Tables that are already in memory."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import DataFrame, GraphLike, library_of, off_device
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.node_ids import object_array, plain
from gpu_bipolar._io.edge_list import ByAttribute, EdgeList
from gpu_bipolar._io.objects.matrices import from_matrix
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.table import Cells, Table, from_arrow, is_text
from gpu_bipolar._io.vocabulary import end_columns


def as_column(cells: Any) -> Any:
    """Hand a column to Arrow, unless that would change ids such as tuples."""
    if isinstance(cells, list) or cells.dtype == np.dtype(object):
        cells = list(map(plain, cells))
        kinds = set(map(type, cells)) - {type(None)}
        if not (kinds <= {str} or all(issubclass(kind, Real) for kind in kinds)):
            return np.fromiter(cells, object, len(cells))
    try:
        return from_arrow("", pa.table({"": pa.array(cells)})).columns[0]
    except (pa.ArrowException, OverflowError, UnicodeEncodeError):  # Arrow has no lone surrogates.
        return np.fromiter(cells, object, len(cells))


def _header_of(frame: DataFrame) -> list[str] | None:
    """Give None for the columns 0, 1, … of a pandas frame that was given no names."""
    if list(frame.columns) == list(range(frame.shape[1])):
        return None
    return list(map(str, frame.columns))


def _of_pandas(name: str, frame: DataFrame) -> Table:
    columns = [as_column(frame.iloc[:, at]) for at in range(frame.shape[1])]
    is_categorical = [kind.name == "category" for kind in frame.dtypes]
    categorical = frozenset(map(str, frame.columns[is_categorical]))
    return Table(name, columns, _header_of(frame), categorical=categorical)


def _of_rows(name: str, rows: Sequence[Sequence[object]]) -> Table:
    widths = sorted(set(map(len, rows))) or [2]
    if len(widths) > 1:
        raise InputError(f"{name} has rows of {widths} items; give every edge the same number")
    return Table(name, [as_column([row[at] for row in rows]) for at in range(widths[0])], None)


def table_of(name: str, value: GraphLike) -> Table:
    """Give the columns of a frame, an array or a list of rows. A frame's index is left out."""
    value = off_device(value)
    libraries = library_of(value)
    if "pandas" in libraries and value.ndim == 2:
        return _of_pandas(name, value)
    if "polars" in libraries and hasattr(value, "lazy"):
        return from_arrow(name, value.lazy().collect().to_arrow())
    if isinstance(value, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return from_arrow(name, pa.table(value))
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return Table(name, [as_column(cells) for cells in np.asarray(value).T], None)
    if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value):
        return _of_rows(name, value)
    raise InputError(
        f"{name} is a {type(value).__name__}, which cannot be read. Give a path, a matrix, an "
        "edge table, a list of (source, target[, weight]) tuples, or a NetworkX, igraph or "
        "NetworKit graph"
    )


def from_square_frame(name: str, frame: DataFrame) -> Network:
    rows = list(map(str, frame.index))
    columns = list(map(str, frame.columns))
    if len(set(rows)) < len(rows) or sorted(rows) != sorted(columns):
        raise InputError(f"{name}: a matrix needs the same distinct labels on rows and columns")
    places = {label: place for place, label in enumerate(columns)}
    try:
        values = frame.iloc[:, [places[row] for row in rows]].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: a matrix must hold only numbers ({error})") from error
    # A node's tie with itself is often left undefined.
    values = np.where(np.eye(len(values), dtype=bool) & np.isnan(values), 0.0, values)
    return from_matrix(name, values, object_array(frame.index.tolist()))


def _index_columns(index: Any) -> list[Cells]:
    return [as_column(index.get_level_values(at).to_series()) for at in range(index.nlevels)]


def _with_row_labels(table: Table, frame: DataFrame, axes: tuple[str, str] | None) -> Table:
    """Give a frame as a matrix's table: its index comes first, under an empty corner."""
    return replace(
        table,
        columns=[*_index_columns(frame.index), *table.columns],
        header=["", *map(str, frame.columns)],
        column_ids=object_array(frame.columns.tolist()),
        axes=axes,
    )


def _index_names_rows(table: Table, index: Any) -> bool:
    """Tell distinct labels beside named columns of numbers."""
    if table.header is None or index.nlevels > 1 or index.dtype.kind in "iuf":
        return False
    return all(map(table.looks_numeric, range(len(table.columns)))) and index.is_unique


def _with_index(name: str, frame: DataFrame) -> Table:
    """Give a pandas frame as a table, with its index first where that holds data."""
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name or "weight")
    table = _of_pandas(name, frame)
    table.keeps_types = any(
        kind == np.dtype(object) and not is_text(column)
        for kind, column in zip(frame.dtypes, table.columns, strict=True)
    )
    index = frame.index
    if frame.columns.name is not None and index.nlevels == 1:  # by crosstab or pivot
        return _with_row_labels(table, frame, (str(index.name), str(frame.columns.name)))
    header = list(map(str, frame.columns))
    if end_columns(header):
        return table
    levels = [str(level or "") for level in index.names]
    if (index.nlevels > 1 and len(header) < 2) or end_columns([*levels, *header]):
        titles = [level or f"end {at + 1}" for at, level in enumerate(levels)]
        columns = [*_index_columns(index), *table.columns]
        return replace(table, columns=columns, header=[*titles, *header])
    if _index_names_rows(table, index):
        return _with_row_labels(table, frame, None)
    return table


def _has_attributes(row: object) -> bool:
    """Tell an edge as NetworkX lists it, with a dict last."""
    return isinstance(row, tuple | list) and len(row) > 2 and isinstance(row[-1], Mapping)


def _open_rows(name: str, rows: Sequence[Any]) -> Table | EdgeList:
    """Open dicts, named tuples, edges with attributes, or plain rows."""
    if all(isinstance(row, Mapping) for row in rows):
        records = ByAttribute(rows)
        return Table(name, [as_column(records[key]) for key in records], list(records))
    if isinstance(rows[0], tuple | list) and hasattr(rows[0], "_fields"):
        return replace(table_of(name, rows), header=list(rows[0]._fields))
    if all(map(_has_attributes, rows)):
        ids, (sources, targets) = number_ids(table_of(name, [row[:2] for row in rows]), [0, 1])
        attributes = ByAttribute([row[-1] for row in rows])
        return EdgeList(
            name, "edge list", ids, sources, targets, attributes, from_text=False, sorted_ids=True
        )
    return table_of(name, rows)


def frame_or_rows(name: str, value: GraphLike) -> Table | EdgeList:
    """Open an object that is to be a graph: its index and its attribute dicts count too."""
    libraries = library_of(value)
    if "pandas" in libraries and (value.ndim == 2 or getattr(value.index, "nlevels", 1) > 1):
        return _with_index(name, value)
    is_edge_view = "networkx" in libraries and isinstance(value, Iterable)
    if is_edge_view and type(value).__name__.endswith("MultiEdgeView"):
        value = [edge[:2] for edge in value]  # The third item is a key.
    elif is_edge_view or isinstance(value, Iterator | Set):
        value = list(value)
    if isinstance(value, list | tuple) and value:
        return _open_rows(name, value)
    return table_of(name, value)


def with_edges_in_rows(value: GraphLike) -> GraphLike:
    """Transpose an edge index, whose two rows hold the sources and the targets."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) == 2 and not hasattr(value, "columns") and shape[0] == 2 and shape[1] > 3:
        return value.T
    if isinstance(value, list | tuple) and len(value) == 2:
        lengths = {len(row) if isinstance(row, list | np.ndarray) else 0 for row in value}
        if len(lengths) == 1 and min(lengths) > 3:
            return list(zip(*value, strict=True))
    return value
