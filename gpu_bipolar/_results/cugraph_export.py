"""M as a cuGraph graph."""

import importlib

import numpy as np
from scipy import sparse

from gpu_bipolar._common.errors import BackendError, InputError
from gpu_bipolar._common.foreign import GraphObject
from gpu_bipolar.cuda.devices import check_cugraph


def to_cugraph(matrix: sparse.csr_array, background: float) -> GraphObject:
    if background:
        raise InputError(
            f"M has a background of {background:g} on every pair, which a sparse graph cannot "
            'hold. Use bipolar_op="min", or take the stored part from Partition.matrix'
        )
    try:
        cudf, cugraph = map(importlib.import_module, ("cudf", "cugraph"))
    except ImportError as error:
        raise BackendError(f"cuGraph cannot be imported ({error}); install cugraph") from error
    check_cugraph(cugraph)
    upper = sparse.triu(matrix, format="coo")
    # M holds a loop twice over, as a degree counts it, and an edge list holds it once.
    weights = np.where(upper.row == upper.col, upper.data / 2, upper.data)
    ends = {"source": upper.row.astype(np.int32), "destination": upper.col.astype(np.int32)}
    graph = cugraph.Graph(directed=False)
    graph.from_cudf_edgelist(
        cudf.DataFrame({**ends, "weight": weights}),
        weight="weight",
        renumber=False,
        # Without this, isolated vertices would be dropped.
        vertices=cudf.Series(np.arange(matrix.shape[0], dtype=np.int32)),
    )
    return graph
