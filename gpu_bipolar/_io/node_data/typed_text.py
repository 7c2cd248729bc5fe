"""Numbers, dates and lists as people type them. Each function takes a column's distinct cells."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._io.tables.ids import all_match
from gpu_bipolar._io.tables.table import Cells

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₽₩₺₪]|USD|EUR|GBP|JPY|CHF|CNY|INR|CAD|AUD|kr\.?|zł)"
_BLANK = r"[\s\x{a0}\x{202f}]"
_DIGITS = r"(?:\d(?:[\d.,]|[ '’\x{a0}\x{202f}]\d\d\d)*|[.,]\d+)(?:[eE][-+]?\d+)?"
# Accountants write a negative amount in brackets, or with the sign last.
_AMOUNT = (
    rf"^(?P<sign>[-+−(]?){_BLANK}*(?P<before>{_CURRENCY}?){_BLANK}*(?P<late_sign>[-−]?)"
    rf"(?P<digits>{_DIGITS})(?P<after>{_BLANK}*(?:[%‰°]|{_CURRENCY})|{_BLANK}+[\pL/°²³]{{1,6}})?"
    r"(?P<last_sign>[-−]?)\)?$"
)
_MOMENT = (
    r"(?i)^(?P<day>.*?)(?:(?:T|,? +)(?P<hours>\d\d?):(?P<minutes>\d\d)"
    r"(?::(?P<seconds>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)? ?"
    r"(?:Z|UTC|GMT|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?)?$"
)
# The shapes of a day once its marks are spaces, and the orders that each allows.
_DAY_FORMATS = {
    r"\d{4} \d\d? \d\d?": ["%Y %m %d"],
    r"\d{4} \d\d": ["%Y %m"],
    r"\d\d? \d\d? \d{4}": ["%d %m %Y", "%m %d %Y"],
    r"\d\d? \d\d? \d\d": ["%d %m %y", "%m %d %y"],
    r"\d\d? \pL{3,9} \d{4}": ["%d %b %Y"],
    r"\d\d? \pL{3,9} \d\d": ["%d %b %y"],
    r"\pL{3,9} \d\d? \d{4}": ["%b %d %Y"],
    r"\pL{3,9} \d{4}": ["%b %Y"],
}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_THOUSANDS = r"^[-+]?[1-9]\d{0,2}(?:[,. ]\d{3})+(?:[.,]\d+)?$"
# Tags recur at any place in a list, and the parts of "Paris, France" do not. Origin: a guess.
_LEAST_MOVING_TAGS = 0.25


class UnclearDates(Exception):
    """The day and the month could be read in either order."""


def _any_match(cells: Cells, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def bare_numbers(cells: Cells) -> tuple[Cells, list[str]]:
    """Strip money, percentages and units to signed digits, or to null; also give the units."""
    parts = pc.extract_regex(cells, _AMOUNT)

    def part(name: str) -> Cells:
        return pc.struct_field(parts, name)

    signs = pc.binary_join_element_wise(part("sign"), part("late_sign"), part("last_sign"), "")
    is_negative = pc.match_substring_regex(signs, "[-−(]")
    digits = pc.binary_join_element_wise(pc.if_else(is_negative, "-", ""), part("digits"), "")
    units = pc.binary_join_element_wise(part("before"), pc.utf8_trim_whitespace(part("after")), "")
    return digits, [unit for unit in pc.unique(units).to_pylist() if unit]


def _time_of_day(parts: Cells) -> Floats:
    """Give the seconds since midnight in UTC."""

    def number(name: str) -> Floats:
        digits = pc.replace_substring(pc.struct_field(parts, name), "+", "")
        return np.asarray(pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.float64()))

    half = np.asarray(pc.utf8_lower(pc.struct_field(parts, "half")))
    hours = np.where(half == "", number("hours"), number("hours") % 12 + 12 * (half == "pm"))
    zone = number("zone")
    minutes = number("minutes") - np.copysign(number("zone_minutes"), zone)
    return 3600 * (hours - zone) + 60 * minutes + number("seconds")


def _midnights(written: Cells) -> Floats | None:
    """Give the seconds from 1970 to each day; None unless all are days in one spelling."""
    days = pc.replace_substring_regex(written, r"(?i)^(mon|tue|wed|thu|fri|sat|sun)\pL*,? ", "")
    days = pc.replace_substring_regex(days, r"(\d)(st|nd|rd|th)\b", r"\1")
    days = pc.replace_substring_regex(days, r"[-/., ]+", " ")
    formats = next((f for shape, f in _DAY_FORMATS.items() if all_match(days, f"^{shape}$")), [])
    # These are rather numbers, such as 2015.05, or versions, such as 1.2.10.
    if _any_match(written, r"^\d{4}[., ]\d\d$|^(\d\.\d\d?|\d\d?\.\d)\.\d\d$"):
        return None
    if all_match(written, r"^\d+\.\d+\.\d+$"):
        formats = formats[:1]  # Dots never put the month first.
    readings = [pc.strptime(days, form, "s", error_is_null=True) for form in formats]
    readings = [reading for reading in readings if not reading.null_count]
    if not readings:
        return None
    if not readings[0].equals(readings[-1]):
        raise UnclearDates
    return np.asarray(readings[0].cast(pa.int64()), float)


def as_seconds(cells: Cells) -> Floats | None:
    """Read dates, with any time of day and time zone; None unless all cells are such."""
    if not all_match(cells, r"\d[-/., ]\w|\w[-/., ]\d\d"):
        return None
    parts = pc.extract_regex(cells, _MOMENT)
    if parts.null_count:
        return None
    midnights = _midnights(pc.struct_field(parts, "day"))
    if midnights is None:
        return None
    return midnights + _time_of_day(parts)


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
        if not _any_match(others, r"[;|]|, |[,\s].+[,\s]|\.\d+[,\s]"):
            return None
    return _split(pc.utf8_trim(cells, "[]{}()"), r"[,;|\s]+")


def as_tag_lists(cells: Cells) -> Cells | None:
    """Split cells such as a|b, a; b, #a #b or ['a', 'b']."""
    if all_match(cells, r"(?s)^(\[.*\]|\{.*\})$"):
        inside = pc.utf8_trim(cells, "[]{}")
        if _any_match(inside, "^[\"']"):
            return _split(inside, "[\"'],?\\s+[\"']|[\"'],[\"']|^[\"']|[\"']$")
        return _split(inside, ",")
    if all_match(cells, r"^#\S+(\s+#\S+)*$") and _any_match(cells, r"\s"):
        return _split(cells, r"\s+")
    for mark in (r"\|", ";", ","):
        if _any_match(cells, mark):
            lists = _split(cells, mark)
            recur = pc.count_distinct(lists.flatten()).as_py() < len(lists.flatten())
            if recur and (mark == r"\|" or _are_tags(lists)):
                return lists
    return None
