"""Data about the nodes: a matrix, or a table with an id column."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import DataFrame, GraphLike, library_of, off_device
from gpu_bipolar._common.locations import is_folder, shown
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.node_ids import object_array, plain
from gpu_bipolar._io.content import read_content
from gpu_bipolar._io.files import read_bytes
from gpu_bipolar._io.formats.matrix_market import parse_matrix_market
from gpu_bipolar._io.formats.numpy_arrays import read_array
from gpu_bipolar._io.guessing.file_format import binary_format
from gpu_bipolar._io.load import Unread, is_path, load_table, name_of
from gpu_bipolar._io.objects.frames import table_of
from gpu_bipolar._io.options import Column, ReadOptions
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.table import Cells, Table, is_text
from gpu_bipolar._io.vocabulary import MISSING_WORDS, NODE_NAMES, simplify

_GROUPING = r"[ '’\x{a0}\x{202f}](\d{3})"  # as in 20 000
_MISSING = pa.array([*MISSING_WORDS, "?", ".", "-"])


@dataclass
class Features:
    """A row for each node."""

    name: str
    numbers: Floats | sparse.csr_array  # NaN where a value is missing
    categories: list[Integers] = field(default_factory=list)  # codes; -1 where missing
    ids: Ids | None = None  # None if the rows follow the graph's order
    from_text: bool = False


def _from_matrix(name: str, matrix: GraphLike) -> Features:
    if not sparse.issparse(matrix):
        if np.ma.isMaskedArray(matrix):
            matrix = np.ma.filled(matrix.astype(float), np.nan)
        try:
            matrix = np.asarray(matrix)
            if matrix.dtype == object:
                matrix = matrix.astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a matrix of numbers, or a table ({error})") from error
        if matrix.ndim == 1:
            matrix = matrix[:, None]
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{name} has shape {matrix.shape} and holds {matrix.dtype}; give real numbers with a "
            "row for each node, or a table"
        )
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
    return Features(name, matrix)


def _is_distinct(column: Cells) -> bool:
    if isinstance(column, np.ndarray):
        return len(set(column.tolist())) == len(column)
    return not pa.types.is_nested(column.type) and pc.count_distinct(column).as_py() == len(column)


def _id_column(table: Table, choice: Column | None) -> int | None:
    if choice is not None:
        if choice == "none":
            return None
        return table.locate("id_column", choice)
    names = list(map(simplify, table.header or []))
    named = [names.index(name) for name in NODE_NAMES if name in names]
    if named:
        return min(named)
    if names and (names[0] in ("", "unnamed0") or re.search(r"(\b|_)id$", table.title(0), re.I)):
        return 0
    first = table.columns[0]
    if len(table.columns) < 2 or not _is_distinct(first):
        return None
    if not table.looks_numeric(0):
        return 0
    values = table.numbers(0)
    if values.tolist() != np.rint(values).tolist():
        return None
    warn(
        f"{table.name}: column {table.title(0)} was taken as the node ids; `id_column` "
        "(--id-column NAME, or none) settles it"
    )
    return 0


def _numbers_of(table: Table, at: int) -> Floats | None:
    """Give a column as one or more columns of numbers, unless it holds categories."""
    column = table.columns[at]
    if isinstance(column, np.ndarray):
        vectors = len(column) and isinstance(column[0], list | tuple | np.ndarray)
        if not vectors:
            return None
        return np.asarray(_from_matrix(table.name, column.tolist()).numbers)
    if pa.types.is_nested(column.type):
        return np.asarray(_from_matrix(table.name, column.to_pylist()).numbers)
    if pa.types.is_temporal(column.type):
        column = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64())
    if not is_text(column):
        return column.cast(pa.float64(), safe=False).to_numpy()[:, None]
    missing = pc.is_in(pc.utf8_lower(column.fill_null("")), _MISSING)
    present = replace(
        table,
        columns=[
            pc.replace_substring_regex(column.filter(pc.invert(missing))[:200], _GROUPING, r"\1")
        ],
        find_line=None,
    )
    if not (table.from_text and present.looks_numeric(0)):
        return None
    filled = [pc.if_else(missing, "0", c) if n == at else c for n, c in enumerate(table.columns)]
    values = replace(table, columns=filled, find_line=None).numbers(at)
    return np.where(missing.to_numpy(), np.nan, values)[:, None]


def _categories_of(table: Table, at: int) -> Integers:
    column = table.columns[at]
    if isinstance(column, np.ndarray):
        column = pa.chunked_array(
            [[None if c is None or c != c else repr(c) for c in column]], pa.string()
        )
    # Sorted, so that the order of the rows cannot matter.
    known = pc.unique(column).drop_null().sort()
    if table.from_text:
        known = known.filter(pc.invert(pc.is_in(pc.utf8_lower(known), _MISSING[:6])))
    return pc.index_in(column, known).fill_null(-1).to_numpy()


def _from_table(table: Table, id_column: Column | None) -> Features:
    if not table.length:
        raise InputError(f"{table.name} has no rows; give one for each node")
    features = Features(table.name, np.empty((table.length, 0)))
    id_place = _id_column(table, id_column)
    order: Integers = np.arange(table.length)
    if id_place is not None:
        features.ids, (codes,) = number_ids(table, [id_place])
        features.from_text = table.from_text
        order = np.argsort(codes)
        repeats = np.flatnonzero(np.bincount(codes)[codes] > 1)
        if len(repeats):
            node = plain(features.ids[codes[repeats[-1]]])
            raise table.error(repeats[-1], f"the id {node!r} is repeated; keep one row a node")
    blocks = [features.numbers]
    for at in (at for at in range(len(table.columns)) if at != id_place):
        numbers = _numbers_of(table, at)
        if numbers is not None:
            blocks.append(numbers)
        elif table.length > 2 and _is_distinct(table.columns[at]):
            warn(f"{table.name}: column {table.title(at)} differs for every node and was left out")
        else:
            features.categories.append(_categories_of(table, at)[order])
    features.numbers = np.hstack(blocks)[order]
    return features


def _from_pandas(name: str, frame: DataFrame, id_column: Column | None) -> Features:
    if frame.ndim == 1:
        frame = frame.to_frame()
    else:
        frame = frame.copy(deep=False)
    for at, kind in enumerate(frame.dtypes):
        if kind.name == "category":  # even if its categories are numbers
            is_id = simplify(frame.columns[at]) in NODE_NAMES or frame.columns[at] == id_column
            frame.isetitem(at, frame.iloc[:, at].astype(object if is_id else "string"))
    table = table_of(name, frame)
    named = set(map(simplify, table.header or [])) & set(NODE_NAMES[:2])
    counting = frame.index.name is None and frame.index.tolist() == list(range(len(frame)))
    if id_column is None and not named and not counting:
        table.columns.insert(0, table_of(name, frame.index.to_flat_index().to_frame()).columns[0])
        table.header = ["", *map(str, frame.columns)]
        id_column = 1
    return _from_table(table, "none" if id_column is None and not table.header else id_column)


def _open(name: str, value: GraphLike, options: ReadOptions) -> GraphLike:
    """Give a matrix, a table, or the object as it is."""
    if not is_path(value):
        options.allow_only(name, "not a file", [])
        return off_device(value)
    if is_folder(value):
        return load_table(value, options, NODE_NAMES)
    content = read_content(name, os.fsdecode(value))
    if binary_format(name, content) in ("npy", "npz"):
        return read_array(name, content)
    if b"%matrixmarket" in content[:64].lower():
        return parse_matrix_market(name, content)
    opened = read_bytes(name, shown(value), content, options, NODE_NAMES)
    if not isinstance(opened, Table):
        raise InputError(f"{name} is a graph, but features are a table with a row for each node")
    return opened


def load_features(given: GraphLike, options: ReadOptions, id_column: Column | None) -> Features:
    if isinstance(given, Unread):
        value, options = given
    else:
        value = given
        options = options
    name = name_of(value, "features")
    if isinstance(value, Network):
        raise InputError(f"{name} is a network; pass it in `positive`, or give the data itself")
    value = _open(name, value, options)
    if isinstance(value, Table):
        return _from_table(value, id_column)
    libraries = library_of(value)
    if "pandas" in libraries:
        return _from_pandas(name, value, id_column)
    if libraries & {"polars", "pyarrow"}:
        return _from_table(table_of(name, value), id_column)
    if id_column not in (None, "none"):
        raise InputError(f"{name} is not a table, so `id_column` does not apply")
    if isinstance(value, Mapping):
        return replace(_from_matrix(name, list(value.values())), ids=object_array(list(value)))
    return _from_matrix(name, value)
