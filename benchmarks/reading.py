"""Loading a 10 M-row edge list, beside PyArrow's bare read of it."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

import gpu_bipolar as gb
from benchmarks import harness
from benchmarks.harness import header, race, row
from gpu_bipolar._io.opener import open_input
from gpu_bipolar._io.options import ReadOptions


def _compare(name: str, path: Path) -> None:
    steps = {
        "PyArrow": lambda _: len(csv.read_csv(path)),
        "read": lambda _: len(gb.read(path).nodes),
        "parse": lambda _: open_input("edges", path, ReadOptions()).name,
    }
    bare, whole, parse = race(steps, 5)[0].values()
    parts = (f"{seconds:.2f}" for seconds in (parse, whole - parse))
    row(name, f"{bare:.2f}", f"{whole:.2f}", f"{whole / bare:.1f}", *parts)


def load() -> None:
    header("ids", "PyArrow, s", "read, s", "ratio", "parsing", "ids and weights")
    rng = np.random.default_rng(0)
    ends = rng.integers(1_000_000, size=(2, 10_000_000))
    named = [
        pc.binary_join_element_wise("user", pa.array(numbers).cast("string"), "")
        for numbers in ends
    ]
    files: dict[str, Any] = {"integers": ends, "text": named}
    with tempfile.TemporaryDirectory() as folder:
        for name, (source, target) in files.items():
            table = pa.table(
                {"source": source, "target": target, "weight": rng.random(len(source)).round(3)}
            )
            path = Path(folder) / "edges.csv"
            csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))
            _compare(name, path)


if __name__ == "__main__":
    harness.run_sections(__doc__, {"load": load})
