"""Node data as typed columns, with the ids of their rows and a record of what was understood."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike, library_of
from gpu_bipolar._common.network import check_sparse
from gpu_bipolar._common.node_ids import plain
from gpu_bipolar._io.columns.ids import find_id_column, is_row_numbers, without_unnamed_rows
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.objects.dicts import table_of_values
from gpu_bipolar._io.objects.frames import as_column, table_of_rows
from gpu_bipolar._io.opened import Items, Matrix
from gpu_bipolar._io.opener import open_node_data
from gpu_bipolar._io.options import Column, NodeHints, ReadOptions
from gpu_bipolar._io.tables.ids import all_match, number_ids
from gpu_bipolar._io.tables.table import Table, as_list, is_text
from gpu_bipolar._io.values.columns import read_column, read_numbers
from gpu_bipolar._io.values.node_column import Kind, LeftOut, NodeColumn, of_cells
from gpu_bipolar._io.vocabulary import (
    HEADER,
    INDEX,
    KEYS,
    KIND_WORDS,
    LABEL_NAMES,
    NUMBER,
    ROW_NUMBER_NAMES,
    ROW_ORDER,
    is_id_name,
    simplify,
    words_of,
)

_FEWEST_ROWS_PER_NODE = 1.25  # of a long table; fewer repeats are a mistake.
_LISTED = 12  # columns of each kind that are named
_LEAST_NAMED_COLUMNS = 0.5  # that are nodes, in a table with a column for each.


@dataclass
class Features:
    """A row for each node. Those of a table are sorted by id, so their order cannot matter."""

    name: str
    size: int
    columns: list[NodeColumn]
    ids: Ids | None = None  # None if the rows follow the graph's order
    from_text: bool = False
    id_title: str | None = None
    left_out: list[str] = field(default_factory=list)

    def of_kind(self, *kinds: Kind) -> list[NodeColumn]:
        return [column for column in self.columns if column.kind in kinds]

    def numbers(self) -> Floats | sparse.csr_array:
        """Return all numbers and dates as one matrix."""
        blocks = [column.values for column in self.of_kind("numbers", "dates")]
        if len(blocks) == 1:
            return blocks[0]
        return np.hstack([np.empty((self.size, 0)), *blocks])

    def understood(self) -> dict[str, object]:
        """Say which column gave the ids, and what each of the others was taken for."""
        facts: dict[str, object] = {"ids": self.id_title or ROW_ORDER}
        titles: dict[str, list[str]] = {
            kind: list(map(_with_width, self.of_kind(kind))) for kind in get_args(Kind)
        }
        for kind, names in (titles | {"left_out": self.left_out}).items():
            if len(names) > _LISTED:
                names = [*names[:_LISTED], f"{len(names) - _LISTED:,} more"]
            if names:
                facts[kind] = names
        return facts


def _with_width(column: NodeColumn) -> str:
    if column.kind == "numbers" and column.values.shape[1] > 1:
        return f"{column.name} ({column.values.shape[1]:,})"
    return column.name


def from_matrix(name: str, matrix: GraphLike) -> Features:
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
        check_sparse(name, matrix)
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
    return Features(name, matrix.shape[0], [NodeColumn("column", "numbers", matrix)])


def _warn_of_digits(table: Table, at: int) -> None:
    """Point out numbers that a frame keeps as text, unless they look like codes."""
    cells = table.columns[at]
    title = table.title(at)
    is_code = is_id_name(title) or set(words_of(title)) & {*KIND_WORDS, *LABEL_NAMES, "code", "zip"}
    if table.from_text or not is_text(cells) or title in table.categorical or is_code:
        return
    if cells.null_count < len(cells) and all_match(cells.drop_null(), r"^(0|[1-9]\d*)$"):
        warn(
            f"{table.name}: column {title} holds numbers as text, which count as categories. Give "
            "it a numeric type, or a categorical one to silence this"
        )


def _read_columns(table: Table, places: list[int], features: Features) -> None:
    """Add the columns that can be used to the features, and record the others."""
    for at in places:
        title = table.title(at)
        if at < table.index and is_row_numbers(table, at):
            continue  # It is left over from sorting or filtering.
        _warn_of_digits(table, at)
        try:
            if table.length > 2 and is_row_numbers(table, at):
                raise LeftOut
            features.columns.append(read_column(table, at))
        except LeftOut as reason:
            features.left_out.append(title)
            if reason.args:
                warn(f"{table.name}: column {title} {reason} and was left out")


def _pivoted(table: Table, others: list[int], rows: Integers, size: int) -> NodeColumn | None:
    """Return a column for each tag or feature; None unless the table is such a list.

    `others` are the columns beside the ids, and `rows` the node of each row.
    """
    others = [at for at in others if not is_row_numbers(table, at)]
    if len(others) not in (1, 2) or table.length < _FEWEST_ROWS_PER_NODE * size:
        return None
    words, (columns,) = number_ids(table, others[:1])
    if words.dtype == object and table.looks_numeric(others[0]):
        return None  # Fractions are measurements, not names.
    counts = sparse.csr_array((np.ones(table.length), (rows, columns)), (size, len(words)))
    name = table.title(others[0])
    if len(others) == 1:
        is_doubled = counts.nnz == size  # Each node only repeats its one value.
        return None if is_doubled else NodeColumn(name, "tags", counts, words.tolist())
    try:
        values = read_column(table, others[1])
    except LeftOut:
        return None
    if counts.nnz < table.length or values.kind != "numbers" or values.values.shape[1] > 1:
        return None
    return of_cells(name, values.values[:, 0], (rows, columns), size, words.tolist())


def _refuse_repeats(table: Table, ids: Ids, codes: Integers) -> InputError:
    row = np.flatnonzero(np.bincount(codes)[codes] > 1)[-1]
    advice = "keep one row a node"
    if 2 * len(ids) <= len(codes):
        advice = "pivot the table to one row a node, or keep only the columns node, feature, value"
    return table.error(row, f"the id {plain(ids[codes[row]])!r} is repeated; {advice}")


def _is_one_block_of_numbers(features: Features) -> bool:
    return [(column.name, column.kind) for column in features.columns] == [("values", "numbers")]


def _has_nodes_in_columns(table: Table, known: KnownIds | None) -> bool:
    """Return whether the ids are in the header and not in the rows, as in genes × cells."""
    if known is None or table.header is None or table.length == len(known.ids):
        return False
    named = known.count_among(list(table.header))
    if named < max(_LEAST_NAMED_COLUMNS * len(table.header) - 1, len(known.ids) / 2, 2):
        return False
    return named > known.count_in(table.columns[0]) and table.looks_numeric(len(table.header) - 1)


def _transposed(table: Table) -> Features:
    """Read a column of numbers for each node. A first column may name the rows."""
    if table.header is None:
        raise InputError(f"{table.name} has no header, which `id_column` names")
    first = table.header[0]
    has_names = (
        simplify(first) in ROW_NUMBER_NAMES or is_id_name(first) or not table.looks_numeric(0)
    )
    places = range(int(has_names), len(table.columns))
    titles = Table(table.name, [as_column(table.header[places.start :])], None, from_text=True)
    ids, (codes,) = number_ids(titles, [0])
    if len(ids) < len(codes):
        raise InputError(f"{table.name} has several columns for one node; keep one for each")
    numbers = np.empty((len(ids), table.length))
    for row, at in zip(codes, places, strict=True):
        numbers[row] = read_numbers(table, at)
    words = as_list(table.columns[0]) if has_names else []
    column = NodeColumn("rows", "numbers", numbers, words)
    return Features(table.name, len(ids), [column], ids, from_text=True, id_title=HEADER)


def from_table(
    table: Table, id_column: Column | None, known: KnownIds | None, id_place: int | None = None
) -> Features:
    if not table.length:
        raise InputError(f"{table.name} has no rows; give one for each node")
    if id_column == HEADER or (
        id_column is id_place is None and _has_nodes_in_columns(table, known)
    ):
        return _transposed(table)
    if id_place is None:
        id_place = find_id_column(table, known, id_column)
    if id_place is not None:
        table = without_unnamed_rows(table, id_place, known)
    features = Features(table.name, table.length, [])
    others = [at for at in range(len(table.columns)) if at != id_place]
    if id_place is None:
        _read_columns(table, others, features)
        return features
    features.ids, (codes,) = number_ids(table, [id_place])
    features.size = len(features.ids)
    features.from_text = table.from_text
    features.id_title = table.title(id_place)
    if table.keyed and id_place == 0:
        features.id_title = KEYS
    elif table.index and features.id_title == "#1":
        features.id_title = INDEX
    if features.size < table.length:
        column = _pivoted(table, others, codes, features.size)
        if column is None:
            raise _refuse_repeats(table, features.ids, codes)
        features.columns = [column]
        return features
    _read_columns(table, others, features)
    if table.keyed and not table.from_text and _is_one_block_of_numbers(features):
        features.ids = features.ids[codes]  # A dict of vectors keeps its order, as a matrix does.
        return features
    order = np.argsort(codes)
    features.columns = [column.rows(order) for column in features.columns]
    return features


def as_table(opened: Table | Matrix | Items) -> Table | None:
    """Return the table that opened node data is, or None if it is a matrix of numbers."""
    if isinstance(opened, Table):
        return opened
    name, values = opened[:2]
    table = None
    if isinstance(values, Mapping):
        table = table_of_values(name, values)
    elif isinstance(values, list | np.ndarray) and getattr(values, "ndim", 1) > 0 and len(values):
        first = values[0]
        if isinstance(first, str):  # a word for each node
            table = Table(name, [as_column(list(values))], ["value"])
        elif isinstance(first, tuple) or getattr(first, "dtype", None) == "O":
            has_words = any(isinstance(c, str) and not NUMBER.fullmatch(c) for c in first)
            table = table_of_rows(name, values) if has_words else None
    return table and replace(table, from_text=isinstance(opened, Items) and opened.from_text)


def _with_nodes_in_rows(value: GraphLike, known: KnownIds | None) -> GraphLike:
    """Transpose a labelled array of xarray whose second dimension has the nodes."""
    if known is None or "xarray" not in library_of(value) or getattr(value, "ndim", 0) != 2:
        return value
    first, second = (known.count_among(value[axis].values.tolist()) for axis in value.dims)
    is_labelled = value.dims[1] in value.indexes
    return value.T if is_labelled and second > first else value


def load_features(
    given: GraphLike,
    options: ReadOptions,
    id_column: Column | None,
    nodes: Ids | None = None,
    fallback_name: str = "features",
) -> Features:
    """Read node data in any form. The graph's `nodes`, if known, tell which column has the ids."""
    is_name = id_column not in (None, "none") and not str(id_column).isdecimal()
    hints = NodeHints(nodes, id_name=simplify(id_column) if is_name else None)
    opened = open_node_data(_with_nodes_in_rows(given, hints.known), fallback_name, hints, options)
    table = as_table(opened)
    if table is not None:
        return from_table(table, id_column, hints.known)
    if id_column not in (None, "none"):
        raise InputError(f"{opened.name} is not a table, so `id_column` does not apply")
    assert not isinstance(opened, Table)
    return from_matrix(opened.name, opened.values)
