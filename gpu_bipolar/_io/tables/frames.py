"""Tables that are already in memory."""

from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike, library_of
from gpu_bipolar._common.node_ids import plain
from gpu_bipolar._io.tables.table import Table, from_arrow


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
        "edge table, a list of (source, target[, weight]) tuples, or a NetworkX or igraph graph"
    )
