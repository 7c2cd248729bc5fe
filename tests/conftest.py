import gc
import os
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gpu_bipolar._common.tuning import tuned
from gpu_bipolar.cuda import launch
from tests.pretend import rapids
from tests.pretend.driver import install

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


def pytest_addoption(parser, pluginmanager):
    if not pluginmanager.has_plugin("xdist"):  # pyproject.toml sets this option of it.
        parser.addoption("--dist", help="has no effect without pytest-xdist")
    parser.addoption("--pretend-gpu", action="store_true", help="run CuPy on tests/pretend")
    parser.addoption("--preempt", type=int, default=0, help="there, switch at one access in N")
    parser.addoption("--processors", type=int, default=1, help="its number of multiprocessors")


def pytest_configure(config):
    if config.getoption("--pretend-gpu"):
        install().preempt = config.getoption("--preempt")
        install().processors = config.getoption("--processors")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "cupy" in item.fixturenames:
            item.add_marker(pytest.mark.gpu)


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of test ids: archives hold the time, and workers must agree on the ids."""
    return argname if isinstance(val, bytes) else None


def is_optional(error):
    """Return whether an error is only the lack of another project's package."""
    is_ours = (ROOT / (getattr(error, "name", None) or "").partition(".")[0]).exists()
    is_missing = isinstance(error, ModuleNotFoundError) and not is_ours
    return is_missing and not os.environ.get("GPU_BIPOLAR_REQUIRE_TOOLS")


class Module(pytest.Module):
    """A file of tests that is skipped if a package that it imports is missing."""

    def _getobj(self):
        try:
            return super()._getobj()
        except self.CollectError as error:
            if is_optional(error.__cause__):
                pytest.skip(str(error.__cause__), allow_module_level=True)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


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


@pytest.fixture(params=["numpy", "cpu"])
def backend(request):
    return request.param


@pytest.fixture
def tune():
    """Change fields of `Tuning` until the test ends."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(tuned(**changes))


@pytest.fixture
def write(tmp_path):
    def write(content, name="edges.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def cupy(monkeypatch):
    """CuPy on a real device or the pretend one. Small levels too go through the kernels."""
    module = pytest.importorskip("cupy", reason="there is no CuPy")
    if not module.is_available():
        pytest.skip("there is no CUDA device; try --pretend-gpu")
    monkeypatch.setattr("gpu_bipolar.cuda.backend.SMALL_LEVEL", 0)
    return module


@pytest.fixture
def pretend(request, cupy):
    """The settings and counters of the GPU emulator."""
    if not request.config.getoption("--pretend-gpu"):
        pytest.skip("this needs --pretend-gpu")
    gpu = install()
    settings = {
        name: getattr(gpu, name) for name in ("devices", "capacity", "capability", "preempt")
    }
    kernels = launch._kernel
    gpu.devices_used = 0
    # Blocks that earlier tests left in the pool would count as free memory, whatever the capacity.
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    yield gpu
    if gpu.devices != settings["devices"]:
        kernels.cache_clear()  # CuPy keeps a place in each kernel for the devices that it saw
    for name, value in settings.items():
        setattr(gpu, name, value)


@pytest.fixture
def cudf(request, cupy, monkeypatch):
    """The real cuDF and cuGraph on a real GPU that has them, and otherwise the stand-ins."""
    if find_spec("cugraph") and not request.config.getoption("--pretend-gpu"):
        yield pytest.importorskip("cudf")
        return
    for name, module in rapids.MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    with cupy.cuda.using_allocator(rapids.unpooled_allocator):
        yield rapids.MODULES["cudf"]
