"""Compile the `.cu` files, and launch their kernels with arguments in the forms that they read."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.contracts import matrices, polish, rules
from cpu_fallback.contracts.arrays import AnyArray, ArrayModule, DeviceArray, Integers
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.cpp_kernels.build import SOURCES
from gpu_bipolar._common.machine import in_parallel

# Origin: a warp is the hardware's. The rest fit the tables into shared memory. No other value
# was timed.
BLOCK = 256
WARP = 32
THREAD_DEGREE = 16  # up to this degree a thread takes a node
WARP_DEGREE = 128  # and up to this a warp; above it a block
BLOCK_SLOTS = 2048  # of a block's table in shared memory
TILE_ROWS = 64  # whose neighbours a block finds together
_BLOCKS_PER_MULTIPROCESSOR = 8
_RESIDENT_BLOCKS = 2  # on a multiprocessor, as KERNEL asks
# A fused multiply-add would round differently from the CPU.
# Line numbers change no machine code, and let a sanitizer or a profiler name the line.
COMPILER_OPTIONS = ("--std=c++17", "--fmad=false", "--generate-line-info")
_ALWAYS_NEEDED = ("core", "moves", "small_levels")
# The programs that have several files.
_FILES = {
    "core": ("edges", "matrices", "labels", "contract"),
    "moves": ("sub_round", "moves"),
    "small_levels": ("sub_round", "small_levels"),
    "polish": ("block_model.h", "polish", "chain"),
}
_CONSTANTS = {
    "BLOCK": BLOCK,
    "THREAD_DEGREE": THREAD_DEGREE,
    "WARP_DEGREE": WARP_DEGREE,
    "BLOCK_SLOTS": BLOCK_SLOTS,
    "TILE_ROWS": TILE_ROWS,
    "CODE_BITS": matrices.CODE_BITS,
    "MOST_PROBES": 32,
    "LIMB": matrices.LIMB,
    "CLASSES": polish.CLASSES,
    "NOISE_BITS": polish.NOISE_BITS,
    "SETTLED": polish.SETTLED,
    "RANKS": polish.RANKS,
    "EDGE_WEIGHT": polish.EDGE_WEIGHT,
    "LOG_UNIT": polish.LOG_UNIT,
    "NAT": polish.NAT,
    "MOST_DRIFT": polish.MOST_DRIFT,
    "TINY_TOTAL": polish.TINY_TOTAL,
    "MOST_PRIOR_EDGES": polish.MOST_PRIOR_EDGES,
    "PENALISED_RATE": polish.PENALISED_RATE,
    "SUM_LANES": rules.SUM_LANES,
}


@dataclass(frozen=True)
class Coded:
    """Stands in for an array that has few distinct values, at one byte for each entry.

    Unweighted layers give such arrays, since a pair's value then depends only on which layers
    store the pair.
    """

    codes: DeviceArray
    table: DeviceArray  # by code; a table of reals has NaN for the codes that do not occur

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, entries: DeviceArray) -> DeviceArray:
        return self.table[self.codes[entries]]


def mask_of(values: AnyArray) -> int:
    """Return the mask that sends every position to 0 if all values are one element."""
    if not (len(values) > 1 and values.strides[0]):
        return 0
    return -1


def table_and_codes(values: DeviceArray) -> tuple[DeviceArray, DeviceArray | int]:
    """Return the stored values, and their codes or else a null pointer."""
    if isinstance(values, Coded):
        return values.table, values.codes
    return values, 0


@cache
def read_source(name: str) -> str:
    """Read one of this folder's files by its stem, or a header that the C++ kernels share."""
    file = SOURCES / name if name.endswith(".h") else resources.files(__package__) / f"{name}.cu"
    return f'#line 1 "{file.name}"\n{file.read_text("utf-8")}'


