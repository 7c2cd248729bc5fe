"""Every program that the backend launches compiles for real GPUs, without spills."""

import re
from contextlib import suppress
from itertools import product
from typing import get_args

import pytest

import gpu_bipolar as gb
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from gpu_bipolar._backends.self_check import random_layer
from gpu_bipolar._common.operators import _PLAIN
from gpu_bipolar._common.options import Symmetrize
from gpu_bipolar.cuda.launch import COMPILER_OPTIONS, program
from gpu_bipolar.cuda.matrices import trace
from tests.conftest import lacking
from tests.cuda.test_parity import SQUARE
from tests.samples import quiet

pytestmark = [pytest.mark.nvrtc, pytest.mark.slow]
ARCHITECTURES = [75, 80, 90, 120]


@pytest.fixture(scope="module")
def nvrtc():
    with suppress(ImportError, RuntimeError):
        from cupy.cuda import nvrtc

        nvrtc.getVersion()
        return nvrtc
    return lacking("NVRTC is absent; install the extra nvrtc, cuda12 or cuda13")


def assert_compiles(nvrtc, code, architecture):
    compiled = nvrtc.createProgram(code, "kernels.cu", [], [])
    # CuPy adds -ftz=true to every compilation.
    options = [*COMPILER_OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    with suppress(nvrtc.NVRTCError):
        nvrtc.compileProgram(compiled, options)
    log = nvrtc.getProgramLog(compiled)
    assert "error" not in log
    assert "warning" not in log
    assert nvrtc.getCUBIN(compiled)
    spills = re.findall(r"(\d+) bytes spill", log)
    assert spills
    assert set(spills) == {"0"}, log
    nvrtc.destroyProgram(compiled)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    "name", ["core", "moves", "small_levels", "neighbours", "polish", "shapley", "user"]
)
def test_fixed_kernels(nvrtc, name, architecture):
    code = program("shapley", "#define USER_MEASURE", SQUARE) if name == "user" else program(name)
    assert_compiles(nvrtc, code, architecture)


def test_a_users_measure_may_name_its_functions_as_our_maths_does(nvrtc):
    helpers = """
    __device__ double power(double base, double exponent) { return base; }
    __device__ double natural_log(double value) { return value; }"""
    code = program("shapley", "#define USER_MEASURE", helpers + SQUARE)
    assert_compiles(nvrtc, code, ARCHITECTURES[0])


@pytest.fixture(scope="module")
def generated():
    """Record the formulas of runs that use every operator, negation and symmetry rule."""
    codes, combine = {}, NumpyBackend.combine

    def recording(self, matrices, formula):
        codes[trace(formula, len(matrices)).code] = None
        return combine(self, matrices, formula)

    graph, *layers = (random_layer(12, seed) for seed in range(9))
    few = {"positive": layers[:2], "negative": layers[2:4]}
    names = ("positive_op", "negative_op", "bipolar_op")
    runs = [
        *({"symmetrize": rule} for rule in get_args(Symmetrize)),
        *(
            few | dict(zip(names, ops, strict=True))
            for ops in product(["min", "mean", "max"], repeat=3)
        ),
        *(few | dict.fromkeys(names, op) for op in [*_PLAIN, "owa:2,3", "weighted_mean:2,3"]),
        *(few | {"negation": negation} for negation in ("sugeno:2", "yager:0.7")),
        {"positive": layers[0]},
        {"negative": layers[0]},
        {"signed": layers[0] - layers[1], "objective": "signed", "polish": True},
        {
            "positive": layers[:4],
            "negative": [7 * layer for layer in layers[4:]],
            "positive_op": "median",
        },
    ]
    with pytest.MonkeyPatch.context() as patch, quiet():
        patch.setattr(NumpyBackend, "combine", recording)
        for options in runs:
            gb.cluster(graph, backend="numpy", **options)
    return list(codes)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_generated_kernels(nvrtc, generated, architecture):
    assert len(generated) > 40
    # The formula is all that differs, so the architectures share the work.
    for code in generated[ARCHITECTURES.index(architecture) :: len(ARCHITECTURES)]:
        assert_compiles(nvrtc, program("combine", before=code), architecture)
