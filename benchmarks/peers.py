"""Other tools, each as a function from a seed to labels. Their graphs are built beforehand."""

import random
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.harness import DATA, SelfTimed
from gpu_bipolar._common.machine import usable_cores

Contender = Callable[[int], Any]


def public_graph(name: str) -> Any:
    """Read a graph as (X + Xᵀ)/2 without loops, the form that every tool takes alike."""
    return without_loops(gb.cluster(DATA / name, symmetrize="mean").matrix()[0])


def without_loops(matrix: Any) -> Any:
    upper = sparse.triu(matrix, 1, format="csr")
    return upper + upper.T


def ours(graph: Any, **options: Any) -> Contender:
    return lambda seed: gb.cluster(graph, seed=seed, backend="cpu", **options).labels


def _weighted(graph: Any) -> bool:
    return bool(graph.nnz and graph.data.min() != graph.data.max())


def gve_louvain(graph: Any) -> Contender:
    """GVE-Louvain, by its own clock. It takes no seed, and varies with its threads' timing."""
    import df_louvain

    listed = graph.tocoo()
    edges = list(zip(listed.row.tolist(), listed.col.tolist(), listed.data.tolist(), strict=True))

    def run(_: int) -> SelfTimed:
        found = df_louvain.run_static_omp_cpp(edges, graph.shape[0], df_louvain.LouvainOptions())
        return SelfTimed(np.array(found.membership)[: graph.shape[0]], found.time / 1000)

    return run


def df_louvain_update(before: Any, graph: Any, labels: Any) -> Contender:
    """Dynamic Frontier Louvain, by its own clock. It is told the new edges and the old totals."""
    import df_louvain

    def entries(matrix: Any) -> list[tuple[int, int, float]]:
        listed = matrix.tocoo()
        return list(
            zip(listed.row.tolist(), listed.col.tolist(), listed.data.tolist(), strict=True)
        )

    size = graph.shape[0]
    degrees = before.sum(axis=1)
    state = labels.tolist(), degrees.tolist(), np.bincount(labels, degrees, size).tolist()
    edges = entries(before)  # It adds the batch itself, and skips the edges that it has.
    added = entries(graph - before)

    def run(_: int) -> SelfTimed:
        found = df_louvain.run_dynamic_frontier_omp_cpp(edges, [], added, *state, size)
        assert found.affectedVertices
        return SelfTimed(np.array(found.membership)[:size], found.time / 1000)

    return run


def hierarchical_leiden(graph: Any, leaf_size: int) -> Contender:
    """graspologic's tree, without the time to list its input or to read its output."""
    import graspologic_native

    upper = sparse.triu(graph, format="coo")
    ends = (side.astype(str).tolist() for side in (upper.row, upper.col))
    edges = list(zip(*ends, upper.data.tolist(), strict=True))

    def run(seed: int) -> SelfTimed:
        started = time.perf_counter()
        # It splits a community that has this many nodes or more.
        found = graspologic_native.hierarchical_leiden(
            edges, max_cluster_size=leaf_size + 1, seed=seed + 1
        )
        seconds = time.perf_counter() - started
        depths = np.full((max(row.level for row in found) + 1, graph.shape[0]), -1)
        for row in found:
            depths[row.level, int(row.node)] = row.cluster
        return SelfTimed(depths, seconds)

    return run


def libreville(graph: Any, iterations: int) -> Contender:
    """The Leiden of sc-cluster-libreville; -1 iterations run it until nothing changes."""
    from cluster_libreville import leiden

    settings = {"n_iterations": iterations, "threads": usable_cores(), "check_symmetry": False}
    return lambda seed: leiden(graph, seed=seed, **settings)


def networkit_plm(graph: Any) -> Contender:
    import networkit

    networkit.setNumberOfThreads(usable_cores())
    upper = sparse.triu(graph, format="coo")
    converted = networkit.Graph(graph.shape[0], weighted=_weighted(graph))
    ends = upper.row.astype(np.uint64), upper.col.astype(np.uint64)
    converted.addEdges((upper.data, ends) if _weighted(graph) else ends)

    def run(seed: int) -> Any:
        networkit.setSeed(seed, False)
        return networkit.community.PLM(converted).run().getPartition().getVector()

    return run


