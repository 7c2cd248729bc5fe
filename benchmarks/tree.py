"""Trees of communities, beside graspologic's hierarchical Leiden."""

import time
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import header, race, row
from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._results.tree import depths_of, leaves_of

_LEAF_SIZE = 10


def _split_modularity(graph: Any, splits: list[tuple[Integers, Integers]]) -> float:
    """Average each split's modularity on its own edges, by the nodes that it splits."""
    entries = graph.tocoo()
    total = 0.0
    for above, below in splits:
        inside = (above[entries.row] == above[entries.col]) & (below[entries.row] >= 0)
        rows, columns, weights = entries.row[inside], entries.col[inside], entries.data[inside]
        shares = weights / np.bincount(above[rows], weights)[above[rows]]
        expected = np.bincount(below[rows], shares)[below[rows]]
        terms = shares * ((below[rows] == below[columns]) - expected)
        total += np.bincount(above[rows], terms, above.max() + 1)[above[below >= 0]].sum()
    return total / sum(np.count_nonzero(below >= 0) for _, below in splits)


def _split_by_us(graph: Any, depths: Integers) -> list[tuple[Integers, Integers]]:
    """Split each community that the peer has split, so that both are judged on the same nodes."""
    splits = []
    for above, below in pairwise(depths):
        pins = np.where(below >= 0, above, depths.max() + 1 + np.arange(len(above)))
        part = gb.cluster(graph, fixed=dict(enumerate(pins.tolist())), leaf_size=_LEAF_SIZE)
        splits.append((above, np.where(below >= 0, leaves_of(depths_of(part)[:2]), -1)))
    return splits


def _ours(graph: Any, seed: int) -> Integers:
    part = gb.cluster(graph, method="leiden", leaf_size=_LEAF_SIZE, seed=seed, threads=1)
    part.tree()
    return np.array(depths_of(part))


def _shape(graph: Any, trees: list[Integers]) -> str:
    facts: list[list[Any]] = []
    for depths in trees:
        leaves = leaves_of(list(depths))
        sizes = np.bincount(leaves[leaves >= 0])
        facts.append(
            [_split_modularity(graph, list(pairwise(depths))), np.count_nonzero(sizes > _LEAF_SIZE)]
        )
    modularity, oversized = np.mean(facts, axis=0)
    return f"{modularity:.4f}, {oversized:,.0f}"


def peer() -> None:
    """One thread. A tree's cell has the mean modularity of its splits, and its oversized leaves."""
    networks = {"Planted": graphs.planted(300_000)[0]}
    networks["Geometric, weighted"] = graphs.weighted(graphs.geometric(50_000))
    if harness.has_data():
        files = {"Deezer HU": "HU_edges.csv", "Enron": "email-Enron.txt.gz"}
        networks |= {name: peers.public_graph(file) for name, file in files.items()}
    header("graph", "seconds", "graspologic", "our tree", "its tree", "the same splits: ours; its")
    for name, graph in networks.items():
        theirs = peers.hierarchical_leiden(graph, _LEAF_SIZE)
        seconds, trees = race({"ours": partial(_ours, graph), "theirs": theirs}, 3)
        first = trees["theirs"][0]
        both = _split_by_us(graph, first), list(pairwise(first))
        same = (_split_modularity(graph, splits) for splits in both)
        times = f"{seconds['ours']:.2f}", f"{seconds['theirs'] / seconds['ours']:.1f}×"
        shapes = (_shape(graph, trees[who]) for who in ("ours", "theirs"))
        row(name, *times, *shapes, "; ".join(f"{value:.4f}" for value in same))


def _cost(edges: int) -> tuple[float, int]:
    graph = graphs.planted(edges)[0]
    before = harness.reset_peak_memory()
    started = time.perf_counter()
    gb.cluster(graph, leaf_size=_LEAF_SIZE).tree()
    return time.perf_counter() - started, harness.memory_status("VmHWM") - before


def growth() -> None:
    """Louvain and its tree on planted graphs. The peak is above the input."""
    header("edges", "seconds", "peak, MB")
    for edges in (2_000_000, 20_000_000):
        seconds, peak = harness.in_fresh_process(_cost, edges)
        row(f"{edges:,}", f"{seconds:.2f}", f"{peak / 1e6:,.0f}")


if __name__ == "__main__":
    harness.run_sections(__doc__, {"peer": peer, "growth": growth})
