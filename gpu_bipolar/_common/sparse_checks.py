"""Refuse a sparse matrix whose arrays disagree. SciPy and the kernels would read past them."""

from typing import Any

from scipy import sparse

from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._common.errors import InputError


def check_indices(name: str, indices: Integers, bound: int) -> None:
    for extreme in (int(indices.min()), int(indices.max())) if len(indices) else ():
        if not 0 <= extreme < bound:
            raise InputError(f"{name} is damaged: it has row or column index {extreme}")


def check_offsets(name: str, matrix: Any, lines: int) -> None:
    offsets = matrix.indptr
    stored = min(len(matrix.indices), len(matrix.data))
    is_bounded = len(offsets) == lines + 1 and offsets[0] == 0 and offsets[-1] <= stored
    if not is_bounded or (offsets[1:] < offsets[:-1]).any():
        raise InputError(f"{name} is damaged: its row offsets do not ascend within its data")


def check_sparse(name: str, matrix: Any) -> None:
    """Check the formats that hold arrays of indices. Any other value passes."""
    if not sparse.issparse(matrix):
        return
    if matrix.format == "coo":
        for indices, bound in zip(matrix.coords, matrix.shape, strict=True):
            check_indices(name, indices, bound)
    elif matrix.format in ("csr", "csc", "bsr") and matrix.ndim == 2:
        height, width = getattr(matrix, "blocksize", (1, 1))
        lines, bound = matrix.shape[0] // height, matrix.shape[1] // width
        if matrix.format == "csc":
            lines, bound = bound, lines
        check_offsets(name, matrix, lines)
        check_indices(name, matrix.indices[: matrix.indptr[-1]], bound)
