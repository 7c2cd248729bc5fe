"""Number the node ids in columns. Ids are sorted, so the order of rows cannot matter."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Ids, Int64s, Integers
from gpu_bipolar._backends.reading import compiled_kernels, shared_id_table
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.machine import in_parallel
from gpu_bipolar._common.node_ids import examples, object_array
from gpu_bipolar._io.tables.dictionary import encode_columns, text_order
from gpu_bipolar._io.tables.table import Cells, Table, as_list, cast_chunks, is_text
from gpu_bipolar._io.vocabulary import CELL_ERROR, MISSING_AMONG_NUMBERS

# A name that already starts with apostrophes gets one more, so that the guard can be undone.
_FORMULA = r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])"
_INTEGER = r"^(0|-?[1-9]\d{0,18})$"
_FEWEST_NUMBERS = 20  # among which a word stands out.
_WHOLE_NUMBER = r"^((0|-?[1-9]\d{0,14})(\.0+)?|-?\d(\.\d+)?e\+(0\d|1[0-4]))$"


def all_match(names: Cells, pattern: str) -> bool:
    """Test the first few names alone, since they mostly settle it."""
    parts = names[:100], names[100:]
    return all(pc.all(pc.match_substring_regex(p, pattern), min_count=0).as_py() for p in parts)


def any_match(names: Cells, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(names, pattern)).as_py())


def _spelled_integers(names: Cells) -> Int64s | None:
    if all_match(names, _INTEGER):
        with suppress(pa.ArrowInvalid):  # beyond 64 bits
            return names.cast(pa.int64()).to_numpy()
    return None


def typed_ids(names: Cells) -> Ids:
    """Return ids spelled in text as integers if all are written as integers are, else as text."""
    integers = _spelled_integers(names)
    return names.to_numpy(zero_copy_only=False) if integers is None else integers


def _is_plain_digits(chunk: Cells) -> bool:
    """Return whether no cell starts with a sign or a leading zero, as 007 does."""
    if not len(chunk) or chunk.type != pa.string():
        return not len(chunk)
    _, offsets, letters = chunk.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
    leading = np.frombuffer(letters, np.uint8).take(bounds[:-1])
    low = np.flatnonzero(leading < ord("1"))
    return bool((bounds[low + 1] - bounds[low] == 1).all())


def _as_integers(column: pa.ChunkedArray, from_text: bool) -> Integers | None:
    if is_text(column):
        if not from_text or not all(cell.isdecimal() for cell in column[:20].to_pylist()):
            return None
        try:
            plain = all(in_parallel(_is_plain_digits, column.chunks))
            if not plain:
                return None
            return cast_chunks(column, pa.int64())
        except pa.ArrowInvalid:
            return None
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        try:
            return column.cast(pa.int64()).to_numpy()
        except pa.ArrowInvalid:  # fractions, or beyond 64 bits
            pass
    return None


def number_integers(columns: Sequence[Integers]) -> tuple[Int64s, list[Integers]]:
    count = sum(map(len, columns))
    if not count:
        return np.empty(0, np.int64), [np.empty(0, np.int32) for _ in columns]
    filled = [column for column in columns if len(column)]
    low = min(int(c.min()) for c in filled)
    high = max(int(c.max()) for c in filled)
    if low < 0 or high > 4 * count + 1024:
        with compiled_kernels() as kernels:
            if kernels is not None:
                return kernels.number_integers(columns, shared_id_table())
        ids, codes = encode_columns([pa.chunked_array([column], pa.int64()) for column in columns])
        return _in_order(ids.to_numpy(), np.argsort(ids.to_numpy()), codes)
    used = np.zeros(high + 1, bool)
    in_parallel(lambda column: used.put(column, True), columns)
    ids = np.flatnonzero(used)
    if len(ids) == len(used):
        return ids, in_parallel(lambda column: column.astype(np.int32), columns)
    return ids, in_parallel((np.cumsum(used, dtype=np.int32) - 1).take, columns)


def _in_order(ids: Any, order: Integers, codes: Sequence[Integers]) -> tuple[Any, list[Integers]]:
    """Sort the ids, an array of NumPy or Arrow, and renumber the codes."""
    ranks = np.empty(len(ids), np.int32)
    ranks[order] = np.arange(len(ids))
    return ids.take(order), in_parallel(ranks.take, codes)


def number_objects(name: str, columns: Sequence[Sequence[Hashable]]) -> tuple[Ids, list[Integers]]:
    try:
        ids: list[Any] = list({node: None for column in columns for node in column})
    except TypeError as error:
        raise InputError(f"{name}: node ids must be hashable ({error}); use tuples") from error
    try:
        ids.sort()
    except TypeError:
        ids.sort(key=lambda node: (type(node).__name__, repr(node)))
    places = {node: place for place, node in enumerate(ids)}
    codes = [np.fromiter(map(places.__getitem__, c), np.int32, len(c)) for c in columns]
    return object_array(ids), codes


def _whole_numbers(names: Cells) -> Int64s | None:
    """Undo the spelling 7.0, 7.0e+00 or 1e+05, if all ids are whole numbers."""
    if not all_match(names, _WHOLE_NUMBER):
        return None
    numbers = names.cast(pa.float64()).to_numpy()
    if not (numbers == np.rint(numbers)).all():
        return None
    return numbers.astype(np.int64)


def folded(names: Cells) -> Cells:
    """Remove differences of letter case, of kinds of space and of Unicode form."""
    return pc.utf8_lower(pc.utf8_normalize(names, "NFKD"))


def warn_of_lookalikes(name: str, names: Cells, fold: Callable[[Cells], Cells] = folded) -> None:
    plain = fold(names)
    if plain.equals(names):
        return
    codes = plain.dictionary_encode().indices.to_numpy()
    alike = np.flatnonzero(np.bincount(codes) > 1)
    if len(alike):
        first, second = names.filter(codes == alike[0])[:2].to_pylist()
        warn(
            f"{name}: {first!a} and {second!a} look alike but are kept apart, as in "
            f"{len(alike):,} cases in all; spell them the same if they are one"
        )


def _check_present(table: Table, number: int) -> None:
    is_blank = table.is_blank(number)
    if is_blank.any():
        problem = f"column {table.title(number)} is empty; fill it or remove the row"
        raise table.error(int(is_blank.argmax()), problem)


def _warn_of_strays(name: str, names: Cells) -> None:
    """Point out a spreadsheet's error, or a missing value, among many whole numbers."""
    first = pc.match_substring_regex(names[:_FEWEST_NUMBERS], _INTEGER)
    if 2 * first.true_count <= _FEWEST_NUMBERS:
        return
    words = names.filter(pc.invert(pc.match_substring_regex(names, r"^-?\d+(\.0+)?$")))
    is_marked = pc.is_in(pc.utf8_lower(words), pa.array(MISSING_AMONG_NUMBERS, words.type))
    is_mangled = pc.match_substring_regex(words, rf"{CELL_ERROR}|^[\d.]+E\+\d+$")
    if len(words) and pc.all(pc.or_(is_marked, is_mangled)).as_py():
        warn(
            f"{name}: the ids are whole numbers, except for {examples(words[:4].to_pylist())}, "
            "which was kept as a node. If it is none, mend or remove its rows"
        )


