"""Dicts and records as tables, whether they are in memory or come from JSON."""

from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._io.objects.frames import as_column, table_of_rows
from gpu_bipolar._io.opened import ByAttribute
from gpu_bipolar._io.options import NodeHints
from gpu_bipolar._io.tables.table import Cells, Table, from_arrow
from gpu_bipolar._io.values.columns import are_counts
from gpu_bipolar._io.values.node_column import MOSTLY_FILLED
from gpu_bipolar._io.vocabulary import (
    FRACTION,
    MEMBER_NAMES,
    NODE_NAMES,
    NUMBER,
    is_id_name,
    simplify,
)

_PROBED_ROWS = 200
_FEWEST_TAGS = 20  # Fewer keys are attributes, which some nodes may lack.
# The keys of pandas' to_dict and to_json, with orient="split" and "table".
_SPLIT_KEYS = {"index", "columns", "data"}, {"index", "name", "data"}, {"columns", "data"}
_TABLE_KEYS = {"schema", "data"}


def _as_id_cells(ids: Ids | list[Any]) -> Cells:
    if set(map(type, ids)) == {int}:
        with suppress(OverflowError):
            return as_column(np.array(ids, np.int64))
    return as_column(list(ids))


def keyed_table(name: str, ids: Ids | list[Any], columns: Mapping[str, Sequence[Any]]) -> Table:
    """Return attributes, each with a value for each id."""
    cells = [_as_id_cells(ids), *(as_column(list(values)) for values in columns.values())]
    return Table(name, cells, ["keys", *columns], keyed=True)


def _is_sequence(value: object) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | bytes | Mapping)


def _as_cells(values: list[Any]) -> Cells:
    """Return the values of a dict as a column; arrays of one length without a pass in Python."""
    if values and isinstance(values[0], np.ndarray) and values[0].dtype.kind == "f":
        with suppress(ValueError, TypeError):
            vectors = np.array(values, float)
            if vectors.ndim == 2 and vectors.size:
                lists = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
                return pa.chunked_array([lists])
    return as_column(values)


def _indexed_table(name: str, index: list[Any], columns: Mapping[str, Sequence[Any]]) -> Table:
    """Return the parts of a frame. JSON has made text of any numbers in its index."""
    if all(str(row).isdecimal() for row in index):
        index = [int(row) if str(int(row)) == row else row for row in index]
    table = keyed_table(name, index, columns)
    return replace(table, header=["", *columns], keyed=False, index=1)


def is_split_frame(value: object) -> bool:
    """Return whether a dict lists a frame's labels apart from its rows, as pandas does."""
    if not isinstance(value, Mapping) or not isinstance(value.get("data"), list):
        return False
    return len(value) <= 3 and set(value) in (*_SPLIT_KEYS, _TABLE_KEYS)


def _of_split_frame(name: str, frame: Mapping[str, Any]) -> Table:
    rows = frame["data"]
    index = frame.get("index", range(len(rows)))
    try:
        if "schema" in frame:
            return _of_records(name, rows)
        if "columns" not in frame:
            columns = {str(frame["name"] or "value"): rows}
        else:
            columns = dict(zip(map(str, frame["columns"]), zip(*rows, strict=True), strict=True))
        if len(index) == len(rows):
            return _indexed_table(name, list(index), columns)
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError(f"{name}: its data does not fit its index and columns; save the frame again")


def _of_records(name: str, rows: Sequence[Mapping[Any, Any]]) -> Table:
    records = ByAttribute(rows)
    return Table(name, [as_column(records[key]) for key in records], list(records))


def _are_bags(values: list[Any], keys: int) -> bool:
    """Return whether the nodes' dicts are counts of words, and not attributes."""
    if all(isinstance(value, Counter) for value in values):
        return True
    is_sparse = sum(map(len, values)) < MOSTLY_FILLED * len(values) * keys
    return keys >= _FEWEST_TAGS and is_sparse and all(map(are_counts, values))


