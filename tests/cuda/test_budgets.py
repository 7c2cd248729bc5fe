"""What a job on device input may cost: launches, waits, bytes each way, and memory."""

import gc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted, sampled, star
from cpu_fallback.contracts.arrays import each_array
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.cpp_kernels.sweeper import CppSweeper
from gpu_bipolar._common.tuning import tuned
from gpu_bipolar._inputs.gpu_memory import demand_of
from gpu_bipolar.cuda import backend, launch, levels, pool, sweeper
from gpu_bipolar.cuda.devices import open_gpu
from tests.conftest import ROOT
from tests.pretend.rapids import unpooled_allocator
from tests.samples import assert_same_result, python, quiet, ring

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


COUNTERS = ("launches", "waits", "down", "up", "allocations")


@pytest.fixture
def measure(pretend, cupy, monkeypatch):
    gb.cluster(ring(4), backend="cuda")
    monkeypatch.setattr(backend, "SMALL_LEVEL", SMALL_LEVEL)
    cost = SimpleNamespace(sweeps=0, levels=0, handed=0)
    begin, contract, fetch = sweeper.CudaSweeper._begin, levels.contract, backend.CudaBackend.fetch

    def counted_begin(*arguments):
        cost.sweeps += 1
        return begin(*arguments)

    def counted_contract(*arguments):
        cost.levels += 1
        return contract(*arguments)

    def counted_fetch(self, level):
        assert level.size + len(level.targets) <= backend.SMALL_LEVEL
        cost.handed += sum(array.nbytes for array in level)
        return fetch(self, level)

    monkeypatch.setattr(sweeper.CudaSweeper, "_begin", counted_begin)
    monkeypatch.setattr(levels, "contract", counted_contract)
    monkeypatch.setattr(backend.CudaBackend, "fetch", counted_fetch)

    def measure(inputs, options, find=gb.cluster, pooled=False):
        gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()
        pretend.peak = used = pretend.used
        before = {name: getattr(pretend, name) for name in COUNTERS}
        with monkeypatch.context() as patch, cupy.cuda.using_allocator(unpooled_allocator):
            if not pooled:  # The peak is then that of live arrays, and each has bounds of its own.
                patch.setattr(pool, "is_pooled", lambda _: True)
            part = find(*inputs, backend="cuda", **options)
        vars(cost).update({name: getattr(pretend, name) - count for name, count in before.items()})
        cost.peak = pretend.peak - used
        cost.left = pretend.used - used
        return part, cost

    return measure


def estimate_of(part):
    given, options = part._inputs
    return demand_of(given, options.effort).device_bytes()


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
    assert_same_result(part, gb.cluster(*on_host, backend="cpu", **OPTIONS[method]))
    polish = method == "polish"  # It waits only to make room for its votes.
    assert cost.waits <= 45 * len(on_device) + cost.sweeps + 8 * cost.levels + 12 * polish
    assert cost.launches <= 60 * len(on_device) + 3 * cost.sweeps + 30 * cost.levels + 200 * polish
    assert cost.down - cost.handed <= 24 * NODES
    # A host table goes up once, as 32-bit ends. Polish sends its table of noise.
    assert cost.up <= 12 * NODES + 8 * EDGES * (kind == "host table") + 40_000 * polish
    if kind != "with a source":
        assert cost.peak <= (40 if method == "louvain" else 60) * EDGES
    assert cost.peak <= estimate_of(part) <= (1.25 if method == "louvain" else 1.5) * cost.peak


@pytest.mark.parametrize(
    "options",
    [{}, {"objective": "signed"}, {"bipolar_op": "mean", "method": "leiden"}],
    ids=["min", "signed", "mean"],
)
def test_the_estimate_knows_which_pairs_m_holds(measure, cupy, cudf, options):
    (graph,), _ = inputs_of("table", cupy, cudf)
    friends = planted(42_000, layer=1)[0] + sampled(GRAPH, 0.5)
    part, cost = measure([graph, friends, planted(42_000, layer=2, mixing=1)[0]], options)
    assert cost.peak <= estimate_of(part) <= 1.5 * cost.peak


@pytest.mark.parametrize("kind", ["csr", "table", "with a source"])
def test_a_job_pools_the_allocations_of_rmm(measure, cupy, cudf, kind):
    on_device, on_host = inputs_of(kind, cupy, cudf)
    part, cost = measure(on_device, {}, pooled=True)
    assert_same_result(part, gb.cluster(*on_host, backend="cpu"))
    assert cost.allocations <= 30
    assert cost.left == 0


def test_the_pool_gives_back_its_idle_blocks_when_rmm_runs_out(pretend, cupy):
    pretend.capacity = pretend.used + 1_100_000
    with cupy.cuda.using_allocator(unpooled_allocator), pool.pooling(cupy):
        held = cupy.empty(900_000, "uint8")
        cupy.empty(100_000, "uint8")
        assert (len(held), len(cupy.empty(150_000, "uint8"))) == (900_000, 150_000)


