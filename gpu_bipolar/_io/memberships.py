"""Who is in which group, and how much: from a long table, a node × group table or a dict."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.locations import is_folder
from gpu_bipolar._common.node_ids import is_missing
from gpu_bipolar._io.content import as_utf8, read_content
from gpu_bipolar._io.guessing.file_format import binary_format
from gpu_bipolar._io.labels.lists import groups_by_line
from gpu_bipolar._io.labels.objects import labels_of_object
from gpu_bipolar._io.load import Unread, is_path, name_of
from gpu_bipolar._io.node_data.columns import read_numbers
from gpu_bipolar._io.node_data.features import Features, from_matrix, from_table, open_node_data
from gpu_bipolar._io.node_data.files import parse_node_file
from gpu_bipolar._io.node_data.id_columns import KnownIds, is_distinct
from gpu_bipolar._io.node_data.node_column import NodeColumn
from gpu_bipolar._io.objects.frames import as_column, table_of
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.several import parts_of
from gpu_bipolar._io.tables.ids import all_match, number_ids, spelled_ids
from gpu_bipolar._io.tables.table import Table, is_text
from gpu_bipolar._io.vocabulary import (
    GRADE_NAMES,
    GROUP_NAMES,
    LABEL_NAMES,
    MEMBER_NAMES,
    simplify,
)

_GROUP_NAMES = (*GROUP_NAMES, *(name for name in LABEL_NAMES if name not in GRADE_NAMES))
_HEADER_NAMES = (*MEMBER_NAMES, *_GROUP_NAMES, *GRADE_NAMES)
_FRACTION = re.compile(r"\d*[.,]\d+|.*%")
# The marks for a member, and for any other node, in a column that stands for one group.
_ANSWERS = ("true", "false"), ("yes", "no"), ("y", "n"), ("t", "f"), ("x", "-")


class Grades(NamedTuple):
    name: str
    matrix: sparse.csr_array  # a row for each group, and a column for each node
    nodes: Ids | None
    groups: Ids | None = None  # if the data leaves open which of the two are the nodes
    from_text: bool = False


def _named(table: Table, names: tuple[str, ...]) -> int | None:
    header = [simplify(title) for title in table.header or []]
    found = (at for at, title in enumerate(header) if {title, title.removesuffix("id")} & {*names})
    return next(found, None)


def _of_long_table(table: Table, node: int, group: int, grade: int | None) -> Grades:
    nodes, (columns,) = number_ids(table, [node])
    groups, (rows,) = number_ids(table, [group])
    shape = len(groups), len(nodes)
    listed = sparse.csr_array((np.ones(table.length), (rows, columns)), shape)
    if grade is None:
        return Grades(table.name, listed.sign(), nodes, groups, table.from_text)
    if listed.nnz < table.length:
        row = np.flatnonzero(listed[rows, columns] > 1)[-1]
        raise table.error(row, "this node has a grade in this group already; keep one")
    grades = read_numbers(table, grade)
    if np.isnan(grades).any():
        raise table.error(int(np.isnan(grades).argmax()), "give it a grade, or remove the row")
    matrix = sparse.csr_array((grades, (rows, columns)), shape)
    return Grades(table.name, matrix, nodes, groups, table.from_text)


def _holds_grades(table: Table, at: int) -> bool:
    first = table.columns[at][:1]
    return table.looks_numeric(at) or (is_text(first) and all_match(first, r"\d\s*%$"))


def _long_columns(table: Table) -> tuple[int, int, int | None] | None:
    """Find the columns of the node, the group and any grade, if each row is one membership."""
    places = list(range(len(table.columns)))
    has_row_numbers = table.header is not None and not table.header[0] and table.looks_numeric(0)
    if has_row_numbers and _named(table, MEMBER_NAMES) is not None:
        places.remove(0)
    node = _named(table, MEMBER_NAMES)
    group = _named(table, _GROUP_NAMES)
    grade = _named(table, GRADE_NAMES) if len(places) > 2 else None
    if len(places) > 3 and node is not None and group is not None and grade is not None:
        unused = [table.title(at) for at in places if at not in (node, group, grade)]
        warn(f"{table.name}: the columns {', '.join(unused[:12])} were left out")
        return node, group, grade
    if len(places) not in (2, 3):
        return None
    free = [at for at in places if at not in (node, group, grade)]
    if node is None:
        node = free.pop(0)
    is_group_named = group is not None
    if group is None:
        group = free.pop(0)
    grade = next(iter(free), grade)
    if grade is not None and not _holds_grades(table, grade):
        return None
    if is_distinct(table.columns[node]):
        # With a row for each node, only a grade beside a group needs more than any node data.
        is_group = is_group_named or not table.looks_numeric(group)
        if grade is None or not is_group:
            return None
    return node, group, grade


def _as_groups(column: NodeColumn, *, is_alone: bool) -> sparse.csr_array:
    """Give a column of node data a row for each of its groups."""
    values = column.values
    if column.kind == "dates":
        raise InputError(f"column {column.name} holds dates, and not groups or grades")
    if (
        column.kind == "numbers"
        and is_alone
        and values.shape[1] == 1
        and not sparse.issparse(values)
    ):
        is_known = ~np.isnan(values[:, 0])
        if (values[is_known] % 1 == 0).all():  # the number of each node's group
            codes = np.unique(values[:, 0], return_inverse=True)[1]
            column = column._replace(kind="categories")
            values = np.where(is_known, codes, -1)
    if column.kind == "categories":
        words = [str(word).lower() for word in column.words]
        for yes, no in _ANSWERS:
            if words and set(words) <= {yes, no}:
                values = np.array([0 if word == yes else -1 for word in [*words, no]])[values]
        nodes = np.flatnonzero(values >= 0)
        shape = values.max(initial=0) + 1, len(values)
        return sparse.csr_array((np.ones(len(nodes)), (values[nodes], nodes)), shape)
    if sparse.issparse(values):
        return sparse.csr_array(values.T, dtype=float)
    return sparse.csr_array(np.where(np.isnan(values), 0.0, values).T)


def _of_features(features: Features) -> Grades:
    if not features.columns:
        raise InputError(f"{features.name} has no column of groups or grades")
    is_alone = len(features.columns) == 1
    blocks = [_as_groups(column, is_alone=is_alone) for column in features.columns]
    matrix = sparse.csr_array(sparse.vstack(blocks, format="csr"))
    groups = None
    if features.ids is not None and len(features.columns) == matrix.shape[0]:
        groups = spelled_ids([column.name for column in features.columns])
    return Grades(features.name, matrix, features.ids, groups, features.from_text)


def _rows_of(key: object, members: Any) -> Iterable[tuple[object, object, object]]:
    if hasattr(members, "items"):
        return ((member, key, grade) for member, grade in members.items())
    return ((member, key, 1.0) for member in members)


def _of_dict(name: str, given: Mapping[Any, Any]) -> Grades | None:
    """Read a dict from group to members, or to their grades; None for any other."""
    values = given.values()
    if not all(isinstance(value, Iterable) and not isinstance(value, str) for value in values):
        return None
    if any(isinstance(item, float) and item % 1 for item in next(iter(values), [])):
        return None  # a vector of grades for each node
    rows = dict.fromkeys(row for key in given for row in _rows_of(key, given[key]))
    graded = [row for row in rows if not is_missing(row[2])]
    if not graded:
        raise InputError(f"{name} has no group with a member")
    return _of_long_table(table_of(name, graded), 0, 1, 2)


def _of_partition(name: str, given: GraphLike) -> Grades:
    labels = labels_of_object(name, given, None)
    column = NodeColumn(name, "categories", labels.codes)
    return Grades(name, _as_groups(column, is_alone=True), labels.ids)


def _is_list_of(kind: Any, given: GraphLike) -> bool:
    return isinstance(given, list) and bool(given) and all(isinstance(row, kind) for row in given)


def _are_lists_of_members(given: GraphLike) -> bool:
    """Tell lists that can be no rows of a matrix, nor of a table."""
    if not _is_list_of(list, given):
        return False
    if len(set(map(len, given))) > 1:
        return True
    return len(given[0]) > 3 and all(isinstance(cell, str) for cell in given[0])


def _of_lines(
    name: str, content: bytes, options: ReadOptions, known: KnownIds | None
) -> Grades | None:
    """Read the members of a group from each line; None for any other file."""
    if options.changed(["delimiter", "header", "decimal", "sheet"]) or binary_format(name, content):
        return None
    if re.match(rb"\s*([{\[<]|%%)", content):  # JSON, XML or Matrix Market
        return None
    found = groups_by_line(name, as_utf8(name, content, options.encoding)[0], known)
    if found is None:
        return None
    members, groups = found
    # The names of columns, or grades, show that a few rows are a table after all.
    first_line = list(map(str, members[groups == 0]))
    if any(simplify(cell) in _HEADER_NAMES or _FRACTION.fullmatch(cell) for cell in first_line):
        return None
    table = Table(name, [as_column(members), as_column(groups)], None, from_text=True)
    return _of_long_table(table, 0, 1, None)._replace(groups=None)


def _opened(
    name: str, given: GraphLike, options: ReadOptions, known: KnownIds | None
) -> tuple[str, GraphLike]:
    """Do as `open_node_data`, but give rows as a table, and a group on each line as `Grades`."""
    if _is_list_of(tuple, given):
        return name, table_of(name, given)
    path, file_options = given if isinstance(given, Unread) else (given, options)
    if not is_path(path) or parts_of(path) or (path != "-" and is_folder(path)):
        return open_node_data(given, name, options, known, _HEADER_NAMES)
    name = name_of(path, name)
    content = read_content(name, os.fsdecode(path))
    by_line = _of_lines(name, content, file_options, known)
    return name, by_line or parse_node_file(name, path, content, file_options, known, _HEADER_NAMES)


def read_grades(given: GraphLike, options: ReadOptions, nodes: Ids | None) -> Grades:
    """Read memberships in any form. `nodes`, if known, tell which column has the ids."""
    name = "memberships"
    if _is_list_of(set | frozenset, given) or _are_lists_of_members(given):
        given = dict(enumerate(given))
    if isinstance(given, Mapping) and not set(map(simplify, given)) & set(MEMBER_NAMES):
        grades = _of_dict(name, given)
        if grades is not None:
            return grades
    if hasattr(given, "labels") and hasattr(given, "nodes"):
        return _of_partition(name, given)
    known = None if nodes is None else KnownIds(nodes)
    name, value = _opened(name, given, options, known)
    if isinstance(value, Grades):
        return value
    if not isinstance(value, Table):
        if not sparse.issparse(value) and np.ndim(value) == 1:
            return _of_partition(name, value)
        return _of_features(from_matrix(name, value))
    columns = _long_columns(value) if value.length else None
    if columns is not None:
        return _of_long_table(value, *columns)
    node = _named(value, MEMBER_NAMES)
    return _of_features(from_table(value, None if node is None else value.title(node), known))
