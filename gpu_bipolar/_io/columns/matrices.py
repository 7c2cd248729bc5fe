"""Decide whether a table is a matrix or an edge list."""

import operator

import numpy as np

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.columns.profile import SAMPLED_ROWS
from gpu_bipolar._io.tables.matrix import holds_values, matrix_labels
from gpu_bipolar._io.tables.table import Table
from gpu_bipolar._io.vocabulary import FRACTION, MISSING_IN_FILES, end_columns

_MOST_COMPARED_ROWS = 100_000  # beyond these, a sample of the row labels stands for all


def _is_often_zero(table: Table, column: int) -> bool:
    cells = [str(cell).lower() for cell in table.sample(column, SAMPLED_ROWS)]
    return 4 * sum(
        cell in ("0", "0.0", "false", "none", *MISSING_IN_FILES) for cell in cells
    ) >= len(cells)


def _unclear(table: Table, reading: str, option: str) -> InputError:
    shown = range(min(len(table.columns), 6))
    return InputError(
        f"{table.name} could be {reading}, with the rows {table.preview(shown)}, or a list of the "
        f"edges {table.preview([0, 1])}. Set `format` (--format {option}, or edges)"
    )


def _could_have_row_labels(table: Table, header: list[str]) -> bool:
    """Return whether the first column has no repeats.

    A wide table with an empty top left cell may have some.
    """
    sample = list(map(repr, table.sample(0, SAMPLED_ROWS)))
    return len(set(sample)) == len(sample) or (len(table.columns) > 4 and not header[0])


def _sampled_labels(table: Table, header: list[str]) -> tuple[list[str], list[str]]:
    if table.length < _MOST_COMPARED_ROWS:
        return matrix_labels(table)
    return list(map(str, table.sample(0, SAMPLED_ROWS))), header[1:]


def _is_oblong_matrix(table: Table, header: list[str], shared_labels: int) -> bool:
    """Decide on labelled rows of values, whose labels are not those of the columns."""
    width = len(table.columns)
    has_words = not table.looks_numeric(0)
    is_sparse = _is_often_zero(table, 1) and _is_often_zero(table, 2)
    shares_labels = 2 * shared_labels >= width - 1
    if shares_labels and (has_words or (width > 3 and is_sparse)):
        return True
    if not header[0]:  # an empty corner
        if is_sparse or (has_words and (width > 4 or table.column_ids is None)):
            return True
        if width > 4:  # a saved frame numbers its unnamed columns from 0
            return header[1:] != list(map(str, range(width - 1)))
    if is_sparse or (has_words and width > 3):
        raise _unclear(table, "a two-mode matrix", "two-mode")
    return False


def _is_labelled_matrix(table: Table) -> bool:
    """Return whether a table is a matrix with names in its header and its first column."""
    width = len(table.columns)
    header = table.header
    if header is None or table.length < 2 or width < 3:
        return False
    has_only_values = not end_columns(header) and all(
        holds_values(table, at) for at in range(1, width)
    )
    is_square = table.length == width - 1
    if not (is_square or has_only_values) or not _could_have_row_labels(table, header):
        return False
    rows, columns = _sampled_labels(table, header)
    if sorted(rows) == sorted(columns) or table.axes:
        return True
    return has_only_values and _is_oblong_matrix(table, header, len(set(rows) & set(columns)))


def _could_be_small_matrix(table: Table) -> bool:
    """Return whether a 3 × 3 or 4 × 4 table is symmetric, binary or has an empty diagonal."""
    cells = np.array([list(map(str, column.to_pylist())) for column in table.columns])
    if (cells == cells.T).all():
        return True
    looks_like_one = set(cells.diagonal()) <= {"0", "0.0"} or set(cells.ravel()) <= {"0", "1"}
    return looks_like_one and (table.from_text or len(cells) > 3)


def _first_columns_are_no_ids(table: Table) -> bool:
    first = list(map(str, table.sample(0, SAMPLED_ROWS)))
    second = list(map(str, table.sample(1, SAMPLED_ROWS)))
    if len(table.columns) > 3:
        is_binary = len({*first, *second}) <= 2
        have_fractions = any(map(FRACTION.fullmatch, first)) and any(
            map(FRACTION.fullmatch, second)
        )
        if is_binary or have_fractions:
            return True
    # Edges from node 0 are common, but not many rows with 0 at either end, and at both.
    are_often_zero = _is_often_zero(table, 0) and _is_often_zero(table, 1)
    return are_often_zero and any(map(operator.eq, first, second))


def _is_bare_matrix(table: Table) -> bool:
    """Return whether a table is a matrix that has nothing but values."""
    size = len(table.columns)
    if size < 3 or table.length < 2 or end_columns(table.header or []):
        return False
    if not all(holds_values(table, at) for at in range(size)):
        return False
    is_square = table.length == size
    if is_square and size > 4:
        return True
    if is_square and _could_be_small_matrix(table):
        raise _unclear(table, f"a {size}×{size} matrix", "matrix")
    if not _first_columns_are_no_ids(table):
        return False
    if is_square:
        raise _unclear(table, "a matrix", "matrix")
    raise _unclear(table, "a two-mode matrix", "two-mode")


def is_matrix(table: Table) -> bool:
    """Decide between a matrix and an edge list, and refuse a table that could be either."""
    return _is_labelled_matrix(table) or _is_bare_matrix(table)
