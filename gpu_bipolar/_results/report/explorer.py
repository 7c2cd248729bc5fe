"""The nodes and the tree that the page's script lets a reader search and walk."""

import base64
import gzip
import hashlib
import json
from importlib.resources import files
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Integers
from gpu_bipolar._common.node_ids import printable
from gpu_bipolar._results.cohesion import by_centrality
from gpu_bipolar._results.record import Record
from gpu_bipolar._results.tree import depths_of, leaves_of

# Origin: guesses. So many nodes add about 1 MB, and a browser lists so many members at once.
_MOST_NODES = 100_000
_LISTED_MEMBERS = 1000
_LONGEST_NAME = 200


def _most_central(labels: Integers, inside: Floats) -> Integers:
    """Return the nodes that the page holds: every community's first, then its second, and so on."""
    order, ranks = by_centrality(labels, inside)
    return order[np.argsort(ranks, kind="stable")[:_MOST_NODES]]


def explorer_of(part: Record, labels: Integers, inside: Floats) -> dict[str, Any]:
    nodes = _most_central(labels, inside)
    depths = depths_of(part)
    communities = []
    for above, depth in zip([np.full(len(labels), -1), *depths], depths, strict=False):
        ids, firsts, sizes = np.unique(depth, return_index=True, return_counts=True)
        rows = np.column_stack([ids, above[firsts], sizes])
        communities += rows[(ids >= 0) & np.isin(ids, depth[nodes])].tolist()
    data = {
        "names": [printable(str(node)[:_LONGEST_NAME]) for node in part.nodes[nodes].tolist()],
        # Ids are text, since a script's numbers have only 53 bits.
        "leaves": leaves_of(depths)[nodes].astype(str).tolist(),
        "communities": [(str(one), str(parent), size) for one, parent, size in communities],
        "listed": _LISTED_MEMBERS,
    }
    script = files(__package__).joinpath("explorer.js").read_text("utf-8")
    return {
        # Packed, the names are small, and none of them can be read as markup.
        "data": base64.b64encode(gzip.compress(json.dumps(data).encode(), 6, mtime=0)).decode(),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "held": len(nodes),
        "listed": _LISTED_MEMBERS,
    }
