"""The adapters beside the tools that they serve, the further objectives, and the report."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import header, mean_quality, race, row
from gpu_bipolar.scanpy import leiden


def _print_race(name: str, contenders: dict[str, peers.Contender], rate: Any, runs: int) -> None:
    """The first contender is ours. `rate` gives the mean quality of a contender's results."""
    seconds, results = race(contenders, runs)
    ours = next(iter(seconds.values()))
    for tool, taken in seconds.items():
        cells = (
            f"{taken:.3f}",
            f"{taken / ours:.1f}",
            f"{rate(results[tool]):.4f}",
            len(results[tool]),
        )
        row(name, tool, *cells)


def _begin() -> None:
    gb.cluster(graphs.weighted(graphs.grid(9)), method="leiden", backend="cpu")
    header("data", "tool", "seconds", "times the first", "mean quality", "runs")


def networkx() -> None:
    import networkx as nx

    def call(graph: Any, backend: str, seed: int) -> Any:
        graph.__networkx_cache__.clear()  # so that every call pays for the conversion
        return nx.community.louvain_communities(graph, seed=seed, backend=backend)

    _begin()
    for name in ("football.gml", "email-Enron.txt.gz", "HU_edges.csv") * harness.has_data():
        matrix = peers.public_graph(name)
        graph = nx.from_scipy_sparse_array(matrix)
        contenders = {
            backend: partial(call, graph, backend) for backend in ("gpu_bipolar", "networkx")
        }
        _print_race(name, dict(contenders), partial(mean_quality, matrix), 5)


def anndata() -> None:
    import scanpy

    def call(cells: Any, function: Any, seed: int, **options: Any) -> Any:
        function(cells, random_state=seed, **options)
        return cells.obs["leiden"].cat.codes.to_numpy()

    made = graphs.weighted(graphs.planted(1_000_000)[0])
    planted = scanpy.AnnData(np.empty((made.shape[0], 0)), obsp={"connectivities": made})
    _begin()
    for name, cells in {
        "pbmc68k_reduced": scanpy.datasets.pbmc68k_reduced(),
        "planted": planted,
    }.items():
        theirs = partial(call, cells, partial(scanpy.tl.leiden, obsp="connectivities"))
        contenders: dict[str, peers.Contender] = {
            "gpu_bipolar.scanpy.leiden": partial(call, cells, leiden),
            "scanpy, igraph, 2 iterations": partial(theirs, flavor="igraph", n_iterations=2),
        }
        _print_race(name, contenders, partial(mean_quality, cells.obsp["connectivities"]), 7)


def _leidenalg(matrix: Any, directed: bool, max_size: int = 0) -> peers.Contender:
    import igraph
    import leidenalg

    listed = sparse.coo_array(matrix if directed else sparse.triu(matrix))
    graph = igraph.Graph(matrix.shape[0], np.column_stack(listed.coords), directed=directed)

    def run(seed: int) -> Any:
        part = leidenalg.ModularityVertexPartition(graph, weights=listed.data.tolist())
        optimiser = leidenalg.Optimiser()
        optimiser.set_rng_seed(seed)
        if max_size:  # without enforcement, it ignores the limit
            optimiser.max_comm_size = max_size
            optimiser.community_constraint_enforcement = 1000
        optimiser.optimise_partition(part)
        assert not max_size or max(part.sizes()) <= max_size
        return part.membership

    return run


def _arcs(name: str) -> Any:
    """Read the positive arcs of a public graph."""
    network = gb.read(harness.DATA / name)
    rows, columns, weights = network._pairs()
    return sparse.csr_array((weights, (rows, columns)), (len(network.nodes),) * 2).maximum(0)


def _directed_quality(matrix: Any, runs: list[Any]) -> float:
    return float(np.mean([gb.modularity(matrix, labels, objective="directed") for labels in runs]))


def directed() -> None:
    _begin()
    names = "politics_uk/graph.tsv", "soc-sign-bitcoinalpha.csv.gz", "soc-sign-epinions.txt.gz"
    for name in names * harness.has_data():
        matrix = _arcs(name)
        ours = partial(peers.ours, matrix, objective="directed")
        contenders = {
            "Leiden": ours(method="leiden"),
            "Leiden, converge": ours(method="leiden", converge=True),
            "Louvain": ours(),
            "leidenalg": _leidenalg(matrix, True),
        }
        _print_race(name, contenders, partial(_directed_quality, matrix), 20)


def sizes() -> None:
    _begin()
    for name in ("email-Enron.txt.gz", "HU_edges.csv") * harness.has_data():
        matrix = peers.public_graph(name)
        contenders = {
            "Leiden, max_size=500": peers.ours(matrix, method="leiden", max_size=500),
            "Louvain, max_size=500": peers.ours(matrix, max_size=500),
            "leidenalg, max_comm_size=500": _leidenalg(matrix, False, 500),
        }
        _print_race(name, contenders, partial(mean_quality, matrix), 5)


def report() -> None:
    header("nodes", "edges", "seconds to cluster", "seconds to report", "kB")
    graph = graphs.grid(3163)
    start = time.perf_counter()
    part = gb.cluster(graph)
    with tempfile.TemporaryDirectory() as folder:
        middle = time.perf_counter()
        path = Path(folder) / "result.html"
        part.report(path)
        cells = f"{middle - start:.1f}", f"{time.perf_counter() - middle:.1f}"
        row(f"{graph.shape[0]:,}", f"{graph.nnz // 2:,}", *cells, path.stat().st_size // 1000)


if __name__ == "__main__":
    sections = networkx, anndata, directed, sizes, report
    harness.run_sections(__doc__, {section.__name__: section for section in sections})
