"""Labels in a table, whether it came from a file or a frame."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._io.columns.ids import (
    count_distinct,
    data_columns,
    find_id_column,
    is_distinct,
    without_unnamed_rows,
)
from gpu_bipolar._io.columns.profile import Profile
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.roles.given_labels import GivenLabels, check_no_overlap, in_order
from gpu_bipolar._io.tables.ids import number_ids, unguard
from gpu_bipolar._io.tables.ragged import is_number
from gpu_bipolar._io.tables.table import Cells, Table, as_list, is_text, without_extension
from gpu_bipolar._io.vocabulary import (
    CELL_ERROR,
    LABEL_NAMES,
    MISSING_AMONG_NUMBERS,
    simplify,
    words_of,
)

_FEWEST_TELLING_ROWS = 4  # Origin: a guess. In fewer, values differ or repeat by chance.
_ROUNDED_SUM = 0.02  # Probabilities that were printed with two digits miss 1 by about this.
_GROUPINGS = (
    "cluster", "clusters", "community", "communities", "module", "modules", "leiden", "louvain",
)  # fmt: skip
_QUALIFIERS = ("label", "labels", "res", "resolution")
_COUNTS = ("n", "num", "number")


def _label_rank(title: str) -> int | None:
    """Rank a name such as cluster_id among the usual ones, and then seurat_clusters."""
    name = simplify(title)
    for spelling in (name, name.removesuffix("id")):
        if spelling in LABEL_NAMES:
            return LABEL_NAMES.index(spelling)
    # The last noun says what a column holds, so cluster_size and n_clusters are no labels.
    words = [word for word in words_of(title) if word not in _QUALIFIERS and not word.isdecimal()]
    is_grouping = bool(words) and words[-1] in _GROUPINGS and words[0] not in _COUNTS
    return len(LABEL_NAMES) if is_grouping else None


def _label_column(table: Table, others: list[int], ranks: dict[int, int]) -> int:
    """Choose among the columns beside the ids: by name, or else the first whose values recur."""
    named = sorted(ranks.keys() & others, key=lambda at: (ranks[at], at))
    if len(others) == 1 or (named and simplify(table.title(named[0])) == "community"):
        return (named or others)[0]
    # Gephi's Label is a node's caption: it differs for every node, or is empty.
    grouping = [
        at
        for at in others
        if not (is_distinct(table.columns[at]) and table.length >= _FEWEST_TELLING_ROWS)
        and count_distinct(table.columns[at])
    ]
    unmeasured = [at for at in grouping if at in named or not Profile(table, at).is_measured]
    candidates = unmeasured or grouping or others
    candidates = [at for at in named if at in candidates] or candidates
    chosen = candidates[0]
    passed_over = [at for at in named if ranks[at] > 1 and chosen not in named]
    if len(candidates) > 1 or passed_over or (grouping and not unmeasured):
        warn(
            f"{table.name}: column {table.title(chosen)} was taken as the labels; name another "
            "community to use it"
        )
    return chosen


def _of_text(table: Table, at: int) -> GivenLabels:
    """Read the labels of a text file. NA is a blank only among numbers."""
    cells = table.columns[at]
    blank = cells.is_null()
    marked = pc.is_in(pc.utf8_lower(cells.fill_null("")), pa.array(MISSING_AMONG_NUMBERS))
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


def _of_indicators(table: Table, others: list[int]) -> GivenLabels | None:
    """Read a column of 0 and 1 for each community; None for any other table."""
    if len(others) < 2 or not table.length or table.named(LABEL_NAMES) is not None:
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
    columns = data_columns(table)
    if len(table.columns) < 2:  # METIS writes one column. If its values all differ, it is of nodes.
        if not table.columns or is_distinct(table.columns[0]) or not table.looks_numeric(0):
            raise InputError(f"{table.name} must have a column of nodes and a column of labels")
        return _of_column(table, 0)
    ranks = {at: rank for at in columns if (rank := _label_rank(table.title(at))) is not None}
    node = None if table.keyed or table.named(["community"]) is None else table.named(["node"])
    if node is None:  # It is not a result of ours, in which a blank name would be damage.
        node = find_id_column(table, known, labels=ranks if len(ranks) < len(table.columns) else ())
        if node is None:
            node = next((at for at in columns if at not in ranks), 0)
        table = without_unnamed_rows(table, node, known)
    others = [at for at in columns if at != node] or [int(node == 0)]
    labels = _of_indicators(table, others)
    if labels is None:
        chosen = _label_column(table, others, ranks)
        reading: dict[str, object] = {"ids": table.title(node), "labels": table.title(chosen)}
        labels = _of_column(table, chosen)._replace(reading=reading)
    if table.from_text and is_text(table.columns[node]):
        cells = [unguard(c) if at == node else c for at, c in enumerate(table.columns)]
        table = replace(table, columns=cells)
    distinct, (codes,) = number_ids(table, [node])
    check_no_overlap(table.name, distinct[codes], codes)
    return labels._replace(ids=distinct[codes], from_text=table.from_text)
