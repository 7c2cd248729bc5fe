"""Matrix Market, through SciPy."""

import io
import re
from inspect import signature

from scipy import sparse

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._io.content import unix_lines
from gpu_bipolar._io.opened import Matrix
from gpu_bipolar._io.options import ReadOptions

SIZE_LINE = re.compile(
    rb"(?:\s*[#%][^\r\n]*+)*+\s*(\d{1,12})[ \t]+(\d{1,12})(?:[ \t]+(\d{1,12}))?[ \t]*(?:\r\n?|\n)"
)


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


def _parse(name: str, text: bytes) -> GraphLike:
    """Give the matrix, after refusing what SciPy's parser would misread in silence."""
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
        if "spmatrix" in signature(mmread).parameters:
            as_array = {"spmatrix": False}
        else:
            as_array = {}
        return mmread(io.BytesIO(text if text.endswith(b"\n") else text + b"\n"), **as_array)
    except InputError:
        raise
    except (
        ValueError,
        OverflowError,
        MemoryError,
        OSError,
        IndexError,
        NotImplementedError,
    ) as error:
        raise InputError(f"{name} is not valid Matrix Market: {error}") from error


def read_matrix_market(name: str, text: bytes, _: ReadOptions) -> Matrix:
    matrix = _parse(name, text)
    if b"matrixmarket" not in text[:200].lower() and matrix.shape[0] == matrix.shape[1]:
        # Without a banner, one triangle stands for a symmetric matrix.
        below = sparse.tril(matrix, -1)
        above = sparse.triu(matrix, 1)
        if not (below.nnz and above.nnz):
            matrix = matrix + below.T + above.T
    return Matrix(name, matrix, first_id=1, details={"format": "mtx"})
