"""Amounts, dates and lists as people type them. Each function takes a column's distinct cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._io.tables.ids import all_match, any_match
from gpu_bipolar._io.tables.table import Cells
from gpu_bipolar._io.vocabulary import PLAIN_NUMBER

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₽₩₺₪]|USD|EUR|GBP|JPY|CHF|CNY|INR|CAD|AUD|kr\.?|zł)"
_BLANK = r"[\s\x{a0}\x{202f}]"
_DIGITS = r"(?:\d(?:[\d.,]|[ '’\x{a0}\x{202f}]\d\d\d)*|[.,]\d+)(?:[eE][-+]?\d+)?"
# Other letters right after a number make a code, such as 5a or 2nd.
_ATTACHED_UNIT = r"(?:[kcm]?m|[km]g|ml|lbs?|oz|ft|ms|min|hrs?|yrs?|[kKMGT]i?B|[kMG]Hz|kWh?|°[CF])"
_FACTORS = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "bn": 1e9}
_UNIT = rf"{_BLANK}*(?:[%‰°]|{_CURRENCY}|{_ATTACHED_UNIT})|{_BLANK}+[\pL/°²³]{{1,6}}"
# Accountants write a negative amount in brackets, or with the sign last.
_AMOUNT = (
    rf"^(?P<sign>[-+−(]?){_BLANK}*(?P<before>{_CURRENCY}?){_BLANK}*(?P<late_sign>[-−]?)"
    rf"(?P<digits>{_DIGITS})(?P<factor>{'|'.join(_FACTORS)})(?P<after>{_UNIT})?"
    r"(?P<last_sign>[-−]?)\)?$"
)
_CLOCK = (
    r"(?P<hours>\d\d?):(?P<minutes>[0-5]\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)? ?"
    r"(?:Z|UTC|GMT)?(?:(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_MOMENT = rf"(?is)^(?P<day>.*?)(?:(?:T|,? +(?:at )?){_CLOCK})?$"
# The shapes of a day once its marks are spaces, and the orders that each allows.
_DAY_FORMATS = {
    r"\d{4} \d\d? \d\d?": ["%Y %m %d"],
    r"\d{4} \d\d": ["%Y %m"],
    r"\d\d? \d{4}": ["%m %Y"],
    r"\d\d? \d\d? \d{4}": ["%d %m %Y", "%m %d %Y"],
    r"\d\d? \d\d? \d\d": ["%d %m %y", "%m %d %y"],
    r"\d{4} \pL{3,9} \d\d?": ["%Y %b %d"],
    r"\d\d? \pL{3,9} \d{4}": ["%d %b %Y"],
    r"\d\d? \pL{3,9} \d\d": ["%d %b %y"],
    r"\pL{3,9} \d\d? \d{4}": ["%b %d %Y"],
    r"\pL{3,9} \d{4}": ["%b %Y"],
}
# Applied in this order, they leave the words and numbers of a day between single spaces.
_REWRITES = (
    (r"(?i)^(mon|tue|wed|thu|fri|sat|sun)\pL*,? ", ""),
    (r"(\d)(st|nd|rd|th)\b( of)?", r"\1"),
    (r"(?i)\bsept\b", "Sep"),
    (r"[-/., 年月]+", " "),
    (r"日$| $", ""),
)
# These are rather numbers, such as 2015.05, or versions, such as 1.2.10.
_NO_DAY = r"^\d{4}[., ]\d\d$|^\d\d?[., ]\d{4}$|^(\d\.\d\d?|\d\d?\.\d)\.\d\d$"
_MAY_BE_A_DATE = r"(?i)^(\pL+,? )?\d+[-/., 年]\d|\b(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)"
_YEAR = r"(19|20)\d\d"
_LIKE_A_DATE = (
    rf"^{_YEAR}\D{{1,3}}\d\d?\D{{1,3}}\d|^{_YEAR}\d{{4}}T|^\d\d?\D{{1,14}}(\d\d?\D)?{_YEAR}\b"
)
_SAMPLED_CELLS = 200  # cells that show what most are.
_THOUSANDS = r"^[-+]?[1-9]\d{0,2}(?:[,. ]\d{3})+(?:[.,]\d+)?$"
# Tags recur at any place in a list, and the parts of "Paris, France" do not.
_LEAST_MOVING_TAGS = 0.25
# Names have these marks too, so they never split a cell.
_DOUBTFUL_MARKS = "/", "&", r"\+", ":", r"\s+"
_FEWEST_DOUBTFUL_LISTS = 5
_LEAST_MOVING_WORDS = 0.5
_SAMPLED_CATEGORIES = 2000
_SEPARATOR = "\x1f"
_QUOTED = r""""((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'"""
# As Python, JSON, PostgreSQL and R print a list.
_BRACKETED = r"""(?s)^(\[.*\]|\{.*\}|c?\((["'].*)?\))$"""
_COUNTED_TAG = rf"""(?:{_QUOTED}|([^\s,;|:="'{{}}]+))\s*[:=]\s*({PLAIN_NUMBER})"""