def test_launches_of_louvain_on_20_000_nodes(measure):
    graph = planted(200_000)[0]
    part, cost = measure([graph], {})
    assert_same_result(part, gb.cluster(graph, backend="cpu"))
    assert cost.launches <= 100


@pytest.mark.slow
def test_launches_of_the_sweeps_on_20_m_edges(pretend, monkeypatch):
    """The CPU clusters. Beside each sweep, the real launcher runs while the emulator idles."""
    launchers, launches, run = {}, [], CppSweeper.run

    def rehearsed(on_cpu, moves, sweep):
        level = on_cpu._level
        if level.size + len(level.targets) > 1 << 16:
            if on_cpu not in launchers:
                unread = device.xp.empty(len(level.targets), "uint8")
                bounds = device.upload(level.starts), device.upload(level.ends)
                masses = device.upload(level.masses)
                launchers[on_cpu] = device.sweeper(Level(*bounds, unread, unread, masses))
            on_device = each_array(device.upload, moves)
            pretend.idle, before = 1, pretend.launches
            launchers[on_cpu].run(on_device, sweep)
            pretend.idle = 0
            launches.append(pretend.launches - before)
        return run(on_cpu, moves, sweep)

    monkeypatch.setattr(CppSweeper, "run", rehearsed)
    with open_gpu(None) as device, tuned(batch_sweeps=False):
        gb.cluster(planted(21_100_000)[0], backend="cpu")
    assert 0 < sum(launches) <= 200


def test_a_level_launches_only_the_kernels_of_its_degrees(pretend, monkeypatch):
    monkeypatch.setattr(sweeper, "ONE_LAUNCH_NODES", 0)
    gb.cluster(ring(4), backend="cuda")
    launched, compiled = set(), launch._kernel
    monkeypatch.setattr(launch, "_kernel", lambda *key: launched.add(key[2]) or compiled(*key))
    monkeypatch.setattr(backend, "SMALL_LEVEL", SMALL_LEVEL)
    graph = star(1500)
    assert_same_result(gb.cluster(graph, backend="cuda"), gb.cluster(graph, backend="numpy"))
    assert {name for name in launched if "choose" in name} == {
        "choose_by_thread",
        "choose_by_block",
    }


DETECT = """
from tests.pretend.driver import install
gpu = install()
import cupy, gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar.cuda import backend
from tests.pretend.rapids import unpooled_allocator
gb.cluster([(0, 1)], backend="cuda")
backend.SMALL_LEVEL = 2000
cupy.cuda.set_allocator(unpooled_allocator)
graph = planted(4000, mixing=0.1)[0]
names = ("launches", "waits", "programs", "allocations")
before = [getattr(gpu, name) for name in names]
labels = gb.detect(graph, backend="cuda").labels
assert (labels == gb.detect(graph, backend="numpy").labels).all()
print(*(getattr(gpu, name) - count for name, count in zip(names, before)))
"""


@pytest.mark.slow
def test_budgets_of_detect(pretend):
    """It runs in a process of its own, since a program is loaded only once."""
    launches, waits, programs, allocations = map(int, python("-c", DETECT, cwd=ROOT).stdout.split())
    assert launches <= 3000
    assert waits <= 400
    assert programs <= 20
    assert allocations <= 200


@pytest.mark.parametrize("form", ["matrix", "host table", "Parquet"])
def test_three_unweighted_layers_take_24_bytes_per_edge(measure, tmp_path, form):
    """No pair is in two layers but by chance, which is the worst case for M."""
    layers = [GRAPH, planted(42_000, layer=1)[0], planted(42_000, layer=2, mixing=1)[0]]
    edges = sum(layer.nnz for layer in layers) // 2
    if form != "matrix":
        ends = (np.array(sparse.triu(layer).nonzero(), np.int64) << 40 for layer in layers)
        layers = [pd.DataFrame({"source": first, "target": second}) for first, second in ends]
    if form == "Parquet":
        for number, frame in enumerate(list(layers)):
            layers[number] = tmp_path / f"{number}.parquet"
            frame.to_parquet(layers[number])
    with quiet():
        part, cost = measure(layers, {})
        assert_same_result(part, gb.cluster(*layers, backend="cpu"))
    assert cost.peak <= 24 * edges
    assert 0.5 * cost.peak <= estimate_of(part) <= 1.5 * cost.peak


def test_sampled_shapley_values_send_only_sums(pretend, monkeypatch):
    monkeypatch.delattr("gpu_bipolar._association.values.sample")  # no resort to permutations
    measure = gb.measures.DistortedAdditive(np.arange(1.0, 31), "power:1.7")
    costs = []
    for samples in (64, 64, 1024):  # The first also checks the GPU.
        before = pretend.down, pretend.up, pretend.launches
        gb.shapley(measure, "sample", samples=samples, backend="cuda")
        costs.append(np.subtract((pretend.down, pretend.up, pretend.launches), before))
    assert (costs[2] <= 1.1 * costs[1]).all()
    assert costs[2][0] <= 1000 * 30
