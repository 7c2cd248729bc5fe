"""Cytoscape's SIF: a node, the kind of its interaction, and one or more targets."""

from dataclasses import replace

from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.ragged import named_edges, split_rows


def read_sif(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    # The format's rule: if there is any tab, only tabs part the fields.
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
