"""The options that settle what a file leaves open."""

import codecs
from collections.abc import Collection
from dataclasses import dataclass, fields

from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._common.options import check_flag

FORMATS = (
    "auto", "edges", "matrix", "parquet", "arrow", "mtx", "npz", "npy", "xlsx",
    "graphml", "gml", "gexf", "pajek",
)  # fmt: skip
WHITESPACE = " "
_DELIMITER_NAMES = {
    "tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";",
    "space": WHITESPACE, "whitespace": WHITESPACE,
}  # fmt: skip

COLUMN_OPTIONS = ("format", "source", "target", "weight", "layer")
TEXT_OPTIONS = (*COLUMN_OPTIONS, "delimiter", "header", "encoding", "decimal")


@dataclass
class ReadOptions:
    format: str = "auto"
    source: str | int | None = None
    target: str | int | None = None
    weight: str | int | None = None
    layer: str | int | None = None
    delimiter: str | None = None
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_choice("format", self.format, FORMATS)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.header is not None:
            self.header = check_flag("header", self.header)
        if self.delimiter is not None:
            self.delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(str(self.delimiter).encode()) != 1 or self.delimiter in '"\r\n':
                raise InputError(
                    f"delimiter {self.delimiter!r}: give one ASCII character, tab or whitespace"
                )
        if self.encoding is not None:
            try:
                b"abcd".decode(self.encoding, "ignore")
            except LookupError:
                raise InputError(f"unknown encoding {self.encoding!r}; try cp1252") from None
            self.encoding = codecs.lookup(self.encoding).name

    def allow_only(self, name: str, kind: str, allowed: Collection[str]) -> None:
        for field in fields(self):
            if field.name not in allowed and getattr(self, field.name) != field.default:
                raise InputError(f"{name} is {kind}, to which `{field.name}` does not apply")
