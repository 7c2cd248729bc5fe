"""A stand-in for CuPy that offers only what the backend uses, and refuses what CuPy refuses."""

import operator
import sys
import weakref
from collections import Counter
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy import sparse

from tests.emulator import compiler
from tests.emulator.compiler import KernelFault

_GUARD = 0 if compiler.SANITIZE else 64  # bytes around each array; ASan has its own
_CREATORS = ("zeros", "ones", "full", "arange")
_FUNCTIONS = ("add", "cumsum", "searchsorted", "minimum", "where", "flatnonzero", "nonzero")
_JOINERS = ("concatenate", "stack")
_TYPES = ("int32", "int64", "uint8", "float64")


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


class CUDARuntimeError(RuntimeError):
    __module__ = "cupy_backends.cuda.api.runtime"


def _operand(value):
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return value.host if isinstance(value, ndarray) else value


def _index(key):
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    return key.host if isinstance(key, ndarray) else key


def _unpickle(host):
    return sys.modules["cupy"].asarray(host)


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, gpu, host):
        self.gpu, self.host = gpu, host

    shape = property(lambda self: self.host.shape)
    dtype = property(lambda self: self.host.dtype)
    data = property(
        lambda self: SimpleNamespace(ptr=self.host.ctypes.data if self.host.size else 0)
    )

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __reduce__(self):
        return _unpickle, (self.host,)

    def __len__(self):
        return len(self.host)

    def _derived(self, result):
        shares = isinstance(result, np.ndarray) and result.base is not None
        if shares and (result.base is self.host.base or result.base is self.host):
            return ndarray(self.gpu, result)
        return self.gpu.store(result)

    def __getitem__(self, key):
        return self._derived(self.host[_index(key)])

    def __setitem__(self, key, value):
        self.host[_index(key)] = _operand(value)

    def get(self):
        self.gpu.reads.append(self.host.nbytes)
        return self.host.copy()

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __bool__(self):
        return bool(self.get())


def _method(name):
    return lambda self, *args, **kwargs: self._derived(getattr(self.host, name)(*args, **kwargs))


def _binary(function, reflected=False):
    def apply(self, other):
        operands = (self.host, _operand(other))
        return self._derived(function(*operands[:: -1 if reflected else 1]))

    return apply


for _name in ("astype", "copy", "reshape", "min", "max", "sum"):
    setattr(ndarray, _name, _method(_name))
for _name in ("add", "sub", "mul", "floordiv", "mod", "truediv", "lt", "ne", "iadd", "isub"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, _name)))
ndarray.__radd__ = _binary(operator.add, reflected=True)


class SparseMatrix:
    """The part of cupyx.scipy.sparse that input needs."""

    __module__ = "cupyx.scipy.sparse"

    def __init__(self, gpu, matrix):
        self._gpu, self._matrix = (
            gpu,
            sparse.csr_array(matrix) if matrix.format == "csr" else matrix,
        )
        self.shape, self.dtype, self.format = matrix.shape, matrix.dtype, matrix.format

    def __getattr__(self, name):
        if name not in ("indptr", "indices", "data", "has_canonical_format", "sum_duplicates"):
            raise AttributeError(name)
        value = getattr(self._matrix, name)
        return self._gpu.store(value) if isinstance(value, np.ndarray) else value

    def copy(self):
        return SparseMatrix(self._gpu, self._matrix.copy())

    def tocsr(self):
        return SparseMatrix(self._gpu, self._matrix.tocsr())


