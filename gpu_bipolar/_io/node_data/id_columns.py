"""Which column of a table holds the node ids: by the ids that are known, or else by its looks."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.node_ids import find
from gpu_bipolar._io.options import Column
from gpu_bipolar._io.tables.table import Cells, Table, as_list, is_text
from gpu_bipolar._io.vocabulary import NODE_NAMES, ROW_NUMBER_NAMES, is_id_name, simplify

# Origin of these: guesses.
_PROBED_ROWS = 200  # rule most columns out before all rows are read
_LEAST_SHARE = 0.5  # of the table's ids or of the known ones, whichever are fewer
_LEAST_SHARE_OF_NUMBERS = 0.9  # where only the values tell, since measurements overlap by chance
_NEARLY_AS_MANY = 0.8
_ADVICE = "`id_column` (--id-column NAME, or none) settles it"


def _as_whole_numbers(column: Cells) -> Cells | None:
    """Give a column of numbers as integers, unless one has a fraction. Text may end in .0."""
    if is_text(column):
        column = pc.replace_substring_regex(column, r"\.0+$", "")
    elif not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        return None
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


def _could_be_ids(table: Table, at: int) -> bool:
    """Tell words, whole numbers and other single objects from fractions, dates and lists."""
    cells = table.columns[at][:_PROBED_ROWS]
    if isinstance(cells, np.ndarray):
        return not any(isinstance(cell, list | set | dict | np.ndarray) for cell in cells)
    if is_text(cells) and not table.looks_numeric(at):
        return True
    return _as_whole_numbers(cells) is not None


def count_distinct(column: Cells) -> int:
    """Count the values of a column, without the missing ones. Lists count as none."""
    if isinstance(column, np.ndarray):
        try:
            return len(set(column.tolist()) - {None})
        except TypeError:
            return 0
    if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
        return 0
    return int(pc.count_distinct(column).as_py())


def is_distinct(column: Cells) -> bool:
    first = column[:_PROBED_ROWS]
    return count_distinct(first) == len(first) and count_distinct(column) == len(column)


def counts_rows(table: Table, at: int, *, in_any_order: bool = False) -> bool:
    """Tell the row numbers that pandas or R has saved, or an index that has no name."""
    if table.header is None or simplify(table.header[at]) not in ROW_NUMBER_NAMES:
        return False
    column = table.columns[at]
    if isinstance(column, np.ndarray) or column.null_count or not table.looks_numeric(at):
        return False
    numbers = _as_whole_numbers(column)
    if numbers is None:
        return False
    if in_any_order:
        numbers = numbers.sort()
    return bool((np.diff(numbers.to_numpy()) == 1).all())


class KnownIds:
    """The ids of the graph, or of the other partition. They match cells by their spelling."""

    def __init__(self, ids: Ids) -> None:
        self.ids = ids

    @cached_property
    def _spelled(self) -> Cells:
        try:
            return pa.array(self.ids).cast(pa.large_string())
        except (pa.ArrowException, UnicodeEncodeError, OverflowError):
            return pa.array(list(map(ascii, self.ids)), pa.large_string())

    def count_in(self, column: Cells) -> int:
        """Count the known ids that a column names."""
        if isinstance(column, np.ndarray):
            found = find(column, self.ids, by_spelling=True)
            return len(np.unique(found[found >= 0]))
        numbers = _as_whole_numbers(column)
        if numbers is not None and self.ids.dtype == np.int64:
            return int(np.count_nonzero(np.isin(self.ids, numbers.drop_null().to_numpy())))
        if numbers is not None and not is_text(column):
            column = numbers
        spelled = column.cast(pa.large_string())
        return int(pc.sum(pc.is_in(self._spelled, spelled), min_count=0).as_py())

    def count_among(self, values: list[object]) -> int:
        return self.count_in(np.fromiter(values, object, len(values)))


def _has_id_name(table: Table, at: int) -> bool:
    if table.header is None:
        return False
    name = table.header[at]
    return is_id_name(name) or (at == 0 and table.has_index and bool(name))


def _has_row_number_name(table: Table, at: int) -> bool:
    return table.header is not None and simplify(table.header[at]) in ROW_NUMBER_NAMES


class _Holder(NamedTuple):
    """A column that names many known ids. The lowest in this order is the likeliest."""

    are_row_numbers: bool
    repeats: bool
    lacks_id_name: bool
    lacking: int  # known ids that it does not name
    at: int


def _holder(table: Table, at: int, known: KnownIds) -> _Holder | None:
    if not _could_be_ids(table, at):
        return None
    column = table.columns[at]
    is_named = _has_id_name(table, at)
    is_expected = is_named or at == 0
    if not is_expected and 2 * count_distinct(column[:_PROBED_ROWS]) < len(column[:_PROBED_ROWS]):
        return None
    repeats = not is_distinct(column)
    are_numbers = table.looks_numeric(at)
    if repeats and are_numbers and not is_named:
        return None  # Small numbers repeat, and are among the ids by chance.
    least = _LEAST_SHARE
    if are_numbers and not is_expected:
        least = _LEAST_SHARE_OF_NUMBERS
    found = known.count_in(column)
    if not found or found < least * min(table.length, len(known.ids)):
        return None
    return _Holder(counts_rows(table, at), repeats, not is_named, len(known.ids) - found, at)


def _has_nearly_all(column: Cells, known: KnownIds) -> bool:
    """Tell at little cost, from a sample of the known ids, that a column has them."""
    sample = known.ids[:: len(known.ids) // _PROBED_ROWS + 1]
    if isinstance(column, np.ndarray) or len(sample) == len(known.ids):
        return False
    try:
        wanted = pa.array(sample).cast(column.type)
    except (pa.ArrowException, UnicodeEncodeError, OverflowError):
        return False
    found = pc.unique(column.filter(pc.is_in(column, wanted)))
    return len(found) >= _LEAST_SHARE_OF_NUMBERS * len(sample)


def holders_of(table: Table, known: KnownIds, columns: list[int]) -> list[int]:
    """Give the column that best holds the known ids, and any that holds them just as well."""
    named = [at for at in columns if _has_id_name(table, at)]
    if len(named) == 1 and _has_nearly_all(table.columns[named[0]], known):
        return named
    found = [holder for at in columns if (holder := _holder(table, at, known))]
    # Row numbers meet numbered nodes by chance, so they set no standard.
    most = max((len(known.ids) - h.lacking for h in found if not h.are_row_numbers), default=0)
    found = sorted(h for h in found if len(known.ids) - h.lacking >= _NEARLY_AS_MANY * most)
    if not found:
        return []
    best = found[0]
    if best.repeats:  # In a long table, numbered features meet the ids by chance.
        return [best.at]
    rivals = [
        holder.at
        for holder in found[1:]
        if holder[:-1] == best[:-1]
        and list(map(str, as_list(table.columns[holder.at][:_PROBED_ROWS])))
        != list(map(str, as_list(table.columns[best.at][:_PROBED_ROWS])))
    ]
    return [best.at, *rivals]


def _by_name(table: Table) -> int | None:
    """Find the ids by the header alone."""
    if table.header is None:
        return None
    names = list(map(simplify, table.header))
    usual = [at for at, name in enumerate(names) if name in NODE_NAMES]
    if len(usual) > 1:
        usual.sort(key=lambda at: not is_distinct(table.columns[at]))
    is_first_unnamed = names[0] in ("", "unnamed0")
    if table.has_index and not (is_first_unnamed and table.looks_numeric(0)):
        return next((at for at in usual if names[at] in NODE_NAMES[:2]), 0)
    if table.has_index:  # It may be left over from sorting, but it outranks a column of names.
        usual = [at for at in usual if names[at] != "name"]
    if usual:
        return usual[0]
    if is_first_unnamed and (table.has_index or counts_rows(table, 0, in_any_order=True)):
        others = (at for at in range(1, len(names)) if is_id_name(table.header[at]))
        return next((at for at in others if is_distinct(table.columns[at])), 0)
    if is_first_unnamed or re.search(r"(\b|_)id$", table.header[0], re.I):
        return 0
    return None


def _by_looks(table: Table) -> int | None:
    """Find the ids by the header, or take a first column whose words or whole numbers differ."""
    named = _by_name(table)
    if named is not None:
        return named
    if len(table.columns) > 1 and _could_be_ids(table, 0) and is_distinct(table.columns[0]):
        return 0
    return None


def _warn_of_choice(table: Table, at: int) -> None:
    warn(f"{table.name}: column {table.title(at)} was taken as the node ids; {_ADVICE}")


def find_id_column(table: Table, choice: Column | None, known: KnownIds | None) -> int | None:
    """Give the column of the ids; None if the rows follow the order of the nodes."""
    if choice == "none":
        return None
    if choice is not None:
        return table.locate("id_column", choice)
    if table.keyed:
        return 0
    expected = _by_looks(table)
    holders = []
    if known is not None and len(table.columns) > 1:
        holders = holders_of(table, known, list(range(len(table.columns))))
    if len(holders) > 1:
        if expected not in holders:
            raise InputError(
                f"{table.name}: any of {', '.join(map(table.title, holders))} could hold the node "
                "ids. Name one with `id_column` (--id-column NAME), or give none"
            )
        assert expected is not None
        _warn_of_choice(table, expected)
        return expected
    chosen = holders[0] if holders else expected
    if chosen is None:
        return None
    has_name = _has_id_name(table, chosen) or _has_row_number_name(table, chosen)
    if table.looks_numeric(chosen) and not has_name:
        _warn_of_choice(table, chosen)  # They might be measurements.
    return chosen


def known_ids(ids: Ids | None) -> KnownIds | None:
    if ids is None or not len(ids):
        return None
    return KnownIds(ids)
