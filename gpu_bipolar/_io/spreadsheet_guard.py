"""Keep a spreadsheet from running a name as a formula, and undo that on reading."""

import pyarrow.compute as pc

from gpu_bipolar._io.tables.table import Cells

# A name that already starts with apostrophes gets one more, so that the guard can be undone.
_FORMULA = r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])"


def guard(cells: Cells) -> Cells:
    return pc.replace_substring_regex(cells, f"^({_FORMULA})", r"'\1")


def unguard(cells: Cells) -> Cells:
    return pc.replace_substring_regex(cells, f"^'({_FORMULA})", r"\1")
