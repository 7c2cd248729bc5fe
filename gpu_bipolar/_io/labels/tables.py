"""Labels in a table, whether it came from a file or a frame."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._io.labels.given import GivenLabels, check_no_overlap, in_order
from gpu_bipolar._io.node_data.id_columns import (
    KnownIds,
    count_distinct,
    counts_rows,
    holders_of,
    is_distinct,
)
from gpu_bipolar._io.node_data.node_column import without_extension
from gpu_bipolar._io.spreadsheet_guard import unguard
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.ragged import is_number
from gpu_bipolar._io.tables.table import Cells, Table, as_list, is_text
from gpu_bipolar._io.vocabulary import (
    CELL_ERROR,
    LABEL_NAMES,
    MISSING_WORDS,
    NODE_NAMES,
    is_id_name,
    simplify,
)

_FEWEST_TELLING_ROWS = 4  # Origin: a guess. In fewer, values differ or repeat by chance.
_ROUNDED_SUM = 0.02  # Probabilities that were printed with two digits miss 1 by about this.
_MISSING = (*MISSING_WORDS, "\\n", "?", "unknown", "<na>")


def _names(table: Table) -> list[str]:
    """Give the simplified names, in which cluster_id counts as cluster."""
    names = [simplify(name) for name in table.header or [""] * len(table.columns)]
    return [
        name[:-2] if name.endswith("id") and name[:-2] in LABEL_NAMES else name for name in names
    ]


def _is_unnamed_index(table: Table, at: int) -> bool:
    return at == 0 and table.header is not None and simplify(table.header[0]) in ("", "unnamed0")


def _node_column(table: Table, known: KnownIds | None) -> int:
    if table.keyed:
        return 0
    names = _names(table)
    places = list(range(len(names)))
    if {"node", "community"} <= set(names):
        return names.index("node")
    unlabelled = [at for at in places if names[at] not in LABEL_NAMES] or places
    if len(unlabelled) == 1:
        return unlabelled[0]
    if known is not None:
        holders = holders_of(table, known, unlabelled)
        if holders and is_distinct(table.columns[holders[0]]):
            return holders[0]
    usual = [names.index(name) for name in NODE_NAMES if name in names]
    if usual:
        return usual[0]
    header = table.header or names
    named = [at for at in unlabelled if is_id_name(header[at])]
    if named and is_distinct(table.columns[named[0]]):
        return named[0]
    first = unlabelled[0]
    if len(unlabelled) > 1 and table.length >= _FEWEST_TELLING_ROWS:
        second = unlabelled[1]
        is_leftover = _is_unnamed_index(table, first) and table.looks_numeric(0) and len(names) > 2
        is_label = 2 * count_distinct(table.columns[first]) <= table.length
        if (is_leftover or is_label) and is_distinct(table.columns[second]):
            return second
    return first


def _label_column(table: Table, node: int) -> int:
    names = _names(table)
    others = [at for at in range(len(names)) if at != node]
    others = [at for at in others if not _is_unnamed_index(table, at)] or others
    if len(others) == 1:
        return others[0]
    if "community" in names and names.index("community") in others:
        return names.index("community")
    # Gephi's Label is a node's caption: it differs for every node, or is empty.
    grouping = [
        at
        for at in others
        if not (is_distinct(table.columns[at]) and table.length >= _FEWEST_TELLING_ROWS)
        and not counts_rows(table, at)
        and count_distinct(table.columns[at])
    ]
    candidates = grouping or others
    named = [at for name in LABEL_NAMES for at in candidates if names[at] == name]
    chosen = (named or candidates)[0]
    passed_over = [at for at in others if names[at] in LABEL_NAMES[2:] and at != chosen]
    if len(named or candidates) > 1 or (passed_over and not named):
        warn(
            f"{table.name}: column {table.title(chosen)} was taken as the labels; name another "
            "community to use it"
        )
    return chosen


def _of_text(table: Table, at: int) -> GivenLabels:
    """Read the labels of a text file. NA is a blank only among numbers."""
    cells = table.columns[at]
    blank = cells.is_null()
    marked = pc.is_in(pc.utf8_lower(cells.fill_null("")), pa.array(_MISSING))
    marked = pc.or_(marked, pc.match_substring_regex(cells.fill_null(""), CELL_ERROR))
    words = cells.filter(marked).drop_null()
    if is_number(cells.filter(pc.invert(marked)).combine_chunks()).all():
        blank = marked
    elif len(words):
        warn(
            f"{table.name}: {words[0].as_py()!r} was taken as a label; leave the cell empty "
            "for none"
        )
    present = pc.invert(blank)
    names, (places,) = number_ids(replace(table, columns=[cells.filter(present)], header=None), [0])
    codes = np.full(table.length, -1)
    codes[present.to_numpy()] = places
    if names.dtype != np.int64:
        return GivenLabels(None, codes, words=names)
    return GivenLabels(None, codes, numbers=np.append(names, -1)[codes])


def _of_column(table: Table, at: int) -> GivenLabels:
    cells = without_extension(table.columns[at])
    if table.from_text and is_text(cells):
        return _of_text(table, at)
    if table.looks_numeric(at) and not is_text(cells) and not cells.null_count:
        return in_order(table.name, cells.to_numpy())
    return in_order(table.name, as_list(cells))


def _in_row_order(table: Table) -> GivenLabels:
    """Read a lone column, as METIS writes it. One whose values all differ is rather of nodes."""
    if not table.columns or is_distinct(table.columns[0]) or not table.looks_numeric(0):
        raise InputError(f"{table.name} must have a column of nodes and a column of labels")
    return _of_column(table, 0)


def _of_indicators(table: Table, node: int) -> GivenLabels | None:
    """Read a column of 0 and 1 for each community; None for any other table."""
    others = [at for at in range(len(table.columns)) if at != node]
    if len(others) < 2 or not table.length or set(_names(table)) & set(LABEL_NAMES):
        return None
    columns = [table.columns[at] for at in others]
    if any(isinstance(column, np.ndarray) for column in columns):
        return None
    try:
        grades = np.array([_as_grades(column) for column in columns])
    except pa.ArrowException:
        return None
    if not ((grades >= 0).all() and np.allclose(grades.sum(axis=0), 1, atol=_ROUNDED_SUM)):
        return None
    if (grades.max(axis=0) < 1).any():
        warn(f"{table.name} has a grade for each community; each node's highest was taken")
    titles = np.array([table.title(at) for at in others], object)
    return GivenLabels(None, grades.argmax(axis=0), words=titles)


def _as_grades(column: Cells) -> Floats:
    if is_text(column) and column[0].as_py() in ("True", "False", "TRUE", "FALSE", "true", "false"):
        column = column.cast(pa.bool_())
    return np.asarray(column.cast(pa.float64()))


def labels_of_table(table: Table, known: KnownIds | None) -> GivenLabels:
    """Find the column of the nodes and that of their labels."""
    if len(table.columns) < 2:
        return _in_row_order(table)
    node = _node_column(table, known)
    labels = _of_indicators(table, node) or _of_column(table, _label_column(table, node))
    if table.from_text and is_text(table.columns[node]):
        cells = [unguard(c) if at == node else c for at, c in enumerate(table.columns)]
        table = replace(table, columns=cells)
    distinct, (codes,) = number_ids(table, [node])
    check_no_overlap(table.name, distinct[codes], codes)
    return labels._replace(ids=distinct[codes], from_text=table.from_text)
