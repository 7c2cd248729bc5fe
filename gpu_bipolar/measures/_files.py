"""Measures from files."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Ids
from gpu_bipolar._common.declaration import call_text
from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._io.opened import Items, Matrix
from gpu_bipolar._io.opener import open_node_data
from gpu_bipolar._io.options import DecimalMark, NodeHints, ReadOptions, Unread, is_path, name_of
from gpu_bipolar._io.roles.network import load_network
from gpu_bipolar._io.vocabulary import GROUP_NAMES, MEMBER_NAMES
from gpu_bipolar.measures._base import Measure
from gpu_bipolar.measures._distorted import DistortedAdditive
from gpu_bipolar.measures._general import Table, in_table_order
from gpu_bipolar.measures._graded import FacilityLocation, Memberships
from gpu_bipolar.measures._groups import Coverage, Mobius
from gpu_bipolar.measures._masses import Additive, Pairwise
from gpu_bipolar.measures._sugeno import Sugeno

if TYPE_CHECKING:
    from gpu_bipolar._io.tables import table as tables

KINDS = (
    "additive",
    "sugeno",
    "power",
    "threshold",
    "pairwise",
    "memberships",
    "groups",
    "coverage",
    "facility",
    "table",
)
_OF_GROUPS = ("groups", "coverage", "facility")
_MEMBERS = ("members", "coalition", "authors", "nodes", "players")
_NUMBER = ("weight", "value", "density", "mass")


def _open(given: GraphLike, name: str, options: ReadOptions) -> "tables.Table":
    from gpu_bipolar._io.columns.ids import data_columns
    from gpu_bipolar._io.objects.frames import table_of_rows

    hints = NodeHints(names=(*MEMBER_NAMES, *GROUP_NAMES, *_MEMBERS, *_NUMBER))
    table = open_node_data(given, name, hints, options)
    if isinstance(table, Items | Matrix):
        rows = table.values
        return table_of_rows(name, list(rows.items()) if isinstance(rows, Mapping) else rows)
    if table.index and len(table.columns) - table.index > 1:
        return table.without_index()
    columns = data_columns(table)
    return table.select(columns) if len(columns) > 1 else table


def _numbers(table: "tables.Table", taken: list[int], *, required: bool) -> Floats:
    others = [at for at in range(len(table.columns)) if at not in taken]
    named = table.named(_NUMBER)
    if named in taken:
        raise InputError(f"{table.name} needs a column of ids before its numbers; add one")
    if named is None and (len(others) > 1 or (required and not others)):
        raise InputError(
            f"{table.name} needs one column of numbers beside its ids, and has {len(others)}; "
            "name that column weight"
        )
    if named is None and not others:
        return np.ones(table.length)
    return table.numbers(others[0] if named is None else named)


def _node_weights(table: "tables.Table") -> tuple[Floats, Ids]:
    from gpu_bipolar._io.tables.ids import number_ids

    column = table.named(MEMBER_NAMES) or 0
    weights = _numbers(table, [column], required=True)
    ids, (codes,) = number_ids(table, [column])
    if len(ids) < len(codes):
        row = np.flatnonzero(np.bincount(codes)[codes] > 1)[-1]
        raise table.error(row, "this node has a weight already; keep one row for each node")
    return weights[np.argsort(codes)], ids


def _listed_groups(
    table: "tables.Table", *, required: bool
) -> tuple[sparse.csr_array, Floats, Ids]:
    """Read rows of (members, number), with the members in one cell."""
    import pyarrow as pa
    import pyarrow.compute as pc

    from gpu_bipolar._io.tables.ids import number_ids
    from gpu_bipolar._io.tables.table import BLANKS
    from gpu_bipolar._io.tables.table import Table as Columns

    column = table.named(_MEMBERS) or 0
    numbers = _numbers(table, [column], required=required)
    cells = table.columns[column].cast(pa.string()).fill_null("").combine_chunks()
    cells = pc.utf8_trim(cells, "{}∅" + BLANKS)
    marks = [mark for mark in ";|,+" if pc.any(pc.match_substring(cells, mark)).as_py()]
    blank = rf"[\s{BLANKS}]"
    if marks:
        separator = f"{blank}*{re.escape(marks[0])}{blank}*"
    else:
        separator = f"{blank}+"
    lists = pc.split_pattern_regex(cells, separator)
    members = pc.list_flatten(lists)
    rows = pc.list_parent_indices(lists)
    named = pc.not_equal(members, "")
    members = pa.chunked_array([members.filter(named)])
    rows = rows.filter(named).to_numpy()
    if not required and table.from_text and table.header is None and len(rows) <= table.length:
        raise InputError(
            f"{table.name}: its rows were read as one member and a number each. Add a header, "
            "such as `members` or `members,weight`"
        )
    ids, (codes,) = number_ids(Columns(table.name, [members], None, from_text=True), [0])
    shape = (table.length, len(ids))
    return sparse.csr_array((np.ones(len(rows)), (rows, codes)), shape=shape), numbers, ids


def _membership_columns(table: "tables.Table", choice: str) -> tuple[int, int] | None:
    """Find the columns of the group and of the node, if each row is one membership."""
    others = [at for at in range(len(table.columns)) if at != table.named(_NUMBER)]
    group: int | None
    if choice:
        group = table.locate("the groups", choice)
    else:
        group = table.named(GROUP_NAMES)
    node = table.named(MEMBER_NAMES)
    if group is not None and node is not None and node != group:
        return group, node
    if len(others) > 2 and not choice and all(map(table.looks_numeric, others[1:])):
        raise InputError(f"{table.name} has a column for each group; use the kind memberships")
    if not choice and (len(others) < 2 or table.named(_MEMBERS) is not None or _has_lists(table)):
        return None
    known = node if group is None else group
    rest = [at for at in others if at != known]
    if known is not None and (len(rest) == 1 or (choice and table.header is None and rest)):
        if known == group:
            return known, rest[0]
        return rest[0], known
    titles = [table.title(at).lstrip("#") for at in others[:2]]
    raise InputError(
        f"{table.name}: in rows such as {table.preview(others[:2])}, it is unclear which column "
        f"holds the groups. Name it in the kind, as groups:{titles[-1]} or groups:{titles[0]}; or "
        "add a header, such as `group,node` or `members,weight`"
    )


def _has_lists(table: "tables.Table") -> bool:
    """Return whether the first column lists several members per cell.

    Spaces separate members only beside a column of numbers.
    """
    if table.looks_numeric(1) and table.named(MEMBER_NAMES) is None:
        marks = r"[;|,+\s]"
    else:
        marks = "[;|,+]"
    return any(re.search(marks, str(cell).strip()) for cell in table.sample(0, 1000))


def _memberships(
    table: "tables.Table", group: int, node: int, *, per_member: bool
) -> tuple[sparse.csr_array, Floats, Ids]:
    """Return a row for each group, the groups' weights and the ids; or the weights as entries."""
    from gpu_bipolar._io.tables.ids import number_ids

    weights = _numbers(table, [group, node], required=False)
    groups, (rows,) = number_ids(table, [group])
    ids, (codes,) = number_ids(table, [node])
    masses = np.empty(len(groups))
    masses[rows] = weights
    if not per_member and len(differing := np.flatnonzero(masses[rows] != weights)):
        raise table.error(
            differing[0],
            "another row gives this group another weight; make them equal, or for graded "
            "members use the kind memberships",
        )
    entries = weights if per_member else np.ones(len(rows))
    return sparse.csr_array((entries, (rows, codes)), shape=(len(groups), len(ids))), masses, ids