def holds_columns(mapping: Mapping[Any, Any], hints: NodeHints | None) -> bool:
    """Return whether a dict maps names to columns, and not nodes or groups to lists."""
    if not all(isinstance(key, str) and _is_sequence(mapping[key]) for key in mapping):
        return False
    if len(set(map(len, mapping.values()))) != 1:
        return False
    length = len(next(iter(mapping.values())))
    samples = [set(map(str, islice(cells, _PROBED_ROWS))) for cells in islice(mapping.values(), 2)]
    if hints is None:  # A dict from node to neighbours has its keys among its values.
        return len(mapping) > 1 and all(sample.isdisjoint(mapping) for sample in samples)
    known = hints.known
    if known is not None and known.count_among(list(mapping)):
        return False
    id_names = set(hints.names) & {*NODE_NAMES, *MEMBER_NAMES}
    if any(simplify(key) in id_names or is_id_name(key) for key in mapping):
        return True
    # A group does not list a member twice, but a column of labels repeats its values.
    repeats = [len(sample) < min(length, _PROBED_ROWS) for sample in samples]
    if hints.holds_groups:
        starts_with_ids = not (any(map(FRACTION.fullmatch, samples[0])) or samples[0] <= {"0", "1"})
    else:
        are_words = not any(map(NUMBER.fullmatch, samples[0]))
        starts_with_ids = are_words and not repeats[0] and len(mapping) < length
    if len(mapping) > 1 and starts_with_ids and any(repeats):
        return True
    if known is None:
        return False
    id_columns = sum(2 * known.count_among(list(map(str, c))) > length for c in mapping.values())
    if hints.holds_groups:
        return 0 < id_columns < len(mapping) and length == len(known.ids)
    return bool(id_columns) or length == len(known.ids)


def _is_by_column(
    mapping: Mapping[Any, Any], records: ByAttribute, hints: NodeHints | None
) -> bool:
    """Return whether a dict of dicts is as pandas writes it: from row to value, for each column."""
    if hints is None:
        return all(isinstance(key, str) and key not in records for key in mapping)
    known = hints.known
    known_keys = 0 if known is None else known.count_among(list(mapping))
    if known is not None and known.count_among(list(records)) > known_keys:
        return True
    if known_keys or not all(isinstance(key, str) for key in mapping):
        return False
    is_full = {len(column) for column in mapping.values()} == {len(records)}
    is_long = is_full and (known is not None or hints.holds_groups) and len(records) > len(mapping)
    return (is_long or any(map(is_id_name, mapping))) and all(map(str.isdecimal, records))


def _as_own_column(cells: Any) -> Cells:
    """Convert a list, or an array or a series of any library. Numbers take no pass in Python."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return from_arrow("", pa.table({"": cells})).columns[0]
    array = np.asarray(cells) if hasattr(cells, "__array__") else None
    is_numeric = array is not None and array.ndim == 1 and array.dtype.kind in "biuf"
    return as_column(array if is_numeric else list(cells))


def table_of_records(name: str, value: GraphLike, hints: NodeHints | None) -> Table | None:
    """Open records, named tuples, a dict of columns or a dict of dicts; None for anything else."""
    if not isinstance(value, Mapping):
        if hasattr(value[0], "_fields"):
            return replace(table_of_rows(name, value), header=list(value[0]._fields))
        return _of_records(name, value) if all(isinstance(r, Mapping) for r in value) else None
    if is_split_frame(value):
        return _of_split_frame(name, value)
    values = list(value.values())
    if all(isinstance(item, Mapping) for item in values):
        records = ByAttribute(values)
        if _is_by_column(value, records, hints):
            index = list(dict.fromkeys(row for column in values for row in column))
            columns = {str(key): list(map(value[key].get, index)) for key in value}
            return _indexed_table(name, index, columns)
        if hints is None or _are_bags(values, len(records)):
            return None
        return keyed_table(name, list(value), records)
    if not holds_columns(value, hints):
        return None
    return Table(name, list(map(_as_own_column, values)), list(value))


def table_of_values(name: str, mapping: Mapping[Any, Any]) -> Table:
    """Return a dict from node to a value, a vector or tags as a table of two columns."""
    table = keyed_table(name, list(mapping), {})
    columns = [*table.columns, _as_cells(list(mapping.values()))]
    return replace(table, columns=columns, header=["keys", "values"])
