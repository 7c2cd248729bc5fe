"""One column of node data, once it is understood."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._io.tables.table import Cells

Kind: TypeAlias = Literal["numbers", "dates", "categories", "tags"]


class NodeColumn(NamedTuple):
    """A column, or a block of them, with a row for each node."""

    name: str
    kind: Kind
    # Numbers and dates are a matrix with NaN where a value is missing, and dates count seconds.
    # Categories are codes, with -1 where one is missing. Tags are a sparse matrix of counts.
    values: Any
    words: Sequence[object] = ()  # the categories or the tags, sorted

    def rows(self, order: Integers) -> "NodeColumn":
        return self._replace(values=self.values[order])


class LeftOut(Exception):
    """A column cannot be used. Its argument completes the sentence "The column …"."""


def encoded(cells: Cells) -> tuple[Cells, Integers]:
    """Give the distinct values, sorted so that the order of rows cannot matter, and the codes."""
    distinct = pc.unique(cells).drop_null().sort()
    return distinct, np.asarray(pc.index_in(cells, distinct).fill_null(-1))


def without_marks(cells: Cells, marks: Sequence[str]) -> Cells:
    """Replace the marks for a missing value by nulls."""
    is_marked = pc.is_in(pc.utf8_lower(cells), pa.array(marks, cells.type))
    return pc.if_else(is_marked, None, cells)
