"""Lists of numbers and of tags."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpu_bipolar._io.tables.ids import all_match, any_match
from gpu_bipolar._io.tables.table import Cells

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_THOUSANDS = r"^[-+]?[1-9]\d{0,2}(?:[,. ]\d{3})+(?:[.,]\d+)?$"
# Tags recur at any place in a list, and the parts of "Paris, France" do not. Origin: a guess.
_LEAST_MOVING_TAGS = 0.25
_SEPARATOR = "\x1f"
_QUOTED = r""""((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'"""
# As Python, JSON, PostgreSQL and R print a list.
_BRACKETED = r"""(?s)^(\[.*\]|\{.*\}|c?\((["'].*)?\))$"""
_COUNTED_TAG = rf"""(?:{_QUOTED}|([^\s,;|:="'{{}}]+))\s*[:=]\s*({_NUMBER})"""


def _split(cells: Cells, separator: str) -> Cells:
    cells = pc.replace_substring_regex(cells, rf"^(?:{separator}|\s)+|(?:{separator}|\s)+$", "")
    return pc.split_pattern_regex(cells, rf"\s*(?:{separator})\s*")


def _are_tags(lists: Cells) -> bool:
    """Tell parts that are fewer than their combinations, or that recur at several places."""
    parts = pc.list_flatten(lists).dictionary_encode()
    count = len(parts.dictionary)
    if count < len(lists):
        return True
    places = np.arange(len(parts)) - np.asarray(lists.offsets)[pc.list_parent_indices(lists)]
    codes = np.asarray(parts.indices, np.int64)
    moving = np.bincount(np.unique(codes << 32 | places) >> 32) > 1
    return bool(moving.mean() >= _LEAST_MOVING_TAGS)


def as_number_lists(cells: Cells) -> Cells | None:
    """Split cells such as [1, 2] or 0,0,1, but not 1,5 or 1,234,567."""
    inside = rf"\s*(?:{_NUMBER}(?:[,;|\s]+{_NUMBER})*,?)?\s*"
    is_bracketed = all_match(cells, rf"^(?:\[{inside}\]|\{{{inside}\}}|\({_NUMBER},{inside}\))$")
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
            recur = pc.count_distinct(lists.flatten()).as_py() < len(lists.flatten())
            if recur and (mark == r"\|" or _are_tags(lists)):
                return lists
    return None
