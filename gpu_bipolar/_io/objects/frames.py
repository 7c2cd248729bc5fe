"""Frames, streams and rows as tables."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import DataFrame, GraphLike, is_frame, library_of
from gpu_bipolar._common.node_ids import object_array, plain
from gpu_bipolar._io.opened import Matrix
from gpu_bipolar._io.options import NodeHints, ReadOptions
from gpu_bipolar._io.tables.table import Cells, Table, from_arrow, is_text

_PROBED_CELLS = 1000


def as_column(cells: Any) -> Any:
    """Hand a column to Arrow, unless that would change ids such as tuples."""
    if not isinstance(cells, list) and cells.dtype == np.dtype(object):
        objects = np.asarray(cells)
        with suppress(pa.ArrowException, OverflowError, UnicodeEncodeError):  # Text needs no loop.
            if str in map(type, objects[:_PROBED_CELLS]):
                text = pa.array(objects, from_pandas=True)
                if is_text(text):
                    return pa.chunked_array(getattr(text, "chunks", [text]))
    if isinstance(cells, list) or cells.dtype == np.dtype(object):
        cells = list(map(plain, cells))
        kinds = set(map(type, cells)) - {type(None)}
        if not (kinds <= {str} or all(issubclass(kind, Real) for kind in kinds)):
            return np.fromiter(cells, object, len(cells))
    try:
        return from_arrow("", pa.table({"": pa.array(cells)})).columns[0]
    except (pa.ArrowException, OverflowError, UnicodeEncodeError):  # Arrow has no lone surrogates.
        return np.fromiter(cells, object, len(cells))


def table_of_rows(name: str, rows: Sequence[Sequence[object]] | GraphLike) -> Table:
    """Return the columns of a list of rows, or of an array."""
    if isinstance(rows, np.ndarray) and rows.ndim == 2:
        return Table(name, [as_column(cells) for cells in np.asarray(rows).T], None)
    are_rows = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    if not are_rows:
        raise InputError(
            f"{name} is a {type(rows).__name__}, which cannot be read. Give a path, a matrix, a "
            "table, a dict of equally long columns, a list of (source, target[, weight]) tuples, "
            "or a NetworkX, igraph or NetworKit graph"
        )
    widths = sorted(set(map(len, rows))) or [2]
    if len(widths) > 1:
        raise InputError(f"{name} has rows of {widths} items; give every edge the same number")
    return Table(name, [as_column([row[at] for row in rows]) for at in range(widths[0])], None)


def _only_counts_rows(index: Any) -> bool:
    """Return whether an index counts from 0, perhaps anew for each frame that was joined."""
    if index.name is not None or index.nlevels > 1 or index.dtype.kind not in "iu":
        return False
    if not len(index) or index.hasnans or index[0] != 0:
        return not len(index)
    if getattr(index, "step", None) == 1:  # a range
        return True
    numbers = index.to_numpy(np.int64, na_value=-1)
    follows = numbers == np.append(-1, numbers[:-1]) + 1
    is_restart = (numbers == 0) & (np.roll(numbers, 1) > 0)
    return bool((follows | is_restart).all())


def _index_columns(index: Any, hints: NodeHints | None) -> list[tuple[str, Cells]]:
    """Return a column for each level of an index, or one of tuples if those are the nodes."""
    if index.nlevels > 1 and hints is not None:
        known = hints.known
        if known.count_among(index.tolist()) if known else not hints.holds_groups:
            title = ", ".join(map(str, index.names)) if all(index.names) else ""
            return [(title, as_column(index.to_flat_index().to_series()))]
    return [
        ("" if title is None else str(title), as_column(index.get_level_values(at).to_series()))
        for at, title in enumerate(index.names)
    ]


def _of_pandas(name: str, frame: DataFrame, hints: NodeHints | None) -> Table:
    """Put the index first, unless it only counts the rows."""
    columns = [as_column(frame.iloc[:, at]) for at in range(frame.shape[1])]
    titles = list(map(str, frame.columns))
    kinds = list(frame.dtypes)
    table = Table(
        name,
        columns,
        None if list(frame.columns) == list(range(len(titles))) else titles,
        categorical=frozenset(
            t for t, k in zip(titles, kinds, strict=True) if k.name == "category"
        ),
        keeps_types=any(k == "O" and not is_text(c) for k, c in zip(kinds, columns, strict=True)),
    )
    index = frame.index
    is_cross_table = frame.columns.name is not None and index.nlevels == 1  # by crosstab or pivot
    if _only_counts_rows(index) and not (is_cross_table and hints is None):
        return table
    names, levels = zip(*_index_columns(index, hints), strict=True)
    return replace(
        table,
        columns=[*levels, *columns],
        header=[*names, *titles],
        index=len(levels),
        column_ids=object_array(frame.columns.tolist()),
        axes=(str(index.name), str(frame.columns.name)) if is_cross_table else None,
    )


def _is_square(name: str, frame: DataFrame, options: ReadOptions) -> bool:
    """Return whether a frame's row labels are its column labels, and so it is a matrix."""
    size = len(frame)
    may_be_matrix = options == ReadOptions() or options.format == "matrix"
    if options.about_nodes or frame.columns.name or not may_be_matrix:
        return False
    if frame.shape[1] != size or not size:
        return False
    if sorted(map(str, frame.index)) != sorted(map(str, frame.columns)):
        return False
    is_unnamed = list(frame.columns) == list(range(size))
    if options.format == "auto" and size in (2, 3) and is_unnamed and not frame.equals(frame.T):
        raise InputError(
            f"{name} could be a {size}×{size} matrix or a list of {size} edges. Name its columns, "
            'or use gpu_bipolar.read(frame, format="matrix")'
        )
    return True


