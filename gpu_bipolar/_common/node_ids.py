"""Arrays of node ids: making them, showing them and finding them."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Ids, Integers
from cpu_fallback.rows import PIECE
from gpu_bipolar._common.machine import in_parallel

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def object_array(items: Sequence[object]) -> Ids:
    """Hold ids unchanged: NumPy would unpack tuples and turn numbers beside text into text."""
    if all(type(item) is int and abs(item) < 2**63 for item in items):
        return np.array(items, np.int64)
    return np.fromiter(items, object, len(items))


def plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    return value


def _find_integers(ids: Ids, known: Ids) -> Integers:
    if np.array_equal(ids, known):
        return np.arange(len(ids))
    order = None
    if not np.greater(known[1:], known[:-1]).all():
        order = np.argsort(known, kind="stable")
    elif int(known[-1]) - int(known[0]) == len(known) - 1:  # It has no gap.
        return np.where((known[0] <= ids) & (ids <= known[-1]), ids - known[0], -1)
    positions = np.empty(len(ids), np.int64)

    def search_from(start: int) -> None:
        wanted = ids[start : start + PIECE]
        nearest = np.minimum(np.searchsorted(known, wanted, sorter=order), len(known) - 1)
        if order is not None:
            nearest = order[nearest]
        positions[start : start + PIECE] = np.where(known[nearest] == wanted, nearest, -1)

    in_parallel(search_from, range(0, len(ids), PIECE))
    return positions


def _find_as_text(ids: Ids, known: Ids) -> Integers:
    import pyarrow as pa
    import pyarrow.compute as pc

    def spelled(array: Ids) -> "pa.Array":
        text = pa.array(array).cast(pa.large_string())
        if ids.dtype == known.dtype or not pc.all(pc.ends_with(text, ".0")).as_py():
            return text
        return pc.utf8_slice_codeunits(text, 0, -2)  # Some programs write 7 as 7.0.

    wanted, pool = spelled(ids), spelled(known)
    return pc.index_in(wanted, value_set=pool).fill_null(-1).to_numpy().astype(np.int64)


def _find_objects(ids: Ids, known: Ids, by_spelling: bool) -> Integers:
    """Arbitrary Python objects can only be compared one by one."""
    places = {node: place for place, node in enumerate(known.tolist())}
    if not by_spelling:
        return np.array([places.get(node, -1) for node in ids.tolist()])
    places = {str(node): place for place, node in enumerate(known)} | places
    return np.array([places.get(node, places.get(str(node), -1)) for node in ids.tolist()])


def find(ids: Ids, known: Ids, *, by_spelling: bool) -> Integers:
    """Return the position of each id among the known ones, or -1. By spelling, 1 matches "1"."""
    if not len(ids) or not len(known):
        return np.full(len(ids), -1)
    if ids.dtype == known.dtype == np.int64:
        return _find_integers(ids, known)
    kinds = [set(map(type, array)) if array.dtype == object else {int} for array in (ids, known)]
    if kinds == [{str}, {str}] and np.array_equal(ids, known):
        return np.arange(len(ids))  # as when several files name the same nodes
    allowed = [{str}, {int}] if by_spelling else [{str}]
    if all(kind in allowed for kind in kinds):
        with suppress(UnicodeEncodeError):  # Arrow has no lone surrogates
            return _find_as_text(ids, known)
    return _find_objects(ids, known, by_spelling)


def examples(ids: AnyArray) -> str:
    return ", ".join(repr(plain(node)) for node in ids[:3]) + (", …" if len(ids) > 3 else "")


def printable(text: str) -> str:
    """Spell out the characters that would move a cursor, reorder a line or break an SVG file."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def is_missing(label: object) -> bool:
    return (
        label is None
        or type(label).__name__ in ("NAType", "NaTType")
        or (isinstance(label, float | np.floating) and label != label)
    )
