"""The steps that time the GPU beside the CPU."""

import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import gpu_bipolar as gb
from benchmarks.gpu.checks import is_same, mark
from benchmarks.gpu.inputs import Sizes, host_matrix, planted_edges, write_parquet
from benchmarks.harness import header, row
from cpu_fallback.contracts.arrays import DeviceArray, Result, to_host
from gpu_bipolar._common.machine import usable_cores
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.gpu_memory import demand_of
from gpu_bipolar.cuda.devices import import_cupy

_STAGES = ("read", "align", "symmetrise", "aggregate", "quantise", "move", "contract", "quality")
_THREADS = (1, 4, 16)
_WARM_UP_EDGES = 2000
_FEATURE_COLUMNS = 64


def _now() -> float:
    """Return the time once the device has done all that was launched."""
    import_cupy().cuda.Device().synchronize()
    return time.perf_counter()


def _clocked(work: Callable[[], Result]) -> tuple[float, Result]:
    start = _now()
    result = work()
    return _now() - start, result


@contextmanager
def _stage_seconds() -> Iterator[dict[str, float]]:
    seconds: dict[str, float] = defaultdict(float)

    def enter(stage: timed) -> None:
        seconds[stage._phase] -= _now()

    def leave(stage: timed, *_: object) -> None:
        seconds[stage._phase] += _now()

    with mock.patch.multiple(timed, __enter__=enter, __exit__=leave):
        yield seconds


@contextmanager
def _live_bytes() -> Iterator[list[int]]:
    """Yield a list that gets the bytes of the new arrays on the device, after each allocation."""
    live: dict[int, int] = {}
    totals = [0]

    def allocated(_: object, pmem_id: int, mem_size: int, **__: int) -> None:
        live[pmem_id] = mem_size
        totals.append(sum(live.values()))

    def freed(_: object, pmem_id: int, **__: int) -> None:
        live.pop(pmem_id, None)

    methods = {"malloc_postprocess": allocated, "free_postprocess": freed}
    hook: Any = type("LiveBytes", (import_cupy().cuda.MemoryHook,), methods)
    with hook():
        yield totals


def _forms(rows: DeviceArray, folder: str) -> dict[str, Callable[[], Any]]:
    """Return a function for each form of the same graph, so that each is made when needed."""
    return {
        "device table": lambda: rows,
        "host matrix": lambda: host_matrix(import_cupy(), rows),
        "Parquet": lambda: write_parquet(rows, Path(folder, "edges.parquet")),
    }


def _is_table(given: object) -> bool:
    return isinstance(given, np.ndarray | import_cupy().ndarray)


def _cluster(inputs: list[Any], **options: Any) -> gb.Partition:
    read = [gb.read(given, format="edges") if _is_table(given) else given for given in inputs]
    return gb.cluster(*read, **options)


def _measure(
    name: str, inputs: list[Any], edges: int, **options: Any
) -> tuple[gb.Partition, list[str]]:
    with _stage_seconds() as stages, _live_bytes() as live:
        seconds, part = _clocked(partial(_cluster, inputs, **options))
    cells = [name, f"{seconds:.3f}", *(f"{stages[stage]:.3f}" for stage in _STAGES), "", ""]
    if part.backend == "cuda":
        given, _ = part._data()
        cells[-2:] = f"{max(live) / edges:.0f}", f"{demand_of(given, 1).device_bytes() / edges:.0f}"
    return part, cells


def stages(edges: int, *, is_large: bool = False) -> bool:
    """Time each stage of Louvain, once. On a large graph, the CPU runs only on all its threads."""
    threads = sorted({min(count, usable_cores()) for count in _THREADS})[-1 if is_large else 0 :]
    rows = planted_edges(edges)
    verdicts = []
    print(f"{len(rows):,} edges. Times are in seconds, and memory is in bytes per edge.")
    header("job", "in all", *_STAGES, "peak memory", "its estimate", "same labels")

    def compare(name: str, inputs: list[Any], count: int, on_cpu: list[int]) -> gb.Partition:
        part, cells = _measure(f"GPU, {name}", inputs, count, backend="cuda")
        row(*cells, "")
        for number in on_cpu[::-1]:
            on_host = [to_host(given) if _is_table(given) else given for given in inputs]
            title = f"CPU, {name}, threads={number}"
            other, cells = _measure(title, on_host, count, backend="cpu", threads=number)
            verdicts.append(is_same(part, other))
            row(*cells, mark(verdicts[-1]))
        return part

    with tempfile.TemporaryDirectory(dir=os.environ.get("GPU_BIPOLAR_SCRATCH")) as folder:
        small = [planted_edges(_WARM_UP_EDGES, layer) for layer in range(3)]
        for backend in ("cuda", "cpu"):  # This loads the kernels and the readers.
            _cluster(small, backend=backend)
            for make in _forms(small[0], folder).values():
                _cluster([make()], backend=backend)
        first, *others = (
            compare(name, [make()], len(rows), [] if name == "device table" else threads)
            for name, make in _forms(rows, folder).items()
        )
    verdicts.append(all(is_same(first, other) for other in others))
    print(f"All forms give the same labels: {mark(verdicts[-1])}")
    layers = [rows, planted_edges(edges, 1), planted_edges(edges, 2)]
    compare("three tables", layers, sum(map(len, layers)), [] if is_large else threads[-1:])
    return all(verdicts)


def neighbours_and_shapley(sizes: Sizes) -> bool:
    rng = np.random.default_rng(0)
    points = rng.normal(size=(sizes.feature_rows, _FEATURE_COLUMNS))
    measure = gb.measures.DistortedAdditive(rng.random(sizes.players), "power:1.7")

    def neighbours(rows: int, backend: Any) -> Any:
        found = gb.similarity(points[:rows], neighbour_search="exact", backend=backend)
        return found._pairs().columns

    jobs: dict[str, Callable[[Any], Any]] = {
        f"Shapley values of {sizes.players} players": lambda backend: (
            gb.shapley(measure, "sample", backend=backend).values
        ),
        "their associated graph": lambda backend: (
            gb.associated_graph(measure, "sample", backend=backend).matrix.data
        ),
        f"exact neighbours of {len(points) // 5:,} rows": partial(neighbours, len(points) // 5),
    }
    header("job", "GPU, seconds", "CPU, seconds", "same result")
    verdicts = []
    for name, job in jobs.items():
        job("cuda")
        on_gpu, on_cpu = (_clocked(partial(job, backend)) for backend in ("cuda", "cpu"))
        verdicts.append(np.array_equal(on_gpu[1], on_cpu[1]))
        row(name, f"{on_gpu[0]:.3f}", f"{on_cpu[0]:.3f}", mark(verdicts[-1]))
    seconds, _ = _clocked(partial(neighbours, len(points), "cuda"))
    row(f"exact neighbours of {len(points):,} rows", f"{seconds:.3f}", "", "")
    return all(verdicts)


def profile(sizes: Sizes) -> bool:
    """Run the job whose kernels the profiler measures."""
    layers = [planted_edges(sizes.medium, layer) for layer in range(2)]
    with mock.patch("gpu_bipolar._backends.gpu.check_gpu"):  # Its tiny launches would come first.
        _cluster(layers, backend="cuda")
    return True
