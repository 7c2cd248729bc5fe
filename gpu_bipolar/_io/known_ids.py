"""The node ids that are known before a table is read. PyArrow is imported only when needed."""

from functools import cached_property
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.node_ids import find


def as_whole_numbers(column: Any) -> Any:
    """Return an Arrow column as integers, or None if it is not whole. Text may end in .0."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.type in (pa.string(), pa.large_string()):
        column = pc.replace_substring_regex(column, r"\.0+$", "")
    elif not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        return None
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


class KnownIds:
    """The ids of the graph, or of the other partition. They match cells by their spelling."""

    def __init__(self, ids: Ids) -> None:
        self.ids = ids

    @cached_property
    def _spelled(self) -> Any:
        import pyarrow as pa

        try:
            return pa.array(self.ids).cast(pa.large_string())
        except (pa.ArrowException, UnicodeEncodeError, OverflowError):
            return pa.array(list(map(ascii, self.ids)), pa.large_string())

    def count_in(self, column: Any) -> int:
        """Count the known ids that a column of NumPy or Arrow names."""
        if isinstance(column, np.ndarray):
            found = find(column, self.ids, by_spelling=True)
            return len(np.unique(found[found >= 0]))
        import pyarrow.compute as pc

        numbers = as_whole_numbers(column)
        if numbers is not None and self.ids.dtype == np.int64:
            return int(np.count_nonzero(np.isin(self.ids, numbers.drop_null().to_numpy())))
        if numbers is not None and column.type not in ("string", "large_string"):
            if str(self.ids[0]).endswith(".0"):
                return self.count_in(numbers.drop_null().to_numpy())
            column = numbers
        return int(
            pc.sum(pc.is_in(self._spelled, column.cast("large_string")), min_count=0).as_py()
        )

    def count_among(self, values: list[object]) -> int:
        return self.count_in(np.fromiter(values, object, len(values)))
