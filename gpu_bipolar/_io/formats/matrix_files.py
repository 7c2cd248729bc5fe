"""Matrix Market, .npy and .npz files, through SciPy and NumPy."""

import io
import re
import zipfile
import zlib
from dataclasses import replace
from inspect import signature

import numpy as np
from scipy import sparse

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._common.network import Network
from gpu_bipolar._io.objects import from_matrix

_DAMAGE = (ValueError, KeyError, OverflowError, MemoryError, EOFError, OSError, zipfile.BadZipFile,
           zlib.error, NotImplementedError)  # fmt: skip


def parse_matrix_market(name: str, text: bytes) -> GraphLike:
    from scipy.io import mminfo, mmread

    text = re.sub(rb"\r\n?", b"\n", text.lstrip()) if b"\r" in text else text.lstrip()
    try:
        rows, columns, entries, layout, field, _ = mminfo(io.BytesIO(text))
        check_node_count(name, max(rows, columns))
        # The parser allocates what the header declares.
        if entries > len(text):
            raise ValueError(f"its header declares {entries:,} entries in {len(text):,} bytes")
        body = re.sub(rb"\A(\s*%[^\n]*)*\s*[^\n]*", b"", text[: 1 << 20], count=1)
        first = body.split(b"\n", 2)[1:2]
        # The parser would stop at a decimal comma, or at a fraction in an integer file.
        start = min(len(text), 1 << 20) - len(body)
        if text.find(b",", start) >= 0 or (field == "integer" and text.find(b".", start) >= 0):
            raise ValueError(f"its entries are not plain {field} numbers")
        if layout == "coordinate" and field == "pattern" and first and len(first[0].split()) > 2:
            raise ValueError("its header says pattern, but its entries have values")
        # Old releases of SciPy lack this option, and new ones warn without it.
        as_array = {"spmatrix": False} if "spmatrix" in signature(mmread).parameters else {}
        return mmread(io.BytesIO(text if text.endswith(b"\n") else text + b"\n"), **as_array)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} is not valid Matrix Market: {error}") from error


def read_matrix_market(name: str, text: bytes) -> Network:
    matrix = parse_matrix_market(name, text)
    network = from_matrix(name, matrix, np.arange(1, matrix.shape[0] + 1))
    return replace(network, _from_text=True, _row_numbers=True, details={"format": "mtx"})


def read_array(name: str, content: bytes) -> object:
    """Give the dense or sparse array of a .npy or .npz file. Nothing is unpickled."""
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
