"""Adjacency lists and SIF, in which a row has a node and then its neighbours."""

from dataclasses import replace

import pyarrow.compute as pc

from gpu_bipolar._io.opened import EdgeList
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.ragged import Ragged, named_edges, row_delimiter, split_rows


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
