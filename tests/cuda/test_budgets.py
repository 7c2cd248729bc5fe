"""What a job on device input may cost: launches, waits, bytes each way, and memory."""

import gc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar.cuda import backend, levels, sweeper
from tests.samples import assert_same_result, ring

GRAPH = planted(42_000)[0]
NODES, EDGES = GRAPH.shape[0], GRAPH.nnz // 2
ONCE = np.array(sparse.triu(GRAPH).nonzero(), np.int64)
SMALL_LEVEL = 2000
OPTIONS = {
    "louvain": {},
    "leiden": {"method": "leiden"},
    "polish": {"method": "leiden", "polish": True},
}


def inputs_of(kind, cupy, cudf):
    """Give the arguments on the device, and the same on the host."""
    if kind == "csr":
        from cupyx.scipy.sparse import csr_matrix

        return [csr_matrix(sparse.csr_matrix(GRAPH))], [GRAPH]
    ends = {"wide ids": ONCE * 2**40 + 5, "both directions": np.hstack([ONCE, ONCE[::-1]])}.get(
        kind, ONCE
    )
    frame = {"source": ends[0], "destination": ends[1]}
    if kind == "cugraph":
        import cugraph

        (graph := cugraph.Graph()).from_cudf_edgelist(cudf.DataFrame(frame))
        return [graph], [pd.DataFrame(frame)]
    if kind == "host table":
        return [pd.DataFrame(frame)], [pd.DataFrame(frame)]
    count = 2 if kind == "with a source" else 1
    return [cudf.DataFrame(frame)] * count, [pd.DataFrame(frame)] * count


@pytest.fixture
def measure(pretend, cupy, monkeypatch):
    gb.cluster(ring(4), backend="cuda")
    monkeypatch.setattr(backend, "SMALL_LEVEL", SMALL_LEVEL)
    cost = SimpleNamespace(sweeps=0, rounds=0, levels=0, handed=0)
    run, contract, fetch = sweeper.CudaSweeper.run, levels.contract, backend.CudaBackend.fetch

    def counted_run(self, moves, sweep):
        cost.sweeps, cost.rounds = cost.sweeps + 1, cost.rounds + (1 << sweep.round_bits)
        return run(self, moves, sweep)

    def counted_contract(*arguments):
        cost.levels += 1
        return contract(*arguments)

    def counted_fetch(self, level):
        assert level.size + len(level.targets) <= SMALL_LEVEL
        cost.handed += sum(array.nbytes for array in level)
        return fetch(self, level)

    monkeypatch.setattr(sweeper.CudaSweeper, "run", counted_run)
    monkeypatch.setattr(levels, "contract", counted_contract)
    monkeypatch.setattr(backend.CudaBackend, "fetch", counted_fetch)

    def measure(inputs, options):
        gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()
        pretend.peak = used = pretend.used
        before = {name: getattr(pretend, name) for name in ("launches", "waits", "down", "up")}
        # Without a pool, the peak is that of live arrays, and each has bounds of its own.
        with cupy.cuda.using_allocator(
            lambda size: cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
        ):
            part = gb.cluster(*inputs, backend="cuda", **options)
        vars(cost).update({name: getattr(pretend, name) - own for name, own in before.items()})
        cost.peak = pretend.peak - used
        cost.estimate = part._inputs[0].demand(part._inputs[1].effort).device_bytes()
        return part, cost

    return measure


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *((kind, "louvain") for kind in ("csr", "table", "wide ids", "both directions")),
        *((kind, "louvain") for kind in ("cugraph", "host table", "with a source")),
        ("csr", "leiden"),
        ("wide ids", "polish"),
    ],
)
def test_budgets(measure, cupy, cudf, kind, method):
    on_device, on_host = inputs_of(kind, cupy, cudf)
    part, cost = measure(on_device, OPTIONS[method])
    assert_same_result(part, gb.cluster(*on_host, backend="numba", **OPTIONS[method]))
    polish = method == "polish"  # its 80 steps each wait for a few counts
    assert cost.waits <= 45 * len(on_device) + cost.sweeps + 8 * cost.levels + 240 * polish
    assert cost.launches <= 60 * len(on_device) + 6 * cost.rounds + 30 * cost.levels + 2600 * polish
    assert cost.down - cost.handed <= 24 * NODES
    # A host table goes up once, as 32-bit ends. Polish sends its model at each survey.
    assert cost.up <= 12 * NODES + 8 * EDGES * (kind == "host table") + 700_000 * polish
    if kind != "with a source":
        assert cost.peak <= (40 if method == "louvain" else 60) * EDGES
    assert cost.peak <= cost.estimate
    if method == "louvain" and kind not in ("csr", "with a source"):
        assert cost.estimate <= 1.25 * cost.peak
