"""On a GPU: time beside cuGraph's Louvain and Leiden, and cross-check modularity."""

from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import header, race, row
from gpu_bipolar._common.options import Method
from gpu_bipolar._results.cugraph_export import to_cugraph
from gpu_bipolar.cuda.devices import count_devices, import_cupy


def _modularity(graph: Any, labels: Any) -> float:
    """Recompute Q with neither tool's kernels."""
    listed, total = graph.tocoo(), graph.sum()
    inside = listed.data[labels[listed.row] == labels[listed.col]].sum()
    return float(inside / total - ((np.bincount(labels, graph.sum(axis=1)) / total) ** 2).sum())


def _compare(name: str, graph: Any, method: Method) -> None:
    import cugraph
    from cupyx.scipy import sparse as device_sparse

    cupy = import_cupy()
    # Both tools start from a graph on the device, and end with labels on the host.
    arrays = tuple(map(cupy.asarray, (graph.data, graph.indices, graph.indptr)))
    on_device, rival = device_sparse.csr_matrix(arrays, shape=graph.shape), to_cugraph(graph, 0)

    def ours(seed: int) -> tuple[Any, float]:
        part = gb.cluster(on_device, method=method, seed=seed, backend="cuda")
        return part.labels, part.quality

    def theirs(seed: int) -> tuple[Any, float]:
        leiden = method == "leiden"
        frame, quality = (
            cugraph.leiden(rival, random_state=seed) if leiden else cugraph.louvain(rival)
        )
        labels = np.empty(graph.shape[0], np.int64)
        labels[frame["vertex"].to_numpy()] = frame["partition"].to_numpy()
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


def against_cugraph() -> None:
    try:
        cupy = import_cupy()
        count_devices(cupy)
        to_cugraph(graphs.path(2), 0)
    except gb.BackendError as error:
        raise SystemExit(f"this benchmark needs a GPU and cuGraph: {error}") from None
    print(cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode(), "\n")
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
    harness.run_sections(__doc__, {"cugraph": against_cugraph})
