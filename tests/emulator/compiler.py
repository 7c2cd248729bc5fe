"""Compiles CUDA text for the host with g++, and launches its kernels."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
SANITIZE = bool(os.environ.get("EMULATOR_SANITIZE"))
_COMMON = ["g++", "-std=c++17", "-O1", "-fPIC", "-ffp-contract=off", "-fno-strict-aliasing"]
_CHECKED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-g1"]
_KERNEL_FLAGS = _CHECKED if SANITIZE else ["-fsanitize=thread"]
_RUNTIME_FLAGS = ["-fsanitize=address"] if SANITIZE else ["-O2"]
TYPES = {"i64": np.int64, "int": np.int32, "double": np.float64, "u8": np.uint8}


class CompileError(Exception):
    __module__ = "cupy.cuda.compiler"


class KernelFault(AssertionError):
    """The kernel, or its launch, would be wrong on a GPU."""


def _run(*command, text=None):
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    if done.returncode:
        raise CompileError(done.stderr)
    return done.stdout


def _built(text, make):
    """Build once for all test processes."""
    folder = Path(tempfile.gettempdir()) / f"gpu-bipolar-emulator-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    target = folder / hashlib.sha256(repr((text, _COMMON, _KERNEL_FLAGS)).encode()).hexdigest()
    if not target.exists():
        draft = target.with_suffix(f".{os.getpid()}")
        make(str(draft))
        draft.replace(target)
    return str(target)


def _compile(text, flags):
    return _built(
        text, lambda out: _run(*_COMMON, *flags, "-c", "-xc++", "-", "-o", out, text=text)
    )


@cache
def load(code):
    """Give the library, and each kernel's parameters as (type, is a pointer)."""
    text = (HERE / "device.h").read_text() + code
    expanded = _run("g++", "-E", "-P", "-xc++", "-", text=text)
    signatures = {
        name: [
            (parameter.replace("*", " ").split()[-2], "*" in parameter)
            for parameter in parameters.split(",")
        ]
        for name, parameters in re.findall(r'extern "C" void (\w+)\(([^)]*)\)', expanded)
    }
    for name, parameters in signatures.items():
        words = (
            f"*({kind}{'*' * pointer}*)(a + {n})" for n, (kind, pointer) in enumerate(parameters)
        )
        text += f'\nextern "C" void run_{name}(u64* a) {{ {name}({", ".join(words)}); }}'
    objects = (
        _compile(text, _KERNEL_FLAGS),
        _compile((HERE / "runtime.cpp").read_text(), _RUNTIME_FLAGS),
    )
    link = ["g++", "-shared", "-Wl,-Bsymbolic", *(_CHECKED if SANITIZE else [])]
    library = ctypes.PyDLL(_built(objects, lambda out: _run(*link, *objects, "-o", out)))
    library.emulated_launch.restype = ctypes.c_char_p
    return library, signatures


def launch(library, name, words, grid, block, rng):
    order = rng.permutation(grid).astype(np.int32)
    fault = library.emulated_launch(
        getattr(library, f"run_{name}"),
        words.ctypes.data_as(ctypes.c_void_p),
        order.ctypes.data_as(ctypes.c_void_p),
        grid,
        block,
        ctypes.c_uint64(int(rng.integers(2**63))),
    )
    if fault:
        raise KernelFault(f"{name}: {fault.decode()}")
