"""Speed and memory on one machine, beside the fastest peers."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import header, mean_quality, race, row
from cpu_fallback.cpp_kernels.backend import CppBackend
from cpu_fallback.cpp_kernels.library import Kernels
from gpu_bipolar._aggregation.problem import uniform_level
from gpu_bipolar._common.machine import usable_cores


def _planted(millions: int, **more: Any) -> Any:
    return graphs.planted(1_055_000 * millions, **more)[0]  # a few repeats are dropped


def warm_up() -> None:
    small = graphs.planted(5000)[0]
    gb.cluster(small, small, small, bipolar_op="weighted_mean:1,2", backend="cpu")


def unsigned_graphs() -> Iterator[tuple[str, Any]]:
    if harness.has_data():
        yield "Enron", peers.public_graph("email-Enron.txt.gz")
        yield "Epinions, positive", peers.public_graph("soc-sign-epinions.txt.gz").maximum(0)
        yield "Deezer HU", peers.public_graph("HU_edges.csv")
    yield "grid", graphs.grid(700)
    yield "planted", graphs.planted(2_850_000)[0]
    yield "geometric", graphs.geometric(200_000)


def _compare(
    name: str, graph: Any, contenders: dict[str, peers.Contender], **options: Any
) -> dict[str, float]:
    """Print a race, and give each tool's time as a multiple of ours."""
    everyone = {"gpu-bipolar": peers.ours(graph, **options), **contenders}
    seconds, labels = race(everyone, 25 if graph.nnz < 1_500_000 else 5)
    ratios = {tool: taken / seconds["gpu-bipolar"] for tool, taken in seconds.items()}
    for tool, ratio in ratios.items():
        quality = mean_quality(graph, labels[tool])
        cells = f"{seconds[tool]:.3f}", f"{ratio:.2f}", f"{quality:.4f}", len(labels[tool])
        row(name, f"{graph.nnz // 2:,}", tool, *cells)
    return ratios


def _begin_race() -> None:
    warm_up()
    header("graph", "edges", "tool", "seconds", "times ours", "mean modularity", "runs")


def louvain() -> None:
    _begin_race()
    ratios = [
        _compare(name, graph, {"GVE-Louvain": peers.gve_louvain(graph)})["GVE-Louvain"]
        for name, graph in unsigned_graphs()
    ]
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.2f}")


def leiden() -> None:
    _begin_race()
    for name, graph in unsigned_graphs():
        _compare(name, graph, {"libreville, 2": peers.libreville(graph, 2)}, method="leiden")
        if name in ("Enron", "Deezer HU"):
            rival = {"libreville, converged": peers.libreville(graph, -1)}
            _compare(f"{name}, converged", graph, rival, method="leiden", converge=True)


def small_graphs() -> None:
    if not harness.has_data():
        return
    warm_up()
    graph = peers.public_graph("football.gml")
    header("football", "milliseconds a call")
    contenders = {method: peers.ours(graph, method=method) for method in ("louvain", "leiden")}
    for name, run in (contenders | {"igraph": peers.igraph_method(graph, "louvain")}).items():
        row(name, f"{1000 * race({name: run}, 1000)[0][name]:.2f}")


def against_peers() -> None:
    _begin_race()
    for name, graph in unsigned_graphs():
        contenders = {
            "NetworKit PLM": peers.networkit_plm(graph),
            "igraph Louvain": peers.igraph_method(graph, "louvain"),
            "scikit-network": peers.scikit_network(graph),
        }
        _compare(name, graph, contenders)


def signed() -> None:
    _begin_race()
    if not harness.has_data():
        return
    files = {
        "Bitcoin Alpha": "soc-sign-bitcoinalpha.csv.gz",
        "Slashdot": "soc-sign-slashdot.txt.gz",
        "Epinions": "soc-sign-epinions.txt.gz",
    }
    for name, file in files.items():
        graph = peers.public_graph(file)
        rivals = {
            "our Leiden": peers.ours(graph, method="leiden"),
            "leidenalg": peers.leidenalg_signed(graph),
        }
        _compare(name, graph, rivals)


def _serial_seconds(run: Callable[[], object]) -> float:
    """Time a run, less the steps of it that the threads shared."""
    shared = []
    close = Kernels.close

    def counting_close(kernels: Kernels) -> None:
        shared.append(kernels.call("shared_nanoseconds") / 1e9)
        close(kernels)

    with mock.patch.object(Kernels, "close", counting_close):
        start = time.perf_counter()
        run()
        return time.perf_counter() - start - sum(shared)


