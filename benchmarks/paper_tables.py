"""Reproduce Tables 2 to 5 of the paper, beside the printed values."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks import harness
from benchmarks.paper_models import CASES, GENERATORS, RATES, draw_model
from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.machine import usable_cores
from gpu_bipolar._results.figures import heat_map, panels

_SHAPE = (len(CASES), len(RATES), len(RATES))
_PRINTED = Path(__file__).with_name("printed_tables.txt")


def mean_nmi(cell: tuple[int, int, int], generator: str, gamma: float, runs: int) -> float:
    scores = []
    for run in range(runs):
        graph, positive, negative, truth = draw_model(*cell, generator, run)
        # The paper's θ is the literal γA + (1 - γ)F*.
        options: dict[str, Any] = {
            "gamma": gamma,
            "balance": False,
            "backend": "cpu",
            "threads": 1,
        }
        scores.append(gb.nmi(gb.cluster(graph, positive, negative, seed=run, **options), truth))
    return float(np.mean(scores))


def _show(generator: str, measured: Floats, printed: Floats) -> None:
    for case, ours, theirs in zip(CASES, measured, printed, strict=True):
        print(f"\n## Table {case + 1}, generator {generator}: measured (printed at γ = 0)\n")
        harness.header("graph", *(f"relations {label}" for label in RATES))
        for label, *rows in zip(RATES, ours, theirs, strict=True):
            harness.row(label, *(f"{a:.4f} ({b:.4f})" for a, b in zip(*rows, strict=True)))
    gaps = np.abs(measured - printed)
    print(
        f"\n{generator}: mean NMI {measured.mean():.4f}, printed {printed.mean():.4f}; "
        f"mean distance {gaps.mean():.4f}, largest {gaps.max():.4f}"
    )


def _draw(tables: dict[str, Floats], path: str) -> None:
    figure, axes = panels(len(CASES) * len(tables), 3.9, 3.3)
    for axis, (name, case) in zip(axes, product(tables, CASES), strict=True):
        image = heat_map(axis, tables[name][case - 1], RATES, RATES, 0, 1)
        axis.set(title=f"{name}, case {case}", xlabel="relations label", ylabel="graph label")
    figure.colorbar(image, ax=axes, label="NMI", shrink=0.6)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gamma", type=float, default=0.0)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--generator", choices=GENERATORS, help="by default both")
    parser.add_argument("--plot", metavar="FILE", help="draw the tables as heat maps")
    given = parser.parse_args()
    harness.describe_machine()
    tables = {"printed": np.loadtxt(_PRINTED, encoding="utf-8").reshape(_SHAPE)}
    with ProcessPoolExecutor(usable_cores()) as pool:
        for generator in [given.generator] if given.generator else GENERATORS:
            work = partial(mean_nmi, generator=generator, gamma=given.gamma, runs=given.runs)
            tables[generator] = np.reshape(
                list(pool.map(work, product(CASES, RATES, RATES))), _SHAPE
            )
            _show(generator, tables[generator], tables["printed"])
    if given.plot:
        _draw(tables, given.plot)


if __name__ == "__main__":
    main()
