"""Tables that are already in memory."""

from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import DataFrame, GraphLike, library_of
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.node_ids import object_array, plain
from gpu_bipolar._io.edge_list import ByAttribute, EdgeList
from gpu_bipolar._io.objects.matrices import from_matrix
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.table import Table, from_arrow, is_text
from gpu_bipolar._io.vocabulary import end_columns


def _column(cells: Any) -> Any:
    """Hand a column to Arrow, unless that would change ids such as tuples."""
    if isinstance(cells, list) or cells.dtype == np.dtype(object):
        cells = list(map(plain, cells))
        kinds = set(map(type, cells)) - {type(None)}
        if not (kinds <= {str} or all(issubclass(kind, Real) for kind in kinds)):
            return np.fromiter(cells, object, len(cells))
    try:
        return from_arrow("", pa.table({"": pa.array(cells)})).columns[0]
    except (pa.ArrowException, OverflowError):
        return np.fromiter(cells, object, len(cells))


def table_of(name: str, value: GraphLike) -> Table:
    libraries = library_of(value)
    if "cudf" in libraries:
        return from_arrow(name, value.to_arrow(preserve_index=False))
    if "pandas" in libraries and value.ndim == 2:
        columns = [_column(value.iloc[:, at]) for at in range(value.shape[1])]
        unnamed = list(value.columns) == list(range(len(columns)))
        return Table(name, columns, None if unnamed else list(map(str, value.columns)))
    if "polars" in libraries and hasattr(value, "lazy"):
        return from_arrow(name, value.lazy().collect().to_arrow())
    if isinstance(value, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return from_arrow(name, pa.table(value))
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return Table(name, [_column(cells) for cells in np.asarray(value).T], None)
    if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value):
        widths = sorted(set(map(len, value))) or [2]
        if len(widths) > 1:
            raise InputError(f"{name} has rows of {widths} items; give every edge the same number")
        return Table(name, [_column([row[at] for row in value]) for at in range(widths[0])], None)
    raise InputError(
        f"{name} is a {type(value).__name__}, which cannot be read. Give a path, a matrix, an "
        "edge table, a list of (source, target[, weight]) tuples, or a NetworkX, igraph or "
        "NetworKit graph"
    )


def is_square_frame(name: str, frame: DataFrame, options: ReadOptions) -> bool:
    """Tell a pandas matrix, whose row labels are its column labels, from an edge table."""
    size = len(frame)
    if size != frame.shape[1] or not size:
        return False
    if sorted(map(str, frame.index)) != sorted(map(str, frame.columns)):
        return False
    if (
        options.format == "auto"
        and size in (2, 3)
        and list(frame.columns) == list(range(size))
        and not frame.equals(frame.T)
    ):
        raise InputError(
            f"{name} could be a {size}×{size} matrix or a list of {size} edges. Name its columns, "
            'or use gpu_bipolar.read(frame, format="matrix")'
        )
    return True


def from_square_frame(name: str, frame: DataFrame) -> Network:
    rows, columns = (list(map(str, labels)) for labels in (frame.index, frame.columns))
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


def _with_index(name: str, frame: DataFrame) -> Table:
    """Give a pandas frame as a table, with its index first where that holds data."""
    frame = frame.to_frame(frame.name or "weight") if frame.ndim == 1 else frame
    index, header = frame.index, list(map(str, frame.columns))
    columns = [_column(frame.iloc[:, at]) for at in range(frame.shape[1])]
    unnamed = list(frame.columns) == list(range(len(columns)))
    exact = any(
        kind == np.dtype(object) and not is_text(c)
        for kind, c in zip(frame.dtypes, columns, strict=True)
    )
    table = Table(name, columns, None if unnamed else header, keeps_types=exact)
    levels = [str(level or "") for level in index.names]
    crossed = frame.columns.name is not None and index.nlevels == 1  # by crosstab or pivot
    if not crossed and end_columns(header):
        return table
    has_ends = (index.nlevels > 1 and len(columns) < 2) or end_columns([*levels, *header])
    labelled = (
        index.nlevels == 1
        and index.dtype.kind not in "iuf"
        and all(map(table.looks_numeric, range(len(columns))))
    )
    if not (crossed or has_ends or (labelled and not unnamed and index.is_unique)):
        return table
    own = [_column(index.get_level_values(at).to_series()) for at in range(index.nlevels)]
    if has_ends and not crossed:
        titles = [level or f"end {at + 1}" for at, level in enumerate(levels)]
        return replace(table, columns=[*own, *columns], header=[*titles, *header])
    axes = (str(index.name), str(frame.columns.name)) if crossed else None
    labels = object_array(frame.columns.tolist())
    return replace(
        table, columns=[*own, *columns], header=["", *header], column_ids=labels, axes=axes
    )


def frame_or_rows(name: str, value: GraphLike) -> Table | EdgeList:
    """Open an object that is to be a graph: its index and its attribute dicts count too."""
    if "pandas" in library_of(value) and (
        value.ndim == 2 or getattr(value.index, "nlevels", 1) > 1
    ):
        return _with_index(name, value)
    if isinstance(value, Iterator | Set) or (
        library_of(value) & {"networkx"} and isinstance(value, Iterable)
    ):
        value = list(value)
    if isinstance(value, list | tuple) and value and all(isinstance(row, Mapping) for row in value):
        records = ByAttribute(value)
        return Table(name, [_column(records[key]) for key in records], list(records))
    if isinstance(value, list | tuple) and value and isinstance(value[0], tuple | list):
        if hasattr(value[0], "_fields"):
            return replace(table_of(name, value), header=list(value[0]._fields))
        if all(
            isinstance(row, tuple | list) and len(row) > 2 and isinstance(row[-1], Mapping)
            for row in value
        ):
            ids, ends = number_ids(table_of(name, [row[:2] for row in value]), [0, 1])
            attributes = ByAttribute([row[-1] for row in value])
            return EdgeList(
                name,
                "edge list",
                ids,
                ends[0],
                ends[1],
                attributes,
                from_text=False,
                sorted_ids=True,
            )
    return table_of(name, value)
