"""Which column of a table holds the node ids: by the ids that are known, or else by its looks."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._io.known_ids import KnownIds, as_whole_numbers
from gpu_bipolar._io.options import Column
from gpu_bipolar._io.tables.table import Cells, Table, as_list, is_text, without_extension
from gpu_bipolar._io.vocabulary import (
    INDEX,
    MISSING_IN_FILES,
    NODE_NAMES,
    ROW_NUMBER_NAMES,
    is_id_name,
    simplify,
)

_PROBED_ROWS = 200  # rule most columns out before all rows are read
_LEAST_SHARE = 0.5  # of the table's ids or of the known ones, whichever are fewer
_LEAST_SHARE_OF_NUMBERS = 0.9  # where only the values tell, since measurements overlap by chance
_NEARLY_AS_MANY = 0.8
_ADVICE = "`id_column` (--id-column NAME, or none) settles it"


def could_be_ids(table: Table, at: int) -> bool:
    """Return whether a column holds words, whole numbers or other single objects."""
    cells = table.columns[at][:_PROBED_ROWS]
    if isinstance(cells, np.ndarray):
        return not any(isinstance(cell, list | set | dict | np.ndarray) for cell in cells)
    if is_text(cells) and not table.looks_numeric(at):
        return True
    return as_whole_numbers(cells) is not None


def count_distinct(column: Cells) -> int:
    """Count the values of a column, without the missing ones. Lists count as none."""
    if isinstance(column, np.ndarray):
        try:
            return len(set(column.tolist()) - {None})
        except TypeError:
            return 0
    if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
        return 0
    return int(pc.count_distinct(without_extension(column)).as_py())


def is_distinct(column: Cells) -> bool:
    first = column[:_PROBED_ROWS]
    return count_distinct(first) == len(first) and count_distinct(column) == len(column)


def is_row_numbers(table: Table, at: int) -> bool:
    """Return whether a column is an index of whole numbers that has no name of its own.

    Sorting, filtering or joining a frame may have left them in any order.
    """
    if table.header is None or (name := simplify(table.header[at])) not in ROW_NUMBER_NAMES:
        return False
    column = table.columns[at]
    if isinstance(column, np.ndarray):  # the tuples of an unnamed MultiIndex, or other objects
        return at < table.index and any(isinstance(cell, tuple) for cell in column[:1])
    if not table.looks_numeric(at) or column.null_count or as_whole_numbers(column) is None:
        return False
    return (name in ("", "unnamed0") and at < max(table.index, 1)) or is_distinct(column)


def data_columns(table: Table) -> list[int]:
    return [at for at in range(len(table.columns)) if not is_row_numbers(table, at)]


def _has_id_name(table: Table, at: int) -> bool:
    if table.header is None:
        return False
    name = table.header[at]
    return is_id_name(name) or (at < table.index and not is_row_numbers(table, at))


class _Candidate(NamedTuple):
    """A column that names many known ids. The lowest in this order is the likeliest."""

    are_row_numbers: bool
    repeats: bool
    lacks_id_name: bool
    lacking: int  # known ids that it does not name
    at: int


def _candidate(table: Table, at: int, known: KnownIds, *, is_first: bool) -> _Candidate | None:
    if not could_be_ids(table, at):
        return None
    column = table.columns[at]
    is_named = _has_id_name(table, at)
    is_expected = is_named or is_first or at == 0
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
    return _Candidate(is_row_numbers(table, at), repeats, not is_named, len(known.ids) - found, at)


def _has_nearly_all(column: Cells, known: KnownIds) -> bool:
    """Check at little cost, on a sample of the known ids, that a column has them."""
    sample = known.ids[:: len(known.ids) // _PROBED_ROWS + 1]
    if isinstance(column, np.ndarray) or len(sample) == len(known.ids):
        return False
    try:
        wanted = pa.array(sample).cast(column.type)
    except (pa.ArrowException, UnicodeEncodeError, OverflowError):
        return False
    found = pc.unique(column.filter(pc.is_in(column, wanted)))
    return len(found) >= _LEAST_SHARE_OF_NUMBERS * len(sample)


def id_candidates(table: Table, known: KnownIds, columns: list[int]) -> list[int]:
    """Return the column that best holds the known ids, and any that holds them just as well."""
    named = [at for at in columns if _has_id_name(table, at)]
    if len(named) == 1 and _has_nearly_all(table.columns[named[0]], known):
        return named
    first = next((at for at in columns if not is_row_numbers(table, at)), None)
    candidates = (_candidate(table, at, known, is_first=at == first) for at in columns)
    found = [candidate for candidate in candidates if candidate]
    # Row numbers meet numbered nodes by chance, so they set no standard.
    most = max((len(known.ids) - h.lacking for h in found if not h.are_row_numbers), default=0)
    found = sorted(h for h in found if len(known.ids) - h.lacking >= _NEARLY_AS_MANY * most)
    if not found:
        return []
    best = found[0]
    if best.repeats:  # In a long table, numbered features meet the ids by chance.
        return [best.at]
    rivals = [
        candidate.at
        for candidate in found[1:]
        if candidate[:-1] == best[:-1]
        and list(map(str, as_list(table.columns[candidate.at][:_PROBED_ROWS])))
        != list(map(str, as_list(table.columns[best.at][:_PROBED_ROWS])))
    ]
    return [best.at, *rivals]


def _by_name(table: Table, columns: list[int]) -> int | None:
    """Find the ids by the header. An index of names yields only to a column called node or id."""
    if table.header is None or not columns:
        return None
    simple = {at: simplify(table.header[at]) for at in columns}
    usual = [at for at in columns if simple[at] in NODE_NAMES]
    if len(usual) > 1:
        usual.sort(key=lambda at: not is_distinct(table.columns[at]))
    first = columns[0]
    if first < table.index:
        return next((at for at in usual if simple[at] in ("node", "id")), first)
    if usual:
        return usual[0]
    if simple[first] in ("", "unnamed0") or is_id_name(table.header[first]):
        return first
    return None


def _by_position(table: Table, columns: list[int], *, is_required: bool) -> int | None:
    """Take the first column if its values all differ. Where ids are required, any such may do."""
    if is_required:
        columns = sorted(columns, key=lambda at: not _has_id_name(table, at))
    elif len(columns) < len(table.columns):  # After row numbers, a name such as user_id counts.
        columns = [*(at for at in columns if _has_id_name(table, at)), *columns[:1]]
    else:
        columns = columns[:1]
    suited = (at for at in columns if could_be_ids(table, at) and is_distinct(table.columns[at]))
    return next(suited, None)


def _by_evidence(table: Table, known: KnownIds, columns: list[int], named: int | None) -> list[int]:
    """Find the columns that hold the known ids. Row numbers yield to a named one that has any."""
    candidates = id_candidates(table, known, columns)
    if named is None or not candidates or not is_row_numbers(table, candidates[0]):
        return candidates
    return [named] if known.count_in(table.columns[named]) else candidates


def _asked(table: Table, choice: Column) -> int:
    if choice == INDEX and table.index:
        return 0
    if table.index and is_row_numbers(table, 0):  # Sorting a frame must not shift the positions.
        return table.index + table.without_index().locate("id_column", choice)
    return table.locate("id_column", choice)


def find_id_column(
    table: Table,
    known: KnownIds | None,
    choice: Column | None = None,
    *,
    labels: Collection[int] | None = None,
) -> int | None:
    """Return the column of the node ids, or None if the rows follow the order of the nodes.

    A table of labels gives the columns that are named as `labels`. Those hold no ids, but one of
    the others must.
    """
    if choice is not None:
        return None if choice == "none" else _asked(table, choice)
    if table.keyed:
        return 0
    if len(table.columns) < 2:
        return _by_name(table, data_columns(table))
    everything = [at for at in range(len(table.columns)) if at not in (labels or ())]
    if len(everything) == 1:
        return everything[0]
    data = data_columns(table)
    columns = [at for at in data if at in everything]
    expected = named = _by_name(table, columns)
    if expected is None and len(data) > 1:
        expected = _by_position(table, columns, is_required=labels is not None)
    if expected is None or (len(data) == 1 and labels is not None):
        expected = next((at for at in everything if at not in data), expected)
    candidates = [] if known is None else _by_evidence(table, known, everything, named)
    if len(candidates) > 1 and expected not in candidates:
        titles = ", ".join(map(table.title, candidates))
        raise InputError(
            f"{table.name}: any of {titles} could hold the node ids. "
            + ("Name that one node" if labels is not None else f"The option {_ADVICE}")
        )
    chosen = expected if expected in candidates or not candidates else candidates[0]
    if chosen is None or labels is not None:
        return chosen
    could_be_measured = chosen in data and table.looks_numeric(chosen) and chosen != named
    if len(candidates) > 1 or (could_be_measured and not _has_id_name(table, chosen)):
        warn(f"{table.name}: column {table.title(chosen)} was taken as the node ids; {_ADVICE}")
    return chosen


def without_unnamed_rows(table: Table, at: int, known: KnownIds | None) -> Table:
    """Leave out the rows that have no id. A mark such as NA is none if only it is repeated."""
    is_unnamed = table.is_blank(at)
    cells = table.columns[at]
    if is_text(cells):
        marks = [mark for word in MISSING_IN_FILES for mark in (word, word.upper())]
        is_marked = np.asarray(pc.is_in(cells, pa.array([*marks, "NaN", "None"], cells.type)))
        marked = cells.filter(is_marked)
        are_repeats = not is_distinct(marked) and not (known and known.count_in(marked))
        if are_repeats and is_distinct(cells.filter(~is_marked & ~is_unnamed)):
            is_unnamed |= is_marked
    if not is_unnamed.any() or is_unnamed.all():
        return table
    first = table.place_of(int(is_unnamed.argmax()))
    warn(
        f"{table.name}: the rows with no id in column {table.title(at)} were left out "
        f"({np.count_nonzero(is_unnamed):,} in all, from {first})"
    )
    return table.rows(~is_unnamed)
