"""The GPU emulator must fail a kernel that a real one could get wrong."""

import pytest

from tests.conftest import ROOT
from tests.samples import python

SCRIPT = """
import sys
from tests.pretend.driver import install
install().preempt = 3
import cupy
kernel = cupy.RawKernel('extern "C" __global__ void run(int* cells) {%s}' % sys.argv[1], "run")
cupy.cuda.set_allocator(None)
cells = cupy.zeros(4, "int32")
kernel((2,), (64,), (cells,))
print(cells.get()[0])
"""
SHARED = """__shared__ volatile int own[64];
own[threadIdx.x] = 1; %s atomicAdd(cells, own[63 - threadIdx.x]);"""


@pytest.mark.parametrize(
    ("code", "is_right"),
    [
        (SHARED % "__syncthreads();", True),
        (SHARED % "", False),
        ("cells[0] += 1;", False),
        ("atomicAdd(cells, 1); cells[4] = 0;", False),
    ],
    ids=["right", "no barrier", "no atomic", "out of bounds"],
)
def test_a_spoiled_kernel_is_caught(pretend, code, is_right):
    done = python("-c", SCRIPT, code, cwd=ROOT, check=False)
    assert done.returncode == 0 or "out of bounds" in done.stderr
    assert (done.stdout.strip() == "128") == is_right
