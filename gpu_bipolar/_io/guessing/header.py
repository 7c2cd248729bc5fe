"""Find the titles and the header among the first rows of a table."""

import re
from collections.abc import Collection

from gpu_bipolar._common.errors import warn
from gpu_bipolar._io.columns.ids import count_distinct, id_candidates
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.options import NodeHints, ReadOptions
from gpu_bipolar._io.tables.table import Table, as_list
from gpu_bipolar._io.vocabulary import (
    MISSING_IN_FILES,
    NODE_NAMES,
    NUMBER,
    are_two_kinds,
    end_columns,
    is_id_name,
    paired_columns,
    simplify,
)

_TITLE_LINES = 12  # at most
_FEWEST_IDS = 10  # rows of ids such as u17, above which two plain words are column names
_PROBED_ROWS = 1000
_LOGICAL = {"true", "false"}
_MATRIX_WORDS = (*MISSING_IN_FILES, "none", "true", "false")


def names_matrix(row: list[str], below: list[list[str]]) -> bool:
    """Return whether the column names come again as row names."""
    names = [other[0] for other in below]
    cells = ([c for c in other[1:] if c.lower() not in _MATRIX_WORDS] for other in below)
    if len(names) < 2 or not all(map(are_numbers, cells)):
        return False
    if len(row) > 4 and not are_numbers(row[:1]) and are_numbers([*row[1:], *names]):
        return len(set(row)) == len(row) == len(below[0])  # a cross table of numbered nodes
    if len(below[0]) == len(row) + 1:
        return names == row[: len(names)]
    return not are_numbers(row[:1]) and names == row[1 : len(names) + 1]


def _has_known_names(row: list[str], known: Collection[str]) -> bool:
    """Return whether a row holds known column names, or words after a known first name."""
    names = list(map(simplify, row))
    led = names[0] in known and not _has_number(row)
    return bool(known) and (led or set(names) <= {*known, ""})


def are_numbers(fields: Collection[str]) -> bool:
    return all(NUMBER.fullmatch(field) for field in fields)


def _has_number(row: list[str]) -> bool:
    return any(NUMBER.fullmatch(field) for field in row)


def filled(row: list[str]) -> int:
    """Count the cells that are not empty."""
    return sum(map(bool, row))


def _has_recurring_id(row: list[str], below: list[list[str]]) -> bool:
    """Return whether a short row's first cells recur as ids, and not as a matrix's row names."""
    if len(row) > 3 or all(are_numbers(other[1:]) for other in below):
        return False
    return any(name in other[:2] for other in below for name in row[:2])


def _holds_values(rows: list[list[str]], column: int) -> bool:
    """Return whether a column holds numbers, or true and false."""
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    return bool(cells) and (are_numbers(cells) or set(map(str.lower, cells)) <= _LOGICAL)


def stands_above_values(row: list[str], below: list[list[str]]) -> bool:
    """Return whether the first row is a header, although its names are not in the vocabulary."""
    if len(row) > 2 and not row[0]:  # the corner of a matrix, or a saved index
        return True
    if _has_number(row) or _LOGICAL & set(map(str.lower, row)) or _has_recurring_id(row, below):
        return False  # It is a row, perhaps a wrong one.
    return any(_holds_values(below, column) for column in range(len(row)))


def _shape(cell: str) -> str:
    """Drop the digits and the last letter, so that ids of one series look alike."""
    return re.sub(r"\d+|(?<=.).$", "", cell)


def _is_header_of_words(name: str, row: list[str], below: list[list[str]], *, warns: bool) -> bool:
    """Decide on a first row of words above rows of words, and warn if that is doubtful."""
    ids = [cell for other in below for cell in other[:2]]
    if len(row) < 2 or row[0] in ids or row[1] in ids or _has_number(row):
        return False
    are_numbered = [any(map(str.isdigit, cell)) for cell in (*row[:2], *ids)]
    is_unlike_ids = (
        len(below) >= _FEWEST_IDS and not any(are_numbered[:2]) and all(are_numbered[2:])
    )
    if is_unlike_ids or are_two_kinds(row[0], row[1]):
        return True
    names_ends = end_columns(row) is not None
    are_names = names_ends or all(map(is_id_name, row[:2]))
    if not any(are_numbered[:2]) and paired_columns(row[:2], of_ids=False):
        are_names = True
    if are_names and len(row[0]) > 1 and _shape(row[0]) not in set(map(_shape, ids)):
        return True
    ids_recur_often = len(set(ids)) < len(ids) // 3
    if warns and (names_ends or ids_recur_often):
        warn(
            f"{name}: the first row ({row[0]}, {row[1]}) was taken as an edge. If it holds "
            "column names, set `header` (--header); --no-header silences this"
        )
    return False


