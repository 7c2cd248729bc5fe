"""Lists of numbers and of tags."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpu_bipolar._io.tables.ids import all_match, any_match
from gpu_bipolar._io.tables.table import Cells
from gpu_bipolar._io.vocabulary import PLAIN_NUMBER

_THOUSANDS = r"^[-+]?[1-9]\d{0,2}(?:[,. ]\d{3})+(?:[.,]\d+)?$"
# Tags recur at any place in a list, and the parts of "Paris, France" do not. Origin: a guess.
_LEAST_MOVING_TAGS = 0.25
# Names have these marks too, so they never split a cell. Origin of the numbers: guesses.
_DOUBTFUL_MARKS = "/", "&", r"\+", ":", r"\s+"
_FEWEST_DOUBTFUL_LISTS = 5
_LEAST_MOVING_WORDS = 0.5
_SAMPLED_CATEGORIES = 2000
_SEPARATOR = "\x1f"
_QUOTED = r""""((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'"""
# As Python, JSON, PostgreSQL and R print a list.
_BRACKETED = r"""(?s)^(\[.*\]|\{.*\}|c?\((["'].*)?\))$"""
_COUNTED_TAG = rf"""(?:{_QUOTED}|([^\s,;|:="'{{}}]+))\s*[:=]\s*({PLAIN_NUMBER})"""


def _split(cells: Cells, separator: str) -> Cells:
    cells = pc.replace_substring_regex(cells, rf"^(?:{separator}|\s)+|(?:{separator}|\s)+$", "")
    return pc.split_pattern_regex(cells, rf"\s*(?:{separator})\s*")


def _moving_share(lists: Cells) -> float:
    """Give the share of the distinct parts that occur at several places in a list."""
    codes = np.asarray(pc.list_flatten(lists).dictionary_encode().indices, np.int64)
    places = np.arange(len(codes)) - np.asarray(lists.offsets)[pc.list_parent_indices(lists)]
    return float(np.mean(np.bincount(np.unique(codes << 32 | places) >> 32) > 1))


def _are_tags(lists: Cells, distinct_parts: int) -> bool:
    """Tell parts that are fewer than their combinations, or that recur at several places."""
    return distinct_parts < len(lists) or _moving_share(lists) >= _LEAST_MOVING_TAGS


def as_number_lists(cells: Cells) -> Cells | None:
    """Split cells such as [1, 2] or 0,0,1, but not 1,5 or 1,234,567."""
    inside = rf"\s*(?:{PLAIN_NUMBER}(?:[,;|\s]+{PLAIN_NUMBER})*,?)?\s*"
    is_bracketed = all_match(
        cells, rf"^(?:\[{inside}\]|\{{{inside}\}}|\({PLAIN_NUMBER},{inside}\))$"
    )
    if not is_bracketed:
        if not all_match(cells, f"^{inside}$"):
            return None
        others = cells.filter(pc.invert(pc.match_substring_regex(cells, _THOUSANDS)))
        if not any_match(others, r"[;|]|, |[,\s].+[,\s]|\.\d+[,\s]"):
            return None
    return _split(pc.utf8_trim(cells, "[]{}()"), r"[,;|\s]+")


def _bracketed_items(cells: Cells) -> Cells:
    """Split at commas, except between quotes. NumPy prints quoted items with no comma."""
    inside = pc.replace_substring_regex(cells, r"(?s)^(?:c?\(|[\[{])(.*)[)\]}]$", r"\1")
    item = rf"\s*(?:{_QUOTED}|([^,]+)),?\s*"
    return _split(pc.replace_substring_regex(inside, item, rf"\1\2\3{_SEPARATOR}"), _SEPARATOR)


def as_counted_tags(cells: Cells) -> Cells | None:
    """Read cells such as {'a': 2, 'b': 1} or a:2 b:1, as maps from tag to number."""
    pairs = rf"(?:{_COUNTED_TAG}(?:[,;|\s]+{_COUNTED_TAG})*)?"
    if not all_match(cells, rf"^\{{?\s*{pairs}\s*\}}?$") or not any_match(cells, "[:=].*[:=]"):
        return None
    pair = rf"[{{,;|\s]*{_COUNTED_TAG}"
    flat = pc.replace_substring_regex(cells, pair, rf"\1\2\3{_SEPARATOR}\4{_SEPARATOR}")
    # Each cell ends in one more item, which is empty or its closing bracket.
    lists = pc.split_pattern(flat, _SEPARATOR)
    ends = np.asarray(lists.offsets)
    items = np.delete(np.arange(ends[-1]), ends[1:] - 1)
    tags = lists.values.take(items[::2])
    counts = lists.values.take(items[1::2]).cast(pa.float64())
    return pa.MapArray.from_arrays((ends - np.arange(len(ends))) // 2, tags, counts)


def are_records(cells: Cells) -> bool:
    return all_match(cells, r"(?s)^[\[{].*[\]}]$") and any_match(cells, rf"\{{\s*(?:{_QUOTED})\s*:")


def as_tag_lists(cells: Cells) -> Cells | None:
    """Split cells such as a|b, a; b, #a #b or ['a', 'b']."""
    # R prints a list of one without brackets.
    if all_match(cells, _BRACKETED) or any_match(cells, r'^c\(".*"\)$'):
        return _bracketed_items(cells)
    if all_match(cells, r"^#\S+(\s+#\S+)*$") and any_match(cells, r"\s"):
        return _split(cells, r"\s+")
    for mark in (r"\|", ";", ","):
        if any_match(cells, mark):
            lists = _split(cells, mark)
            distinct_parts = pc.count_distinct(lists.flatten()).as_py()
            recur = distinct_parts < len(lists.flatten())
            if recur and (mark == r"\|" or _are_tags(lists, distinct_parts)):
                return lists
    return None


def doubtful_list(categories: Sequence[object]) -> str | None:
    """Give a category such as rock/pop, if most of its parts recur at several places."""
    sample = categories[:: len(categories) // _SAMPLED_CATEGORIES + 1]
    cells = pa.array(sample, pa.string())
    if len(cells) < _FEWEST_DOUBTFUL_LISTS or not any_match(cells, "|".join(_DOUBTFUL_MARKS)):
        return None
    for mark in _DOUBTFUL_MARKS:
        lists = _split(cells, mark)
        lengths = np.diff(lists.offsets)
        if np.count_nonzero(lengths > 1) < _FEWEST_DOUBTFUL_LISTS:
            continue
        parts = lists.filter(lengths > 1).flatten()
        are_words = pc.all(pc.match_substring_regex(parts, r"\pL")).as_py()
        if are_words and _moving_share(lists) >= _LEAST_MOVING_WORDS:
            return str(cells[int(np.argmax(lengths > 1))].as_py())
    return None
