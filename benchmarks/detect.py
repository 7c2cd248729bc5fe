"""What detect, polish and similarity cost, beside one clustering and an exact search."""

import logging
import time
from functools import partial
from itertools import combinations, product
from typing import Any, cast

import numpy as np

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import header, race, row
from benchmarks.labelled import Labelled, load_labelled, positive_layers
from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.numpy_kernels.backend import HOST
from cpu_fallback.rows import as_scipy
from gpu_bipolar._common.labels import adjusted_rand_index, best_matches
from gpu_bipolar._features.feature_space import FeatureSpace
from gpu_bipolar._features.nearest_neighbours import exact_neighbours
from gpu_bipolar._io.roles.features import from_matrix


def _layers(edges: int, sources: int) -> tuple[list[graphs.Matrix], Integers]:
    drawn = [graphs.planted(edges, layer=layer) for layer in range(1 + sources)]
    return [graph for graph, _ in drawn], drawn[0][1]


def _peak(edges: int) -> float:
    gb.detect(_layers(100_000, 3)[0][0], backend="cpu")
    graph, *sources = layers = _layers(edges, 3)[0]
    before = harness.reset_peak_memory()
    gb.detect(graph, sources, backend="cpu")
    return (harness.memory_status("VmHWM") - before) / sum(layer.nnz / 2 for layer in layers)


def planted() -> None:
    header(
        "edges a layer",
        "sources",
        "Louvain, s",
        "polish / Louvain",
        "Leiden, s",
        "detect / Leiden",
        "NMI: Leiden",
        "NMI: detect",
        "detect, bytes per edge",
    )
    gb.detect(*_layers(100_000, 1)[0], backend="cpu")
    for edges, count in product((1_000_000, 10_000_000), (0, 3)):
        (graph, *sources), truth = _layers(edges, count)
        run = partial(peers.ours, graph, positive=sources)
        contenders: dict[str, peers.Contender] = {
            "louvain": run(),
            "polish": run(polish=True),
            "leiden": run(method="leiden"),
            "detect": partial(_detect, graph, sources),
        }
        seconds, labels = race(contenders, 5 if edges < 5_000_000 else 1)
        row(
            f"{edges:,}",
            count,
            f"{seconds['louvain']:.2f}",
            f"{seconds['polish'] / seconds['louvain'] - 1:.1f}",
            f"{seconds['leiden']:.2f}",
            f"{seconds['detect'] / seconds['leiden']:.1f}",
            *(f"{gb.nmi(labels[name][0], truth):.3f}" for name in ("leiden", "detect")),
            f"{harness.in_fresh_process(_peak, edges):.0f}" if count else "",
        )


def _detect(graph: graphs.Matrix, sources: list[graphs.Matrix], seed: int, **more: Any) -> Integers:
    return gb.detect(graph, sources, seed=seed, backend="cpu", **more).labels


def _share_found(truth: Integers, labels: Integers) -> float:
    """Return the share of the groups that some community matches with a Jaccard index above ½."""
    matches = best_matches(HOST, truth.astype(np.int32), labels.astype(np.int32))
    return float(np.mean(matches > 0.5))


def _peak_with_sources(nodes: int) -> float:
    gb.detect(*graphs.planted_with_sources(20_000)[:3], backend="cpu")
    graph, positive, negative, _ = graphs.planted_with_sources(nodes)
    before = harness.reset_peak_memory()
    gb.detect(graph, positive, negative, backend="cpu")
    pairs = (graph.nnz + positive.nnz + negative.nnz) / 2
    return (harness.memory_status("VmHWM") - before) / pairs


