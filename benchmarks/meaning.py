"""The time and memory of `describe`, `explain`, `compare` and the report."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.harness import header, row


def _calls(nodes: int, folder: Path) -> tuple[int, dict[str, Callable[[], object]]]:
    graph, _, _, groups = graphs.planted_with_sources(nodes)
    part = gb.cluster(graph, resolution=nodes / 2000)
    rng = np.random.default_rng(0)
    attributes = pa.table(
        {
            "town": (groups % 500).astype(str),
            "year": 1990 + groups % 30,
            "income": rng.normal(groups % 7, 1),
        }
    )
    return int(part.labels.max()) + 1, {
        "Louvain": lambda: gb.cluster(graph, resolution=nodes / 2000),
        "`describe`": lambda: part.describe(attributes),
        "`explain`": lambda: part.explain(0),
        "`compare`": lambda: gb.compare(groups, part),
        "`report`": lambda: part.report(folder / "result.html", attributes),
    }


def _cost(call: Callable[[], object], nodes: int) -> str:
    call()
    start = time.perf_counter()
    call()
    seconds = time.perf_counter() - start
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2f}, {peak / nodes:.0f}"


def costs() -> None:
    """Seconds, and the peak of NumPy's and Python's memory in bytes a node."""
    with tempfile.TemporaryDirectory() as folder:
        for nodes in (250_000, 1_000_000):
            count, calls = _calls(nodes, Path(folder))
            if nodes < 1_000_000:
                header("nodes", "communities", *calls)
            row(f"{nodes:,}", f"{count:,}", *(_cost(call, nodes) for call in calls.values()))


if __name__ == "__main__":
    harness.run_sections(__doc__, {"costs": costs})
