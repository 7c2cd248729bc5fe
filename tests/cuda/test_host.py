"""The host side of the CUDA backend: choice, memory, and traffic."""

import json
import re

import numpy as np
import pytest

import gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar._backends.self_check import random_layer
from gpu_bipolar._cli.doctor import examine
from gpu_bipolar._pipeline.parity import CASES
from gpu_bipolar.cuda import launch, sweeper
from gpu_bipolar.cuda.devices import open_gpu
from tests.conftest import ROOT
from tests.samples import assert_same_result, ring

pytestmark = pytest.mark.emulated
GRAPH = random_layer(90, 0)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr("gpu_bipolar._backends.placement._CUDA_ENTRIES", 100)


def test_auto_takes_a_working_gpu_only_for_large_input(emulator, large):
    assert gb.cluster(ring(10)).backend != "cuda"
    assert not emulator.launches
    assert gb.cluster(GRAPH).backend == "cuda"


def break_kernels(gpu):
    gpu.edit = lambda code: code.replace("return (double)links - penalty;", "return (double)links;")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda gpu: setattr(gpu, "devices", 0), "no CUDA-capable device"),
        (lambda gpu: setattr(gpu, "reported_memory", 1000), r"needs about .* \([\d,]+ bytes\)"),
        (lambda gpu: setattr(gpu, "memory", 400_000), r"ran out of memory .* [\d,]+ bytes"),
        (break_kernels, "parity check"),
    ],
    ids=["no device", "too small", "runs out", "wrong results"],
)
def test_auto_falls_back_and_says_why_but_cuda_does_not(emulator, large, spoil, cause):
    graph = planted(20_000)[0]
    spoil(emulator)
    part = gb.cluster(graph)
    assert part.backend != "cuda"
    assert re.search(cause, part.notes[-1])
    assert_same_result(part, gb.cluster(graph, backend="numpy"))
    with pytest.raises(gb.BackendError, match=cause):
        gb.cluster(graph, backend="cuda")


def test_device_picks_the_gpu(emulator):
    emulator.devices = 2
    gb.cluster(GRAPH, device=1)
    assert emulator.devices_used == {1}
    assert emulator.current == 0
    with pytest.raises(gb.BackendError, match="no GPU number 2"):
        gb.cluster(GRAPH, backend="cuda", device=2)


def test_one_read_back_a_sweep_and_no_edges_on_the_host(emulator, monkeypatch):
    monkeypatch.setattr("gpu_bipolar.cuda.backend.SMALL_LEVEL", 1000)
    graph = planted(20_000)[0]
    gb.cluster(ring(4), backend="cuda")
    starts, run = [], sweeper.Sweeper.run

    def counted(self, *arguments):
        starts.append((self, len(emulator.reads)))
        return run(self, *arguments)

    monkeypatch.setattr(sweeper.Sweeper, "run", counted)
    on_device = emulator.module.asarray(graph.toarray())
    emulator.reads.clear()
    gb.cluster(on_device, on_device, backend="cuda")
    first_level = [reads for owner, reads in starts if owner is starts[0][0]]
    assert len(first_level) > 2
    assert set(np.diff(first_level)) == {1}
    assert max(emulator.reads) <= 8 * graph.shape[0]


@pytest.mark.parametrize("sources", [0, 2])
@pytest.mark.filterwarnings("ignore:.*leaves apart")
def test_the_memory_estimate_covers_the_peak(emulator, sources):
    graph, *others = (random_layer(4500, seed) for seed in range(1 + sources))
    gb.cluster(ring(4), backend="cuda")
    emulator.peak = 0
    dataset = gb.cluster(graph, others, backend="cuda")._inputs[0]
    assert emulator.peak <= dataset.demand(1).device_bytes < 3 * emulator.peak
    assert emulator.used == 0


def test_the_doctor_reaches_every_kernel(emulator, capsys):
    assert examine(as_json=True)
    assert json.loads(capsys.readouterr().out)["backends"]["cuda 0"].startswith("ok")
    text = "".join(file.read_text() for file in (ROOT / "gpu_bipolar" / "cuda").glob("*.cu"))
    kernels = set(re.findall(r"^KERNEL (\w+)", text, re.M))
    # That one exists only beside a user's device function.
    assert set(emulator.launches) == kernels - {"evaluate_coalitions"}


def test_a_table_overflows_into_the_hub_path(emulator):
    emulator.edit = lambda code: code.replace("enqueue(round, HUB_QUEUE, slot);", "__syncwarp();")
    with open_gpu(None) as backend, pytest.raises(AssertionError, match="choose_by_block"):
        CASES["every degree bin"](backend)


def test_the_sampler_ignores_the_batch_size(emulator):
    measure = gb.measures.DistortedAdditive(np.arange(1, 31), "power:3")
    whole = gb.shapley(measure, samples=256, backend="cuda")
    launches = emulator.launches["accumulate"]
    emulator.reported_memory = 30_000
    batched = gb.shapley(measure, samples=256, backend="cuda")
    assert emulator.launches["accumulate"] >= 4 * launches
    assert np.array_equal(whole.values, batched.values)


def test_launches_are_checked_against_the_signature(emulator):
    cupy = emulator.module
    kernels = launch.Kernels(cupy, launch.program("matrices"))
    values, sums = cupy.zeros(4), cupy.zeros(4, np.int64)
    for arguments in [
        (values, 4, 1.0),
        (values, 4, 1, sums),
        (sums, 4, 1.0, sums),
        (values[::2], 2, 1.0, sums),
    ]:
        with pytest.raises(AssertionError, match="limb_sums"):
            kernels.launch("limb_sums", 4, *arguments)
    with pytest.raises(TypeError):
        np.asarray(values)
    with pytest.raises(TypeError):
        values + np.ones(4)