def _named_header(
    rows: list[list[str]], width: int, options: ReadOptions, known: Collection[str]
) -> int | None:
    """Find a row that has the usual names of the ends, those in the options, or known ones."""
    asked = [options.source, options.target, options.weight, options.layer, *options.columns]
    wanted = {simplify(column) for column in asked if column and not str(column).isdecimal()}
    wanted -= {"none"}
    for number, row in enumerate(rows[:_TITLE_LINES]):
        has_wanted = bool(wanted) and wanted <= set(map(simplify, row))
        names_ends = has_wanted or end_columns(row, doubtful=False) is not None
        if (names_ends or _has_known_names(row, known)) and filled(row) >= min(width, 2):
            following = rows[number + 1] if number + 1 < len(rows) else []
            if names_ends and end_columns(following, doubtful=False):
                continue  # a title that happens to say "from" and "to"
            return number
        if filled(row) == width and are_numbers(row[-1:]):
            break  # The data has begun.
    return None


def _is_title(row: list[str], below: list[list[str]], width: int, has_row_names: bool) -> bool:
    """Return whether a row is a lone cell, or a line of prose, above the table."""
    if are_numbers(row[:1]):
        return False
    if filled(row) == 1:
        return True
    lacks_corner = has_row_names and len(row) == width - 1
    if len(row) == width or lacks_corner or names_matrix(row, below):
        return False
    if row[0].startswith(("#", "%")):
        return True
    return stands_above_values(below[0], below[1:]) or are_numbers(below[0])


def find_header(
    name: str,
    rows: list[list[str]],
    width: int,
    options: ReadOptions,
    known: Collection[str],
    has_row_names: bool,
) -> tuple[int, bool]:
    """Return the number of the first row after any titles, and whether it is a header."""
    if options.header is not False:
        named = _named_header(rows, width, options, known)
        if named is not None:
            return named, True
    most_titles = min(_TITLE_LINES, len(rows) - 1) if width > 1 else 0
    first = 0
    while first < most_titles and _is_title(rows[first], rows[first + 1 :], width, has_row_names):
        first += 1
    row = rows[first]
    below = rows[first + 1 :]
    if options.header is not None:
        return first, options.header
    if has_row_names and len(row) == width - 1:
        return first, True
    if stands_above_values(row, below) or names_matrix(row, below):
        return first, True
    return first, _is_header_of_words(name, row, below, warns=not known)


def _row_is_unlike_the_rest(table: Table, row: list[str]) -> bool:
    """Return whether the first row's words never recur, although the values below them do."""
    below = [as_list(column[1:_PROBED_ROWS]) for column in table.columns]
    if any(map(NUMBER.fullmatch, row)) or any(map(list.__contains__, below, row)):
        return False
    return any(3 * len(set(cells)) <= len(cells) for cells in below)


def _first_row_is_header(table: Table, known: KnownIds | None, id_name: str | None) -> bool:
    """Decide on a first row that was taken as data."""
    row = [str(column[0].as_py() or "") for column in table.columns]
    if id_name is not None and id_name in map(simplify, row):
        return True
    counting = list(map(str, range(len(row))))
    if len(row) > 2 and counting in (row, [*row[1:], counting[-1]]):
        # pandas numbers the columns that have no names, and R those of a matrix.
        second = [str(column[1].as_py()) for column in table.columns[1:]]
        return simplify(row[0]) in NODE_NAMES or not all(cell.isdecimal() for cell in second)
    if known is None:
        if not _row_is_unlike_the_rest(table, row):
            return False
        warn(
            f"{table.name}: the first row ({', '.join(row[:3])}) was taken as column names; "
            "`header` (--header or --no-header) settles it"
        )
        return True
    candidates = id_candidates(table, known, list(range(len(row))))
    if not candidates or known.count_among([row[candidates[0]]]):
        return False
    lacks_numbers = not are_numbers([row[candidates[0]]]) and table.looks_numeric(candidates[0])
    knows_all_others = known.count_in(table.columns[candidates[0]]) == table.length - 1
    has_name = simplify(row[candidates[0]]) in NODE_NAMES
    is_unique = all(count_distinct(c[1:]) < count_distinct(c) for c in table.columns)
    return has_name or lacks_numbers or (knows_all_others and is_unique and not _has_number(row))


def _header_is_a_node(table: Table, known: KnownIds | None) -> bool:
    """Decide on a first row that was taken as a header."""
    if known is None or not table.header or not known.count_among(list(table.header[:1])):
        return False
    return table.header[0] not in as_list(table.columns[0]) and bool(
        id_candidates(table, known, [0])
    )


def has_wrong_header(table: Table, hints: NodeHints) -> bool:
    """Check the guess about the first row of a parsed table against the ids that are known."""
    if table.length < 2:
        return False
    if table.header is None:
        return _first_row_is_header(table, hints.known, hints.id_name)
    return _header_is_a_node(table, hints.known)
