"""The quality of detect, polish and Leiden, beside leidenalg, Infomap, spectral and igraph."""

import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.graphs import Matrix
from benchmarks.harness import DATA, header, mean_quality, race, row
from benchmarks.labelled import (
    Labelled,
    adjusted_mutual_information,
    is_placed_rightly,
    load_labelled,
    positive_layers,
)
from benchmarks.paper_models import HARD_CELLS, draw_model
from cpu_fallback.contracts.arrays import Integers

Instance = tuple[Matrix, list[Matrix], list[Matrix], Integers]  # graph, positive, negative, truth
_FIRST_RUN = 1000  # earlier instances were looked at while polish was designed
_REAL_SEEDS = 5
_MOST_EIGENVECTORS = 120  # beyond which spectral clustering takes too long
_SEEDS = 50  # on Enron, one run's modularity has a deviation of 0.004
_ONE_SETTING: dict[str, Any] = {"method": "leiden", "polish": True}


def _scores(instance: Instance, seed: int, settings: list[dict[str, Any]]) -> list[float]:
    graph, positive, negative, truth = instance
    contenders = [
        peers.igraph_method(graph, "louvain"),
        peers.leidenalg_multiplex([graph, *positive], negative),
        *(
            peers.ours(graph, positive=positive, negative=negative, **options)
            for options in settings
        ),
        _detect(Labelled(graph, positive, negative, None, truth)),
    ]
    return [gb.nmi(run(seed), truth) for run in contenders]


def _means(scores: Any) -> list[str]:
    return [f"{mean:.3f}" for mean in np.mean(scores, axis=0)]


def hard_cells() -> None:
    header(
        "case", "Louvain on A", "leidenalg", "Algorithm 3", "ψ = mean", "ψ = mean, polish", "detect"
    )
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
        sets.append(("Epinions, positive edges", sets[-1][1].maximum(0)))
    peers.ours(graphs.grid(9), method="leiden")(0)
    for name, graph in sets:
        signed = graph.data.min() < 0
        if signed:
            peer = peers.leidenalg_signed(graph)
        else:
            peer = peers.igraph_method(graph, "leiden")
        seconds, labels = race({"ours": peers.ours(graph, method="leiden"), "peer": peer}, _SEEDS)
        qualities = (f"{mean_quality(graph, found):.4f}" for found in labels.values())
        speed = f"{seconds['ours']:.3f}", f"{seconds['peer'] / seconds['ours']:.1f}"
        row(
            name,
            "leidenalg" if signed else "igraph Leiden",
            *qualities,
            *speed,
            len(labels["peer"]),
        )


def _lfr(mixing: float, seed: int) -> Instance:
    """Draw an LFR graph with a good, a weak and a useless positive source, and a negative one."""
    import networkit

    networkit.setNumberOfThreads(1)
    networkit.setSeed(seed, False)
    generator = networkit.generators.LFRGenerator(2000)
    generator.generatePowerlawDegreeSequence(15, 50, -2)
    generator.generatePowerlawCommunitySizeSequence(20, 100, -1)
    generator.setMu(mixing).run()
    truth = np.array(generator.getPartition().getVector())
    rng = np.random.default_rng(seed)
    members = np.argsort(truth)
    sizes = np.bincount(truth)

    def pairs(informed: float) -> Integers:
        rows, anyone = rng.integers(len(truth), size=(2, 8000))
        peer = members[(np.cumsum(sizes) - sizes)[truth[rows]] + rng.integers(sizes[truth[rows]])]
        return np.array([rows, np.where(rng.random(len(rows)) < informed, peer, anyone)])

    rivals = pairs(0)
    layers = [np.array(list(generator.getGraph().iterEdges())).T, pairs(0.4), pairs(0.15), pairs(0)]
    layers.append(rivals[:, truth[rivals[0]] != truth[rivals[1]]])
    graph, *positive, negative = (graphs.undirected(a, b, len(truth)) for a, b in layers)
    return graph, positive, [negative], truth


def lfr() -> None:
    header("mixing", "Louvain on A", "leidenalg", "Algorithm 3", "Leiden and polish", "detect")
    for mixing in (0.4, 0.6, 0.75):
        instances = [_lfr(mixing, _FIRST_RUN + run) for run in range(10)]
        row(
            mixing,
            *_means([_scores(one, seed, [{}, _ONE_SETTING]) for seed, one in enumerate(instances)]),
        )


def _real_sets(collection: str = "labelled") -> Iterator[tuple[str, Labelled]]:
    for folder in sorted((DATA / collection).iterdir()) if harness.has_data() else []:
        if folder.is_dir():
            yield folder.name, load_labelled(folder)


def _detected(data: Labelled, seed: int, **more: Any) -> gb.Partition:
    given: dict[str, Any] = {
        "positive": data.positive,
        "negative": data.negative,
        "features": data.features,
    }
    return gb.detect(data.graph, **given | more, seed=seed, backend="cpu")


