"""Who is in which group, and how much: from a long table, a node × group table or a dict."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.labels import LabelledNodes
from gpu_bipolar._common.node_ids import is_missing
from gpu_bipolar._io.columns.ids import (
    could_be_ids,
    data_columns,
    find_id_column,
    is_distinct,
    without_unnamed_rows,
)
from gpu_bipolar._io.columns.profile import Profile
from gpu_bipolar._io.columns.weights import MOST_EXAMINED, MOST_KINDS
from gpu_bipolar._io.formats.partitions import MemberLines
from gpu_bipolar._io.formats.results import SavedResult
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.objects.frames import table_of_rows
from gpu_bipolar._io.opened import Items
from gpu_bipolar._io.opener import open_node_data
from gpu_bipolar._io.options import NodeHints, ReadOptions
from gpu_bipolar._io.roles.features import Features, as_table, from_matrix, from_table
from gpu_bipolar._io.roles.given_labels import GivenLabels, in_order, of_result
from gpu_bipolar._io.tables.ids import all_match, number_ids, spelled_ids
from gpu_bipolar._io.tables.table import Table, is_text
from gpu_bipolar._io.values.columns import read_numbers
from gpu_bipolar._io.values.node_column import NodeColumn
from gpu_bipolar._io.vocabulary import (
    GRADE_NAMES,
    GROUP_NAMES,
    LABEL_NAMES,
    MEMBER_NAMES,
    is_id_name,
    named_weights,
    simplify,
)

_GROUP_NAMES = (*GROUP_NAMES, *(name for name in LABEL_NAMES if name not in GRADE_NAMES))
_HEADER_NAMES = (*MEMBER_NAMES, *_GROUP_NAMES, *GRADE_NAMES)
# The marks for a member, and for any other node, in a column that stands for one group.
_ANSWERS = ("true", "false"), ("yes", "no"), ("y", "n"), ("t", "f"), ("x", "-")


class Grades(NamedTuple):
    name: str
    matrix: sparse.csr_array  # a row for each group, and a column for each node
    nodes: Ids | None
    groups: Ids | None = None  # if the data leaves open which of the two are the nodes
    from_text: bool = False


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


def _without_asides(table: Table) -> Table:
    """Drop the times and remarks beside at least two other columns. They are no groups."""
    columns = data_columns(table)
    if not (2 < len(columns) < MOST_EXAMINED and table.header):
        return table
    asides = [at for at in columns if Profile(table, at).is_aside]
    if not asides or len(columns) - len(asides) < 2:
        return table
    return table.select([at for at in range(len(table.columns)) if at not in asides])


def _long_columns(table: Table, known: KnownIds | None) -> tuple[int, int, int | None] | None:
    """Find the columns of the node, the group and any grade, if each row is one membership."""
    places = data_columns(table)
    node = named_node = table.named(MEMBER_NAMES)
    group = named_group = table.named(_GROUP_NAMES)
    grade = table.named(GRADE_NAMES) if len(places) > 2 else None
    free = [at for at in places if at not in (node, group, grade)]
    if len(places) < 2 or len(free) < (node is None) + (group is None):
        return None
    if node is None:
        node = next((at for at in free if is_id_name(table.title(at))), free[0])
        free.remove(node)
    if group is None:
        group = next((at for at in free if not Profile(table, at).is_measured), free[0])
        free.remove(group)
    guessed = [at for at in free if grade is None and _holds_grades(table, at)][:1]
    grade = guessed[0] if guessed else grade
    unused = [at for at in free if at != grade]
    nodes = Profile(table, node)
    # A table with a column for each group, or for each kind of group, need not have ids.
    has_ids = could_be_ids(table, node) and not (nodes.is_flag and table.header is not None)
    if unused and named_node is None:
        has_ids = has_ids and len(nodes.values) > MOST_KINDS
    if not has_ids or (grade is not None and not _holds_grades(table, grade)):
        return None
    # With a row for each node, only a grade beside a group needs more than any node data.
    is_all_named = named_node is not None and named_group is not None and not guessed
    has_grade = grade is not None and (is_all_named or not (unused or (guessed and grade < group)))
    has_group = named_group is not None or not table.looks_numeric(group)
    if is_distinct(table.columns[node]) and not (has_grade and has_group):
        return None
    has_row_numbers = len(places) < len(table.columns)
    if known and has_row_numbers and not any(known.count_in(table.columns[at]) for at in places):
        return None  # Only the row numbers can be the nodes.
    is_doubtful = guessed and table.header and not named_weights(map(table.title, guessed))
    is_doubtful = is_doubtful or (unused and is_distinct(table.columns[group]))
    if is_doubtful or not all(is_distinct(table.columns[at]) for at in unused):
        grades = "no column" if grade is None else table.title(grade)
        warn(
            f"{table.name}: column {table.title(group)} was taken as the groups, and {grades} as "
            "the grades. To settle it, keep only columns named node, group and grade"
        )
    return node, group, grade


def _as_groups(column: NodeColumn, *, is_alone: bool) -> sparse.csr_array:
    """Return a column of node data as a matrix with a row for each of its groups."""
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
    if features.ids is not None and is_alone and features.columns[0].kind == "tags":
        groups = spelled_ids(features.columns[0].words)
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
    return _of_long_table(table_of_rows(name, graded), 0, 1, 2)


def _is_list_of(kind: Any, given: GraphLike) -> bool:
    return isinstance(given, list) and bool(given) and all(isinstance(row, kind) for row in given)


def _are_lists_of_members(given: GraphLike) -> bool:
    """Return whether lists can be the rows of neither a matrix nor a table."""
    if not _is_list_of(list, given):
        return False
    if len(set(map(len, given))) > 1:
        return True
    return len(given[0]) > 3 and all(isinstance(cell, str) for cell in given[0])


def _of_labels(name: str, labels: GivenLabels) -> Grades:
    column = NodeColumn(name, "categories", labels.codes)
    return Grades(name, _as_groups(column, is_alone=True), labels.ids)


def _of_table(table: Table, known: KnownIds | None) -> Grades:
    table = _without_asides(table)
    columns = _long_columns(table, known) if table.length else None
    if columns is not None:
        return _of_long_table(without_unnamed_rows(table, columns[0], known), *columns)
    node = table.named(MEMBER_NAMES)
    if node is None and len(data_columns(table)) == 2 and table.length:  # as a table of labels
        node = find_id_column(table, known, labels=())
    return _of_features(from_table(table, None, known, id_place=node))


def _of_items(name: str, values: GraphLike) -> Grades | None:
    """Read the forms that list members, and results; None for node data."""
    if isinstance(values, MemberLines):
        entries = np.ones(len(values.members)), (values.groups, values.members)
        return Grades(name, sparse.csr_array(entries).sign(), values.ids)
    if isinstance(values, SavedResult):
        return _of_labels(name, of_result(values.columns["node"], values.columns["community"]))
    if _is_list_of(tuple, values):
        return _of_table(table_of_rows(name, values), None)
    if _is_list_of(set | frozenset, values) or _are_lists_of_members(values):
        values = dict(enumerate(values))
    return _of_dict(name, values) if isinstance(values, Mapping) else None


def read_grades(given: GraphLike, options: ReadOptions, nodes: Ids | None) -> Grades:
    """Read memberships in any form. `nodes`, if known, tell which column has the ids."""
    name = "memberships"
    hints = NodeHints(nodes, _HEADER_NAMES, holds_groups=True)
    if isinstance(given, LabelledNodes):
        return _of_labels(name, of_result(given.nodes, given.labels))
    is_nested = isinstance(given, Mapping) and isinstance(next(iter(given.values()), None), Mapping)
    if is_nested and not set(map(simplify, given)) & set(MEMBER_NAMES):
        grades = _of_dict(name, given)  # from group to the grade of each member
        if grades is not None:
            return grades
    opened = open_node_data(given, name, hints, options)
    if isinstance(opened, Items) and (grades := _of_items(opened.name, opened.values)):
        return grades._replace(from_text=opened.from_text)
    table = as_table(opened)
    if table is not None:
        return _of_table(table, hints.known)
    assert not isinstance(opened, Table)
    if not sparse.issparse(opened.values) and np.ndim(opened.values) == 1:
        return _of_labels(opened.name, in_order(opened.name, opened.values))
    return _of_features(from_matrix(opened.name, opened.values))
