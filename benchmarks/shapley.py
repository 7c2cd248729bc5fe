"""Shapley values and associated graphs: agreement with shapiq, accuracy, speed and memory."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.harness import header, race, row
from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._cli.app import app


def _without(
    value: Callable[[Floats], Floats], players: int, removed: int
) -> Callable[[Floats], Floats]:
    return lambda members: value(
        np.insert(members.reshape(-1, players - 1), removed, False, axis=1)
    )


def _graph_by_removal(value: Any, players: int, shapley: Callable[[Any, int], Floats]) -> Floats:
    """Follow Equation 1 to the letter: one Shapley run, and one more without each player."""
    differences = np.repeat(shapley(value, players)[:, None], players, axis=1)
    for removed in range(players):
        others = np.arange(players) != removed
        differences[others, removed] -= shapley(_without(value, players, removed), players - 1)
    np.fill_diagonal(differences, 0)
    return (np.abs(differences) + np.abs(differences.T)) / 2


def agreement() -> None:
    import shapiq

    def exact(value: Any, players: int) -> Floats:
        return shapiq.ExactComputer(game=value, n_players=players)("SV", 1).get_n_order_values(1)

    rng = np.random.default_rng(0)
    weights = rng.random(10)
    masses = sparse.random_array((10, 10), density=0.3, rng=rng)
    groups = [rng.choice(10, size, replace=False) for size in (1, 2, 3, 5, 7)]
    header("measure", "method", "largest gap in Sh", "largest gap in F")
    for measure in (
        gb.measures.Pairwise(masses, weights),
        gb.measures.Mobius(groups, weights[:5], nodes=range(10)),
        gb.measures.Sugeno(weights / 20),
        gb.measures.DistortedAdditive(weights, "threshold:0.6"),
        gb.measures.DistortedPairwise(masses, "power:1.5"),
    ):
        values = gb.shapley(measure)
        graph = gb.associated_graph(measure).matrix
        gaps = values.values - exact(measure, 10), graph - _graph_by_removal(measure, 10, exact)
        row(type(measure).__name__, values.method, *(f"{np.abs(gap).max():.0e}" for gap in gaps))


def closed_forms() -> None:
    header("measure", "pairs", "seconds", "ns a pair")
    for millions in (1, 3, 10):
        graph = graphs.planted(1_055_000 * millions)[0]
        rng = np.random.default_rng(0)
        members = rng.integers(graph.shape[0], size=500_000 * millions)  # ten pairs to a group
        groups = sparse.csr_array((np.ones(len(members)), (np.arange(len(members)) // 5, members)))
        for kind, data in ((gb.measures.Pairwise, graph), (gb.measures.Mobius, groups)):

            def run(_: int, kind: Any = kind, data: Any = data) -> int:
                return int(gb.associated_graph(kind(data)).matrix.nnz // 2)

            times, counts = race({"F": run}, 3)
            seconds = times["F"]
            pairs = counts["F"][0]
            row(kind.__name__, f"{pairs:,}", f"{seconds:.2f}", f"{seconds / pairs * 1e9:.0f}")


def _large_sample() -> tuple[int, int, float, int, float]:
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(1_000_000, size=(2, 10_000_000), dtype=np.int32)
    pairs = graphs.undirected(rows, columns, 1_000_000)
    measure = gb.measures.DistortedAdditive(rng.pareto(2, 1_000_000) + 1, "power:3")
    start = time.perf_counter()
    result = gb.associated_graph(measure, pairs=pairs, backend="cpu")
    seconds = time.perf_counter() - start
    peak = harness.memory_status("VmHWM")
    return pairs.nnz // 2, result.samples, seconds, peak, result.stderr.sum() / result.matrix.sum()


def large() -> None:
    header("players", "pairs", "permutations", "seconds", "peak of the process", "relative error")
    pairs, samples, seconds, peak, error = harness.in_fresh_process(_large_sample)
    row(
        "1,000,000", f"{pairs:,}", samples, f"{seconds:.0f}", f"{peak / 1e9:.1f} GB", f"{error:.3f}"
    )


def _command_line(arguments: list[str]) -> tuple[float, int]:
    start = time.perf_counter()
    app(arguments, standalone_mode=False)
    return time.perf_counter() - start, harness.memory_status("VmHWM")


def memberships() -> None:
    import pyarrow as pa
    from pyarrow import csv

    size = 1_000_000
    graph, truth, groups = graphs.weak_with_groups(size, size, communities=100)
    chosen = np.random.default_rng(0).choice(size, 50_000, replace=False)
    crowd = sparse.csr_array((np.ones(len(chosen)), (0 * chosen, chosen)), (1, size))
    header("groups", "seconds", "peak of the process", "NMI")
    with tempfile.TemporaryDirectory() as folder:
        edges, seats, found = (f"{folder}/{name}.csv" for name in ("edges", "seats", "found"))
        upper = sparse.triu(graph, format="coo")
        csv.write_csv(pa.table({"source": upper.row, "target": upper.col}), edges)
        for name, memberships in (
            ("small", groups),
            ("and one of 50,000", sparse.vstack([groups, crowd])),
        ):
            rows = memberships.tocoo()
            csv.write_csv(pa.table({"member": rows.col, "committee": rows.row}), seats)
            command = ["cluster", edges, f"--positive-measure=groups={seats}", "-o", found]
            seconds, peak = harness.in_fresh_process(partial(_command_line, [*command, "--quiet"]))
            part = gb.load(found)
            score = gb.nmi(part.labels, truth[np.array(part.nodes, int)])
            row(name, f"{seconds:.0f}", f"{peak / 1e9:.2f} GB", f"{score:.3f}")


if __name__ == "__main__":
    sections = {"agreement": agreement, "memberships": memberships, "closed-forms": closed_forms}
    harness.run_sections(__doc__, sections | {"large": large})
