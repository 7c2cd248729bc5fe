"""MATLAB's .mat, through SciPy."""

import io
import math
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import usable_memory
from gpu_bipolar._io.content import invalid, too_large
from gpu_bipolar._io.opened import Matrix
from gpu_bipolar._io.options import ReadOptions

_MOST_FIELDS = 100


def _matrices(name: str, value: object) -> Iterator[tuple[str, GraphLike]]:
    """Yield a matrix, or those in the fields of a struct, as SuiteSparse's Problem.A is."""
    inner = [(name, value)]
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        inner = [(f"{name}.{key}", value[key].item()) for key in value.dtype.names[:_MOST_FIELDS]]
    elif isinstance(value, np.ndarray) and value.dtype == object:
        inner = [(f"{name}{{{at + 1}}}", cell) for at, cell in enumerate(value.flat[:_MOST_FIELDS])]
    for title, matrix in inner:
        if _is_matrix(matrix):
            yield title, matrix


def _is_matrix(value: GraphLike) -> bool:
    if not (sparse.issparse(value) or isinstance(value, np.ndarray)):
        return False
    return value.dtype.kind in "biufc" and value.ndim >= 2 and min(value.shape) > 1


def _load(name: str, content: bytes) -> dict[str, object]:
    """Load the variables, unless their declared shapes would not fit in memory."""
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name} is a MATLAB 7.3 file, which is not supported; save it with -v7")
    try:
        with warnings.catch_warnings(action="ignore"):
            declared = whosmat(io.BytesIO(content))
            dense = [shape for _, shape, kind in declared if kind not in ("sparse", "logical")]
            if 8 * sum(map(math.prod, dense)) < usable_memory() / 3:
                return loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy's reader raises whatever it stumbles on
        raise invalid(name, "MATLAB", error) from error
    raise too_large(name, usable_memory() // 3)


def _choose(name: str, found: dict[str, GraphLike], options: ReadOptions) -> str:
    """Name the matrix that was asked for, or the only square one, or the only one."""
    chosen = list(found)
    if options.sheet and (options.sheet in found or "sheet" not in options.hints):
        chosen = [key for key in found if key == options.sheet]
    elif options.format != "two-mode" and not options.about_nodes:
        chosen = [key for key in found if found[key].shape[0] == found[key].shape[1]] or chosen
    if len(chosen) != 1:
        raise InputError(
            f"{name} has the matrices {', '.join(list(found)[:20]) or 'none'}; name one with "
            "`sheet` (--sheet)"
        )
    return chosen[0]


def read_mat(name: str, content: bytes, options: ReadOptions) -> Matrix:
    found: dict[str, GraphLike] = {}
    for key, value in _load(name, content).items():
        if not key.startswith("__"):
            found.update(_matrices(key, value))
    chosen = _choose(name, found, options)
    matrix = found.pop(chosen)
    if sparse.issparse(matrix):
        try:
            matrix.check_format()
        except ValueError as error:
            raise invalid(name, "MATLAB", error) from error
    details = {"format": "mat", "variable": chosen, "unused_variables": list(found)[:20]}
    return Matrix(name, matrix, first_id=1, details=details)
