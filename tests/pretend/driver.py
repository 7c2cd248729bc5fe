"""Build the GPU emulator, and point this process's CuPy at it.

CUDA's runtime is linked statically, so no preloaded library can replace it. Up to 14.2, CuPy holds
it, and its entry points are overwritten with jumps. From 14.3, CuPy takes the addresses of the
functions from cuda-bindings, and those are replaced. Both happen in this process's memory alone.
"""

import ctypes
import hashlib
import mmap
import os
import re
import subprocess
import tempfile
import threading
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from tests.pretend.translator import translate

_HERE = Path(__file__).parent
_LOADING = threading.Lock()
_COMPILE = ["-w", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-fPIC", "-shared"]
# Entry points without a function of their own name, by pattern.
_ALIASES = {
    r"(cudaMemcpy|cudaMemcpyPeer|cudaMemset)Async": r"\1",
    r"cuda(Event|Stream)Create\w*": "handle",
    r"cuda(Event|Stream|Device)(Record|Query|Destroy|Synchronize|WaitEvent)": "nothing",
    r"cudaGetLastError": "nothing",
    r"cub_\w+_get_workspace_size": "workspace_size",
}


@cache
def _folder():
    folder = Path(tempfile.gettempdir()) / f"gpu-bipolar-pretend-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder


@cache
def _version():
    return b"".join(
        file.read_bytes()
        for file in sorted(_HERE.glob("*.*"))
        if file.stem not in ("rapids", "driver")
    )


def _built(identity, command, make_source=lambda: None):
    """Compile a library once for all test processes."""
    target = _folder() / f"{hashlib.sha256(_version() + identity).hexdigest()}.so"
    if not target.exists():
        draft = target.with_suffix(f".{os.getpid()}.{id(target)}")
        command = [*command, *_COMPILE, "-I", _HERE, "-o", draft, "-lm", "-ldl"]
        subprocess.run(command, input=make_source(), text=True, check=True)
        draft.replace(target)
    return str(target)


@cache  # also keeps the path alive for the caller in C
def _library_of(ptx):
    path = _built(ptx, ["gcc", "-O1", "-xc", "-"], lambda: translate(ptx.decode()))
    return ctypes.create_string_buffer(path.encode())


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)
def _load(ptx):
    with _LOADING:  # Otherwise one thread's path could replace another's in the cache, and free it.
        return ctypes.addressof(_library_of(ptx))


def _replacement(library, name):
    for pattern, alias in _ALIASES.items():
        if match := re.fullmatch(pattern, name):
            name = match.expand(alias)
    lacking = library.own_unsupported if name.startswith("cuda") else library.own_missing
    return getattr(library, f"own_{name}", lacking)


def _redirect(library, module, pattern):
    path, libc = os.path.realpath(module.__file__), ctypes.CDLL(None)
    regions = Path("/proc/self/maps").read_text().splitlines()
    base = min(int(region.split("-")[0], 16) for region in regions if region.endswith(path))
    symbols = subprocess.check_output(["nm", "-C", "--defined-only", path], text=True)
    for offset, name in re.findall(rf"^(\w+) [tT] ({pattern})(?:\(.*\))?$", symbols, re.M):
        function = _replacement(library, name)
        entry, target = base + int(offset, 16), ctypes.cast(function, ctypes.c_void_p).value
        page = ctypes.c_void_p(entry - entry % mmap.PAGESIZE)
        rights = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
        assert libc.mprotect(page, 2 * mmap.PAGESIZE, rights) == 0
        jump = b"\x49\xbb" + target.to_bytes(8, "little") + b"\x41\xff\xe3"  # through r11
        ctypes.memmove(entry, jump, len(jump))


def _rebind(library):
    """Replace the addresses that the Cython modules of cuda-bindings export to other modules."""
    if not find_spec("cuda.bindings"):
        return
    from cuda.bindings import cydriver, cyruntime

    signature = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)
    set_pointer = signature(("PyCapsule_SetPointer", ctypes.pythonapi))
    for name, capsule in cyruntime.__pyx_capi__.items():
        if name.startswith("cuda"):
            set_pointer(capsule, _replacement(library, name))
    for name, capsule in cydriver.__pyx_capi__.items():
        set_pointer(capsule, getattr(library, name, library.own_unsupported))


class Gpu:
    """The settings and counters that runtime.cpp names `pretend_…`, as attributes."""

    def __init__(self, library):
        vars(self)["_library"] = library

    def __getattr__(self, name):
        return ctypes.c_long.in_dll(self._library, f"pretend_{name}").value

    def __setattr__(self, name, value):
        ctypes.c_long.in_dll(self._library, f"pretend_{name}").value = value


@cache
def install():
    """Call this before CuPy is imported."""
    command = ["g++", "-std=c++17", "-O2", "-Wl,-soname,libcuda.so.1", _HERE / "runtime.cpp"]
    library = ctypes.CDLL(_built(b"", command), ctypes.RTLD_GLOBAL)
    os.environ |= {"CUPY_COMPILE_WITH_PTX": "1", "CUPY_CACHE_DIR": str(_folder() / "cupy")}
    _rebind(library)
    import cupy
    from cupy.cuda import cub, thrust
    from cupy_backends.cuda.api import runtime

    _redirect(library, runtime, r"cuda[A-Z]\w+")
    _redirect(library, cub, r"cub_device_\w+")
    _redirect(library, thrust, r"thrust_\w+")
    gpu = Gpu(library)
    gpu.translate = ctypes.cast(_load, ctypes.c_void_p).value
    if not cupy.is_available():
        raise RuntimeError(f"the GPU emulator could not attach to CuPy {cupy.__version__}")
    return gpu
