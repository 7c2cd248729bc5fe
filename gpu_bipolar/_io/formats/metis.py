"""METIS: a line "nodes edges [format [weights a node]]", then each node's neighbours."""

import re

import numpy as np

from gpu_bipolar._io.content import invalid, line_number
from gpu_bipolar._io.opened import EdgeList
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ragged import split_rows

METIS_HEAD = re.compile(
    rb"(?:\s*%[^\r\n]*+)*+\s*(\d{1,12})[ \t]+(\d{1,12})"
    rb"(?:[ \t]+([01]{1,3})(?:[ \t]+(\d{1,3}))?)?[ \t]*(?:\r\n?|\n|\Z)"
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
