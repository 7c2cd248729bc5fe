"""Formats with a row for a node and its neighbours: adjacency lists, SIF and METIS."""

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from gpu_bipolar._io.content import invalid, line_number
from gpu_bipolar._io.opened import EdgeList
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.ragged import Ragged, named_edges, row_delimiter, split_rows

METIS_HEAD = re.compile(
    rb"(?:\s*%[^\r\n]*+)*+\s*(\d{1,12})[ \t]+(\d{1,12})"
    rb"(?:[ \t]+([01]{1,3})(?:[ \t]+(\d{1,3}))?)?[ \t]*(?:\r\n?|\n|\Z)"
)


def adjacency_edges(rows: Ragged) -> EdgeList:
    heads = rows.column(0)
    owners, tails = rows.tails(1)
    if pc.all(pc.ends_with(heads, ":")).as_py():
        heads = pc.utf8_rtrim(heads, ":")
    return named_edges(rows.name, "adjlist", heads, heads.take(owners), tails)


def read_adjacency_list(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    delimiter = options.delimiter or row_delimiter(text)
    return adjacency_edges(split_rows(name, text, delimiter).without_blanks())


def read_sif(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    """Read Cytoscape's rows of a node, the kind of its interaction, and its targets."""
    # The format's rule: if there is any tab, only tabs separate the fields.
    rows = split_rows(name, text, options.delimiter or ("\t" if b"\t" in text else WHITESPACE), "#")
    rows = rows.select(rows.widths > 0)
    if (rows.widths == 2).any():
        raise rows.error(
            int((rows.widths == 2).argmax()),
            "a row of SIF has a node alone, or a node, a kind and targets",
        )
    heads = rows.column(0)
    owners, targets = rows.tails(2)
    kinds = rows.column(1, "").take(owners).dictionary_encode()
    edges = named_edges(name, "sif", heads, heads.take(owners), targets)
    return replace(
        edges, layer_names=kinds.dictionary.to_pylist(), layer_codes=kinds.indices.to_numpy()
    )


def read_metis(name: str, text: bytes, _: ReadOptions) -> EdgeList:
    head = METIS_HEAD.match(text)
    if not head:
        raise invalid(name, "METIS", "its first line must give the numbers of nodes and of edges")
    size = int(head[1])
    edges = int(head[2])
    has_sizes, has_masses, weighted = (digit == "1" for digit in (head[3] or b"").decode().zfill(3))
    rows = split_rows(
        name, text[head.end() :], comment="%", first_line=line_number(text, head.end())
    )
    if rows.widths[size:].any() or size > len(text):
        raise invalid(
            name, "METIS", f"it declares {size:,} nodes, and has {len(rows.widths):,} lines"
        )
    owners, cells = rows.tails(has_sizes + has_masses * int(head[4] or 1))
    attributes = {}
    if weighted:
        odd = np.bincount(owners) % 2 == 1
        if odd.any():
            raise rows.error(int(odd.argmax()), "a neighbour has no weight")
        attributes["weight"] = rows.numbers(cells[1::2], owners[1::2])
        owners = owners[::2]
        cells = cells[::2]
    targets = rows.places(cells, size, owners)
    loops = np.count_nonzero(owners == targets)
    if len(targets) not in (2 * edges, 2 * edges - loops, edges):
        raise invalid(
            name, "METIS", f"it declares {edges:,} edges, and lists {len(targets):,} neighbours"
        )
    return EdgeList(
        name, "metis", np.arange(1, size + 1), owners.astype(np.int32), targets, attributes
    )
