"""One column of node data once it is understood, and those with several values for a node."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Integers
from gpu_bipolar._io.tables.table import Cells, is_text
from gpu_bipolar._io.vocabulary import MISSING, words_of

Kind: TypeAlias = Literal["numbers", "dates", "categories", "tags"]
_FEWEST_ASCENDING = 4, 8  # items and rows, from which ascending numbers are no coincidence
_PROBED_ROWS = 200
MOSTLY_FILLED = 2 / 3  # From this share of cells, one that is absent is missing and not zero.

_TAG_WORDS = ("word", "token", "tag", "term", "item", "id", "genre", "topic")
RECORDS = "holds records, which need a column for each field,"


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
    """Return the distinct values, sorted so that the rows' order cannot matter, and the codes."""
    distinct = pc.unique(cells).drop_null().sort()
    return distinct, np.asarray(pc.index_in(cells, distinct).fill_null(-1))


def without_marks(cells: Cells, marks: Sequence[str]) -> Cells:
    """Replace the marks for a missing value by nulls."""
    is_marked = pc.is_in(pc.utf8_lower(cells), pa.array(marks, cells.type))
    return pc.if_else(is_marked, None, cells)


def _are_word_numbers(name: str, matrix: Floats) -> bool:
    """Return whether equally long lists are sets of words, and not vectors that happen to rise."""
    if matrix.shape[1] < _FEWEST_ASCENDING[0] or len(matrix) < _FEWEST_ASCENDING[1]:
        return False
    parts = matrix[:_PROBED_ROWS], matrix
    if not all((part == np.rint(part)).all() and (np.diff(part) > 0).all() for part in parts):
        return False
    words = np.unique(matrix)
    is_vocabulary = 0 <= words[0] <= 1 and words[-1] <= len(words) <= matrix.size / 2
    return is_vocabulary or any(word.removesuffix("s") in _TAG_WORDS for word in words_of(name))


def of_tags(name: str, lists: Cells) -> NodeColumn:
    items = pc.list_flatten(lists)
    if is_text(items):
        items = without_marks(items, MISSING)
    words, codes = encoded(items)
    rows = np.asarray(pc.list_parent_indices(lists))[codes >= 0]
    counts = sparse.csr_array(
        (np.ones(len(rows)), (rows, codes[codes >= 0])), (len(lists), len(words))
    )
    if counts.nnz == len(words) > 2:
        raise LeftOut("has no tag that two nodes share")
    return NodeColumn(name, "tags", counts, words.to_pylist())


def of_lists(name: str, lists: Cells) -> NodeColumn:
    """Read equally long lists of numbers as vectors, and other lists as tags."""
    if isinstance(lists, pa.ChunkedArray):
        lists = lists.combine_chunks()
    items = pc.list_flatten(lists)
    if pa.types.is_dictionary(items.type):
        return of_lists(name, lists.cast(pa.large_list(items.type.value_type)))
    if pa.types.is_nested(items.type):
        raise LeftOut("holds nested lists")
    if not len(items):
        raise LeftOut
    if is_text(items):
        return of_tags(name, lists)
    try:
        numbers = np.asarray(items.cast(pa.float64(), safe=False))
    except pa.ArrowException:
        return of_tags(name, lists)
    lengths = np.asarray(pc.list_value_length(lists).fill_null(0))
    width = lengths.max()
    if ((lengths == 0) | (lengths == width)).all():
        present = numbers.reshape(-1, width)
        if not _are_word_numbers(name, present):
            if len(present) == len(lists):
                return NodeColumn(name, "numbers", present)
            vectors = np.full((len(lists), width), np.nan)
            vectors[lengths > 0] = present
            return NodeColumn(name, "numbers", vectors)
    elif (numbers != np.rint(numbers)).any():
        raise LeftOut(f"holds vectors of {lengths[lengths > 0].min()} to {width} numbers")
    return of_tags(name, lists.cast(pa.large_list(pa.int64())))


def of_number_lists(name: str, lists: Cells, codes: Integers) -> NodeColumn:
    items = lists.flatten()
    numbers = without_marks(items, [""]).cast(pa.float64())
    lengths = np.diff(lists.offsets)
    is_empty = np.asarray(numbers.is_null())[np.asarray(lists.offsets)[:-1]]
    offsets = np.append(0, np.cumsum(np.where(is_empty, 0, lengths)))
    parsed = pa.LargeListArray.from_arrays(offsets, numbers.drop_null())
    return of_lists(name, parsed.take(pa.array(codes, mask=codes < 0)))


def of_cells(
    name: str,
    numbers: Floats,
    places: tuple[Integers, Integers],
    size: int,
    words: Sequence[object],
) -> NodeColumn:
    """Return numbers by row and word as counts of tags, or as columns if few are absent."""
    shape = size, len(words)
    if len(numbers) < MOSTLY_FILLED * size * len(words) or (numbers == 1).all():
        counts = sparse.csr_array((np.nan_to_num(numbers), places), shape)
        return NodeColumn(name, "tags", counts, words)
    wide = np.full(shape, np.nan)
    wide[places] = numbers
    return NodeColumn(name, "numbers", wide, words)


def of_maps(name: str, maps: Cells) -> NodeColumn:
    """Read maps from tag to number."""
    if isinstance(maps, pa.ChunkedArray):
        maps = maps.combine_chunks()
    kind = maps.type.item_type
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        raise LeftOut(RECORDS)
    lists = maps.cast(pa.list_(pa.struct([maps.type.key_field, maps.type.item_field])))
    tags, numbers = pc.list_flatten(lists).flatten()
    if not len(tags):
        raise LeftOut
    words, columns = encoded(tags)
    places = np.asarray(pc.list_parent_indices(lists)), columns
    values = np.asarray(numbers.cast(pa.float64(), safe=False))
    return of_cells(name, values, places, len(maps), words.to_pylist())
