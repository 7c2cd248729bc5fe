""".npy and .npz files. Nothing is unpickled."""

import io
import zipfile
import zlib

import numpy as np
from scipy import sparse

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import check_node_count

_DAMAGE = (ValueError, KeyError, OverflowError, MemoryError, EOFError, OSError, zipfile.BadZipFile,
           zlib.error, NotImplementedError)  # fmt: skip


def read_array(name: str, content: bytes) -> GraphLike:
    """Give the dense or sparse array of a .npy or .npz file."""
    try:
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
