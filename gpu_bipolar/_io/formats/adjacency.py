"""Adjacency lists: each row has a node, and then its neighbours."""

import re

import pyarrow.compute as pc

from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.ragged import Ragged, named_edges, split_rows


def adjacency_edges(rows: Ragged) -> EdgeList:
    heads = rows.column(0)
    owners, tails = rows.tails(1)
    if pc.all(pc.ends_with(heads, ":")).as_py():
        heads = pc.utf8_rtrim(heads, ":")
    return named_edges(rows.name, "adjlist", heads, heads.take(owners), tails)


def read_adjacency_list(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    head = re.sub(rb"(?m)^\s*[#%].*", b"", text[: 1 << 16])
    marks = (mark for mark in "\t;," if mark.encode() in head and (mark != "\t" or b" " in head))
    delimiter = options.delimiter or next(marks, WHITESPACE)
    if delimiter == "\t" and not re.search(rb"[^\d\s]", head):
        delimiter = WHITESPACE
    return adjacency_edges(split_rows(name, text, delimiter).without_blanks())
