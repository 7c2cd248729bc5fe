"""What each shortcut of the optimiser buys, in time and in modularity."""

import statistics
from dataclasses import fields
from typing import Any

import numpy as np

import gpu_bipolar as gb
from benchmarks import harness, peers
from benchmarks.harness import header, race, row
from benchmarks.speed import unsigned_graphs, warm_up
from gpu_bipolar._common.tuning import Tuning, tuned

_SWITCHES = [field.name for field in fields(Tuning) if field.type is bool]
_CONTROL = "none (the noise)"


def _quality_of(graph: Any, method: str, **changes: bool) -> peers.Contender:
    def run(seed: int) -> float:
        with tuned(**changes):
            return gb.cluster(graph, method=method, seed=seed, backend="cpu").quality  # type: ignore[arg-type]

    return run


def _measure(graph: Any, method: str) -> dict[str, tuple[float, float]]:
    """Return the time without each shortcut, over that with all, and the change in modularity."""
    contenders = {"all": _quality_of(graph, method), _CONTROL: _quality_of(graph, method)}
    for switch in _SWITCHES:
        if method == "leiden" or not switch.startswith("leiden"):
            contenders[switch] = _quality_of(graph, method, **{switch: False})
    seconds, qualities = race(contenders, 15 if graph.nnz < 1_500_000 else 5)
    usual = np.mean(qualities.pop("all"))
    return {
        name: (seconds[name] / seconds["all"], float(np.mean(found) - usual))
        for name, found in qualities.items()
    }


def shortcuts() -> None:
    warm_up()
    graphs = dict(unsigned_graphs())
    header("method", "turned off", *graphs, "mean")
    for method in ("louvain", "leiden"):
        by_graph = [_measure(graph, method) for graph in graphs.values()]
        for name in by_graph[0]:
            cells = [measured[name] for measured in by_graph]
            times, changes = zip(*cells, strict=True)
            cells.append((statistics.geometric_mean(times), statistics.mean(changes)))
            row(method, name, *(f"{ratio:.2f}, {1000 * change:+z.1f}" for ratio, change in cells))


if __name__ == "__main__":
    harness.run_sections(__doc__, {"shortcuts": shortcuts})
