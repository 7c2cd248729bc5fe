"""Write tables as CSV that a spreadsheet opens safely."""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import AnyArray
from gpu_bipolar._common.errors import refusing_broken_text
from gpu_bipolar._io.tables.ids import guard
from gpu_bipolar._io.tables.table import Cells

_BATCH = 1 << 18


def arrow_column(values: "AnyArray | Cells") -> Cells:
    """Convert a column; ids of mixed types become text."""
    if not isinstance(values, np.ndarray):
        return values
    if values.dtype == object and set(map(type, values)) - {str}:
        values = np.array(list(map(str, values)), object)
    with refusing_broken_text():
        return pa.array(values, pa.string() if values.dtype == object else None)


def _cells(column: Cells) -> Cells:
    if not pa.types.is_string(column.type):
        return column.cast(pa.string()).fill_null("")
    cells = guard(column)
    # A semicolon splits cells where Excel is set up for it.
    awkward = pc.match_substring_regex(cells, r'[",;\t\r\n]|^\s|\s$|^$')
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(awkward, quoted, cells).fill_null("")


def write_joined(stream: BinaryIO, *parts: "Cells | str") -> None:
    """Write, row by row, columns of text and the constant strings between them."""
    joined = pc.binary_join_element_wise(*parts, "")
    if isinstance(joined, pa.ChunkedArray):
        joined = joined.combine_chunks()
    if len(joined):
        _, offsets, letters = joined.buffers()
        bounds = np.frombuffer(offsets, np.int32, len(joined) + 1, 4 * joined.offset)
        stream.write(letters[int(bounds[0]) : int(bounds[-1])])


def batches(length: int) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, length, _BATCH)]


def write_csv(stream: BinaryIO, columns: Mapping[str, AnyArray], delimiter: str = ",") -> None:
    stream.write((delimiter.join(columns) + "\n").encode())
    for batch in batches(len(next(iter(columns.values())))):
        cells = [_cells(arrow_column(column[batch])) for column in columns.values()]
        parts = [part for column in cells for part in (column, delimiter)]
        write_joined(stream, *parts[:-1], "\n")