@lru_cache(256)
def program(name: str, before: str = "", after: str = "") -> str:
    """Assemble the text that is compiled for one program."""
    shared = map(read_source, ["rules.h", "common"])
    own = map(read_source, _FILES.get(name, [name]))
    defines = "".join(f"#define {key} {value}\n" for key, value in _CONSTANTS.items())
    after = f'#line 1 "source"\n{after}'  # so that the errors of a user's measure count its lines
    return "\n".join([defines, *shared, before, *own, after])


def _is_cooperative(code: str) -> bool:
    """Return whether a program's blocks wait for each other, so that all must be resident."""
    return "wait_for_grid" in code


def _module(cupy: ArrayModule, code: str) -> Any:
    return cupy.RawModule(
        code=code, options=COMPILER_OPTIONS, enable_cooperative_groups=_is_cooperative(code)
    )


@lru_cache(256)
def _kernel(cupy: ArrayModule, code: str, name: str) -> Callable[..., None]:
    return _module(cupy, code).get_function(name)


def compile_side_by_side(cupy: ArrayModule) -> None:
    """Compile the programs that every run needs, for the current device. CuPy keeps them."""
    device = cupy.cuda.Device()

    def compile_one(name: str) -> None:
        device.use()  # Each thread has a current device of its own.
        _module(cupy, program(name)).compile()

    in_parallel(compile_one, _ALWAYS_NEEDED)


def level_arguments(level: Level) -> tuple[object, ...]:
    """Return what LEVEL_PARAMETERS declares."""
    table, codes = table_and_codes(level.weights)
    weights = table, mask_of(table), codes
    return (*level[:3], *weights, level.masses, level.masses.shape[1], level.size)


def _flattened(arguments: tuple[object, ...]) -> Iterator[object]:
    # CuPy checks nothing: every integer must go as long long, and every real as double.
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from _flattened(argument)
        elif isinstance(argument, int | np.integer):
            yield int(argument)
        else:
            yield float(argument) if isinstance(argument, float) else argument


def packed(*fields: object) -> AnyArray:
    """Return a struct of integers, doubles and pointers, which a kernel takes by value.

    It does not keep the arrays alive.
    """
    words = []
    for field in _flattened(fields):
        if isinstance(field, int):
            words.append(struct.pack("q", field))
        elif isinstance(field, float):
            words.append(struct.pack("d", field))
        else:
            array: DeviceArray = field
            words.append(struct.pack("Q", array.data.ptr))
    content = b"".join(words)
    return np.frombuffer(content, f"V{len(content)}")


class Kernels:
    """The kernels of one program. All of them loop over their work, so any grid is right."""

    def __init__(self, cupy: ArrayModule, code: str) -> None:
        self._cupy = cupy
        self._code = code
        processors = cupy.cuda.Device().attributes["MultiProcessorCount"]
        blocks = _RESIDENT_BLOCKS if _is_cooperative(code) else _BLOCKS_PER_MULTIPROCESSOR
        self.most_blocks: int = blocks * processors

    def launch(self, name: str, threads: int, *arguments: object) -> None:
        if threads:
            grid = (min(-(-threads // BLOCK), self.most_blocks),)
            _kernel(self._cupy, self._code, name)(grid, (BLOCK,), tuple(_flattened(arguments)))


def accumulated(cupy: ArrayModule, counts: Integers) -> DeviceArray:
    """Return the running totals. In place, CuPy 14.3 would take a second launch for a copy."""
    return cupy.cumsum(counts, dtype=counts.dtype)


class Marks(NamedTuple):
    """What the struct of that name holds."""

    bits: Integers
    before: Integers

    def finished(self, cupy: ArrayModule) -> "Marks":
        """Return the marks that a kernel has set, in the form that other kernels read."""
        return Marks(self.bits, accumulated(cupy, self.before))

    def total(self) -> int:
        """Count finished marks."""
        return int(self.before[-1])


def new_marks(cupy: ArrayModule, items: int) -> Marks:
    return Marks(cupy.zeros(items // WARP + 1, "int32"), cupy.zeros(items // WARP + 2, "int64"))