class Gpu:
    """The state of the emulated device, for tests to set and to read."""

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        self.devices, self.current = 1, 0
        self.memory = self.reported_memory = 1 << 34
        self.used = self.peak = 0
        self.reads = []  # the bytes of each read-back
        self.launches = Counter()
        self.devices_used = set()
        self.edit = lambda code: code
        self.module = _make_module(self)

    def _release(self, size):
        self.used -= size

    def allocate(self, shape, dtype=float):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self.used + size > self.memory:
            raise OutOfMemoryError(f"Out of memory allocating {size} bytes")
        block = np.full(size + 2 * _GUARD, 0xA5, np.uint8)
        self.used += size
        self.peak = max(self.peak, self.used)
        weakref.finalize(block, self._release, size)
        return ndarray(self, block[_GUARD : _GUARD + size].view(dtype).reshape(shape))

    def store(self, result):
        if isinstance(result, tuple):
            return tuple(map(self.store, result))
        array = self.allocate(np.shape(result), np.asarray(result).dtype)
        array.host[...] = result
        return array

    def _word(self, name, argument, kind, pointer):
        if not pointer:
            if type(argument) is not {"i64": int, "double": float}.get(kind):
                raise KernelFault(f"{name}: {argument!r} passed as {kind}")
            return np.array(argument, compiler.TYPES[kind]).view(np.uint64)
        if not isinstance(argument, ndarray) or argument.dtype != compiler.TYPES[kind]:
            raise KernelFault(f"{name}: {getattr(argument, 'dtype', argument)} passed as {kind}*")
        if not argument.host.flags.c_contiguous:
            raise KernelFault(f"{name}: a strided array was passed")
        return argument.data.ptr

    def kernel(self, code, name):
        library, signatures = compiler.load(self.edit(code))

        def launch(grid, block, arguments):
            if len(arguments) != len(signatures[name]) or not (grid[0] > 0 and block[0] <= 1024):
                raise KernelFault(f"{name}: {len(arguments)} arguments on {grid} × {block}")
            typed = zip(arguments, signatures[name], strict=True)
            words = np.array([self._word(name, value, *kind) for value, kind in typed], np.uint64)
            self.launches[name] += 1
            self.devices_used.add(self.current)
            compiler.launch(library, name, words, grid[0], block[0], self.rng)
            for array in arguments:
                if isinstance(array, ndarray) and _GUARD:
                    whole = array.host.base
                    if whole[:_GUARD].tobytes() + whole[-_GUARD:].tobytes() != b"\xa5" * 2 * _GUARD:
                        raise KernelFault(f"{name} wrote outside an array")

        return launch


def _make_module(gpu):
    cupy = ModuleType("cupy")

    def wrap(function):
        return lambda *args, **kwargs: gpu.store(function(*map(_operand, args), **kwargs))

    def join(function):
        return lambda arrays, axis=0: gpu.store(function(list(map(_operand, arrays)), axis))

    def device_count():
        if not gpu.devices:
            raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
        return gpu.devices

    class Device:
        attributes = property(lambda _: {"MultiProcessorCount": 1})
        mem_info = property(lambda _: (gpu.reported_memory - gpu.used, gpu.reported_memory))

        def __init__(self, device=None):
            self.id = gpu.current if device is None else device

        def use(self):
            gpu.current = self.id

        def __enter__(self):
            self._previous, gpu.current = gpu.current, self.id

        def __exit__(self, *_):
            gpu.current = self._previous

    vars(cupy).update({name: wrap(getattr(np, name)) for name in _CREATORS + _FUNCTIONS})
    vars(cupy).update({name: join(getattr(np, name)) for name in _JOINERS})
    vars(cupy).update({name: getattr(np, name) for name in _TYPES})
    cupy.argsort = wrap(lambda array, axis=-1: np.argsort(array, axis, kind="stable"))
    cupy.ndarray, cupy.empty = ndarray, gpu.allocate
    cupy.empty_like = lambda array: gpu.allocate(array.shape, array.dtype)
    cupy.asarray = lambda array: array if isinstance(array, ndarray) else gpu.store(array)
    cupy.ascontiguousarray = lambda array: (
        array if _operand(array).flags.c_contiguous else array.copy()
    )
    cupy.RawModule = lambda *, code, options: SimpleNamespace(
        get_function=lambda name: gpu.kernel(code, name)
    )
    cupy.get_default_memory_pool = lambda: SimpleNamespace(
        free_bytes=lambda: 0,
        get_limit=lambda: 0,
        used_bytes=lambda: 0,
        free_all_blocks=lambda: None,
    )
    card = {"name": b"Emulated", "major": 8, "minor": 0, "totalGlobalMem": gpu.memory}
    runtime = SimpleNamespace(
        getDeviceCount=device_count, getDeviceProperties=lambda _: card, driverGetVersion=lambda: 0
    )
    cupy.cuda = SimpleNamespace(Device=Device, runtime=runtime)
    return cupy