def _groups(table: "tables.Table", family: str, choice: str) -> Measure:
    columns = _membership_columns(table, choice)
    if columns:
        members, masses, ids = _memberships(table, *columns, per_member=family == "facility")
    elif family == "facility":
        raise InputError(f"{table.name} needs the columns client, node and weight")
    else:
        members, masses, ids = _listed_groups(table, required=False)
    if family == "facility":
        return FacilityLocation(members, nodes=ids)
    return (Mobius if family == "groups" else Coverage)(members, masses, nodes=ids)


def _coalition_table(table: "tables.Table") -> Measure:
    members, values, ids = _listed_groups(table, required=True)
    return Table(in_table_order(members, values, ids), nodes=ids)


def read_measure(kind: str, path: GraphLike, options: ReadOptions) -> Measure:
    family, _, choice = kind.partition(":")
    check_choice(
        "kind of measure", family if family in ("power", "threshold", *_OF_GROUPS) else kind, KINDS
    )
    name = name_of(path, "the table")
    try:
        if kind == "pairwise":
            measure: Measure = Pairwise(load_network(path, name, options))
        elif kind == "memberships":
            measure = Memberships(Unread(path, options))
        else:
            table = _open(path, name, options)
            if not table.length:
                raise InputError(f"{name} has no rows; a measure needs at least one player")
            if family in _OF_GROUPS:
                measure = _groups(table, family, choice)
            elif kind == "table":
                measure = _coalition_table(table)
            else:
                weights, ids = _node_weights(table)
                if kind in ("additive", "sugeno"):
                    measure = (Additive if kind == "additive" else Sugeno)(weights, nodes=ids)
                else:
                    measure = DistortedAdditive(weights, kind, nodes=ids)
    except InputError as error:
        raise InputError(str(error) if name in str(error) else f"{name}: {error}") from None
    measure._from_text = True
    measure._name = name
    if is_path(path):
        measure._origin = call_text(
            "gb.measures.read", [repr(kind), repr(name)], options.in_effect()
        )
    return measure


def read(
    kind: str,
    path: GraphLike,
    *,
    delimiter: str | None = ReadOptions.delimiter,
    header: bool | None = ReadOptions.header,
    encoding: str | None = ReadOptions.encoding,
    decimal: DecimalMark | None = ReadOptions.decimal,
    sheet: str | None = ReadOptions.sheet,
) -> Measure:
    """Read a measure from a file or a table.

    Parameters
    ----------
    kind : str
        "additive", "sugeno", "power:p" or "threshold:q" for rows of (node, weight);
        "memberships" for what `Memberships` takes;
        "pairwise" for an edge list; "groups" or "coverage" for rows of (members[, weight]) or
        of (group, node[, weight]); "facility" for rows of (client, node, weight); "table" for
        rows of (coalition, value). "groups:COLUMN" names the column of the groups.
        Members in one cell are separated by ``;``, ``|``, ``,``, ``+`` or else spaces.
    path : path or table
    delimiter, header, encoding, decimal, sheet
        As for `gpu_bipolar.read`.

    Returns
    -------
    Measure

    Examples
    --------
    >>> gb.measures.read("groups", [("ann; bo", 2), ("bo; cy", 1)]).nodes.tolist()
    ['ann', 'bo', 'cy']
    """
    return read_measure(kind, path, ReadOptions.among(locals()))
