"""Money, percentages and measurements."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._io.tables.ids import all_match, any_match
from gpu_bipolar._io.tables.table import Cells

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


class Amounts(NamedTuple):
    digits: Cells  # with their sign and marks; null for a cell that is no amount
    factors: Floats  # such as 1,000 for 1.5k
    units: list[str]  # all that occur


def as_amounts(cells: Cells) -> Amounts | None:
    """Part the digits from their units; None for codes such as 5B and 6B."""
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
    """Tell from the currency what the mark in $1,234 or 1.234 € is; None if it cannot tell."""
    units = set(amounts.units)
    if amounts.factors.max(initial=1) > 1:
        return None
    if units & {"$", "£"} and all_match(amounts.digits, r"^-?[\d,]*\.?\d*$"):
        return None if any_match(amounts.digits, r",\d\d?$") else "."
    if units & {"€", "EUR", "R$"} and all_match(amounts.digits, r"^-?(\d+|[1-9]\d?\d?(\.\d{3})+)$"):
        return ","
    return None
