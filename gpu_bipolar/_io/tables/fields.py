"""How a delimited file is laid out, and how one line is split into fields."""

import csv
import re
from dataclasses import dataclass

from gpu_bipolar._io.options import WHITESPACE

_PLAIN_COMMENT = re.compile(r"\s*[#%]([\s#%!=*-]|$)")
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')


@dataclass
class Layout:
    delimiter: str
    header: list[str] | None
    width: int
    start: int  # where the rows begin
    ids_are_numbers: bool  # then a line that starts with # or % is surely a comment
    has_hashtags: bool  # some second id starts with #, so a first one may too
    titles: list[str]
    two_mode: bool = False  # KONECT says so in its first comment


def split(line: str, delimiter: str) -> list[str]:
    """Give a line's fields, without their quotes and the blanks around them."""
    if delimiter == WHITESPACE:
        fields = [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([re.sub("[\r\n]", " ", line)], delimiter=delimiter,
                                 skipinitialspace=True), [])  # fmt: skip
    else:
        fields = line.split(delimiter)
    return [field.strip() for field in fields]


def is_plain_comment(line: str) -> bool:
    """Tell a comment from a row whose first id is a hashtag."""
    return bool(_PLAIN_COMMENT.match(line))
