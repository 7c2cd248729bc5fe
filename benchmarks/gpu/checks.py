"""The steps that check the GPU's results."""

import math
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import gpu_bipolar as gb
from benchmarks import graphs, harness
from benchmarks.gpu import NOT_RUN
from benchmarks.gpu.inputs import CLIQUE_NODES, Sizes, clique_edges, host_matrix, planted_edges
from benchmarks.harness import header, row
from cpu_fallback.cpp_kernels import build
from gpu_bipolar._backends.self_check import agrees
from gpu_bipolar._cli.doctor import examine
from gpu_bipolar._common.machine import in_bytes
from gpu_bipolar._pipeline.parity import CASES
from gpu_bipolar.cuda import sweeper
from gpu_bipolar.cuda.devices import import_cupy, open_gpu

_REPEATS = 5
_BYTES_PER_EDGE = 56  # of a table on the device: its own, and the estimate of its run's peak


def is_same(first: gb.Partition, second: gb.Partition) -> bool:
    return np.array_equal(first.labels, second.labels) and first.quality == second.quality


def mark(is_equal: bool) -> str:
    return "yes" if is_equal else "NO"


def machine(_: Sizes) -> bool:
    """Describe the machine, and build the C++ kernels. This fails without a GPU."""
    harness.describe_machine()
    with open_gpu(None) as backend:
        cupy = backend.xp
        runtime = cupy.cuda.runtime
        card = runtime.getDeviceProperties(cupy.cuda.Device().id)
    print(f"{card['name'].decode()}, {in_bytes(card['totalGlobalMem'])}")
    print(f"gpu-bipolar {gb.__version__}, CuPy {cupy.__version__}, NumPy {np.__version__}")
    print(f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}")
    if not build.library_path("baseline").exists():
        build.main()
    return True


def doctor(_: Sizes) -> bool:
    return examine(as_json=False)


def _jobs(edges: int) -> Iterator[tuple[str, list[Any], dict[str, Any]]]:
    cupy = import_cupy()
    layers = [planted_edges(edges, layer) for layer in range(3)]
    graph = host_matrix(cupy, layers[0])
    yield "planted", [graph], {}
    yield "star", [graphs.star(edges // 10)], {}
    yield "grid", [graphs.grid(math.isqrt(edges // 10))], {}
    yield "planted, Leiden", [graph], {"method": "leiden"}
    tables = [gb.read(rows.get(), format="edges") for rows in layers]
    yield "three layers", tables, {}
    yield "three layers, signed", tables, {"objective": "signed"}


def parity(sizes: Sizes) -> bool:
    """Compare with the CPU, and look for races, which would make repeated runs differ."""
    header("job", "nodes", "equals the CPU", "repeats equal", "without the cooperative launch")
    verdicts = []
    for name, inputs, options in _jobs(sizes.medium):
        first, *repeats = (gb.cluster(*inputs, backend="cuda", **options) for _ in range(_REPEATS))
        with mock.patch.object(sweeper, "ONE_LAUNCH_NODES", 0):
            stepped = [gb.cluster(*inputs, backend="cuda", **options) for _ in range(_REPEATS)]
        groups = [gb.cluster(*inputs, backend="cpu", **options)], repeats, stepped
        verdicts += [all(is_same(first, other) for other in group) for group in groups]
        row(name, f"{len(first.labels):,}", *map(mark, verdicts[-3:]))
    return all(verdicts)


def unpooled(_: Sizes) -> bool:
    """Reach every kernel with an allocation for each array, so that a sanitizer sees its bounds."""
    import_cupy().cuda.set_allocator(None)
    verdicts = []
    with open_gpu(None, small_level=0) as backend:
        for name, case in CASES.items():
            verdicts.append(agrees(case, backend))
            print(f"{name} equals NumPy: {mark(verdicts[-1])}")
    return all(verdicts)


def huge(sizes: Sizes) -> bool:
    """Cluster separate cliques, whose right labels and modularity are known without a CPU run."""
    cupy = import_cupy()
    edges = sizes.cliques * math.comb(CLIQUE_NODES, 2)
    if cupy.cuda.Device().mem_info[0] < _BYTES_PER_EDGE * edges:
        print(f"This needs {in_bytes(_BYTES_PER_EDGE * edges)} of GPU memory.")
        sys.exit(NOT_RUN)
    part = gb.cluster(gb.read(clique_edges(cupy, sizes.cliques), format="edges"), backend="cuda")
    by_clique = part.labels.reshape(sizes.cliques, CLIQUE_NODES)
    verdicts = {
        "no clique is split": bool((by_clique == by_clique[:, :1]).all()),
        "no cliques are joined": int(part.labels.max()) + 1 == sizes.cliques,
        "the modularity is right": abs(part.quality - (1 - 1 / sizes.cliques)) < 1e-9,
    }
    print(f"{2 * edges:,} entries")
    for claim, holds in verdicts.items():
        print(f"{claim}: {mark(holds)}")
    return all(verdicts.values())
