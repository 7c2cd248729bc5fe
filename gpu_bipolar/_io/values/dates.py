"""Dates, and times of day."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._io.tables.ids import all_match, any_match
from gpu_bipolar._io.tables.table import Cells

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
_SAMPLED = 200  # cells that show what most are. Origin: a guess.


class UnclearDates(Exception):
    """The day and the month could be read in either order."""


def _time_of_day(parts: Cells) -> Floats:
    """Give the seconds since midnight in UTC."""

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
    """Give the seconds from 1970 to each day, or NaN."""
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
    sample = cells.take(np.arange(0, len(cells), len(cells) // _SAMPLED + 1))
    return bool(2 * pc.sum(pc.match_substring_regex(sample, pattern)).as_py() > len(sample))


def _are_seasons(cells: Cells) -> bool:
    """Tell pairs of years, such as 2010-11 and 2011/12, from months."""
    if not all_match(cells, r"^\d{4}[-/]\d\d$"):
        return False
    return all((int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in cells[:_SAMPLED].to_pylist())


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
