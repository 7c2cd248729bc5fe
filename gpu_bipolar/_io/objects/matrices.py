"""NumPy and SciPy matrices."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Ids
from cpu_fallback.rows import from_scipy
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._common.network import Network, Pairs, check_offsets, check_sparse, two_sides
from gpu_bipolar._io.opened import Matrix, two_mode_ids
from gpu_bipolar._io.options import ReadOptions


def check_matrix(name: str, matrix: GraphLike) -> None:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} has shape {matrix.shape}, and a matrix must be square. "
            'For rows of edges, use gpu_bipolar.read(rows, format="edges"); if rows and columns '
            'are different kinds of node, format="two-mode"'
        )
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {matrix.dtype} values; convert them to real numbers")
    check_node_count(name, matrix.shape[0])


def from_matrix(name: str, matrix: GraphLike, ids: Ids | None = None) -> Network:
    check_matrix(name, matrix)
    if getattr(matrix, "format", None) == "csr" and matrix.indices.dtype == np.int32:
        check_offsets(name, matrix, matrix.shape[0])  # The backend's `inspect` reads the indices.
    else:
        check_sparse(name, matrix)
    if not sparse.issparse(matrix):
        dense = np.asarray(np.ma.filled(matrix, 0))
        rows, columns = np.nonzero(dense)
        entries = Pairs(rows, columns, dense[rows, columns].astype(float)).to_csr(len(dense))
    elif matrix.format == "csr":
        entries = from_scipy(matrix)
    elif matrix.format == "csc":
        # Every rule and objective treats X and its transpose alike.
        return from_matrix(name, matrix.T, ids)
    else:
        listed = matrix.tocoo()
        entries = Pairs(listed.row, listed.col, listed.data.astype(float)).to_csr(matrix.shape[0])
    return Network(name, entries, ids, _is_matrix=True, details={"format": "matrix"})


def _from_two_mode(name: str, matrix: GraphLike, first_id: int = 0) -> Network:
    """Read a matrix whose rows and columns are different nodes."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a matrix of real numbers, not {matrix.dtype} {matrix.shape}"
        )
    check_sparse(name, matrix)
    rows, columns = matrix.shape
    listed = sparse.coo_array(matrix)
    check_node_count(name, rows + columns)
    ids = two_mode_ids(first_id + np.arange(rows), first_id + np.arange(columns))
    pairs = Pairs(listed.row, listed.col + rows, listed.data.astype(float))
    return Network(
        name,
        pairs,
        ids,
        _undirected=True,
        details={"format": "two-mode matrix"},
        _sides=two_sides(rows, len(ids)),
    )


def is_two_mode(matrix: GraphLike, options: ReadOptions) -> bool:
    """Return whether a rectangle can only be the two-mode matrix that the objective asks for."""
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if not (options.expects_two_modes and options.format == "auto" and len(shape) == 2):
        return False
    if hasattr(matrix, "tocoo") or shape[1] > 3 or not shape[0] or matrix.dtype.kind not in "iuf":
        return bool(shape[0] != shape[1])
    ends = matrix[:, :2]  # of what may be rows of edges
    return bool(shape[0] != shape[1] and (shape[1] < 2 or ends.max() <= 1 or (ends % 1).any()))


def matrix_network(matrix: Matrix, options: ReadOptions) -> Network:
    name, values, ids, first_id, details = matrix
    options.allow_only(name, "a matrix", ["format", "encoding", "sheet"])
    if ids is None and (options.format == "two-mode" or is_two_mode(values, options)):
        network = _from_two_mode(name, values, first_id)
    elif first_id:
        check_matrix(name, values)
        network = from_matrix(name, values, first_id + np.arange(values.shape[0]))
        network = replace(network, _from_text=True, _row_numbers=True)
    else:
        network = from_matrix(name, values, ids)
    network.details.update(details)
    return network
