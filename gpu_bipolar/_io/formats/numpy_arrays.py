""".npy and .npz files. Nothing is unpickled."""

import io
import math
import zipfile
import zlib
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._io.objects.frames import open_frame
from gpu_bipolar._io.opened import Matrix
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.table import Table

_DAMAGE = (ValueError, KeyError, OverflowError, EOFError, OSError, zipfile.BadZipFile,
           zlib.error, NotImplementedError)  # fmt: skip


def _check_length(stream: IO[bytes], length: int) -> None:
    """Refuse an array that claims more than its file holds, before memory is taken for it."""
    read_header = npy.read_array_header_2_0
    if npy.read_magic(stream) == (1, 0):
        read_header = npy.read_array_header_1_0
    shape, _, dtype = read_header(stream)
    if math.prod(shape) * dtype.itemsize > length and not dtype.hasobject:
        raise ValueError(f"it is too short for an array of shape {shape}")


def _check_lengths(content: bytes) -> None:
    if content.startswith(npy.MAGIC_PREFIX):
        _check_length(io.BytesIO(content), len(content))
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.infolist():
            with archive.open(member) as stream:
                _check_length(stream, member.file_size)


def _load(name: str, content: bytes) -> GraphLike:
    """Give the dense or sparse array of a .npy or .npz file."""
    try:
        _check_lengths(content)
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        if "format" in loaded.files:
            check_node_count(name, int(loaded["shape"].max()))
            matrix = sparse.load_npz(io.BytesIO(content))
            if hasattr(matrix, "check_format"):
                matrix.check_format()
            return matrix
        if len(loaded.files) != 1:
            raise ValueError(f"it holds the arrays {', '.join(loaded.files)}")
        return loaded[loaded.files[0]]
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} cannot be read ({error}). Save one matrix with numpy.save or "
            "scipy.sparse.save_npz"
        ) from error


def read_array(name: str, content: bytes, options: ReadOptions) -> Matrix | Table:
    array = _load(name, content)
    if array.dtype.names:
        return open_frame(name, array, options)
    kind = "npy" if content.startswith(npy.MAGIC_PREFIX) else "npz"
    return Matrix(name, array, details={"format": kind})