def _igraph(graph: Any) -> tuple[Any, str | None]:
    import igraph

    upper = sparse.triu(graph, format="coo")
    converted = igraph.Graph(graph.shape[0], np.column_stack([upper.row, upper.col]))
    converted.es["weight"] = upper.data.tolist()
    return converted, "weight" if _weighted(graph) else None


def igraph_method(graph: Any, method: str) -> Contender:
    converted, weights = _igraph(graph)

    def run(seed: int) -> Any:
        random.seed(seed)
        if method == "leiden":
            return converted.community_leiden("modularity", weights).membership
        return converted.community_multilevel(weights).membership

    return run


def scikit_network(graph: Any) -> Contender:
    from sknetwork.clustering import Louvain

    matrix = sparse.csr_matrix(graph)
    lean = {"modularity": "newman", "return_probs": False, "return_aggregate": False}
    return lambda seed: Louvain(random_state=seed, **lean).fit(matrix).labels_


def leidenalg_multiplex(positive: Sequence[Any], negative: Sequence[Any]) -> Contender:
    import leidenalg

    layers = [_igraph(layer) for layer in (*positive, *negative)]
    # leidenalg adds up the layers' normalised modularities.
    signs = [1] * len(positive) + [-1] * len(negative)

    def run(seed: int) -> Any:
        parts = [leidenalg.ModularityVertexPartition(layer, weights=name) for layer, name in layers]
        optimiser = leidenalg.Optimiser()
        optimiser.set_rng_seed(seed)
        optimiser.optimise_partition_multiplex(parts, signs)
        return parts[0].membership

    return run


def leidenalg_signed(graph: Any) -> Contender:
    """Optimise W⁺Q⁺ - W⁻Q⁻, which is the objective that ours does."""
    import leidenalg

    layers = [_igraph((graph * sign).maximum(0))[0] for sign in (1, -1)]

    def run(seed: int) -> Any:
        parts = [
            leidenalg.RBConfigurationVertexPartition(layer, weights="weight") for layer in layers
        ]
        optimiser = leidenalg.Optimiser()
        optimiser.set_rng_seed(seed)
        optimiser.optimise_partition_multiplex(parts, [1, -1])
        return parts[0].membership

    return run


def infomap(layers: Sequence[Any]) -> Contender:
    """Two-level Infomap on the sum of the layers, each over its total."""
    import infomap

    upper = sparse.triu(sum(layer / layer.sum() for layer in layers), format="coo")
    links = list(zip(upper.row.tolist(), upper.col.tolist(), upper.data.tolist(), strict=True))

    def run(seed: int) -> Any:
        search = infomap.Infomap(two_level=True, silent=True, seed=seed + 1, num_trials=3)
        search.add_nodes(range(upper.shape[0]))
        search.add_links(links)
        search.run()
        return [module for _, module in sorted(search.get_modules().items())]

    return run


def spectral(positive: Sequence[Any], negative: Sequence[Any], count: int) -> Contender:
    """Regularised spectral clustering of the same sum, told the number of groups."""
    from scipy.sparse.linalg import eigsh
    from sklearn.cluster import KMeans
    from sklearn.preprocessing import normalize

    signed = [layer / layer.sum() for layer in positive] + [
        -layer / layer.sum() for layer in negative
    ]
    whole = sum(signed[1:], signed[0])
    degrees = abs(whole).sum(axis=1)
    scale = sparse.diags_array((degrees + degrees.mean()) ** -0.5)
    start = np.random.default_rng(0).random(len(degrees))
    points = normalize(eigsh(scale @ whole @ scale, count, which="LA", v0=start)[1])
    return lambda seed: KMeans(count, n_init=10, random_state=seed).fit_predict(points)
