"""Formats with a row for an edge and its attributes: NetworkX's edge list, and multinet."""

import ast
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import check_line_lengths, unix_lines
from gpu_bipolar._io.opened import ByAttribute, EdgeList, number_names
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.delimited import split
from gpu_bipolar._io.tables.ragged import named_edges
from gpu_bipolar._io.vocabulary import MISSING_AMONG_NUMBERS, simplify

_KNOWN = ("type", "version", "layers", "actors", "vertices", "nodes", "edges", "edgeattributes",
          "actorattributes", "vertexattributes", "nodeattributes")  # fmt: skip
_ROW = re.compile(r"([^{]+)(\{.*\})")
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")


def _sections(name: str, text: bytes) -> dict[str, list[tuple[int, list[str]]]]:
    """Return each section's rows, with their line numbers. Rows before any title are edges."""
    check_line_lengths(name, text)
    sections: dict[str, list[tuple[int, list[str]]]] = {title: [] for title in _KNOWN}
    rows = sections["edges"]
    for number, line in enumerate(unix_lines(text).decode().split("\n"), 1):
        line = line.strip()
        if line.startswith("#"):
            title = line[1:]
            rest = ""
            if title[:4].lower() in ("type", "vers"):  # these have their value on the same line
                title, _, rest = title.partition(" ")
            if simplify(title) not in sections:
                raise InputError(f"{name}, line {number}: multinet has no section {line[:40]}")
            rows = sections[simplify(title)]
            line = rest.strip()
        if line and not line.startswith("--"):
            rows.append((number, split(line, ",")))
    return sections


def _directed_layers(declared: list[list[str]]) -> set[tuple[str, ...]]:
    """Return each layer, or pair of layers, that #LAYERS calls directed."""
    directed = set()
    for row in declared:
        words = [cell.lower() for cell in row]
        if "directed" in words:
            directed.add(tuple(row[: words.index("directed")]))
    return directed


class _Edge(NamedTuple):
    ends: tuple[str, str]
    layers: tuple[str, ...]  # one, or the two that it joins
    attributes: dict[str, str]


def _edge(
    place: str, row: list[str], is_multilayer: bool, attributes_of: Callable[[str], list[str]]
) -> _Edge:
    """Read "actor, actor, layer", or in a multilayer file "actor, layer, actor, layer"."""
    width = 4 if is_multilayer else 3
    if len(row) < width or not all(row[:width]):
        missing = "their layers" if is_multilayer else "a layer"
        raise InputError(f"{place}: an edge needs two actors and {missing}")
    if is_multilayer:
        ends = row[0], row[2]
        layers = tuple(dict.fromkeys((row[1], row[3])))
    else:
        ends = row[0], row[1]
        layers = (row[2],)
    titles = attributes_of(layers[0])
    if len(row) > width + len(titles):
        raise InputError(f"{place}: declare its further values under #EDGE ATTRIBUTES")
    values = zip(titles, row[width:], strict=False)
    return _Edge(
        ends,
        layers,
        {key: value for key, value in values if value.lower() not in MISSING_AMONG_NUMBERS},
    )


def read_multinet(name: str, text: bytes, _: ReadOptions) -> EdgeList:
    sections = _sections(name, text)

    def rows_of(*titles: str) -> list[list[str]]:
        return [row for title in titles for _, row in sections[title]]

    @cache
    def attributes_of(layer: str) -> list[str]:
        declared = [row for _, row in sections["edgeattributes"][:100]]
        local = [row[1] for row in declared if len(row) == 3 and row[0] == layer]
        return [*local, *(row[0] for row in declared if len(row) == 2)]

    is_multilayer = any(row[0].lower() == "multilayer" for row in rows_of("type"))
    edges = [
        _edge(f"{name}, line {number}", row, is_multilayer, attributes_of)
        for number, row in sections["edges"]
    ]
    actors = [row[0] for row in rows_of("actors", "vertices", "nodes") if row[0]]
    ends = pa.array([end for edge in edges for end in edge.ends], pa.string())
    kinds, codes = number_names(edge.layers for edge in edges)
    directed = _directed_layers(rows_of("layers"))
    is_directed = np.array([kind in directed or kind * 2 in directed for kind in kinds], bool)
    return replace(
        named_edges(name, "multinet", pa.array(actors, pa.string()), ends[::2], ends[1::2]),
        attributes=ByAttribute([edge.attributes for edge in edges]),
        directed=is_directed[codes],
        layer_names=[" to ".join(kind) for kind in kinds],
        layer_codes=codes,
    )


def read_edge_dicts(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    check_line_lengths(name, text)

    @cache
    def parse(spelled: str) -> dict[object, object] | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                value = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", spelled))
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return None
        return value if isinstance(value, dict) else None

    ends = []
    records = []
    for number, line in enumerate(unix_lines(text).decode().split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        row = _ROW.fullmatch(line.strip()) if line.rstrip().endswith("}") else None
        mark = "\t" if "\t" in line else WHITESPACE
        if row and row[1].rstrip().endswith((",", ";", "|")):
            mark = row[1].rstrip()[-1]
        pair = [*filter(None, split(row[1], options.delimiter or mark))] if row else []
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
