"""Pairs that must, or must not, be together: their cost, and their use in matching records."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.harness import DATA, header, race, row
from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.rows import offsets_of

_RECIPE: dict[str, Any] = {
    "objective": "cpm",
    "resolution": 0.5,
    "method": "leiden",
    "candidates": "all",
}


def true_pairs(groups: Integers, count: int, seed: int) -> tuple[Integers, Integers]:
    """Draw so many pairs inside the groups, and so many across them."""
    rng = np.random.default_rng(seed)
    members = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    firsts = rng.choice(np.flatnonzero(sizes[groups] > 1), 3 * count)
    places = offsets_of(sizes)[groups[firsts]] + rng.integers(sizes[groups[firsts]])
    inside = np.column_stack([firsts, members[places]])
    across = rng.integers(len(groups), size=(2 * count, 2))
    across = across[groups[across[:, 0]] != groups[across[:, 1]]]
    return inside[inside[:, 0] != inside[:, 1]][:count], across[:count]


def cost() -> None:
    """A million true pairs on 10 M edges, as multiples of the time without them."""
    graph, groups = graphs.planted(10_600_000)
    must, cannot = true_pairs(groups, 1_000_000, 0)
    rules: dict[str, dict[str, Any]] = {
        "none, s": {},
        "`must_link`": {"must_link": must},
        "`cannot_link`": {"cannot_link": cannot},
        "half of each": {"must_link": must[::2], "cannot_link": cannot[::2]},
    }

    def run(options: dict[str, Any], seed: int) -> None:
        gb.cluster(graph, seed=seed, **options)

    header("method", *rules)
    for method in ("louvain", "leiden"):
        jobs = {name: partial(run, given | {"method": method}) for name, given in rules.items()}
        plain, *others = race(jobs)[0].values()
        row(method, f"{plain:.2f}", *(f"{seconds / plain:.2f}" for seconds in others))


def _components_at_best(scores: Any, truth: Integers, must: Integers) -> float:
    """Return the best F1 of connected components over all thresholds. They get the must-links."""
    links = sparse.csr_array((np.ones(len(must)), must.T), scores.shape)
    partitions = (
        connected_components((scores >= threshold) + links, directed=False)[1]
        for threshold in np.linspace(0.02, 1, 50) * scores.max()
    )
    return max(gb.compare(truth, labels).f1 for labels in partitions)


def records() -> None:
    """Pairwise F1 on chicago. The pairs that must be apart are edges of the graph."""
    if not harness.has_data():
        return
    folder = DATA / "labelled" / "chicago"
    labelled = gb.load(folder / "labels.tsv")
    truth = labelled.labels
    inputs: dict[str, Any] = {
        "graph": gb.read(folder / "graph.tsv.gz"),
        "positive": [gb.read(path) for path in sorted(folder.glob("positive-*"))],
        "negative": [gb.read(path) for path in sorted(folder.glob("negative-*"))],
        "nodes": labelled.nodes,
    }
    plain = gb.cluster(**inputs, **_RECIPE)
    scores = plain.matrix()[0]
    tied = np.argwhere(sparse.triu(scores, 1).toarray() > 0)
    doubtful = tied[truth[tied[:, 0]] != truth[tied[:, 1]]]
    header("pairs", "F1", "lowest", "broken", "components at their best threshold", "`detect`")
    best = _components_at_best(scores, truth, np.empty((0, 2), int))
    detected = gb.compare(truth, gb.detect(**inputs).labels).f1
    row(
        "none",
        f"{gb.compare(truth, plain.labels).f1:.3f}",
        "",
        "",
        f"{best:.3f}",
        f"{detected:.3f}",
    )
    results = []
    for seed in range(10):
        must = true_pairs(truth, 300, seed)[0]
        cannot = np.random.default_rng(seed).permutation(doubtful)[:300]
        rules: dict[str, Any] = {
            "must_link": labelled.nodes[must],
            "cannot_link": labelled.nodes[cannot],
        }
        labels = gb.cluster(**inputs, **rules, **_RECIPE, seed=seed).labels
        broken = np.sum(np.diff(labels[must]) != 0) + np.sum(np.diff(labels[cannot]) == 0)
        results.append(
            [gb.compare(truth, labels).f1, broken, _components_at_best(scores, truth, must)]
        )
    ours, broken, theirs = np.array(results).T
    row(
        "300 of each",
        f"{ours.mean():.3f}",
        f"{ours.min():.3f}",
        int(broken.sum()),
        f"{theirs.mean():.3f}",
        "",
    )


if __name__ == "__main__":
    harness.run_sections(__doc__, {"cost": cost, "records": records})
