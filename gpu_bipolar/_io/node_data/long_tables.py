"""Node data with several rows for a node: (node, tag), or (node, feature, value)."""

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._io.node_data.columns import read_column
from gpu_bipolar._io.node_data.list_columns import of_cells
from gpu_bipolar._io.node_data.node_column import LeftOut, NodeColumn
from gpu_bipolar._io.tables.ids import number_ids
from gpu_bipolar._io.tables.table import Table

_FEWEST_ROWS_A_NODE = 1.25  # Fewer repeats are rather a mistake. Origin: a guess.


def pivoted(table: Table, others: list[int], rows: Integers, size: int) -> NodeColumn | None:
    """Give a column for each tag or feature; None unless the table is such a list.

    `others` are the columns beside the ids, and `rows` the node of each row.
    """
    others = [at for at in others if not (at == 0 and table.header and not table.header[0])]
    if len(others) not in (1, 2) or table.length < _FEWEST_ROWS_A_NODE * size:
        return None
    words, (columns,) = number_ids(table, others[:1])
    if words.dtype == object and table.looks_numeric(others[0]):
        return None  # Fractions are measurements, not names.
    counts = sparse.csr_array((np.ones(table.length), (rows, columns)), (size, len(words)))
    name = table.title(others[0])
    if len(others) == 1:
        is_doubled = counts.nnz == size  # Each node only repeats its one value.
        return None if is_doubled else NodeColumn(name, "tags", counts, words.tolist())
    try:
        values = read_column(table, others[1])
    except LeftOut:
        return None
    if counts.nnz < table.length or values.kind != "numbers" or values.values.shape[1] > 1:
        return None
    return of_cells(name, values.values[:, 0], (rows, columns), size, words.tolist())
