"""What detect, polish and similarity cost, beside one clustering and an exact search."""

import time
from functools import partial
from itertools import product
from typing import cast

import numpy as np

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import header, race, row
from cpu_fallback.arrays import Integers
from cpu_fallback.scipy_csr import as_scipy
from cpu_fallback.structures import Csr
from gpu_bipolar._features.feature_space import FeatureSpace
from gpu_bipolar._features.neighbours import exact_neighbours
from gpu_bipolar._io.features import Features


def _layers(edges: int, sources: int) -> tuple[list[graphs.Matrix], Integers]:
    drawn = [graphs.planted(edges, layer=layer) for layer in range(1 + sources)]
    return [graph for graph, _ in drawn], drawn[0][1]


def _peak(edges: int) -> float:
    gb.detect(_layers(100_000, 3)[0][0], backend="numba")
    graph, *sources = layers = _layers(edges, 3)[0]
    before = harness.reset_peak_memory()
    gb.detect(graph, sources, backend="numba")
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
        "detect, bytes a tie",
    )
    gb.detect(*_layers(100_000, 1)[0], backend="numba")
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


def _detect(graph: graphs.Matrix, sources: list[graphs.Matrix], seed: int) -> Integers:
    return gb.detect(graph, sources, seed=seed, backend="numba").labels


def similarity() -> None:
    """Groups of 1,000 nodes, whose centres are as far apart as the noise is wide."""
    header("nodes", "seconds", "µs a node", "exact search, estimated", "recall")
    for size in (100_000, 1_000_000):
        rng = np.random.default_rng(0)
        centres = rng.standard_normal((size // 1000, 50), np.float32)
        features = centres[rng.integers(len(centres), size=size)] + rng.standard_normal(
            (size, 50), np.float32
        )
        start = time.perf_counter()
        found = as_scipy(cast(Csr, gb.similarity(features)._entries))
        seconds, probes = time.perf_counter() - start, rng.permutation(size)[:1000]
        vectors = FeatureSpace(Features("", features)).vectors()
        start = time.perf_counter()
        exact = exact_neighbours(vectors, probes, 10, 0).nodes
        slower = (time.perf_counter() - start) * size / len(probes) / seconds
        recall = np.mean(found[np.repeat(probes, 10), exact.ravel()] > 0)
        row(
            f"{size:,}",
            f"{seconds:.0f}",
            f"{1e6 * seconds / size:.0f}",
            f"{slower:.1f}×",
            f"{recall:.3f}",
        )


if __name__ == "__main__":
    harness.run_sections(__doc__, {"planted": planted, "similarity": similarity})
