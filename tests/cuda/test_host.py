"""The host side of the CUDA backend: the choice of a device, its memory and its failures."""

import gc
import json
import re
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar._backends import gpu
from gpu_bipolar._backends.gpu_budget import GPU_BUDGET
from gpu_bipolar._backends.self_check import random_layer
from gpu_bipolar._cli.doctor import examine
from gpu_bipolar.cuda import launch
from gpu_bipolar.cuda.devices import open_gpu
from tests.conftest import ROOT
from tests.samples import assert_same_result, python, ring

GRAPH = random_layer(90, 0)


@pytest.fixture
def large(monkeypatch, tune):
    tune(gpu_entries=100)
    monkeypatch.setattr(GPU_BUDGET, "is_loaded", True)


def test_auto_takes_a_running_gpu_only_for_large_input(pretend, large):
    launches = pretend.launches
    assert gb.cluster(ring(10)).backend != "cuda"
    assert pretend.launches == launches
    assert gb.cluster(GRAPH).backend == "cuda"


def test_auto_counts_the_cost_of_starting_and_of_compiling(tmp_path, monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "cache"))

    def new_process():
        return replace(GPU_BUDGET, spent=0, is_loaded=False)

    budget = new_process()
    assert [budget.spend(budget.compiling // 3 + 1) for _ in range(3)] == [False, False, True]
    (tmp_path / "cache").mkdir()
    new_process().mark_loaded()
    assert not new_process().spend(4_000_000)
    assert new_process().spend(12_000_000)


@pytest.mark.parametrize(("threads", "backend"), [(1, "cuda"), (16, "cpu")])
def test_auto_starts_a_gpu_later_beside_more_threads(cupy, large, monkeypatch, threads, backend):
    work = 2 * GRAPH.nnz
    unused = replace(GPU_BUDGET, loading=work // 4, compiling=work // 4, spent=0, is_loaded=False)
    monkeypatch.setattr("gpu_bipolar._backends.placement.GPU_BUDGET", unused)
    assert gb.cluster(GRAPH, threads=threads).backend == backend


def spoil_kernels(_, monkeypatch):
    compiled = launch._kernel
    old, new = "width == 1 ? first * total.first :", "true ? 0 :"
    monkeypatch.setattr(
        launch, "_kernel", lambda cupy, code, name: compiled(cupy, code.replace(old, new), name)
    )
    monkeypatch.setattr(gpu, "_first_use_fault", gpu._first_use_fault.__wrapped__)


def run_out(pretend, monkeypatch):
    pretend.capacity = pretend.used + 150_000
    monkeypatch.setattr("gpu_bipolar._inputs.gpu_memory.device_bytes", lambda *_: 1000)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda own, _: setattr(own, "devices", 0), "cudaErrorNoDevice"),
        (lambda own, _: setattr(own, "capacity", 1000), r"needs about .* \([\d,]+ bytes\)"),
        (run_out, r"ran out of memory .* [\d,]+ bytes"),
        (spoil_kernels, "parity check"),
    ],
    ids=["no device", "too small", "runs out", "wrong results"],
)
def test_auto_falls_back_and_says_why_but_cuda_does_not(pretend, large, monkeypatch, spoil, cause):
    graph = planted(20_000)[0]
    spoil(pretend, monkeypatch)
    part = gb.cluster(graph)
    assert part.backend != "cuda"
    assert re.search(cause, part.notes[-1])
    assert_same_result(part, gb.cluster(graph, backend="numpy"))
    with pytest.raises(gb.BackendError, match=cause):
        gb.cluster(graph, backend="cuda")


def test_cuda_tries_a_job_that_auto_would_not(pretend, large, monkeypatch):
    monkeypatch.setattr("gpu_bipolar._inputs.gpu_memory.device_bytes", lambda *_: 1 << 50)
    assert gb.cluster(GRAPH).backend != "cuda"
    assert gb.cluster(GRAPH, backend="cuda").backend == "cuda"


