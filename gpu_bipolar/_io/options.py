"""The options that settle what a file leaves open."""

import codecs
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from gpu_bipolar._common.declaration import OptionGroup, option
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.registry import Format

DecimalMark: TypeAlias = Literal[".", ","]
Column: TypeAlias = str | int
WHITESPACE = " "
_DELIMITER_NAMES = {
    "tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";",
    "space": WHITESPACE, "whitespace": WHITESPACE,
}  # fmt: skip


def _check_delimiter(_: str, given: object) -> str:
    delimiter = _DELIMITER_NAMES.get(str(given), given)
    # A word is more likely the misspelled name of a delimiter.
    if not isinstance(delimiter, str) or not re.fullmatch(r'(?![a-zA-Z]{2})[^"\r\n]+', delimiter):
        raise InputError(
            f"delimiter {given!r}: give the marks between the fields, such as ; or ::, or else tab "
            "or whitespace"
        )
    return delimiter


def _check_encoding(_: str, encoding: object) -> str:
    try:
        b"abcd".decode(str(encoding), "ignore")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try cp1252") from None
    return codecs.lookup(str(encoding)).name


@dataclass
class ReadOptions(OptionGroup):
    topic = "Reading"

    format: Format = option("auto", "By default the content tells.")
    source: Column | None = option(None, "The column of first ends: a name, or a number from 1.")
    target: Column | None = option(None, "The column of second ends.")
    weight: Column | None = option(None, "The column or attribute of weights, or none.")
    layer: Column | None = option(
        None, "The file is a long table with layers in this column; sources may name them."
    )
    delimiter: str | None = option(None, "Such as ; or ::, tab or whitespace.", _check_delimiter)
    header: bool | None = option(None, "Whether the first row holds column names.")
    encoding: str | None = option(None, "The text encoding, such as cp1251.", _check_encoding)
    decimal: DecimalMark | None = option(None, "The decimal mark.")
    sheet: str | None = option(None, "The sheet of a workbook, or a variable of a .mat file.")
    expects_two_modes: bool = field(default=False, compare=False)  # as the objective does
    # Names by which a header is known, if the file is to be a table and not a graph.
    known_names: Collection[str] = field(default=(), compare=False)

    def for_other_tables(self) -> "ReadOptions":
        """Leave out what picks the columns of edge lists, which is meant for other files."""
        return replace(self, format="auto", source=None, target=None, weight=None, layer=None)

    def allow_only(self, name: str, kind: str, allowed: Collection[str]) -> None:
        for option_name in self.changed():
            if option_name not in allowed:
                raise InputError(f"{name} is {kind}, to which `{option_name}` does not apply")
