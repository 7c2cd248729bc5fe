"""On a GPU: check parity, race cuGraph from the same edge table, and print a report."""

from typing import Any

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import header, race, row
from gpu_bipolar._cli.doctor import examine
from gpu_bipolar._common.options import Method
from gpu_bipolar._results.cugraph_export import to_cugraph
from gpu_bipolar.cuda.devices import count_devices, import_cupy


def _modularity(graph: Any, labels: Any) -> float:
    """Recompute Q with neither tool's kernels."""
    listed = graph.tocoo()
    total = graph.sum()
    inside = listed.data[labels[listed.row] == labels[listed.col]].sum()
    return float(inside / total - ((np.bincount(labels, graph.sum(axis=1)) / total) ** 2).sum())


def _compare(name: str, graph: Any, method: Method) -> None:
    import cudf
    import cugraph

    # Both tools start from one cuDF table, and end with labels on the host.
    upper = sparse.triu(graph, format="coo")
    table = cudf.DataFrame({"source": upper.row, "destination": upper.col})
    used = np.flatnonzero(np.diff(graph.indptr))
    places = np.cumsum(np.diff(graph.indptr) > 0) - 1
    graph = graph[used][:, used]

    def ours(seed: int) -> tuple[Any, float]:
        part = gb.cluster(table, method=method, seed=seed, backend="cuda")
        return part.labels, part.quality

    def theirs(seed: int) -> tuple[Any, float]:
        leiden = method == "leiden"
        rival = cugraph.Graph()
        rival.from_cudf_edgelist(table)
        if leiden:
            frame, quality = cugraph.leiden(rival, random_state=seed)
        else:
            frame, quality = cugraph.louvain(rival)
        labels = np.empty(graph.shape[0], np.int64)
        labels[places[frame["vertex"].to_numpy()]] = frame["partition"].to_numpy()
        return labels, quality

    ours(0), theirs(0)
    seconds, results = race({"gpu-bipolar": ours, "cuGraph": theirs}, 5)
    same = np.array_equal(results["gpu-bipolar"][0][0], peers.ours(graph, method=method)(0))
    for tool, runs in results.items():
        checked = np.mean([_modularity(graph, labels) for labels, _ in runs])
        reported = np.mean([quality for _, quality in runs])
        ratio = seconds[tool] / seconds["gpu-bipolar"]
        cells = f"{seconds[tool]:.3f}", f"{ratio:.2f}", f"{reported:.5f}", f"{checked:.5f}"
        row(name, method, tool, *cells, same if tool == "gpu-bipolar" else "")


def parity() -> None:
    print("```")
    examine(as_json=False)
    print("```")


def against_cugraph() -> None:
    try:
        count_devices(import_cupy())
        to_cugraph(graphs.path(2), 0)
    except gb.BackendError as error:
        raise SystemExit(f"this benchmark needs a GPU and cuGraph: {error}") from None
    header(
        "graph",
        "method",
        "tool",
        "seconds",
        "times ours",
        "its own Q",
        "Q on the CPU",
        "CPU's labels",
    )
    for millions in (2, 10, 100):
        graph = graphs.planted(1_055_000 * millions)[0]
        for method in ("louvain", "leiden"):
            _compare(f"planted {millions} M", graph, method)


if __name__ == "__main__":
    harness.run_sections(__doc__, {"parity": parity, "cugraph": against_cugraph})