def test_a_pool_that_holds_the_whole_card_is_used(pretend, cupy, large):
    pool = cupy.cuda.MemoryPool()
    pool.malloc(pretend.capacity // 100)
    pretend.capacity = pretend.used
    with cupy.cuda.using_allocator(pool.malloc):
        assert gb.cluster(GRAPH).backend == "cuda"
    pool.free_all_blocks()


def test_managed_memory_takes_a_job_larger_than_the_card(pretend):
    pretend.capacity = pretend.used + 1000
    part = gb.cluster(GRAPH, managed_memory=True)
    assert part.backend == "cuda"
    assert_same_result(part, gb.cluster(GRAPH, backend="numpy"))
    assert pretend.managed == 0
    with pytest.raises(gb.InputError, match="managed_memory is for a GPU"):
        gb.cluster(GRAPH, managed_memory=True, backend="cpu")


@pytest.mark.parametrize("form", ["dense", "edges"])
def test_device_input_that_leaves_no_room_goes_to_the_cpu(pretend, cupy, form):
    rows = np.column_stack(GRAPH.nonzero())
    given = GRAPH.toarray() if form == "dense" else rows
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    on_device = cupy.asarray(given)
    pretend.capacity = pretend.used
    part = gb.cluster(gb.read(on_device, format=form.replace("dense", "auto")))
    assert part.backend != "cuda"
    expected = gb.cluster(gb.read(given, format=form.replace("dense", "auto")), backend="numpy")
    assert_same_result(part, expected)


def test_a_run_gives_back_its_memory_while_its_result_lives(pretend, cupy):
    rows = cupy.asarray(np.column_stack(GRAPH.nonzero()))
    gb.cluster(ring(4), backend="cuda")
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    used = pretend.used
    part = gb.cluster(gb.read(rows, format="edges"), [(0, 1)], method="leiden", polish=True)
    assert (part.backend, pretend.used, pretend.pinned) == ("cuda", used, 0)
    assert part.matrix("A")[0].nnz


@pytest.mark.parametrize("device", [None, 0, 1])
@pytest.mark.parametrize("form", ["dense", "csr", "edges"])
def test_input_on_another_gpu(pretend, cupy, form, device):
    from cupyx.scipy import sparse

    rows = np.column_stack([*GRAPH.nonzero(), GRAPH.data])
    with cupy.cuda.Device(1):
        given = cupy.asarray(rows if form == "edges" else GRAPH.toarray())
        if form == "csr":
            arrays = tuple(map(cupy.asarray, (GRAPH.data, GRAPH.indices, GRAPH.indptr)))
            given = sparse.csr_matrix(arrays, shape=GRAPH.shape)
    given = gb.read(given, format="edges" if form == "edges" else "auto")
    part = gb.cluster(given, device=device)
    assert (part.backend, cupy.cuda.Device().id) == ("cuda", 0)
    assert pretend.devices_used == (0b11 if device == 0 else 0b10)
    expected = gb.read(rows, format="edges") if form == "edges" else GRAPH
    assert_same_result(part, gb.cluster(expected, backend="numpy"))


def test_a_missing_gpu_is_named(pretend):
    with pytest.raises(gb.BackendError, match="no GPU number 2"):
        gb.cluster(GRAPH, backend="cuda", device=2)


def test_a_v100_is_told_to_use_cuda_12(pretend):
    script = """
from tests.pretend.driver import install
install().capability = 70
import gpu_bipolar as gb
gb.cluster([(0, 1)], backend="cuda")"""
    assert "extra cuda12" in python("-c", script, cwd=ROOT, check=False).stderr


def test_the_doctor_reaches_every_kernel(pretend, capsys, monkeypatch):
    pretend.devices, launched, compiled = 1, Counter(), launch._kernel
    monkeypatch.setattr(launch, "_kernel", lambda *key: launched.update(key[2:]) or compiled(*key))
    assert examine(as_json=True)
    assert json.loads(capsys.readouterr().out)["backends"]["cuda 0"].startswith("ok")
    text = "".join(file.read_text() for file in (ROOT / "gpu_bipolar" / "cuda").glob("*.cu"))
    kernels = set(re.findall(r"^(?:LEAN_)?KERNEL (\w+)", text, re.M))
    # These serve input that is on the device already, and pins.
    assert kernels - set(launched) == {"check_offsets", "distinct_keys", "unite_pairs"}


def test_the_sampler_ignores_the_batch_size(cupy, monkeypatch):
    measure = gb.measures.DistortedAdditive(np.arange(1, 31), "power:3")
    whole = gb.shapley(measure, samples=256, backend="cuda")
    monkeypatch.setattr("gpu_bipolar.cuda.backend.CudaBackend.free_memory", lambda _: 30_000)
    monkeypatch.setattr("gpu_bipolar.cuda.sampling._TERMS", 100)
    assert np.array_equal(whole.values, gb.shapley(measure, samples=256, backend="cuda").values)


def test_the_check_at_first_use_reaches_the_kernels_of_large_levels(pretend, cupy, monkeypatch):
    launched, compiled = set(), launch._kernel
    monkeypatch.setattr(launch, "_kernel", lambda *key: launched.add(key[2]) or compiled(*key))
    assert gpu._first_use_fault.__wrapped__(cupy, 0) is None
    assert set(re.findall(r"KERNEL (\w+)", launch.read_source("moves"))) - launched <= {
        "survey_degrees"
    }
    assert "run_sweeps" in launched


def test_without_an_allocator_every_array_is_allocated_alone(pretend, cupy):
    cupy.cuda.set_allocator(None)
    try:
        with open_gpu(None):
            before = pretend.allocations
            for _ in range(5):
                cupy.empty(100)
            assert pretend.allocations == before + 5
    finally:
        cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)


def test_a_cupy_that_fails_to_load_is_reported_with_its_cause(tmp_path, monkeypatch):
    banner = "\n=======\nFailed to import CuPy.\n======="
    code = f"raise ImportError({banner!r}) from ImportError('libcudart.so: cannot open')"
    (tmp_path / "cupy.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    with pytest.raises(gb.BackendError, match=r"imported \(libcudart.so: cannot open\)"):
        gb.cluster(GRAPH, backend="cuda")


@pytest.mark.parametrize(("rows", "search"), [(300, "exact"), (301, "approximate")])
def test_auto_searches_exactly_on_a_gpu_only_where_that_is_faster(cupy, tune, rows, search):
    pytest.importorskip("faiss")
    tune(exact_nodes_on_gpu=300)
    points = np.random.default_rng(0).normal(size=(rows, 4))
    assert gb.similarity(points, backend="cuda").details["search"] == search


def test_a_search_that_needs_faiss_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "faiss", None)
    with pytest.raises(gb.BackendError, match="install faiss-cpu"):
        gb.similarity(np.eye(9), neighbour_search="approximate")