class Amounts(NamedTuple):
    digits: Cells  # with their sign and marks; null for a cell that is no amount
    factors: Floats  # such as 1,000 for 1.5k
    units: list[str]  # all that occur


def as_amounts(cells: Cells) -> Amounts | None:
    """Separate the digits from their units; None for codes such as 5B and 6B."""
    parts = pc.extract_regex(cells, _AMOUNT)

    def part(name: str) -> Cells:
        return pc.struct_field(parts, name)

    signs = pc.binary_join_element_wise(part("sign"), part("late_sign"), part("last_sign"), "")
    is_negative = pc.match_substring_regex(signs, "[-−(]")
    digits = pc.binary_join_element_wise(pc.if_else(is_negative, "-", ""), part("digits"), "")
    spelled = pc.binary_join_element_wise(
        part("before"), pc.utf8_trim_whitespace(part("after")), ""
    )
    units = [unit for unit in pc.unique(spelled).to_pylist() if unit]
    places = pc.index_in(part("factor"), pa.array(list(_FACTORS))).fill_null(0)
    factors = np.array(list(_FACTORS.values()))[np.asarray(places)]
    # Only a unit, a fraction or thousands show that a letter is a factor.
    is_believed = units or any_match(cells, r"[.,]\d+[kKMB]") or any_match(cells, r"\d[kK]$")
    if factors.max(initial=1) > 1 and not is_believed:
        return None
    return Amounts(digits, factors, units)


def decimal_mark_of_money(amounts: Amounts) -> str | None:
    """Return the decimal mark that the currency of $1,234 or 1.234 € implies, or else None."""
    units = set(amounts.units)
    if amounts.factors.max(initial=1) > 1:
        return None
    if units & {"$", "£"} and all_match(amounts.digits, r"^-?[\d,]*\.?\d*$"):
        return None if any_match(amounts.digits, r",\d\d?$") else "."
    if units & {"€", "EUR", "R$"} and all_match(amounts.digits, r"^-?(\d+|[1-9]\d?\d?(\.\d{3})+)$"):
        return ","
    return None


class UnclearDates(Exception):
    """The day and the month could be read in either order."""


def _time_of_day(parts: Cells) -> Floats:
    """Return the seconds since midnight in UTC."""

    def number(name: str) -> Floats:
        digits = pc.replace_substring(pc.struct_field(parts, name), "+", "")
        digits = pc.replace_substring(digits, ",", ".")
        return np.asarray(pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.float64()))

    half = np.asarray(pc.utf8_lower(pc.struct_field(parts, "half")))
    hours = np.where(half == "", number("hours"), number("hours") % 12 + 12 * (half == "pm"))
    zone = number("zone")
    minutes = number("minutes") - np.copysign(number("zone_minutes"), zone)
    return 3600 * (hours - zone) + 60 * minutes + number("seconds")


