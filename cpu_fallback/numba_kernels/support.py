"""The compiler settings of the Numba kernels, and the instructions that Numba lacks."""

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic as _intrinsic
from numpy.typing import NDArray

from cpu_fallback.contracts import schedule
from cpu_fallback.contracts.arrays import Element, Int64s

# Without Numba's runtime no reference count is shared between threads; kernels cannot allocate.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy"}
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic

# An unsigned index spares the test for a negative one.
index = np.uint64


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, keeping the code on disk where that is possible."""
    try:
        compiled: Callable[..., Any] = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        compiled = numba.njit(**_OPTIONS)(function)
    return compiled


def spliced(function: Callable[..., Any]) -> Callable[..., Any]:
    """Paste a function into its caller, so that what it calls is not optimised once more."""
    compiled: Callable[..., Any] = numba.njit(inline="always", **_OPTIONS)(function)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled: Callable[..., Any] = numba.njit(**options, **_OPTIONS)(function)
    return compiled


def read_only(array: NDArray[Element]) -> NDArray[Element]:
    """Give a read-only view, so that one compiled kernel serves writable input too."""
    if not array.flags.writeable:
        return array
    view = array.view()
    view.setflags(write=False)
    return view


def element_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(
        array.data, [context.cast(builder, arguments[1], signature.args[1], types.int64)]
    )


def _atomic(operation: str) -> Callable[..., Any]:
    """Change an element of a contiguous array, by flat position, and give its former value."""

    def typer(_: Any, array: Any, position: Any, amount: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = element_address(context, builder, signature, arguments)
            return builder.atomic_rmw(operation, address, arguments[2], "acq_rel")

        return array.dtype(array, position, array.dtype), generate

    return intrinsic(typer)


atomic_add = _atomic("add")
atomic_max = _atomic("max")


@intrinsic
def atomic_load(_: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(
            element_address(context, builder, signature, arguments), "acquire", 8
        )

    return array.dtype(array, position), generate


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Ask for an element ahead of its use. A position out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        address = element_address(context, builder, signature, arguments)
        builder.call(
            function, [builder.bitcast(address, cgutils.voidptr_t), word(0), word(3), word(1)]
        )
        return context.get_dummy_value()

    return types.void(array, position), generate


@intrinsic
def pick(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose between two integers without a branch, which LLVM would otherwise bring back."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        choice = builder.select(*arguments)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return types.int64(types.boolean, types.int64, types.int64), generate


@intrinsic
def bit_length(_: Any, word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        zeros = builder.ctlz(arguments[0], ir.IntType(1)(0))
        return builder.sub(zeros.type(64), zeros)

    return types.int64(types.uint64), generate


@intrinsic
def float_bits(_: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.uint64(types.float64), generate


@intrinsic
def bits_float(_: Any, bits: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.int64), generate


_yield_core: Any = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)

# Threads share out tasks and add up results through one array of counters. These are their
# places in it, a cache line apart.
NEXT_TASK = 0
TASKS_DONE = 16
FIRST_TALLY = 32
SECOND_TALLY = 33
LONGEST_BATCH = 16  # sweeps; each has the next two tallies
CLAIMS = 80  # and on, for each task: the number of phases in which it has been taken

_SPINS_BEFORE_YIELDING = 2000  # Origin: a guess, about a microsecond or two.


def new_counters(claims: int = 0) -> Int64s:
    return np.zeros(CLAIMS + claims, np.int64)


@helper
def wait_for_tasks(counters: Int64s, count: int) -> None:
    """Wait until `count` tasks are done.

    Tasks are claimed in order by running threads, so unlike a barrier this cannot wait for
    a thread that never started.
    """
    spins = 0
    while atomic_load(counters, TASKS_DONE) < count:
        spins += 1
        if spins > _SPINS_BEFORE_YIELDING:
            _yield_core()


mix = helper(schedule.mix)
place_in_block = helper(schedule.place_in_block)


# Numba would type a helper anew for each literal True or False; these two have one type.
# Inlining still drops the untaken branches.
TRUE = np.True_
FALSE = np.False_


def _reader(element: Any) -> Callable[..., Any]:
    """Read an array by its address. Passing a list of arrays would compile anew for each length."""

    def typer(_: Any, address: Any, position: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            start = builder.inttoptr(arguments[0], context.get_data_type(element).as_pointer())
            return builder.load(builder.gep(start, [arguments[1]]))

        return element(types.int64, types.int64), generate

    return intrinsic(typer)


int32_at = _reader(types.int32)
int64_at = _reader(types.int64)
float_at = _reader(types.float64)
