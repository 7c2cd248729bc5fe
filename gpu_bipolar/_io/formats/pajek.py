"""Pajek networks and projects, with the sections that Infomap adds."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._common.network import NO_PAIRS, Pairs, join_pairs, two_sides
from gpu_bipolar._io.content import invalid, unix_lines
from gpu_bipolar._io.opened import EdgeList
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import spelled_ids
from gpu_bipolar._io.tables.ragged import split_rows
from gpu_bipolar._io.tables.table import Cells

_SECTION = re.compile(rb"^[ \t]*\*([A-Za-z]+)([^\n]*)", re.M)
_VERTEX = re.compile(r'^[ \t]*(\d{1,12})(?:[ \t]+(?:"([^"\n]*)"|(\S+)))?', re.M)
_RELATION = re.compile(r'\s*:\s*(\d+)\s*(?:"([^"]*)")?')
_NOT_NETWORKS = ("partition", "vector", "permutation", "cluster", "hierarchy")
_UNDIRECTED = ("edges", "edgeslist")
# The fields of the two ends, of the weight and of the layer.
_FIELDS = {
    **dict.fromkeys(["edges", "arcs", "links", "bipartite"], (0, 1, 2, None)),
    "intra": (1, 2, 3, 0),
    "multilayer": (1, 3, 4, 0),
    "multiplex": (1, 3, 4, 0),
}
_MOST_KINDS = 1000  # relations, each of which is parsed on its own


class _Section(NamedTuple):
    kind: str
    title: str
    body: bytes
    line: int  # on which the body starts


class _Part(NamedTuple):
    pairs: Pairs
    directed: bool
    layers: Cells  # a name for each edge


def _sections(name: str, text: bytes) -> list[_Section]:
    """Return the sections of the file's one network."""
    before, *pieces = _SECTION.split(text)
    line = 1 + before.count(b"\n")
    sections = []
    skipping = False
    skipped = []
    for kind, title, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        section = _Section(kind.decode().lower(), title.decode(), body, line)
        line += body.count(b"\n")
        if section.kind in (*_NOT_NETWORKS, "network"):
            skipping = section.kind != "network"
        elif section.kind == "inter" and not skipping:
            skipped += [section] * bool(body.strip())
        elif not skipping:
            sections.append(section)
    if skipped:
        warn(f"{name}: its *Inter links join a node to itself in other layers, and were left out")
    return sections


def _part(name: str, sections: list[_Section], layer: str, size: int, first_mode: int) -> _Part:
    """Parse sections of one kind and one relation together."""
    kind = sections[0].kind
    bodies = [section.body for section in sections]
    # Labels and drawing options follow the numbers, and need no careful split.
    rows = split_rows(name, b"\n".join(bodies).replace(b'"', b"'"), first_line=0)
    lines = np.concatenate([s.line + np.arange(s.body.count(b"\n") + 1) for s in sections])
    rows = replace(rows, lines=lines[rows.lines])
    rows = rows.without_blanks()
    layers = None
    if kind == "matrix":
        shape = (first_mode, size - first_mode) if first_mode else (size, size)
        if len(rows.cells) != len(sections) * shape[0] * shape[1]:
            raise InputError(
                f"{name}, line {sections[0].line}: the matrix needs {shape[0]} × {shape[1]} values"
            )
        values = rows.numbers(rows.cells, rows.owners()).reshape(len(sections), *shape)
        _, sources, targets = stored = np.nonzero(values)
        pairs = Pairs(sources, targets + first_mode, values[stored])
    elif kind in ("edgeslist", "arcslist"):
        owners, tails = rows.tails(1)
        pairs = Pairs(
            rows.places(rows.column(0), size)[owners],
            rows.places(tails, size, owners),
            np.ones(len(owners)),
        )
    elif kind in _FIELDS:
        source, target, weight, own_layer = _FIELDS[kind]
        if len(rows.lines) and pc.all(pc.ends_with(rows.column(0), ":")).as_py():  # "2: 1 5 0.5"
            source, target, weight, own_layer = _FIELDS["intra"]
        if own_layer is not None:
            layers = pc.utf8_rtrim(rows.column(own_layer), ":")
        weights = rows.column(weight, "1")
        drawing = pc.match_substring_regex(
            weights, r"^(\[|(?i:c|p|s|a|w|l|[a-z]{1,2}[12]|ap|l[pr]|lphi|l[ac]|fo[sn]t?)$)"
        )
        ends = (rows.places(rows.column(at), size) for at in (source, target))
        pairs = Pairs(next(ends), next(ends), rows.numbers(pc.if_else(drawing, "1", weights)))
    else:
        raise InputError(f"{name}, line {sections[0].line}: the section *{kind} is not supported")
    if layers is None:
        layers = pa.repeat(pa.scalar(layer, pa.large_string()), len(pairs.rows))
    return _Part(pairs, kind not in _UNDIRECTED, layers)