def _in_best_order(days: Cells, formats: list[str]) -> Floats:
    """Read days of one shape in the order that fits most of them; NaN for the others."""
    readings = [pc.strptime(days, form, "s", error_is_null=True) for form in formats]
    fewest = min(reading.null_count for reading in readings)
    readings = [reading for reading in readings if reading.null_count == fewest]
    if fewest < len(days) and not readings[0].equals(readings[-1]):
        raise UnclearDates
    return np.asarray(readings[0].cast(pa.int64()).cast(pa.float64()))


def _midnights(written: Cells) -> Floats:
    """Return the seconds from 1970 to each day, or NaN."""
    seconds = np.full(len(written), np.nan)
    if any_match(written, _NO_DAY):
        return seconds
    days = written
    for pattern, replacement in _REWRITES:
        days = pc.replace_substring_regex(days, pattern, replacement)
    for shape, formats in _DAY_FORMATS.items():
        has_shape = pc.match_substring_regex(days, f"^{shape}$")
        if all_match(written.filter(has_shape), r"^\d+\.\d+\.\d+$"):
            formats = formats[:1]  # Dots never put the month first.
        seconds[np.asarray(has_shape)] = _in_best_order(days.filter(has_shape), formats)
    return seconds


def _are_mostly(cells: Cells, pattern: str) -> bool:
    sample = cells.take(np.arange(0, len(cells), len(cells) // _SAMPLED_CELLS + 1))
    return bool(2 * pc.sum(pc.match_substring_regex(sample, pattern)).as_py() > len(sample))


def _are_seasons(cells: Cells) -> bool:
    """Return whether the cells are pairs of years, such as 2010-11 and 2011/12, and not months."""
    if not all_match(cells, r"^\d{4}[-/]\d\d$"):
        return False
    return all(
        (int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in cells[:_SAMPLED_CELLS].to_pylist()
    )


def as_seconds(cells: Cells) -> Floats | None:
    """Read dates, with any time of day and time zone; NaN for other cells, None if most are."""
    if not _are_mostly(cells, _MAY_BE_A_DATE) or _are_seasons(cells):
        return None
    # C's ctime and Twitter put the year after the time.
    cells = pc.replace_substring_regex(cells, r"^(.*?)( \d\d?:\d\d.*)( \d{4})$", r"\1\3\2")
    parts = pc.extract_regex(cells, _MOMENT)
    days = pc.struct_field(parts, "day").dictionary_encode()
    midnights = _midnights(days.dictionary)[np.asarray(days.indices)]
    if 2 * np.count_nonzero(np.isnan(midnights)) >= len(cells):
        return None
    return midnights + _time_of_day(parts)


def as_clock_seconds(cells: Cells) -> Floats | None:
    """Read times such as 9:30 pm or 01:02:03; None unless all cells are such."""
    pattern = f"(?i)^{_CLOCK}$"
    if not all_match(cells, pattern):
        return None
    return _time_of_day(pc.extract_regex(cells, pattern))


def look_like_dates(cells: Cells) -> bool:
    return _are_mostly(cells, _LIKE_A_DATE)


def _split(cells: Cells, separator: str) -> Cells:
    cells = pc.replace_substring_regex(cells, rf"^(?:{separator}|\s)+|(?:{separator}|\s)+$", "")
    return pc.split_pattern_regex(cells, rf"\s*(?:{separator})\s*")


def _moving_share(lists: Cells) -> float:
    """Return the share of the distinct parts that occur at several places in a list."""
    codes = np.asarray(pc.list_flatten(lists).dictionary_encode().indices, np.int64)
    places = np.arange(len(codes)) - np.asarray(lists.offsets)[pc.list_parent_indices(lists)]
    return float(np.mean(np.bincount(np.unique(codes << 32 | places) >> 32) > 1))


def _are_tags(lists: Cells, distinct_parts: int) -> bool:
    """Return whether the parts are fewer than their combinations, or recur at several places."""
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
    """Return a category such as rock/pop, if most of its parts recur at several places."""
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