def _of_square_frame(name: str, frame: DataFrame) -> Matrix:
    places = {str(label): place for place, label in enumerate(frame.columns)}
    if len(places) < len(frame):
        raise InputError(f"{name}: a matrix needs the same distinct labels on rows and columns")
    order = [places[str(row)] for row in frame.index]
    try:
        values = frame.iloc[:, order].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: a matrix must hold only numbers ({error})") from error
    # A node's edge to itself is often left undefined.
    values = np.where(np.eye(len(values), dtype=bool) & np.isnan(values), 0.0, values)
    return Matrix(name, values, object_array(frame.index.tolist()))


def _as_arrow(name: str, value: GraphLike) -> pa.Table:
    if "polars" in library_of(value):  # A lazy frame has no stream.
        return value.lazy().collect().to_arrow()
    try:
        table = value.to_table() if hasattr(value, "count_rows") else pa.table(value)
    except (pa.ArrowException, OSError, TypeError) as error:
        raise InputError(f"{name} cannot be read as a table: {error}") from error
    if isinstance(value, Iterator) and not table.num_rows:
        warn(f"{name} is a stream with no rows. If it was read before, give a new one")
    return table


def open_frame(name: str, value: GraphLike, options: ReadOptions) -> Table | Matrix:
    """Open a record array, an object of pandas, or whatever Arrow can read as a table."""
    if isinstance(value, np.ndarray):
        fields = list(value.dtype.names or ())
        cells = (value[f] if value.dtype[f].kind in "biuf" else value[f].tolist() for f in fields)
        return Table(name, list(map(as_column, cells)), fields)
    if "pandas" not in library_of(value):
        return from_arrow(name, _as_arrow(name, value if is_frame(value) else value.to_frame()))
    if not hasattr(value, "index"):  # It is an index itself.
        value = value.to_frame(index=False)
    elif value.ndim == 1:
        value = value.to_frame("value" if value.name is None else value.name)
    if _is_square(name, value, options):
        return _of_square_frame(name, value)
    if options.columns:
        value = value.iloc[:, options.needed_columns(list(map(str, value.columns)))]
    return _of_pandas(name, value, options.about_nodes)
