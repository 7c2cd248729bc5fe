"""Error against evaluations, with the same black box for us and for shapiq."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks.harness import header, row
from cpu_fallback.contracts.arrays import Bools, Floats

# By players. SVARM takes milliseconds for each evaluation of a large game.
_PERMUTATIONS = {12: (16, 64, 256), 30: (16, 48, 128), 100: (8, 32)}
_SEEDS = range(3)
_POOLING = "plain pooling"
Curves = dict[str, list[tuple[float, float]]]


def games(players: int) -> Iterator[tuple[str, Callable[[Bools], Floats], Floats, Floats]]:
    """Yield each game's name, function, exact values and exact F."""
    rng = np.random.default_rng(players)
    shares = rng.random(players)
    shares /= shares.sum()
    # The Möbius masses of a cube lie on at most three players, which gives Sh and D outright.
    squares = (shares**2).sum() - shares**2
    both = np.add.outer(shares, shares)
    values = (
        shares**3
        + 1.5 * shares**2 * (1 - shares)
        + shares * ((1 - shares) ** 2 - squares)
        + 1.5 * shares * squares
    )
    pairs = np.outer(shares, shares) * (1.5 * both + 2 * (1 - both)) * (1 - np.eye(players))
    yield "cube", lambda members: (members @ shares) ** 3, values, pairs
    groups = [rng.choice(players, size, replace=False) for size in rng.integers(2, 7, 2 * players)]
    for name, measure in (
        ("voting", gb.measures.DistortedAdditive(rng.integers(1, 20, players), "threshold:0.5")),
        ("coverage", gb.measures.Coverage(groups, nodes=range(players))),
    ):
        yield (
            name,
            measure,
            gb.shapley(measure).values,
            gb.associated_graph(measure).matrix.toarray(),
        )


def _error(estimates: list[Floats], truth: Floats) -> float:
    return float(np.sqrt(np.mean((np.array(estimates) - truth) ** 2) / np.mean(truth**2)))


def ours(game: Any, truth: Floats, samples: int) -> tuple[float, float]:
    """Return the evaluations of a run and the relative error, for values or for F."""
    counts: list[int] = []

    def counted(members: Bools) -> Floats:
        counts.append(len(members))
        return game(members)

    box = gb.measures.SetFunction(counted, len(truth))
    counts.clear()  # the check of monotonicity is no part of an estimate
    options: list[dict[str, Any]] = [
        {"method": "sample", "samples": samples, "seed": seed} for seed in _SEEDS
    ]
    if truth.ndim == 1:
        estimates = [gb.shapley(box, **setting).values for setting in options]
    else:
        estimates = [gb.associated_graph(box, **setting).matrix.toarray() for setting in options]
    return sum(counts) / len(_SEEDS), _error(estimates, truth)


def _plain_pooling(game: Any, players: int, budget: int, seed: int) -> Floats:
    """Pool coalitions with no pilot and no control variate. Sizes 1 and n − 1 are exact."""
    rng = np.random.default_rng(seed)
    values = np.full(players, 1 / players)
    for members in (np.eye(players, dtype=bool), ~np.eye(players, dtype=bool)):
        worth = game(members)
        values += (worth - worth.mean()) @ members / (players - 1)
    sizes = np.arange(2, players - 1)
    weights = players / (sizes * (players - sizes))
    counts = np.rint((budget - 2 * players) * weights**0.5 / (weights**0.5).sum()).astype(int)
    for size, weight, count in zip(sizes, weights, np.maximum(counts, 2), strict=True):
        members = rng.random((count, players)).argsort(axis=1) < size
        worth = game(members)
        values += weight * (worth - worth.mean()) @ members / (count - 1)
    return values


def _curves(game: Any, truth: Floats) -> Curves:
    import shapiq

    curves: Curves = {"ours": [ours(game, truth, samples) for samples in _PERMUTATIONS[len(truth)]]}
    curves[_POOLING] = [
        (budget, _error([_plain_pooling(game, len(truth), int(budget), s) for s in _SEEDS], truth))
        for budget, _ in curves["ours"]
    ]
    for name, kind, options in (
        ("KernelSHAP", shapiq.KernelSHAP, {"pairing_trick": True}),
        ("SVARM", shapiq.SVARM, {}),
        ("permutations", shapiq.PermutationSamplingSV, {}),
        ("Owen", shapiq.OwenSamplingSV, {}),
    ):
        curves[name] = []
        for budget, _ in curves["ours"]:
            runs = [
                kind(n=len(truth), random_state=seed, **options).approximate(
                    int(budget), lambda members: game(np.atleast_2d(members))
                )
                for seed in _SEEDS
            ]
            curves[name].append(
                (budget, _error([run.get_n_order_values(1) for run in runs], truth))
            )
    return curves


def _plot(cells: dict[str, Curves], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 9), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(3, 3).flat, cells.items(), strict=True):
        for name, points in curves.items():
            axes.loglog(*np.transpose(points), marker="o", label=name)
        axes.set(title=title, xlabel="evaluations", ylabel="relative error")
    figure.axes[0].legend()
    figure.savefig(path, dpi=70)


def compare(plot: str | None) -> None:
    warnings.simplefilter("ignore")
    header("game", "evaluations", "our error", _POOLING, "shapiq's best", "its error")
    cells = {}
    for players in _PERMUTATIONS:
        for name, game, values, _ in games(players):
            title = f"{name}, {players} players"
            curves = cells[title] = _curves(game, values)
            best = min(list(curves)[2:], key=lambda peer: curves[peer][-1][1])
            budget, error = curves["ours"][-1]
            row(
                title,
                f"{budget:,.0f}",
                f"{error:.2g}",
                f"{curves[_POOLING][-1][1]:.2g}",
                best,
                f"{curves[best][-1][1]:.2g}",
            )
    if plot:
        _plot(cells, plot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="draw error against evaluations")
    compare(parser.parse_args().plot)
