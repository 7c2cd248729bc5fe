"""The `doctor` command."""

import platform
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from functools import partial
from importlib import metadata

from cpu_fallback.contracts.backend import Backend
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._backends.self_check import agrees
from gpu_bipolar._cli.console import print_facts, print_json
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar._common.machine import in_bytes, usable_cores, usable_memory
from gpu_bipolar._pipeline.parity import CASES
from gpu_bipolar._version import __version__
from gpu_bipolar.cuda.devices import count_devices, import_cupy, open_gpu

_PACKAGES = (
    "numpy", "scipy", "pyarrow", "cupy", "cupy-cuda12x", "cupy-cuda13x", "cugraph-cu12",
    "cugraph-cu13", "distributed", "matplotlib", "igraph", "pygraphviz", "python-calamine",
    "faiss-cpu",
)  # fmt: skip


def _versions() -> Iterator[tuple[str, str]]:
    yield "gpu-bipolar", __version__
    yield "python", platform.python_version()
    for package in _PACKAGES:
        try:
            yield package, metadata.version(package)
        except metadata.PackageNotFoundError:
            continue


def _parity(opened: Callable[[], AbstractContextManager[Backend]]) -> str:
    try:
        with opened() as backend:
            failed = [name for name, case in CASES.items() if not agrees(case, backend)]
    except Exception as error:  # whatever went wrong, reporting it is this command's job
        return f"FAILED: {error}"
    if failed:
        return f"FAILED: {', '.join(failed)}"
    return f"ok, {len(CASES)} checks agree"


def examine(*, as_json: bool) -> bool:
    """Print the findings, and return whether every usable backend passed."""
    devices = {"cpu": f"{usable_cores()} cores, {in_bytes(usable_memory())}"}
    backends = {"numpy": _parity(lambda: closing(Placement("numpy").cpu_backend()))}
    try:
        backends["cpu"] = _parity(partial(closing, Placement("cpu").cpu_backend()))
    except BackendError as error:
        backends["cpu"] = f"unavailable: {error}"
    try:
        cupy = import_cupy()
        count = count_devices(cupy)
        if not count:
            raise BackendError("no GPU is visible")
        for number in range(count):
            card = cupy.cuda.runtime.getDeviceProperties(number)
            devices[f"gpu {number}"] = (
                f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, "
                f"{in_bytes(card['totalGlobalMem'])}, driver {cupy.cuda.runtime.driverGetVersion()}"
            )
            backends[f"cuda {number}"] = _parity(partial(open_gpu, number, small_level=0))
    except BackendError as error:
        backends["cuda"] = f"unavailable: {error}"
    healthy = not any(finding.startswith("FAILED") for finding in backends.values())
    if as_json:
        backends["numba"] = backends["cpu"]  # Programs may know it by its earlier name.
        print_json(
            {"versions": dict(_versions()), "devices": devices, "backends": backends, "ok": healthy}
        )
    else:
        print_facts(dict(_versions()) | devices | {f"backend {n}": f for n, f in backends.items()})
    return healthy
