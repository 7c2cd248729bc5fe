"""MATLAB's .mat, through SciPy."""

import io
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import usable_memory
from gpu_bipolar._common.network import Network
from gpu_bipolar._io.content import invalid, too_large
from gpu_bipolar._io.objects.matrices import matrix_network
from gpu_bipolar._io.options import ReadOptions

_MOST_FIELDS = 100


def _matrices(name: str, value: object) -> Iterator[tuple[str, GraphLike]]:
    """Yield a matrix, or those in the fields of a struct, as SuiteSparse's Problem.A is."""
    inner = [(name, value)]
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        inner = [(f"{name}.{key}", value[key].item()) for key in value.dtype.names[:_MOST_FIELDS]]
    elif isinstance(value, np.ndarray) and value.dtype == object:
        inner = [(f"{name}{{{at + 1}}}", cell) for at, cell in enumerate(value.flat[:_MOST_FIELDS])]
    for title, own in inner:
        matrix: GraphLike = own
        if (
            (sparse.issparse(own) or isinstance(own, np.ndarray))
            and matrix.dtype.kind in "biufc"
            and matrix.ndim >= 2
            and min(matrix.shape) > 1
        ):
            yield title, matrix


def read_mat(name: str, content: bytes, options: ReadOptions) -> Network:
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name} is a MATLAB 7.3 file, which is not supported; save it with -v7")
    try:
        with warnings.catch_warnings(action="ignore"):
            cells = sum(
                math.prod(shape)
                for _, shape, kind in whosmat(io.BytesIO(content))
                if kind not in ("sparse", "logical")
            )
            variables = loadmat(io.BytesIO(content)) if 24 * cells < usable_memory() else None
    except Exception as error:  # SciPy's reader raises whatever it stumbles on
        raise invalid(name, "MATLAB", error) from error
    if variables is None:
        raise too_large(name, usable_memory() // 3)
    found = dict(
        pair
        for key, value in variables.items()
        if key[:2] != "__"
        for pair in _matrices(key, value)
    )
    square = [
        key
        for key, own in found.items()
        if own.shape[0] == own.shape[1] or options.format == "two-mode"
    ]
    chosen = (
        [key for key in found if key == options.sheet] if options.sheet else square or list(found)
    )
    if len(chosen) != 1:
        raise InputError(
            f"{name} has the matrices {', '.join(list(found)[:20]) or 'none'}; name one with "
            "`sheet` (--sheet)"
        )
    matrix = found.pop(chosen[0])
    if sparse.issparse(matrix):
        try:
            matrix.check_format()
        except ValueError as error:
            raise invalid(name, "MATLAB", error) from error
    details = {"format": "mat", "variable": chosen[0], "unused_variables": list(found)[:20]}
    return replace(matrix_network(name, matrix, options, first_id=1), details=details)
