"""The harness must fail when a kernel is spoiled, and pass under the sanitizers."""

import os
import subprocess

import pytest

from gpu_bipolar._backends.self_check import agrees
from gpu_bipolar._pipeline.parity import CASES
from gpu_bipolar.cuda.devices import open_gpu
from tests.conftest import ROOT, lacking
from tests.emulator.compiler import KernelFault
from tests.samples import python

pytestmark = pytest.mark.emulated

FAULTS = {
    "block barrier": ("__syncthreads();  // filled", ""),
    "warp barrier": (
        "table.clear(lane(), WARP);\n        __syncwarp();",
        "table.clear(lane(), WARP);",
    ),
    "atomic": (
        "add(totals + choice * width + column, masses[node * width + column]);",
        "totals[choice * width + column] += masses[node * width + column];",
    ),
    "bounds check": (
        "if (entry < entries) {\n            row = row_of(offsets",
        "{\n            row = row_of(offsets",
    ),
}
ALL_CASES = """
import sys
from tests.emulator.cupy import Gpu
gpu = Gpu(1)
sys.modules["cupy"] = gpu.module
gpu.edit = lambda code: code.replace(*sys.argv[1:3])
from gpu_bipolar._backends.self_check import agrees
from gpu_bipolar._pipeline.parity import CASES
from gpu_bipolar.cuda.devices import open_gpu
with open_gpu(None, small_level=0) as backend:
    assert all(agrees(case, backend) for case in CASES.values())
"""


@pytest.mark.parametrize("fault", FAULTS)
def test_a_spoiled_kernel_is_caught(emulator, fault):
    # In its own process, since such a kernel may crash it or never end.
    try:
        done = python("-c", ALL_CASES, *FAULTS[fault], check=False, cwd=ROOT, timeout=120)
    except subprocess.TimeoutExpired:
        pytest.fail("the spoiled kernel hung instead of being reported")
    assert done.returncode
    assert "CompileError" not in done.stderr
    assert (
        done.returncode < 0
        or "AssertionError" in done.stderr
        or KernelFault.__name__ in done.stderr
    )


@pytest.mark.parametrize("seed", [1, 2])
def test_any_order_of_threads_and_blocks_gives_the_same(emulator, seed):
    emulator.rng = type(emulator)(seed).rng
    with open_gpu(None) as backend:
        assert agrees(CASES["background"], backend)


@pytest.fixture
def sanitized(emulator):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(library.startswith("/") for library in libraries):
        lacking("g++ has no libasan")
    return os.environ | {
        "EMULATOR_SANITIZE": "1",
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
    }


def test_kernels_pass_under_asan_and_ubsan(sanitized):
    assert "runtime error" not in python("-c", ALL_CASES, "", "", cwd=ROOT, env=sanitized).stderr


def test_asan_catches_a_read_out_of_bounds(sanitized):
    spoiled = "if (id >= size || status[id] != AWAKE)", "if (status[id] != AWAKE || id >= size)"
    done = python("-c", ALL_CASES, *spoiled, check=False, cwd=ROOT, env=sanitized)
    assert "heap-buffer-overflow" in done.stderr
