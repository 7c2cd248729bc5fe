"""Matrices in the files of NumPy, MATLAB and Matrix Market. Nothing is unpickled."""

import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from inspect import signature
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import check_node_count, usable_memory
from gpu_bipolar._io.content import invalid, too_large, unix_lines
from gpu_bipolar._io.objects.frames import open_frame
from gpu_bipolar._io.opened import Matrix
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.table import Table

_DAMAGE = (ValueError, KeyError, OverflowError, EOFError, OSError, zipfile.BadZipFile,
           zlib.error, NotImplementedError)  # fmt: skip
_MOST_FIELDS = 100
SIZE_LINE = re.compile(
    rb"(?:\s*[#%][^\r\n]*+)*+\s*(\d{1,12})[ \t]+(\d{1,12})(?:[ \t]+(\d{1,12}))?[ \t]*(?:\r\n?|\n)"
)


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


def _load_array(name: str, content: bytes) -> GraphLike:
    """Return the dense or sparse array of a .npy or .npz file."""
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
    array = _load_array(name, content)
    if array.dtype.names:
        return open_frame(name, array, options)
    kind = "npy" if content.startswith(npy.MAGIC_PREFIX) else "npz"
    return Matrix(name, array, details={"format": kind})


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


def _load_mat(name: str, content: bytes) -> dict[str, object]:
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


def _choose_matrix(name: str, found: dict[str, GraphLike], options: ReadOptions) -> str:
    """Name the matrix that was asked for, or the only square one, or the only one."""
    chosen = list(found)
    if options.sheet and (options.sheet in found or "sheet" not in options.tentative):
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
    for key, value in _load_mat(name, content).items():
        if not key.startswith("__"):
            found.update(_matrices(key, value))
    chosen = _choose_matrix(name, found, options)
    matrix = found.pop(chosen)
    if sparse.issparse(matrix):
        try:
            matrix.check_format()
        except ValueError as error:
            raise invalid(name, "MATLAB", error) from error
    details = {"format": "mat", "variable": chosen, "unused_variables": list(found)[:20]}
    return Matrix(name, matrix, first_id=1, details=details)


def _with_banner(text: bytes) -> bytes:
    banner = re.match(rb"(?i)[^\n]{0,16}?%+\s*matrixmarket", text)
    if banner:
        if text.startswith(b"%%MatrixMarket"):
            return text
        return b"%%MatrixMarket" + text[banner.end() :]
    head = SIZE_LINE.match(text)
    if not head:
        return text
    valued = len(text[head.end() :].lstrip().partition(b"\n")[0].split()) > 2
    field = b"real" if valued else b"pattern"
    return b"%%%%MatrixMarket matrix coordinate %s general\n%s" % (field, text[head.start(1) :])


def _parse_matrix_market(name: str, text: bytes) -> GraphLike:
    """Return the matrix, after refusing what SciPy's parser would misread in silence."""
    from scipy.io import mminfo, mmread

    text = _with_banner(unix_lines(text.lstrip()))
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
    except (*_DAMAGE, MemoryError, IndexError) as error:
        raise InputError(f"{name} is not valid Matrix Market: {error}") from error


def read_matrix_market(name: str, text: bytes, _: ReadOptions) -> Matrix:
    matrix = _parse_matrix_market(name, text)
    if b"matrixmarket" not in text[:200].lower() and matrix.shape[0] == matrix.shape[1]:
        # Without a banner, one triangle stands for a symmetric matrix.
        below = sparse.tril(matrix, -1)
        above = sparse.triu(matrix, 1)
        if not (below.nnz and above.nnz):
            matrix = matrix + below.T + above.T
    return Matrix(name, matrix, first_id=1, details={"format": "mtx"})