def _detect(data: Labelled, **more: Any) -> peers.Contender:
    return lambda seed: _detected(data, seed, **more).labels


def _rated(truth: Integers, run: peers.Contender, seeds: int = _REAL_SEEDS) -> tuple[float, float]:
    """Return the mean AMI and the mean seconds of some runs."""
    start = time.perf_counter()
    runs = [run(_FIRST_RUN + seed) for seed in range(seeds)]
    seconds = (time.perf_counter() - start) / seeds
    return float(np.mean([adjusted_mutual_information(truth, labels) for labels in runs])), seconds


def _rate_detect(data: Labelled, seed: int) -> list[float]:
    """Return the AMI, the best scale's AMI, and the AUC of confidence (NaN without errors)."""
    from sklearn.metrics import roc_auc_score

    part = _detected(data, seed)
    assert part.scales is not None and part.confidence is not None
    known = data.truth >= 0
    is_right = is_placed_rightly(part.labels[known], data.truth[known])
    return [
        adjusted_mutual_information(data.truth, part.labels),
        max(adjusted_mutual_information(data.truth, scale) for scale in part.scales),
        np.nan if is_right.all() else roc_auc_score(is_right, part.confidence[known]),
    ]


def real(collection: str = "labelled") -> None:
    """Peers get every layer, and the features as our own neighbour layer.

    Times are in seconds. Those of `detect` include the search for neighbours, and no peer's do.
    """
    others = ["graph alone", "cluster", "leidenalg", "Infomap", "spectral, told k"]
    rated = ["detect, told k", "detect", "its best scale", "AUC of confidence"]
    timed = ["leidenalg", "Infomap", "spectral, told k", "detect"]
    header("set", *others, *rated, *(f"time: {name}" for name in timed))
    table = []
    for name, data in _real_sets(collection):
        positive = positive_layers(data)
        count = int(data.truth.max()) + 1
        attracting = [data.graph.maximum(0), *positive]
        repelling = [layer for layer in ((-data.graph).maximum(0), *data.negative) if layer.nnz]
        contenders: list[peers.Contender | None] = [
            peers.ours(data.graph, method="leiden"),
            peers.ours(data.graph, positive=positive, negative=data.negative),
            peers.leidenalg_multiplex(attracting, repelling),
            peers.infomap(attracting),
            peers.spectral(attracting, repelling, count) if count <= _MOST_EIGENVECTORS else None,
            _detect(data, n_communities=count),
        ]
        results = [
            (np.nan, np.nan) if run is None else _rated(data.truth, run) for run in contenders
        ]
        scores, seconds = map(list, zip(*results, strict=True))
        seeds = range(_FIRST_RUN, _FIRST_RUN + _REAL_SEEDS)
        scores += np.mean([_rate_detect(data, seed) for seed in seeds], axis=0).tolist()
        scores += [*seconds[2:5], _rated(data.truth, _detect(data))[1]]
        table.append(scores)
        row(name, *_means([scores]))
    if table:
        row("mean", *_means(table))
        print(f"\nmedian AUC of confidence: {np.nanmedian(np.array(table)[:, -5]):.3f}")


def one_input() -> None:
    """Features alone, and a graph with only one of its sources."""
    from sklearn.datasets import load_digits

    header("input", "AMI of detect")
    pixels, digits = load_digits(return_X_y=True)
    no_graph = graphs.undirected(digits[:0], digits[:0], len(digits))
    inputs = {"digits, pixels alone": Labelled(no_graph, [], [], pixels, digits)}
    if harness.has_data():
        politics = load_labelled(DATA / "labelled" / "politics_uk")
        inputs["politics_uk, follows and mentions"] = politics._replace(
            positive=politics.positive[:1]
        )
    for name, data in inputs.items():
        row(name, f"{_rated(data.truth, _detect(data))[0]:.3f}")


def noise() -> None:
    header("set", "detect", "two random sources", "random features")
    table = []
    for name, data in _real_sets():
        size = len(data.truth)
        rng = np.random.default_rng(0)
        count = min(data.graph.nnz // 2, 20 * size)
        useless = [graphs.undirected(a, b, size) for a, b in rng.integers(size, size=(2, 2, count))]
        settings: list[dict[str, Any]] = [{}, {"positive": [*data.positive, *useless]}]
        # Where there are features, they keep their place and the random ones come as a source.
        features = rng.normal(size=(size, 50))
        extra = {"positive": [*data.positive, gb.similarity(features)]}
        settings.append({"features": features} if data.features is None else extra)
        table.append([_rated(data.truth, _detect(data, **options), 3)[0] for options in settings])
        row(name, *_means(table[-1:]))
    if table:
        row("mean", *_means(table))


if __name__ == "__main__":
    harness.run_sections(
        __doc__,
        {
            "real": real,
            "harder": partial(real, "harder"),
            "one-input": one_input,
            "noise": noise,
            "hard-cells": hard_cells,
            "lfr": lfr,
            "leiden": leiden,
        },
    )
