"""The host's share of a GPU run. This needs the `nvrtc` extra, and no GPU.

The emulator is too slow for 20 M edges. So the CPU makes the same sweeps, and beside each the
real launcher runs under the real CuPy, on a GPU emulator that skips every kernel.
"""

import tempfile
import time
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from scipy import sparse

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.harness import SelfTimed, header, race, row
from cpu_fallback.contracts.arrays import Int32s, each_array
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import Moves, Sweep, SweepTally
from cpu_fallback.cpp_kernels.sweeper import CppSweeper
from gpu_bipolar._communities.tuning import tuned
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.placing import load_layers
from gpu_bipolar.cuda import backend as cuda
from gpu_bipolar.cuda.devices import open_gpu


class HostClock:
    """Adds up the launches and the seconds of the host, without those inside the GPU emulator."""

    def __init__(self, gpu: Any) -> None:
        self._gpu = gpu
        self.launches = 0
        self.seconds = 0.0

    def _now(self) -> float:
        return float(time.perf_counter() - self._gpu.busy / 1e9)

    def __enter__(self) -> None:
        self.launches -= self._gpu.launches
        self.seconds -= self._now()

    def __exit__(self, *_: object) -> None:
        self.seconds += self._now()
        self.launches += self._gpu.launches


def rehearse_sweeps(gpu: Any, graph: Any) -> tuple[HostClock, int, Int32s]:
    """Cluster on the CPU, and launch each sweep that a GPU would get; also count those levels."""
    clock = HostClock(gpu)
    launchers: dict[CppSweeper, Any] = {}
    run = CppSweeper.run

    def rehearsed(sweeper: CppSweeper, moves: Moves, sweep: Sweep) -> SweepTally:
        level = sweeper._level
        if level.size + len(level.targets) > cuda.SMALL_LEVEL:
            if sweeper not in launchers:
                # Only the rows' bounds are read, as no sweep's kernel runs.
                unread = device.xp.empty(len(level.targets), "uint8")
                bounds = device.upload(level.starts), device.upload(level.ends)
                masses = device.upload(level.masses)
                launchers[sweeper] = device.sweeper(Level(*bounds, unread, unread, masses))
            on_device = each_array(device.upload, moves)
            gpu.idle = 1
            with clock:
                launchers[sweeper].run(on_device, sweep)
            gpu.idle = 0
        return run(sweeper, moves, sweep)

    with (
        open_gpu(None) as device,
        mock.patch.multiple(CppSweeper, run=rehearsed),
        tuned(batch_sweeps=False),
    ):
        labels = gb.cluster(graph, backend="cpu").labels.astype(np.int32)
    return clock, len(launchers), labels


def _fixed_costs(gpu: Any) -> HostClock:
    """Time a whole small run, with every level on the device. Its few sweeps are counted twice."""
    ends = np.array(sparse.triu(graphs.planted(20_000)[0]).nonzero())
    rows = import_module("cupy").asarray(ends.T)
    clocks = [HostClock(gpu) for _ in range(5)]
    with mock.patch.object(cuda, "SMALL_LEVEL", 0):
        for clock in clocks:
            with clock:
                gb.cluster(gb.read(rows, format="edges"))
    return sorted(clocks, key=lambda clock: clock.seconds)[len(clocks) // 2]


def host_time() -> None:
    gpu = import_module("tests.pretend.driver").install()
    fixed = _fixed_costs(gpu)
    rehearse_sweeps(gpu, graphs.planted(400_000)[0])  # loads the kernels
    sweeps, levels, labels = rehearse_sweeps(gpu, graphs.planted(21_100_000)[0])
    last = graphs.weighted(graphs.planted(cuda.SMALL_LEVEL // 2)[0])
    passes = {
        # Ids, labels and the first map arrive in fresh arrays, and the labels are widened.
        "passes over the nodes": lambda _: [
            labels.astype(kind) for kind in ("i8", "i4", "i4", "i8")
        ],
        "the largest level that the CPU finishes": lambda seed: gb.cluster(last, seed=seed),
    }
    parts = {
        f"{sweeps.launches:,} launches of the sweeps, on {levels} levels": sweeps.seconds,
        f"all else of a run, with {fixed.launches:,} launches": fixed.seconds,
        **race(passes)[0],
    }
    header("on the host", "seconds")
    for name, seconds in (parts | {"in all": sum(parts.values())}).items():
        row(name, f"{seconds:.3f}")


def _write_parquet(path: Path, edges: int) -> None:
    rng = np.random.default_rng(0)
    ids = rng.integers(2**63, size=edges // 10)
    ends = ids[rng.integers(len(ids), size=(2, edges))]
    parquet.write_table(pa.table({"source": ends[0], "target": ends[1]}), path)


def from_parquet() -> None:
    """Time the host from a path until the edges are numbered and on the device, and back again.

    The emulator holds the device while it computes, and a real one works beside the host. So the
    times are those of all the host's threads, without the emulator's.
    """
    gpu = import_module("tests.pretend.driver").install()
    header("edges", "PyArrow's bare read, s", "our host's share, s", "ratio", "pinned, MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.parquet")

        def bare(_: int) -> SelfTimed:
            start = time.process_time()
            parquet.read_table(path)
            return SelfTimed(None, time.process_time() - start)

        def ours(_: int) -> SelfTimed:
            start = time.process_time() - gpu.busy / 1e9
            given = load_layers(Call.of({"graph": path, "backend": "cuda"}))
            assert given.demand(1).device is not None
            given.leave_gpu()
            return SelfTimed(None, time.process_time() - gpu.busy / 1e9 - start)

        for edges in (2_000_000, 20_000_000):
            _write_parquet(path, edges)
            gpu.pinned_peak = 0
            seconds = race({"bare": bare, "ours": ours}, 3)[0]
            cells = (f"{value:.3f}" for value in seconds.values())
            ratio = seconds["ours"] / seconds["bare"]
            row(f"{edges:,}", *cells, f"{ratio:.2f}", f"{gpu.pinned_peak / 1e6:.0f}")


if __name__ == "__main__":
    harness.run_sections(__doc__, {"host": host_time, "parquet": from_parquet})
