"""Shapley values and associated graphs: agreement with shapiq, speed and memory."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.harness import header, race, row
from cpu_fallback.arrays import Bools, Floats

_PLAYERS = 100
_BUDGET = 5_000  # evaluations for each of shapiq's runs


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
    weights, masses = rng.random(10), sparse.random_array((10, 10), density=0.3, rng=rng)
    groups = [rng.choice(10, size, replace=False) for size in (1, 2, 3, 5, 7)]
    header("measure", "method", "largest gap in Sh", "largest gap in F")
    for measure in (
        gb.measures.Pairwise(masses, weights),
        gb.measures.Mobius(groups, weights[:5], nodes=range(10)),
        gb.measures.Sugeno(weights / 20),
        gb.measures.DistortedAdditive(weights, "threshold:0.6"),
        gb.measures.DistortedPairwise(masses, "power:1.5"),
    ):
        values, graph = gb.shapley(measure), gb.associated_graph(measure).matrix
        gaps = values.values - exact(measure, 10), graph - _graph_by_removal(measure, 10, exact)
        row(type(measure).__name__, values.method, *(f"{np.abs(gap).max():.0e}" for gap in gaps))


def sampler() -> None:
    import shapiq

    warnings.simplefilter("ignore")
    shares = np.random.default_rng(0).random(_PLAYERS)
    shares /= shares.sum()
    measure = gb.measures.DistortedAdditive(shares, "power:3")
    # The Möbius masses of a cube lie on at most three players, which gives D outright.
    both = np.add.outer(shares, shares)
    truth = np.outer(shares, shares) * (1.5 * both + 2 * (1 - both)) * (1 - np.eye(_PLAYERS))

    def cube(members: Bools) -> Floats:
        return (np.atleast_2d(members) @ shares) ** 3

    def error(estimate: Floats) -> float:
        return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))

    def by_shapiq(kind: Any, options: dict[str, Any]) -> Callable[[Any, int], Floats]:
        def run(value: Any, players: int) -> Floats:
            estimator = kind(n=players, random_state=0, **options)
            return estimator.approximate(_BUDGET, value).get_n_order_values(1)

        return run

    def one_run(shapley: Callable[[Any, int], Floats], _: int) -> Floats:
        return shapley(cube, _PLAYERS)

    samplers = {
        "KernelSHAP, paired": by_shapiq(shapiq.KernelSHAP, {"pairing_trick": True}),
        "permutations": by_shapiq(shapiq.PermutationSamplingSV, {}),
        "SVARM": by_shapiq(shapiq.SVARM, {}),
        "stratified": by_shapiq(shapiq.StratifiedSamplingSV, {}),
        "Owen": by_shapiq(shapiq.OwenSamplingSV, {}),
    }
    # Error falls as the root of the work, so the best sampler has the least error² × time.
    squares, costs = (shares**2).sum() - shares**2, {}
    exact = shares**3 + 1.5 * shares**2 * (1 - shares) + shares * ((1 - shares) ** 2 + squares / 2)
    header("shapiq's sampler", "error of one Shapley run", "seconds")
    for name, shapley in samplers.items():
        times, values = race({name: partial(one_run, shapley)}, 1)
        gap = np.linalg.norm(values[name][0] - exact) / np.linalg.norm(exact)
        costs[name] = gap**2 * times[name]
        row(name, f"{gap:.3f}", f"{times[name]:.2f}")
    best, start = min(costs, key=costs.__getitem__), time.perf_counter()
    theirs = error(_graph_by_removal(cube, _PLAYERS, samplers[best]))
    seconds = time.perf_counter() - start
    gb.associated_graph(measure, samples=4, backend="numba")
    for samples in 4 << np.arange(20):

        def ours(seed: int, samples: int = samples) -> Any:
            return gb.associated_graph(measure, samples=samples, seed=seed, backend="numba")

        times, results = race({"ours": ours}, 5)
        if (own := np.mean([error(one.matrix) for one in results["ours"]])) <= theirs:
            break
    print(
        f"\nThe whole F by {best}: relative error {theirs:.3g} in {seconds:.1f} s. Ours: {own:.3g} "
        f"from {samples} permutations, {seconds / times['ours']:,.0f} times as fast."
    )


def closed_forms() -> None:
    header("measure", "pairs", "seconds", "ns a pair")
    for millions in (1, 3, 10):
        graph, rng = graphs.planted(1_055_000 * millions)[0], np.random.default_rng(0)
        members = rng.integers(graph.shape[0], size=500_000 * millions)  # ten pairs to a group
        groups = sparse.csr_array((np.ones(len(members)), (np.arange(len(members)) // 5, members)))
        for kind, data in ((gb.measures.Pairwise, graph), (gb.measures.Mobius, groups)):

            def run(_: int, kind: Any = kind, data: Any = data) -> int:
                return int(gb.associated_graph(kind(data)).matrix.nnz // 2)

            times, counts = race({"F": run}, 3)
            seconds, pairs = times["F"], counts["F"][0]
            row(kind.__name__, f"{pairs:,}", f"{seconds:.2f}", f"{seconds / pairs * 1e9:.0f}")


def _large_sample() -> tuple[int, int, float, int, float]:
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(1_000_000, size=(2, 10_000_000), dtype=np.int32)
    pairs = graphs.undirected(rows, columns, 1_000_000)
    measure = gb.measures.DistortedAdditive(rng.pareto(2, 1_000_000) + 1, "power:3")
    start = time.perf_counter()
    result = gb.associated_graph(measure, pairs=pairs, backend="numba")
    seconds, peak = time.perf_counter() - start, harness.memory_status("VmHWM")
    return pairs.nnz // 2, result.samples, seconds, peak, result.stderr.sum() / result.matrix.sum()


def large() -> None:
    header("players", "pairs", "permutations", "seconds", "peak of the process", "relative error")
    pairs, samples, seconds, peak, error = harness.in_fresh_process(_large_sample)
    row(
        "1,000,000", f"{pairs:,}", samples, f"{seconds:.0f}", f"{peak / 1e9:.1f} GB", f"{error:.3f}"
    )


if __name__ == "__main__":
    sections = {"agreement": agreement, "sampler": sampler, "closed-forms": closed_forms}
    harness.run_sections(__doc__, sections | {"large": large})
