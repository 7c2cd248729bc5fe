"""Updates beside new runs, and beside the dynamic Louvain of df-louvain."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness, peers
from benchmarks.harness import DATA, SelfTimed, header, race, row
from gpu_bipolar._common.labels import compacted

Finder = Callable[..., gb.Partition]
FINDERS: dict[str, Finder] = {
    "Louvain": gb.cluster,
    "Leiden": partial(gb.cluster, method="leiden"),
    "`detect`": gb.detect,
}
_SEEDS = range(5)
_CHANGED_EDGES = 10_000
_PUBLIC = {
    "Enron": "email-Enron.txt.gz",
    "Epinions": "soc-sign-epinions.txt.gz",
    "Bitcoin Alpha": "soc-sign-bitcoinalpha.csv.gz",
}


def _moved(part: gb.Partition) -> int:
    assert part.moved is not None
    return len(part.moved)


def _without_some(graph: Any, share: float, seed: int) -> Any:
    """Return the graph as it was before a random share of its edges came."""
    upper = sparse.triu(graph, format="csr")
    upper.data *= np.random.default_rng(seed).random(upper.nnz) >= share
    upper.eliminate_zeros()
    return upper + upper.T


def _small_change(graph: Any, find: Finder, seed: int, folder: Path) -> list[float]:
    before = _without_some(graph, 0.001, seed)
    earlier = find(before, seed=seed)
    earlier.save(folder / "earlier.csv")
    parts = [
        find(before, update=earlier, seed=seed + 1),
        find(graph, update=earlier, seed=seed + 1),
        find(graph, update=folder / "earlier.csv", seed=seed + 1),
        find(graph, seed=seed).aligned_to(earlier),
    ]
    return [100 * _moved(part) / len(earlier.labels) for part in parts]


def small_changes() -> None:
    """The most nodes, in percent, whose id changes for any of the seeds."""
    networks = {"Planted, 60,000 nodes": graphs.planted(600_000)[0]}
    if harness.has_data():
        networks |= {name: peers.public_graph(file) for name, file in _PUBLIC.items()}
    header("graph", "method", "no change", "0.1% more edges", "from a CSV", "a new run")
    with tempfile.TemporaryDirectory() as folder:
        for name, graph in networks.items():
            for method, find in FINDERS.items():
                seeds = _SEEDS[:1] if find is gb.detect else _SEEDS
                shares = [_small_change(graph, find, seed, Path(folder)) for seed in seeds]
                row(name, method, *(f"{share:.2f}" for share in np.max(shares, axis=0)))


def _replay(days: list[Any], find: Finder, seed: int) -> list[float]:
    part = find(days[0], seed=seed)
    fresh = part
    moves = 0
    new_moves = 0
    for day in days[1:]:
        part = find(day, update=part, seed=seed)
        fresh = find(day, seed=seed).aligned_to(fresh)
        moves += _moved(part)
        new_moves += _moved(fresh)
    return [part.quality, fresh.quality, moves, new_moves]


def replay() -> None:
    """The last fifth of Bitcoin Alpha's ratings, in 50 steps by time."""
    if not harness.has_data():
        return
    ratings = np.loadtxt(DATA / "soc-sign-bitcoinalpha.csv.gz", np.int64, delimiter=",")
    ratings = ratings[np.argsort(ratings[:, 3], kind="stable"), :3]
    ends = np.linspace(0.8 * len(ratings), len(ratings), 51).astype(int)
    days = [gb.read(ratings[:end], format="edges") for end in ends]
    header("method", "quality", "of a new run", "worst gap", "moves", "of new runs")
    for method, find in FINDERS.items():
        seeds = _SEEDS[:1] if find is gb.detect else _SEEDS
        runs = np.array([_replay(days, find, seed) for seed in seeds])
        ours, theirs, moves, new_moves = runs.mean(axis=0)
        gap = (runs[:, 1] - runs[:, 0]).max()
        qualities = [f"{ours:.4f}", f"{theirs:.4f}", f"{gap:+.4f}"]
        if find is gb.detect:  # Its runs choose other resolutions, whose qualities do not compare.
            qualities = [""] * len(qualities)
        row(method, *qualities, f"{moves:,.0f}", f"{new_moves:,.0f}")


