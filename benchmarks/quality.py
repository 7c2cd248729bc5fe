"""The quality of Leiden and of polish, beside leidenalg, igraph and Louvain on the graph alone."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.graphs import Matrix
from benchmarks.harness import DATA, header, mean_quality, race, row
from benchmarks.paper_models import HARD_CELLS, draw_model
from cpu_fallback.arrays import Integers
from cpu_fallback.scipy_csr import as_scipy
from gpu_bipolar._results.matrices import symmetric_layers

Instance = tuple[Matrix, list[Matrix], list[Matrix], Integers]  # graph, positive, negative, truth
_FIRST_RUN = 1000  # earlier instances were looked at while polish was designed
_SEEDS = 50  # on Enron, one run's modularity has a deviation of 0.004
_ONE_SETTING: dict[str, Any] = {"method": "leiden", "polish": True}


def _scores(instance: Instance, seed: int, settings: list[dict[str, Any]]) -> list[float]:
    graph, positive, negative, truth = instance
    contenders = [
        peers.igraph_method(graph, "louvain"),
        peers.leidenalg_multiplex([graph, *positive], negative),
        *(peers.ours(graph, positive=positive, negative=negative, **own) for own in settings),
    ]
    return [gb.nmi(run(seed), truth) for run in contenders]


def _means(scores: Any) -> list[str]:
    return [f"{mean:.3f}" for mean in np.mean(scores, axis=0)]


def hard_cells() -> None:
    header("case", "Louvain on A", "leidenalg", "Algorithm 3", "ψ = mean", "ψ = mean, polish")
    mean: dict[str, Any] = {"gamma": 0, "bipolar_op": "mean"}
    by_case = defaultdict(list)
    for cell in HARD_CELLS:
        for run in range(_FIRST_RUN, _FIRST_RUN + 20):
            graph, positive, negative, truth = draw_model(*cell, "literal", run)
            settings = [{"gamma": 0}, mean, mean | {"polish": True}]
            by_case[cell[0]].append(_scores((graph, [positive], [negative], truth), run, settings))
    for case, scores in by_case.items():
        row(case, *_means(scores))
    row("all", *_means(np.concatenate(list(by_case.values()))))


def leiden() -> None:
    header("graph", "peer", "our Q", "peer's Q", "our seconds", "times ours", "peer's runs")
    sets = [("planted 2 M", graphs.planted(2_110_000)[0])]
    if harness.has_data():
        files = {
            "Enron": "email-Enron.txt.gz",
            "Deezer HU": "HU_edges.csv",
            "football": "football.gml",
        }
        files |= {
            "Bitcoin Alpha": "soc-sign-bitcoinalpha.csv.gz",
            "Epinions": "soc-sign-epinions.txt.gz",
        }
        sets += [(name, peers.public_graph(file)) for name, file in files.items()]
        sets.append(("Epinions, positive ties", sets[-1][1].maximum(0)))
    peers.ours(graphs.grid(9), method="leiden")(0)
    for name, graph in sets:
        signed = graph.data.min() < 0
        peer = peers.leidenalg_signed(graph) if signed else peers.igraph_method(graph, "leiden")
        seconds, labels = race({"ours": peers.ours(graph, method="leiden"), "peer": peer}, _SEEDS)
        qualities = (f"{mean_quality(graph, own):.4f}" for own in labels.values())
        speed = f"{seconds['ours']:.3f}", f"{seconds['peer'] / seconds['ours']:.1f}"
        row(
            name,
            "leidenalg" if signed else "igraph Leiden",
            *qualities,
            *speed,
            len(labels["peer"]),
        )


def _from_folder(name: str) -> Instance:
    folder = DATA / name
    positive, negative = (sorted(folder.glob(f"{role}-*")) for role in ("positive", "negative"))
    part = gb.cluster(folder / "graph.tsv", positive, negative, symmetrize="mean")
    graph, *layers = (peers.without_loops(as_scipy(m)) for m in symmetric_layers(part._data()[0]))
    known = gb.load(folder / "labels.tsv")
    truth = dict(zip(known.nodes, known.labels, strict=True))
    labels = np.array([truth[node] for node in part.nodes])
    return graph, layers[: len(positive)], layers[len(positive) :], labels


def _lfr(mixing: float, seed: int) -> Instance:
    """Draw an LFR graph with a good, a weak and a useless positive source, and a negative one."""
    import networkit

    networkit.setNumberOfThreads(1)
    networkit.setSeed(seed, False)
    generator = networkit.generators.LFRGenerator(2000)
    generator.generatePowerlawDegreeSequence(15, 50, -2)
    generator.generatePowerlawCommunitySizeSequence(20, 100, -1)
    generator.setMu(mixing).run()
    truth, rng = np.array(generator.getPartition().getVector()), np.random.default_rng(seed)
    members, sizes = np.argsort(truth), np.bincount(truth)

    def pairs(informed: float) -> Integers:
        rows, anyone = rng.integers(len(truth), size=(2, 8000))
        peer = members[(np.cumsum(sizes) - sizes)[truth[rows]] + rng.integers(sizes[truth[rows]])]
        return np.array([rows, np.where(rng.random(len(rows)) < informed, peer, anyone)])

    rivals = pairs(0)
    layers = [np.array(list(generator.getGraph().iterEdges())).T, pairs(0.4), pairs(0.15), pairs(0)]
    layers.append(rivals[:, truth[rivals[0]] != truth[rivals[1]]])
    graph, *positive, negative = (graphs.undirected(a, b, len(truth)) for a, b in layers)
    return graph, positive, [negative], truth


def _labelled_sets() -> Iterator[tuple[str, list[Instance]]]:
    if harness.has_data():
        import networkx

        for name in ("sampson", "politics_uk"):
            yield name, [_from_folder(name)] * 20
        football = networkx.read_gml(DATA / "football.gml")
        conferences = np.array([value for _, value in football.nodes(data="value")])
        yield "football", [(peers.public_graph("football.gml"), [], [], conferences)] * 20
    for mixing in (0.4, 0.6, 0.75):
        yield f"LFR, μ = {mixing}", [_lfr(mixing, _FIRST_RUN + run) for run in range(10)]


def polish() -> None:
    header("data", "Louvain on A", "leidenalg", "Algorithm 3", "polish", "Leiden and polish")
    for name, instances in _labelled_sets():
        settings = [{}, {"polish": True}, _ONE_SETTING]
        row(name, *_means([_scores(one, seed, settings) for seed, one in enumerate(instances)]))


if __name__ == "__main__":
    harness.run_sections(__doc__, {"hard-cells": hard_cells, "leiden": leiden, "polish": polish})
