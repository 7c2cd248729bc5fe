"""The row of totals that a spreadsheet puts under a table."""

from dataclasses import replace

import numpy as np

from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._io.tables.table import Table
from gpu_bipolar._io.vocabulary import simplify

_NAMES = ("total", "totals", "grandtotal", "sum")
_ROUNDING = 0.01  # sheets export numbers as they show them


def _adds_up(table: Table, column: int) -> bool:
    cells = table.columns[column].drop_null()
    try:
        numbers = replace(table, columns=[cells], find_line=None).numbers(0)
    except InputError:
        return False
    parts = numbers[:-1]
    total = numbers[-1]
    return bool(np.count_nonzero(parts) > 1 and abs(parts.sum() - total) <= _ROUNDING * abs(total))


def without_totals(table: Table) -> Table:
    """Drop a last row that says Total and holds nothing but the sums of its columns."""
    if not table.length:
        return table
    cells = {at: cell for at, column in enumerate(table.columns) if (cell := column[-1].as_py())}
    if len(cells) < 2:
        return table
    first, *others = cells
    if simplify(cells[first]) not in _NAMES or not all(_adds_up(table, at) for at in others):
        return table
    warn(
        f"{table.name}: the last row ({cells[first]}) adds up the others and was skipped. "
        "Remove it to silence this; if it is data, move it up"
    )
    return replace(table, columns=[column[:-1] for column in table.columns])
