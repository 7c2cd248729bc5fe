"""NetworkX's own edge list, whose third field is a Python dict of attributes."""

import ast
import re
import warnings
from dataclasses import replace
from functools import cache

import pyarrow as pa

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import check_line_lengths, unix_lines
from gpu_bipolar._io.opened import ByAttribute, EdgeList
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.fields import split
from gpu_bipolar._io.tables.ragged import named_edges

_ROW = re.compile(r"([^{]+)(\{.*\})")
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")


def read_edge_dicts(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    check_line_lengths(name, text)

    @cache
    def parse(spelled: str) -> dict[object, object] | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                value = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", spelled))
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return None
        if not isinstance(value, dict):
            return None
        return value

    ends = []
    records = []
    for number, line in enumerate(unix_lines(text).decode().split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        if "{" in line and line.rstrip().endswith("}"):
            row = _ROW.fullmatch(line.strip())
        else:
            row = None
        mark = options.delimiter or (
            row[1].rstrip()[-1]
            if row and row[1].rstrip()[-1] in ",;|"
            else "\t"
            if "\t" in line
            else WHITESPACE
        )
        pair = [*filter(None, split(row[1], mark))] if row else []
        if not row or len(pair) != 2 or (record := parse(row[2])) is None:
            raise InputError(
                f"{name}, line {number}: two nodes and a dict of plain values are needed. Write "
                "names with spaces under another delimiter"
            )
        ends += pair
        records.append(record)
    cells = pa.array(ends, pa.string())
    edges = named_edges(name, "edge list", cells[:0], cells[::2], cells[1::2])
    return replace(edges, attributes=ByAttribute(records))
