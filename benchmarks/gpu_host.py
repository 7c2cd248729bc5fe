"""The host's share of a GPU run on a table of 20 M edges. It needs the `nvrtc` extra, and no GPU.

The pretend GPU is too slow for that table, so the time is put together from three measurements.
"""

import logging
import time
from collections import Counter
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.harness import header, race, row
from gpu_bipolar.cuda import backend as cuda

# Upper bounds on launches: for reading, for a level, and for a sweep with every degree bin.
_READING, _A_LEVEL, _A_SWEEP = 60, 30, 4 * 10


class _Sweeps(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.by_size: Counter[int] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "stage", "") == "moving":
            self.by_size[int(record.getMessage().split()[1].replace(",", ""))] += 1


def _seconds_a_launch(gpu: Any) -> float:
    """Time whole small runs under the real CuPy, less the time inside the pretend device."""
    rows = import_module("cupy").asarray(
        np.array(sparse.triu(graphs.planted(20_000)[0]).nonzero()).T
    )
    cuda.SMALL_LEVEL, rates = 0, []
    for seed in range(6):
        launches, busy, start = gpu.launches, gpu.busy, time.perf_counter()
        gb.cluster(gb.read(rows, format="edges"), seed=seed)
        seconds = time.perf_counter() - start - (gpu.busy - busy) / 1e9
        rates.append(seconds / (gpu.launches - launches))
    return float(np.median(rates[1:]))  # the first run compiles


def host_time() -> None:
    small_level = cuda.SMALL_LEVEL
    rate = _seconds_a_launch(import_module("tests.pretend.driver").install())
    # The CPU makes the same sweeps as a GPU would.
    logger, sweeps = logging.getLogger("gpu_bipolar"), _Sweeps()
    logger.addHandler(sweeps)
    logger.setLevel(logging.INFO)
    labels = gb.cluster(graphs.planted(21_100_000)[0], backend="numba").labels.astype(np.int32)
    logger.removeHandler(sweeps)
    launches = _READING + sum(_A_LEVEL + _A_SWEEP * count for count in sweeps.by_size.values())
    last = graphs.weighted(graphs.planted(small_level // 2)[0])
    passes = {
        # Ids, labels and the first map arrive in fresh arrays, and the labels are widened.
        "passes over the nodes": lambda _: [
            labels.astype(kind) for kind in ("i8", "i4", "i4", "i8")
        ],
        "the largest level that the CPU finishes": lambda seed: gb.cluster(last, seed=seed),
    }
    parts = {f"{launches:,} launches, each {1e6 * rate:.0f} µs with all Python": launches * rate}
    parts |= race(passes)[0]
    header("on the host", "seconds")
    for name, seconds in (parts | {"in all": sum(parts.values())}).items():
        row(name, f"{seconds:.3f}")


if __name__ == "__main__":
    harness.run_sections(__doc__, {"host": host_time})