def _spelled_alike(columns: list[Cells], integers: list[Integers | None]) -> list[Cells] | None:
    """Return whole numbers as text, if a column of text names some of the same nodes.

    That is how a reader of CSV types two columns of which only one has a word.
    """
    words = [column for column in columns if is_text(column)]
    digits = [
        pa.chunked_array([column]).cast(pa.string()) for column in integers if column is not None
    ]
    if (
        len(words) != 1
        or len(digits) != 1
        or not pc.any(pc.is_in(words[0].cast(pa.string()), digits[0].unique())).as_py()
    ):
        return None
    if all_match(words[0].unique(), _INTEGER):
        with suppress(pa.ArrowInvalid):
            return [column.cast(pa.int64()) for column in columns]
    return [column if is_text(column) else digits[0] for column in columns]


def spelled_ids(*candidates: Sequence[object]) -> Ids:
    """Return the first list of names that tells all nodes apart, or else the last."""
    for names in candidates:
        if all(name not in (None, "") for name in names) and len(set(names)) == len(names):
            break
    whole = (int(n) if isinstance(n, float) and n.is_integer() else n for n in names)
    spelled = [str(name).strip() for name in whole]
    if len(set(spelled)) < len(spelled):
        spelled = list(map(str, names))
    return typed_ids(pa.array(spelled, pa.string()))


def _number_text(table: Table, columns: list[Cells]) -> tuple[Ids, list[Integers]]:
    """Number columns of text. That of a file may spell numbers, which then are the ids."""
    names, codes = encode_columns(columns)
    if table.from_text:
        whole = _whole_numbers(names)
        if whole is not None:
            return number_integers([whole[column] for column in codes])
        warn_of_lookalikes(table.name, names)
        ids = _spelled_integers(names)
        if ids is not None:
            return _in_order(ids, np.argsort(ids), codes)
        _warn_of_strays(table.name, names)
    # Python's strings are made last, so that they lie in memory in their order.
    ordered, codes = _in_order(names, text_order(names), codes)
    return ordered.to_numpy(zero_copy_only=False), codes


def _number_in_arrow(table: Table, columns: list[Cells]) -> tuple[Ids, list[Integers]] | None:
    """Number columns without making Python objects; None if their types do not allow that."""
    integers = [_as_integers(column, table.from_text) for column in columns]
    numeric = [column for column in integers if column is not None]
    if len(numeric) == len(columns):
        return number_integers(numeric)
    if all(map(is_text, columns)):
        return _number_text(table, columns)
    if table.from_text or table.keeps_types:
        return None
    spelled = _spelled_alike(columns, integers)
    if not spelled:
        return None
    return number_ids(replace(table, columns=spelled, header=None), range(len(spelled)))


def number_ids(table: Table, numbers: Sequence[int]) -> tuple[Ids, list[Integers]]:
    """Return the sorted distinct ids of some columns, and each column as positions in them."""
    for number in numbers:
        _check_present(table, number)
    columns = [table.columns[number] for number in numbers]
    if not any(isinstance(column, np.ndarray) for column in columns):
        numbered = _number_in_arrow(table, columns)
        if numbered is not None:
            return numbered
    return number_objects(table.name, list(map(as_list, columns)))


def guard(cells: Cells) -> Cells:
    """Keep a spreadsheet from running a name as a formula. `unguard` undoes it."""
    return pc.replace_substring_regex(cells, f"^({_FORMULA})", r"'\1")


def unguard(cells: Cells) -> Cells:
    return pc.replace_substring_regex(cells, f"^'({_FORMULA})", r"\1")