def massive() -> None:
    """Mostly small groups, with a positive and a negative source."""
    titles = ["groups found", "NMI", "times Leiden"]
    told = [f"told k: {title}" for title in titles]
    header("nodes", "groups", "Leiden, s", "its groups found", *titles, *told, "bytes a pair")
    gb.detect(*graphs.planted_with_sources(20_000)[:3], backend="cpu")
    for nodes in (100_000, 300_000, 1_000_000):
        graph, positive, negative, truth = graphs.planted_with_sources(nodes, seed=1)
        count = int(truth.max()) + 1
        contenders: dict[str, peers.Contender] = {
            "leiden": peers.ours(graph, positive=positive, negative=negative, method="leiden"),
            "detect": partial(_detect, graph, [positive], negative=negative),
            "told": partial(_detect, graph, [positive], negative=negative, n_communities=count),
        }
        seconds, labels = race(contenders, 3)
        cells = [f"{seconds['leiden']:.2f}", f"{_share_found(truth, labels['leiden'][0]):.0%}"]
        for name in ("detect", "told"):
            cells.append(f"{np.mean([_share_found(truth, run) for run in labels[name]]):.0%}")
            cells.append(f"{np.mean([gb.nmi(truth, run) for run in labels[name]]):.3f}")
            cells.append(f"{seconds[name] / seconds['leiden']:.1f}")
        peak = harness.in_fresh_process(_peak_with_sources, nodes)
        row(f"{nodes:,}", f"{count:,}", *cells, f"{peak:.0f}")


def seeds() -> None:
    """How alike the results of five seeds are on real networks, and their evidence."""
    header("network", "least adjusted Rand index", "least evidence", "resolutions", "seconds")
    files = "soc-sign-epinions.txt.gz", "soc-sign-bitcoinalpha.csv.gz", "email-Enron.txt.gz"
    for file in (*files, "HU_edges.csv") if harness.has_data() else ():
        network = gb.read(harness.DATA / file)
        start = time.perf_counter()
        parts = [gb.detect(network, seed=seed, backend="cpu") for seed in range(5)]
        seconds = (time.perf_counter() - start) / len(parts)
        labels = [part.labels.astype(np.int32) for part in parts]
        row(
            file,
            f"{min(adjusted_rand_index(*two) for two in combinations(labels, 2)):.2f}",
            f"{min(part.evidence or 0 for part in parts):.2f}",
            ", ".join(f"{part.resolution:.3g}" for part in parts),
            f"{seconds:.1f}",
        )


class _SearchTime(logging.Handler):
    seconds = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "phase", None) == "similarity":
            self.seconds += vars(record)["seconds"]


def _without_search(data: Labelled, seed: int) -> harness.SelfTimed:
    """Time `detect` on one thread. The peer gets the neighbours, so their search is left out."""
    logger = logging.getLogger("gpu_bipolar")
    logger.addHandler(search := _SearchTime())
    if data.features is not None:
        logger.setLevel(logging.DEBUG)
    start = time.perf_counter()
    labels = _detect(data.graph, data.positive, seed, features=data.features, threads=1)
    seconds = time.perf_counter() - start
    logger.removeHandler(search)
    logger.setLevel(logging.NOTSET)
    return harness.SelfTimed(labels, seconds - search.seconds)


def speed() -> None:
    """One thread, beside leidenalg on the same layers. Each time is the median of five seeds."""
    header("network", "detect, s", "leidenalg, times ours")
    if not harness.has_data():
        return
    sets = {
        name: load_labelled(harness.DATA / "harder" / name) for name in ("pubmed", "photo", "m10")
    }
    for name, file in (("Enron", "email-Enron.txt.gz"), ("Deezer HU", "HU_edges.csv")):
        sets[name] = Labelled(peers.public_graph(file), [], [], None, np.empty(0, int))
    for name, data in sets.items():
        peer = peers.leidenalg_multiplex([data.graph, *positive_layers(data)], [])
        seconds = race({"ours": partial(_without_search, data), "peer": peer}, 5)[0]
        row(name, f"{seconds['ours']:.2f}", f"{seconds['peer'] / seconds['ours']:.1f}")


