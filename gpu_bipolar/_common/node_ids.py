"""Arrays of node ids: making them, showing them and finding them."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Ids, Integers


def object_array(items: Sequence[object]) -> Ids:
    """Hold ids unchanged: NumPy would unpack tuples and turn numbers beside text into text."""
    if all(type(item) is int and abs(item) < 2**63 for item in items):
        return np.array(items, np.int64)
    return np.fromiter(items, object, len(items))


def plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def find(ids: Ids, known: Ids, *, by_spelling: bool) -> Integers:
    """Give the position of each id among the known ones, or -1."""
    if not len(ids) or not len(known):
        return np.full(len(ids), -1)
    if ids.dtype == known.dtype == np.int64:
        if np.array_equal(ids, known):
            return np.arange(len(ids))
        ascending = np.greater(known[1:], known[:-1]).all()
        order = np.arange(len(known)) if ascending else np.argsort(known, kind="stable")
        positions = order[np.minimum(np.searchsorted(known, ids, sorter=order), len(known) - 1)]
        return np.where(known[positions] == ids, positions, -1)
    kinds = [set(map(type, array)) if array.dtype == object else {int} for array in (ids, known)]
    if kinds[0] == kinds[1] == {str} or (by_spelling and all(k in ({str}, {int}) for k in kinds)):
        import pyarrow as pa
        import pyarrow.compute as pc

        with suppress(UnicodeEncodeError):  # Arrow has no lone surrogates
            wanted, pool = (pa.array(array).cast(pa.large_string()) for array in (ids, known))
            return pc.index_in(wanted, value_set=pool).fill_null(-1).to_numpy().astype(np.int64)
    # Arbitrary Python objects can only be compared one by one.
    places = {str(node): place for place, node in enumerate(known)} if by_spelling else {}
    places |= {node: place for place, node in enumerate(known.tolist())}
    return np.array(
        [
            places.get(node, places.get(str(node), -1) if by_spelling else -1)
            for node in ids.tolist()
        ]
    )


def examples(ids: AnyArray) -> str:
    return ", ".join(repr(plain(node)) for node in ids[:3]) + (", …" if len(ids) > 3 else "")


def printable(text: str) -> str:
    """Spell out control characters, which would move a cursor or break an SVG file."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )
