"""The multinet library's .mpx: sections of comma-separated rows, with a layer for each edge."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import check_line_lengths, unix_lines
from gpu_bipolar._io.edge_list import ByAttribute, EdgeList, number_names
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.layout import split
from gpu_bipolar._io.tables.ragged import named_edges
from gpu_bipolar._io.vocabulary import MISSING_WORDS, simplify

_KNOWN = ("type", "version", "layers", "actors", "vertices", "nodes", "edges", "edgeattributes",
          "actorattributes", "vertexattributes", "nodeattributes")  # fmt: skip


def _sections(name: str, text: bytes) -> dict[str, list[tuple[int, list[str]]]]:
    """Give each section's rows, with their line numbers. Rows before any title are edges."""
    check_line_lengths(name, text)
    sections: dict[str, list[tuple[int, list[str]]]] = {title: [] for title in _KNOWN}
    rows = sections["edges"]
    for number, line in enumerate(unix_lines(text).decode().split("\n"), 1):
        if (line := line.strip()).startswith("#"):
            title, _, rest = (
                line[1:].partition(" ")
                if line[1:5].lower() in ("type", "vers")
                else (line[1:], "", "")
            )
            if simplify(title) not in sections:
                raise InputError(f"{name}, line {number}: multinet has no section {line[:40]}")
            rows, line = sections[simplify(title)], rest.strip()
        if line and not line.startswith("--"):
            rows.append((number, split(line, ",")))
    return sections


def read_multinet(name: str, text: bytes, _: ReadOptions) -> EdgeList:
    sections = _sections(name, text)
    fields = {title: [row for _, row in rows] for title, rows in sections.items()}
    across = any(row[0].lower() == "multilayer" for row in fields["type"])
    directed = {
        tuple(row[: [c.lower() for c in row].index("directed")])
        for row in fields["layers"]
        if "directed" in map(str.lower, row)
    }

    @cache
    def attributes_of(layer: str) -> list[str]:
        declared = fields["edgeattributes"][:100]
        local = [row[1] for row in declared if len(row) == 3 and row[0] == layer]
        return [*local, *(row[0] for row in declared if len(row) == 2)]

    ends: list[str] = []
    layers, records, width = [], [], 4 if across else 3
    for number, row in sections["edges"]:
        if len(row) < width or not all(row[:width]):
            raise InputError(
                f"{name}, line {number}: an edge needs two actors and "
                f"{'their layers' if across else 'a layer'}"
            )
        own = dict.fromkeys((row[1], row[3]) if across else (row[2],))
        titles = attributes_of(next(iter(own)))
        if len(row) > width + len(titles):
            raise InputError(
                f"{name}, line {number}: declare its further values under #EDGE ATTRIBUTES"
            )
        ends += row[0], row[2 if across else 1]
        layers.append(tuple(own))
        records.append(
            {
                key: value
                for key, value in zip(titles, row[width:], strict=False)
                if value.lower() not in MISSING_WORDS
            }
        )
    actors = [
        row[0] for title in ("actors", "vertices", "nodes") for row in fields[title] if row[0]
    ]
    cells = pa.array(ends, pa.string())
    edges = named_edges(name, "multinet", pa.array(actors, pa.string()), cells[::2], cells[1::2])
    kinds, codes = number_names(layers)
    arcs = np.array([kind in directed or kind * 2 in directed for kind in kinds], bool)
    names = [" to ".join(kind) for kind in kinds]
    return replace(
        edges,
        attributes=ByAttribute(records),
        directed=arcs[codes],
        layer_names=names,
        layer_codes=codes,
    )