def threads() -> None:
    header(
        "graph", "edges", "seconds, 1 thread", "2 threads", "ratio", "serial share of 1 thread's"
    )
    shapes = {"planted": _planted(2), "planted, larger": _planted(10)}
    shapes |= {"geometric": graphs.geometric(350_000), "grid": graphs.grid(1000)}
    for name, graph in shapes.items():
        alone, together = (peers.ours(graph, threads=count) for count in (1, 2))
        one, two = race({"one": alone, "two": together})[0].values()
        serial = np.median([_serial_seconds(partial(together, seed)) for seed in range(7)])
        cells = f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}", f"{serial / one:.1%}"
        row(name, f"{graph.nnz // 2:,}", *cells)


def _time_and_memory(path: Path) -> tuple[float, float, float, float]:
    warm_up()
    graph = sparse.load_npz(path)
    before = harness.reset_peak_memory()
    quality = gb.cluster(graph, backend="cpu").quality
    peak = harness.memory_status("VmHWM") - before
    backend = CppBackend(usable_cores())
    level = uniform_level(backend, graph.indptr.astype(np.int64), graph.indices, 1)
    labels = backend.singletons(level.size)
    contenders = {
        "ours": peers.ours(graph),
        "floor": lambda _: backend.inside_weights(level, labels),
    }
    seconds, _ = race(contenders, 5)
    return seconds["ours"], seconds["floor"], peak, quality


def scaling() -> None:
    header("graph", "edges", "seconds", "ns an edge", "times the floor", "peak bytes an edge", "Q")
    shapes: dict[str, Callable[[], Any]] = {
        "planted 1 M": lambda: _planted(1),
        "planted 10 M": lambda: _planted(10),
        "planted 100 M": lambda: _planted(100),
        "planted 10 M, weighted": lambda: graphs.weighted(_planted(10)),
        "star": lambda: graphs.star(1_000_001),
        "path": lambda: graphs.path(5_000_001),
        "grid": lambda: graphs.grid(1600),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, make in shapes.items():
            path = Path(folder) / "graph.npz"
            graph = make()
            sparse.save_npz(path, graph, compressed=False)
            edges = graph.nnz // 2
            del graph
            ours, floor, peak, quality = harness.in_fresh_process(_time_and_memory, path)
            cells = f"{ours / edges * 1e9:.0f}", f"{ours / floor:.0f}", f"{peak / edges:.0f}"
            row(name, f"{edges:,}", f"{ours:.2f}", *cells, f"{quality:.4f}")


def start_up() -> None:
    header("command", "seconds, first run", "seconds, median of five more")
    with tempfile.TemporaryDirectory() as folder:
        edges = np.random.default_rng(0).integers(200, size=(1000, 2))
        path = Path(folder) / "edges.csv"
        np.savetxt(path, edges, "%d", ",")
        program = [sys.executable, "-m", "gpu_bipolar"]
        commands = {
            "import SciPy and PyArrow": [sys.executable, "-c", "import scipy.sparse, pyarrow.csv"],
            "cluster, 1,000 edges": [*program, "cluster", str(path)],
            "doctor": [*program, "doctor"],
        }
        if harness.has_data():
            large = harness.DATA / "soc-sign-epinions.txt.gz"
            commands["cluster, signed Epinions"] = [*program, "cluster", str(large)]
        for number, (name, command) in enumerate(commands.items()):
            # With an empty home, the first run finds nothing that an earlier one has kept.
            home = Path(folder, str(number))
            home.mkdir()
            seconds = []
            for _ in range(6):
                start = time.perf_counter()
                environment = os.environ | {"HOME": str(home)}
                subprocess.run(command, env=environment, capture_output=True, check=True)
                seconds.append(time.perf_counter() - start)
            row(name, f"{seconds[0]:.2f}", f"{np.median(seconds[1:]):.2f}")


if __name__ == "__main__":
    sections = {"louvain": louvain, "leiden": leiden, "peers": against_peers}
    sections |= {"signed": signed, "small": small_graphs, "threads": threads}
    harness.run_sections(__doc__, sections | {"scaling": scaling, "start-up": start_up})
