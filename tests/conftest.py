import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of test ids: archives hold the time, and workers must agree on the ids."""
    return argname if isinstance(val, bytes) else None


def lacking(reason):
    """Skip for want of a tool, except where every tool is promised."""
    if os.environ.get("GPU_BIPOLAR_REQUIRE_TOOLS"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("GPU_BIPOLAR_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data is absent; set GPU_BIPOLAR_DATA")
    return folder


@pytest.fixture(params=["numpy", "numba"])
def backend(request):
    return request.param


@pytest.fixture
def write(tmp_path):
    def write(content, name="edges.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def emulator(monkeypatch):
    if sys.platform != "linux" or not shutil.which("g++"):
        lacking("the emulator needs g++ on Linux")
    from tests.emulator.cupy import Gpu

    gpu = Gpu()
    monkeypatch.setitem(sys.modules, "cupy", gpu.module)
    # Small levels too must go through the kernels.
    monkeypatch.setattr("gpu_bipolar.cuda.backend.SMALL_LEVEL", 0)
    return gpu


@pytest.fixture(
    params=[
        pytest.param("emulated", marks=pytest.mark.emulated),
        pytest.param("gpu", marks=pytest.mark.gpu),
    ]
)
def cupy(request, monkeypatch):
    """CuPy on a real device, or its stand-in."""
    if request.param == "emulated":
        return request.getfixturevalue("emulator").module
    real = pytest.importorskip("cupy", reason="there is no CuPy")
    if not real.is_available():
        pytest.skip("there is no CUDA device")
    monkeypatch.setattr("gpu_bipolar.cuda.backend.SMALL_LEVEL", 0)
    return real
