"""The host's share of a GPU run on a table of 20 M edges. It needs the `nvrtc` extra, and no GPU.

The pretend GPU is too slow for that table, so the time is put together from three measurements.
"""

import time
from importlib import import_module
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.harness import header, race, row
from cpu_fallback.contracts.arrays import Int32s
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import Moves, Sweep, SweepTally
from cpu_fallback.numba_kernels.sweeper import NumbaSweeper
from gpu_bipolar._communities.tuning import tuned
from gpu_bipolar.cuda import backend as cuda
from gpu_bipolar.cuda.sweeper import CudaSweeper

_READING, _A_LEVEL = 60, 30  # upper bounds on launches, apart from the sweeps'


class _Counting(CudaSweeper):
    """The CUDA launcher on host arrays. It counts its launches in place of making them."""

    def __init__(self, level: Level) -> None:
        arrays: Any = SimpleNamespace(**vars(np), asnumpy=np.asarray)
        kernels: Any = SimpleNamespace(launch=self._count, most_blocks=1)
        self.launches = 0
        backend: Any = SimpleNamespace(xp=arrays)
        super().__init__(backend, kernels, level)

    def _count(self, *_: object) -> None:
        self.launches += 1

    def rehearse(self, moves: Moves, sweep: Sweep) -> None:
        self._begin(moves, sweep)
        for turn in range(1 << sweep.round_bits):
            self._sub_round(sweep, turn)


def _launches(graph: Any, small_level: int) -> tuple[int, Int32s]:
    """Cluster on the CPU, which makes the same sweeps, and count what a GPU would launch."""
    launchers: dict[NumbaSweeper, _Counting] = {}
    run = NumbaSweeper.run

    def counted(sweeper: NumbaSweeper, moves: Moves, sweep: Sweep) -> SweepTally:
        level = sweeper._level
        if level.size + len(level.targets) > small_level:
            launchers.setdefault(sweeper, _Counting(level)).rehearse(moves, sweep)
        return run(sweeper, moves, sweep)

    with mock.patch.multiple(NumbaSweeper, run=counted), tuned(batch_sweeps=False):
        labels = gb.cluster(graph, backend="numba").labels.astype(np.int32)
    return _READING + sum(_A_LEVEL + launcher.launches for launcher in launchers.values()), labels


def _seconds_a_launch(gpu: Any) -> float:
    """Time whole small runs under the real CuPy, less the time inside the pretend device."""
    rows = import_module("cupy").asarray(
        np.array(sparse.triu(graphs.planted(20_000)[0]).nonzero()).T
    )
    cuda.SMALL_LEVEL = 0
    rates = []
    for seed in range(6):
        launches = gpu.launches
        busy = gpu.busy
        start = time.perf_counter()
        gb.cluster(gb.read(rows, format="edges"), seed=seed)
        seconds = time.perf_counter() - start - (gpu.busy - busy) / 1e9
        rates.append(seconds / (gpu.launches - launches))
    return float(np.median(rates[1:]))  # the first run compiles


def host_time() -> None:
    small_level = cuda.SMALL_LEVEL
    rate = _seconds_a_launch(import_module("tests.pretend.driver").install())
    launches, labels = _launches(graphs.planted(21_100_000)[0], small_level)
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
