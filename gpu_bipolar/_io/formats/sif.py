"""Cytoscape's SIF: a node, the kind of its interaction, and one or more targets."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.ragged import Ragged, is_number, named_edges, split_rows


def looks_like_sif(rows: Ragged) -> bool:
    """Tell a second column of a few words that are no nodes, between columns that share nodes."""
    if (rows.widths == 2).any() or np.count_nonzero(long := rows.widths > 2) < 3:
        return False
    kinds, targets = rows.select(long).column(1).unique(), rows.tails(2)[1]
    nodes = pa.concat_arrays([rows.column(0), targets])
    if (
        is_number(kinds).any()
        or 2 * len(kinds) > long.sum()
        or pc.any(pc.is_in(nodes, kinds)).as_py()
    ):
        return False
    return bool(pc.any(pc.is_in(targets, rows.column(0))).as_py())


def read_sif(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    # The format's rule: if there is any tab, only tabs part the fields.
    rows = split_rows(name, text, options.delimiter or ("\t" if b"\t" in text else WHITESPACE), "#")
    rows = rows.select(rows.widths > 0)
    if (rows.widths == 2).any():
        raise rows.error(
            int((rows.widths == 2).argmax()),
            "a row of SIF has a node alone, or a node, a kind and targets",
        )
    heads, (owners, targets) = rows.column(0), rows.tails(2)
    kinds = rows.column(1, "").take(owners).dictionary_encode()
    edges = named_edges(name, "sif", heads, heads.take(owners), targets)
    return replace(
        edges, layer_names=kinds.dictionary.to_pylist(), layer_codes=kinds.indices.to_numpy()
    )
