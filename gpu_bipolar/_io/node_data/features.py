"""Node data as typed columns, with the ids of their rows and a record of what was understood."""

from dataclasses import dataclass, field
from typing import get_args

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike, as_local
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.node_ids import plain
from gpu_bipolar._common.sparse_checks import check_sparse
from gpu_bipolar._io.load import Unread, name_of
from gpu_bipolar._io.node_data.columns import read_column, read_numbers
from gpu_bipolar._io.node_data.files import node_file_paths, open_node_files
from gpu_bipolar._io.node_data.holders import node_table_of, with_nodes_in_rows
from gpu_bipolar._io.node_data.id_columns import (
    KnownIds,
    counts_rows,
    find_id_column,
    is_distinct,
    known_ids,
)
from gpu_bipolar._io.node_data.long_tables import pivoted
from gpu_bipolar._io.node_data.node_column import Kind, LeftOut, NodeColumn
from gpu_bipolar._io.objects.frames import as_column
from gpu_bipolar._io.options import Column, ReadOptions
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.table import Table, as_list
from gpu_bipolar._io.vocabulary import (
    HEADER,
    INDEX,
    KEYS,
    NODE_NAMES,
    ROW_NUMBER_NAMES,
    ROW_ORDER,
    is_id_name,
    simplify,
)

_LISTED = 12  # columns of each kind that are named
_LEAST_NAMED_COLUMNS = 0.5  # that are nodes, in a table with a column for each. Origin: a guess.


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
        """Give all numbers and dates as one matrix."""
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


def _read_columns(table: Table, places: list[int], features: Features) -> None:
    """Add the columns that can be used to the features, and tell of the others."""
    for at in places:
        title = table.title(at)
        try:
            if at == 0 and table.has_index and not (table.header and table.header[0]):
                continue  # It is left over from sorting or filtering.
            if _are_row_numbers(table, at):
                raise LeftOut("holds row numbers")
            features.columns.append(read_column(table, at))
        except LeftOut as reason:
            features.left_out.append(title)
            if reason.args:
                warn(f"{table.name}: column {title} {reason} and was left out")


def _are_row_numbers(table: Table, at: int) -> bool:
    """Tell a saved index, even if the rows were sorted before they were saved."""
    is_unnamed = table.header is not None and simplify(table.header[at]) in ("", "unnamed0")
    if at == 0 and is_unnamed and table.looks_numeric(0) and table.length > 2:
        return is_distinct(table.columns[0]) and not (table.numbers(0) % 1).any()
    return table.length > 2 and counts_rows(table, at)


def _refuse_repeats(table: Table, ids: Ids, codes: Integers) -> InputError:
    row = np.flatnonzero(np.bincount(codes)[codes] > 1)[-1]
    advice = "keep one row a node"
    if 2 * len(ids) <= len(codes):
        advice = "pivot the table to one row a node, or keep only the columns node, feature, value"
    return table.error(row, f"the id {plain(ids[codes[row]])!r} is repeated; {advice}")


def _is_one_block_of_numbers(features: Features) -> bool:
    return [(column.name, column.kind) for column in features.columns] == [("values", "numbers")]


def _has_nodes_in_columns(table: Table, known: KnownIds | None) -> bool:
    """Tell a table such as genes × cells, whose header has the ids and whose rows cannot."""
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


def from_table(table: Table, id_column: Column | None, known: KnownIds | None) -> Features:
    if not table.length:
        raise InputError(f"{table.name} has no rows; give one for each node")
    if id_column == HEADER or (id_column is None and _has_nodes_in_columns(table, known)):
        return _transposed(table)
    features = Features(table.name, table.length, [])
    id_place = find_id_column(table, id_column, known)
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
    elif table.has_index and features.id_title == "#1":
        features.id_title = INDEX
    if features.size < table.length:
        column = pivoted(table, others, codes, features.size)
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


def open_node_data(
    given: GraphLike,
    fallback_name: str,
    options: ReadOptions,
    known: KnownIds | None,
    names: tuple[str, ...] = NODE_NAMES,
    wanted: tuple[str, ...] = (),
) -> tuple[str, GraphLike]:
    """Give the name of some node data, and the data as a table or else as it was given."""
    value = given
    if isinstance(given, Unread):
        value, options = given
    name = name_of(value, fallback_name)
    if isinstance(value, Network):
        raise InputError(f"{name} is a network; pass it in `positive`, or give the data itself")
    paths = node_file_paths(value)
    if paths:
        return name, open_node_files(name, paths, options, known, names, wanted)
    options.allow_only(name, "not a file", [])
    if isinstance(value, zip | enumerate):
        value = list(value)
    value = as_local(with_nodes_in_rows(value, known))
    table = node_table_of(name, value, known)
    return name, value if table is None else table


def load_features(
    given: GraphLike,
    options: ReadOptions,
    id_column: Column | None,
    nodes: Ids | None = None,
    fallback_name: str = "features",
) -> Features:
    """Read node data in any form. The graph's `nodes`, if known, tell which column has the ids."""
    known = known_ids(nodes)
    is_name = id_column not in (None, "none") and not str(id_column).isdecimal()
    wanted = (simplify(id_column),) if is_name else ()
    name, value = open_node_data(given, fallback_name, options, known, wanted=wanted)
    if isinstance(value, Table):
        return from_table(value, id_column, known)
    if id_column not in (None, "none"):
        raise InputError(f"{name} is not a table, so `id_column` does not apply")
    return from_matrix(name, value)
