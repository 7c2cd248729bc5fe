"""The weights of an edge list, and what its other columns may have meant."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._io.edge_list import warn_of_pooling
from gpu_bipolar._io.guessing.ends import Profile, are_unix_times, could_weigh
from gpu_bipolar._io.tables.table import Table, is_text
from gpu_bipolar._io.vocabulary import SIGNS, named_weights, with_signs


def _by_position(table: Table, ends: list[int], others: list[int]) -> list[int]:
    """Choose the weight of a table without a header."""
    if not others or (max(ends) < others[0] and sorted(ends) == [0, 1]):
        return [at for at in others[:1] if not Profile(table, at, 50).is_dated]
    numeric = [at for at in others if could_weigh(table, at) and not Profile(table, at, 500).rises]
    if len(numeric) > 1:
        raise _several(table, numeric)
    return numeric


def _several(table: Table, columns: list[int]) -> InputError:
    return InputError(
        f"{table.name}: any of {', '.join(map(table.title, columns[:8]))} could be the "
        "weight. Name one with `weight` (--weight), or give none"
    )


def _by_name(table: Table, others: list[int]) -> list[int]:
    known = named_weights(map(table.title, others))
    if known:
        return [others[at] for at in known]
    numeric = [at for at in others if could_weigh(table, at)]
    if len(numeric) > 1:
        raise _several(table, numeric)
    if numeric:
        warn(
            f"{table.name}: column {table.title(numeric[0])} was taken as the weight; "
            "`weight` (--weight NAME, or none) settles it"
        )
    return numeric


def _numbers(table: Table, column: int) -> Floats:
    """Give a column as numbers. A sign may be written as + and -, or in words."""
    cells = table.columns[column]
    if is_text(cells) and table.length and str(cells[0]).lower() in SIGNS:
        found = pc.index_in(pc.utf8_lower(cells), pa.array(list(SIGNS), cells.type))
        if not found.null_count:
            return np.array(list(SIGNS.values()))[found.to_numpy()]
    return table.numbers(column)


def _are_keys(table: Table, column: int) -> bool:
    """Tell the keys of a multigraph's edges, which are all 0; warn if only most are."""
    keys = Profile(table, column, 500).integers
    if keys is None or not len(keys) or keys.min() < 0 or 2 * np.count_nonzero(keys) > len(keys):
        return False
    about = f"{table.name}: column {table.title(column)}"
    option = f"`weight` (--weight {column + 1}, or none) settles it"
    if not table.numbers(column).any():
        warn(f"{about} is always 0, as the keys of a multigraph are, and was left out; {option}")
        return True
    warn(f"{about} is mostly 0, as the keys of a multigraph are, but is the weight; {option}")
    return False


def choose_weights(
    table: Table, ends: list[int], others: list[int], given: list[int] | None
) -> tuple[list[int], Floats | None]:
    """Give the columns that make the weight, and the weights."""
    columns = given
    if columns is None:
        if table.header:
            columns = _by_name(table, others)
        else:
            columns = _by_position(table, ends, others)
    if not columns:
        return [], None
    weights, *signs = (_numbers(table, at) for at in columns)
    if given is None and table.header is None and are_unix_times(weights):
        warn(
            f"{table.name}: column {table.title(columns[0])} looks like Unix times and was left "
            f"out; `weight` (--weight {columns[0] + 1}, or none) settles it"
        )
        return [], None
    if given is None and table.header is None and _are_keys(table, columns[0]):
        return [], None
    return columns, with_signs(weights, *signs) if signs else weights


def warn_of_unused(table: Table, ends: list[int], unused: list[int]) -> None:
    """Point out a column of layers, of signs or of further ends that was left out."""
    for at in unused[:20]:
        profile = Profile(table, at, 500)
        spellings = {value.lower() for value in profile.values}
        if profile.name == "layer":
            warn_of_pooling(table.name)
        elif spellings <= {*SIGNS, "1", "+1", "-1"} and spellings & {"-1", "neg", "negative"}:
            warn(
                f"{table.name}: column {table.title(at)} looks like signs and was left out. Name "
                "it sign in a header to let it count"
            )
        elif profile.is_words or re.match("(target|source|node|to)\\d", profile.name or ""):
            nodes = Profile(table, ends[0], 500).values | Profile(table, ends[1], 500).values
            copy = any(profile.cells == Profile(table, end, 500).cells for end in ends)
            if not copy and 2 * len(profile.values & nodes) > len(profile.values) > 1:
                warn(
                    f"{table.name}: column {table.title(at)} names nodes too, and was left out. "
                    "For rows of a node and its neighbours, set `format` (--format adjlist)"
                )