def views() -> None:
    """The adjusted Rand index with 12 types of 12,000 cells, as the mean of three draws."""
    header("two views", "graph and view", "two graphs", "first view alone", "leidenalg, two graphs")
    scores = []
    for seed in range(3):
        types, first, second = graphs.two_views(12_000, seed)
        no_edges = graphs.undirected(types[:0], types[:0], len(types))
        graph, other = (gb.cluster(gb.similarity(view)).matrix()[0] for view in (first, second))
        found = [
            gb.detect(no_edges, features=[first, second]).labels,
            gb.detect(graph, features=second).labels,
            gb.detect(graph, other).labels,
            gb.detect(no_edges, features=first).labels,
            peers.leidenalg_multiplex([graph, other], [])(seed),
        ]
        scores.append([gb.compare(types, labels).ari for labels in found])
    row(*(f"{score:.2f}" for score in np.mean(scores, axis=0)))


def chance() -> None:
    """Graphs without communities, ten of each kind and size."""
    header("degrees", "nodes", "mean degree", "warned")
    for hubs, nodes, degree in product((False, True), (200, 2000), (3, 10)):
        drawn = (graphs.random_pairs(nodes, nodes * degree // 2, s, hubs=hubs) for s in range(10))
        warned = sum(bool(gb.detect(graph, backend="cpu").warnings) for graph in drawn)
        row("heavy-tailed" if hubs else "even", nodes, degree, f"{warned} of 10")


def _faiss_lists(vectors: Any, probes: Integers, exact: Integers) -> tuple[float, float]:
    """Time Faiss's inverted lists with the fewest visits that reach a recall of 0.94."""
    import faiss

    size, width = vectors.shape
    start = time.perf_counter()
    index = faiss.index_factory(width, f"IVF{2 * int(size**0.5)},Flat", faiss.METRIC_INNER_PRODUCT)
    index.cp.max_points_per_centroid = 40
    index.train(vectors)
    index.add(vectors)
    building = time.perf_counter() - start
    while True:
        found = index.search(vectors[probes], 11)[1]
        recall = float((found[:, None] == exact[:, :, None]).any(axis=2).mean())
        if recall >= 0.94:
            break
        index.nprobe += 1 + index.nprobe // 8
    # Many visits take minutes, so their time comes from a sample of the queries.
    queries = vectors if index.nprobe < 20 else vectors[: size // 50]
    start = time.perf_counter()
    index.search(queries, 11)
    return building + (time.perf_counter() - start) * size / len(queries), recall


def similarity() -> None:
    """Rows of 50 columns, in clusters whose centres are as far apart as the noise is wide."""
    header("rows", "clusters", "seconds", "recall", "Faiss's lists, times ours", "its recall")
    for size, clusters in ((200_000, 200), (1_000_000, 1000), (200_000, 2000), (100_000, 1)):
        rng = np.random.default_rng(0)
        centres = rng.standard_normal((clusters, 50), np.float32)
        features = centres[rng.integers(clusters, size=size)]
        features += rng.standard_normal((size, 50), np.float32)
        start = time.perf_counter()
        found = as_scipy(cast(Csr, gb.similarity(features)._entries))
        seconds = time.perf_counter() - start
        probes = rng.permutation(size)[:1000]
        vectors = FeatureSpace(from_matrix("", features)).vectors()
        exact = exact_neighbours(vectors, probes, 10, 0).nodes
        recall = np.mean(found[np.repeat(probes, 10), exact.ravel()] > 0)
        theirs, their_recall = _faiss_lists(vectors, probes, exact)
        cells = f"{seconds:.1f}", f"{recall:.3f}", f"{theirs / seconds:.1f}", f"{their_recall:.3f}"
        row(f"{size:,}", f"{clusters:,}", *cells)


if __name__ == "__main__":
    harness.run_sections(
        __doc__,
        {
            "speed": speed,
            "views": views,
            "massive": massive,
            "seeds": seeds,
            "chance": chance,
            "planted": planted,
            "similarity": similarity,
        },
    )
