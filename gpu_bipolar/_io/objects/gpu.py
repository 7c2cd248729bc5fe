"""CuPy matrices and cuGraph graphs."""

from dataclasses import replace

import numpy as np

from cpu_fallback.structures import Csr
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.network import Network, Pairs
from gpu_bipolar._io.objects.matrices import check_matrix
from gpu_bipolar.cuda.devices import import_cupy


def from_cupy(name: str, matrix: GraphLike) -> Network:
    """Wrap a dense or sparse device matrix without a trip through the host."""
    cupy = import_cupy()
    check_matrix(name, matrix)
    if isinstance(matrix, cupy.ndarray):
        rows, indices = cupy.nonzero(matrix)
        offsets = cupy.searchsorted(rows, cupy.arange(matrix.shape[0] + 1, dtype=rows.dtype))
        values = matrix[rows, indices]
    else:
        # Conversion and sum_duplicates may work in place, so they get a copy.
        if matrix.format != "csr" or not matrix.has_canonical_format:
            matrix = matrix.copy().tocsr()
            matrix.sum_duplicates()
        offsets, indices, values = matrix.indptr, matrix.indices, matrix.data
    typed = zip((offsets, indices, values), ("int64", "int32", "float64"), strict=True)
    entries = Csr(*(array.astype(kind, copy=False) for array, kind in typed))
    return Network(name, entries, None, _is_matrix=True, details={"format": "matrix"})


def from_cugraph(name: str, graph: GraphLike) -> Network:
    import pyarrow as pa

    from gpu_bipolar._io.tables.ids import number_ids
    from gpu_bipolar._io.tables.table import from_arrow

    if not hasattr(graph, "decompress_to_edgelist") or graph.is_multi_gpu():
        raise InputError(f"{name} is empty or spread over several GPUs; give its edge table")
    vertices = graph.nodes()
    if vertices.ndim != 1:
        raise InputError(f"{name} has vertex ids of several columns; join them into one")
    # view_edge_list gives one direction or both, depending on how the graph was built.
    edges = graph.decompress_to_edgelist().to_arrow(preserve_index=False)
    table = from_arrow(name, edges.select(["src", "dst"]))
    table.columns.append(pa.chunked_array([vertices.to_arrow()]))
    ids, (rows, columns, _) = number_ids(table, [0, 1, 2])
    weighted = "weight" in edges.column_names
    weights = edges["weight"].to_numpy().astype(float) if weighted else np.ones(len(rows))
    network = Network(name, Pairs(rows, columns, weights), ids, _sorted_ids=True)
    if graph.is_directed():
        return network
    once = rows <= columns
    return replace(
        network, _entries=Pairs(rows[once], columns[once], weights[once]), _undirected=True
    )
