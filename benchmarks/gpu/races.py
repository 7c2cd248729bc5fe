"""The steps that race the GPU against the CPU and against other tools. All end on the host."""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks import graphs, peers
from benchmarks.gpu import NOT_RUN
from benchmarks.gpu.checks import is_same, mark
from benchmarks.gpu.inputs import Sizes, host_matrix, planted_edges, write_parquet
from benchmarks.harness import header, race, row
from cpu_fallback.contracts.arrays import DeviceArray
from gpu_bipolar._common.options import Method
from gpu_bipolar.cuda.devices import import_cupy

_RUNS = 3


def _require(module: str, name: str) -> None:
    if not find_spec(module):
        print(f"{name} is not installed.")
        sys.exit(NOT_RUN)


def _on_each_backend(job: Any) -> dict[str, peers.Contender]:
    def run(backend: str, seed: int) -> Any:
        return job(backend=backend, seed=seed)

    return {"GPU": partial(run, "cuda"), "CPU": partial(run, "cpu")}


def methods(sizes: Sizes) -> bool:
    """Time whole calls on matrices in the host's memory. The CPU has all cores."""
    graph, *sources = (
        host_matrix(import_cupy(), planted_edges(sizes.medium, layer)) for layer in range(3)
    )
    smaller = graphs.planted_with_sources(sizes.medium // 50)[:3]
    jobs: dict[str, tuple[Sequence[Any], Callable[..., gb.Partition]]] = {
        "Louvain": ([graph], gb.cluster),
        "Leiden": ([graph], partial(gb.cluster, method="leiden")),
        "two sources": ([graph, *sources], gb.cluster),
        "two sources, signed": ([graph, *sources], partial(gb.cluster, objective="signed")),
        "detect, two sources": (smaller, gb.detect),
    }
    header("job", "edges", "GPU, seconds", "CPU, seconds", "ratio", "same labels")
    verdicts = []
    for name, (layers, find) in jobs.items():
        contenders = _on_each_backend(partial(find, *layers))
        contenders["GPU"](0)  # This loads its kernels.
        seconds, parts = race(contenders, _RUNS)
        verdicts.append(all(map(is_same, parts["GPU"], parts["CPU"])))
        on_gpu, on_cpu = seconds.values()
        cells = f"{on_gpu:.3f}", f"{on_cpu:.3f}", f"{on_cpu / on_gpu:.1f}", mark(verdicts[-1])
        row(name, f"{sum(layer.nnz for layer in layers) // 2:,}", *cells)
    return all(verdicts)


def cold_start(sizes: Sizes) -> bool:
    """Time the command line, from a Parquet file to a file of labels."""
    with tempfile.TemporaryDirectory(dir=os.environ.get("GPU_BIPOLAR_SCRATCH")) as folder:
        path = write_parquet(planted_edges(sizes.medium), Path(folder, "edges.parquet"))
        command = [sys.executable, "-m", "gpu_bipolar", "cluster", str(path)]
        # The second variable turns off the cache of NVIDIA's compiler.
        environment = os.environ | {"CUPY_CACHE_DIR": folder, "CUDA_CACHE_DISABLE": "1"}

        def run(backend: str, _: int) -> bytes:
            labels = Path(folder, "labels.csv")
            flags = ["--backend", backend, "--quiet", "-o", str(labels)]
            subprocess.run([*command, *flags], env=environment, check=True)
            return labels.read_bytes()

        run("cpu", 0)  # This brings the files into the system's cache.
        first, _ = race({"cuda, compiling its kernels": partial(run, "cuda")}, 1)
        later, files = race({name: partial(run, name) for name in ("cuda", "cpu", "auto")}, _RUNS)
    header("backend", "seconds")
    for name, seconds in (first | later).items():
        row(name, f"{seconds:.2f}")
    return files["cuda"] == files["cpu"] == files["auto"]


def _labels(graph: Any, **options: Any) -> Any:
    return gb.cluster(graph, **options).labels


def _modularity(graph: Any, labels: Any) -> float:
    """Recompute Q with neither tool's kernels."""
    listed = graph.tocoo()
    total = graph.sum()
    inside = listed.data[labels[listed.row] == labels[listed.col]].sum()
    return float(inside / total - ((np.bincount(labels, graph.sum(axis=1)) / total) ** 2).sum())


def against_gve_louvain(sizes: Sizes) -> bool:
    """Our times are of whole calls on a host matrix. The peer's leave out building its graph."""
    _require("df_louvain", "df-louvain")
    edges = sizes.medium // 4
    drawn = {
        "planted": graphs.planted(edges)[0],
        "grid": graphs.grid(math.isqrt(edges // 2)),
        "geometric": graphs.geometric(edges // 6),
    }
    header("graph", "edges", "tool", "seconds", "times the GPU's", "modularity")
    for name, graph in drawn.items():
        contenders = _on_each_backend(partial(_labels, graph))
        contenders["GPU"](0)
        seconds, labels = race(contenders | {"GVE-Louvain": peers.gve_louvain(graph)}, _RUNS)
        for tool, taken in seconds.items():
            cells = f"{taken:.3f}", f"{taken / seconds['GPU']:.2f}"
            quality = np.mean([_modularity(graph, found) for found in labels[tool]])
            row(name, f"{graph.nnz // 2:,}", tool, *cells, f"{quality:.5f}")
    return True


def _race_cugraph(rows: DeviceArray, method: Method) -> None:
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
    seconds, labels = race({"gpu-bipolar": ours, "cuGraph": theirs}, _RUNS)
    graph = host_matrix(import_cupy(), rows)
    for tool, taken in seconds.items():
        cells = f"{taken:.3f}", f"{taken / seconds['gpu-bipolar']:.2f}"
        row(f"{len(rows):,}", method, tool, *cells, f"{_modularity(graph, labels[tool][0]):.5f}")


def against_cugraph(sizes: Sizes) -> bool:
    """Both tools start from one cuDF table."""
    _require("cugraph", "cuGraph")
    header("edges", "method", "tool", "seconds", "times ours", "modularity")
    for edges in (sizes.small, sizes.medium):
        for method in ("louvain", "leiden"):
            _race_cugraph(planted_edges(edges), method)
    return True
