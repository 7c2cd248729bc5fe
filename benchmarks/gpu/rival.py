"""The step that races cuGraph. Both tools start from one cuDF table, and end on the host."""

import sys
from importlib.util import find_spec
from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks.gpu import NOT_RUN
from benchmarks.gpu.inputs import Sizes, host_matrix, planted_edges
from benchmarks.harness import header, race, row
from cpu_fallback.contracts.arrays import DeviceArray
from gpu_bipolar._common.options import Method
from gpu_bipolar.cuda.devices import import_cupy


def _modularity(graph: Any, labels: Any) -> float:
    """Recompute Q with neither tool's kernels."""
    listed = graph.tocoo()
    total = graph.sum()
    inside = listed.data[labels[listed.row] == labels[listed.col]].sum()
    return float(inside / total - ((np.bincount(labels, graph.sum(axis=1)) / total) ** 2).sum())


def _compare(rows: DeviceArray, method: Method) -> None:
    import cudf
    import cugraph

    ends = rows.astype("int32").T.copy()
    table = cudf.DataFrame({"source": ends[0], "destination": ends[1]})

    def ours(seed: int) -> Any:
        return gb.cluster(table, method=method, seed=seed, backend="cuda").labels

    def theirs(seed: int) -> Any:
        rival = cugraph.Graph()
        rival.from_cudf_edgelist(table)
        if method == "leiden":
            frame, _ = cugraph.leiden(rival, random_state=seed)
        else:
            frame, _ = cugraph.louvain(rival)
        return frame.sort_values("vertex")["partition"].to_numpy()

    ours(0), theirs(0)
    seconds, labels = race({"gpu-bipolar": ours, "cuGraph": theirs}, 3)
    graph = host_matrix(import_cupy(), rows)
    for tool, taken in seconds.items():
        cells = f"{taken:.3f}", f"{taken / seconds['gpu-bipolar']:.2f}"
        row(f"{len(rows):,}", method, tool, *cells, f"{_modularity(graph, labels[tool][0]):.5f}")


def against_cugraph(sizes: Sizes) -> bool:
    if not find_spec("cugraph"):
        print("cuGraph is not installed.")
        sys.exit(NOT_RUN)
    header("edges", "method", "tool", "seconds", "times ours", "modularity")
    for edges in (sizes.small, sizes.medium):
        for method in ("louvain", "leiden"):
            _compare(planted_edges(edges), method)
    return True