def _race_update(find: Finder, before: Any, graph: Any) -> tuple[dict[str, float], dict[str, Any]]:
    earlier = find(before)
    kept = find(before, update=earlier)  # It has its checksums already, as a saved result does.

    def first_update(seed: int) -> gb.Partition:
        earlier._states = None
        return find(graph, update=earlier, seed=seed)

    contenders = {
        "new": lambda seed: find(graph, seed=seed),
        "update": lambda seed: find(graph, update=kept, seed=seed),
        "first": first_update,
    }
    return race(contenders, 5)


def speed() -> None:
    """10 M edges, of which 0.1% are new, from matrices in memory."""
    graph = graphs.planted(10_600_000)[0]
    before = _without_some(graph, 0.001, 0)
    header("method", "new run, s", "update", "first update", "moved", "quality", "of a new run")
    for method, find in FINDERS.items():
        seconds, parts = _race_update(find, before, graph)
        shares = (f"{seconds[name] / seconds['new']:.2f}" for name in ("update", "first"))
        qualities = (f"{parts[name][0].quality:.4f}" for name in ("update", "new"))
        row(method, f"{seconds['new']:.2f}", *shares, _moved(parts["update"][0]), *qualities)


def dynamic_louvain() -> None:
    """The same change, from the same earlier communities."""
    graph = graphs.planted(10_600_000)[0]
    before = _without_some(graph, 0.001, 0)
    earlier = gb.cluster(before, update=gb.cluster(before))
    contenders = {
        "ours, the whole call": lambda seed: gb.cluster(graph, update=earlier, seed=seed).labels,
        "DF-Louvain, by its own clock": peers.df_louvain_update(before, graph, earlier.labels),
    }
    seconds, found = race(contenders, 3)
    header("tool", "seconds", "moved", "modularity")
    for name, labelings in found.items():
        part = gb.Partition(compacted(labelings[0])[0].astype(np.int64), earlier.nodes)
        moved = _moved(part.aligned_to(earlier))
        row(name, f"{seconds[name]:.3f}", moved, f"{harness.mean_quality(graph, labelings):.4f}")


def _write_edges(matrix: Any, path: Path) -> Path:
    upper = sparse.triu(matrix, format="coo")
    pq.write_table(pa.table({"source": upper.row, "target": upper.col}), path)
    return path


def _race_state(edges: int, folder: Path) -> list[object]:
    graph = graphs.planted(edges)[0]
    before = _without_some(graph, _CHANGED_EDGES / (graph.nnz / 2), 0)
    files = [_write_edges(before, folder / "before.parquet")]
    files.append(_write_edges(graph - before, folder / "today.parquet"))
    earlier = gb.cluster(files[0], nodes=np.arange(graph.shape[0]), state=folder / "state")
    head = (folder / "state/head.npz").read_bytes()

    def update(_: int) -> SelfTimed:
        (folder / "state/head.npz").write_bytes(head)  # So each round has the same work.
        started = time.perf_counter()
        part = gb.update(folder / "state", add=files[1])
        return SelfTimed(part, time.perf_counter() - started)

    contenders: dict[str, Callable[[int], Any]] = {
        "new": lambda seed: gb.cluster(files, seed=seed),
        "ours": update,
        "peer": peers.df_louvain_update(before, graph, earlier.labels[np.argsort(earlier.nodes)]),
    }
    seconds, found = race(contenders, 3)
    return [
        f"{graph.nnz / 2e6:.0f} M",
        *(f"{seconds[name]:.3f}" for name in contenders),
        f"{seconds['new'] / seconds['ours']:.0f}×",
        *(f"{found[name][0].quality:.4f}" for name in ("ours", "new")),
    ]


def from_changes() -> None:
    """10,000 new edges in a Parquet file, applied to a state. The new run reads all the files."""
    header("edges", "new run, s", "update, s", "DF-Louvain, s", "gain", "quality", "of a new run")
    for edges in (2_120_000, 21_200_000):
        with tempfile.TemporaryDirectory() as folder:
            row(*_race_state(edges, Path(folder)))


SECTIONS = {
    "small": small_changes,
    "replay": replay,
    "speed": speed,
    "peer": dynamic_louvain,
    "state": from_changes,
}

if __name__ == "__main__":
    harness.run_sections(__doc__, SECTIONS)