def _nodes(name: str, text: bytes, sections: list[_Section]) -> tuple[Ids, int]:
    """Return the ids, and the number of nodes of the first mode if there are two."""
    lists = [section for section in sections if section.kind == "vertices"]
    if len(lists) != 1:
        raise InputError(f"{name} holds {len(lists)} networks; save one to a .net file")
    listed = _VERTEX.findall(lists[0].body.decode())
    counts = [int(word) for word in re.findall(r"\b[0-9]{1,30}\b", lists[0].title)] or [len(listed)]
    size = counts[0]
    check_node_count(name, size)
    if size > max(len(text), 10**6):
        raise InputError(f"{name} declares {size:,} nodes in {len(text):,} bytes")
    labels: list[str | None] = [None] * size
    for number, quoted, bare in listed:
        if not 0 < int(number) <= size:
            raise invalid(name, "pajek", f"there is no node {number} among {size:,}")
        labels[int(number) - 1] = quoted or bare
    first_mode = counts[1] if counts[1:] and counts[1] < size else 0
    return spelled_ids(labels, range(1, size + 1)), first_mode


def _group_relations(
    name: str, sections: list[_Section]
) -> tuple[dict[tuple[str, str], list[_Section]], dict[str, str]]:
    """Group the sections of edges by kind and relation, and return each relation's title."""
    groups: dict[tuple[str, str], list[_Section]] = {}
    titles = {}
    for section in sections:
        if section.kind == "vertices":
            continue
        found = _RELATION.match(section.title)
        relation = found[1] if found else "1"
        if found and found[2]:
            titles[relation] = found[2]
        if section.body.strip():
            groups.setdefault((section.kind, relation), []).append(section)
    if len(groups) > _MOST_KINDS:
        raise InputError(f"{name} has {len(groups):,} relations, and the limit is {_MOST_KINDS:,}")
    return groups, titles


def read_pajek(name: str, text: bytes, _: ReadOptions) -> EdgeList:
    sections = _sections(name, unix_lines(text))
    ids, first_mode = _nodes(name, text, sections)
    groups, titles = _group_relations(name, sections)
    try:
        parts = [
            _part(name, group, layer, len(ids), first_mode) for (_, layer), group in groups.items()
        ]
    except InputError as error:
        raise invalid(name, "pajek", str(error).removeprefix(f"{name}, ")) from None
    rows, columns, weights = join_pairs([NO_PAIRS, *(part.pairs for part in parts)])
    directed = np.repeat(
        np.array([part.directed for part in parts], bool), [len(part.layers) for part in parts]
    )
    listed = pa.chunked_array([part.layers for part in parts], pa.large_string())
    layers = listed.combine_chunks().dictionary_encode()
    names = [titles.get(layer, layer) for layer in layers.dictionary.to_pylist()]
    if len(set(names)) != len(names):
        names = layers.dictionary.to_pylist()
    return EdgeList(
        name,
        "pajek",
        ids,
        rows.astype(np.int32),
        columns.astype(np.int32),
        {"weight": weights},
        directed,
        layer_names=names,
        layer_codes=layers.indices.to_numpy(),
        sides=two_sides(first_mode, len(ids)) if 0 < first_mode < len(ids) else None,
    )
