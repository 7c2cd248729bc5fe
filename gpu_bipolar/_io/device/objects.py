"""CuPy arrays, cuDF tables and cuGraph graphs. Their edges stay on the device."""

import sys
from dataclasses import replace

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule
from cpu_fallback.contracts.matrices import Resident
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike, library_of
from gpu_bipolar._common.network import Network, Pairs, check_indices
from gpu_bipolar._io.objects.matrices import check_matrix
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import COLUMN_OPTIONS
from gpu_bipolar.cuda.devices import check_cugraph, import_cupy, reading_on
from gpu_bipolar.cuda.edges import Assembler


def _sparse_entries(cupy: ArrayModule, name: str, matrix: GraphLike) -> Resident:
    if matrix.format not in ("csr", "csc", "coo"):
        matrix = matrix.tocoo()
    assembler = Assembler(cupy)
    size = matrix.shape[0]
    values = matrix.data
    listed = matrix.format == "coo"
    if listed:
        pattern = matrix.row, matrix.col
        if not len(matrix.row) == len(matrix.col) == len(values):
            raise InputError(f"{name} is damaged: its arrays differ in length")
        check_indices(name, matrix.row, size)
    else:  # every rule treats X and its transpose alike
        offsets = matrix.indptr
        stored = min(len(matrix.indices), len(values))
        if len(offsets) != size + 1 or not assembler.offsets_ascend(offsets, stored):
            raise InputError(f"{name} is damaged: its row offsets do not ascend within its data")
        stored = int(offsets[-1])
        pattern = (offsets, matrix.indices[:stored])
        values = values[:stored]
    check_indices(name, pattern[1], size)
    two_way = assembler.seems_two_way(pattern, listed=listed)
    weights, smallest, _ = assembler.unless_equal(values)
    return Resident(
        "edges" if listed else "csr",
        pattern,
        weights,
        size,
        len(values),
        values.device.id,
        two_way=two_way,
        smallest=smallest,
    )


def _from_matrix(name: str, matrix: GraphLike) -> Network:
    check_matrix(name, matrix)
    cupy = import_cupy()
    device = (matrix if isinstance(matrix, cupy.ndarray) else matrix.data).device.id
    with reading_on(device):
        if isinstance(matrix, cupy.ndarray):
            count = Assembler(cupy).count_nonzero(matrix)
            entries = Resident("dense", (), matrix, len(matrix), count, device)
        else:
            entries = _sparse_entries(cupy, name, matrix)
    return Network(name, entries, None, _is_matrix=True, details={"format": "matrix"})


def _listed_on_host(name: str, edges: GraphLike, vertices: GraphLike) -> Network:
    import pyarrow as pa

    from gpu_bipolar._io.tables.ids import number_ids
    from gpu_bipolar._io.tables.table import from_arrow

    edges = edges.to_arrow(preserve_index=False)
    table = from_arrow(name, edges.select(["src", "dst"]))
    table.columns.append(pa.chunked_array([vertices.to_arrow()]))
    ids, (rows, columns, _) = number_ids(table, [0, 1, 2])
    weighted = "weight" in edges.column_names
    weights = edges["weight"].to_numpy().astype(float) if weighted else np.ones(len(rows))
    return Network(name, Pairs(rows, columns, weights), ids, _sorted_ids=True)


def _from_cugraph(name: str, graph: GraphLike) -> Network:
    from gpu_bipolar._io.device.tables import edges_on_device, table_on_device

    check_cugraph(sys.modules.get("cugraph"))
    if not hasattr(graph, "decompress_to_edgelist") or graph.is_multi_gpu():
        raise InputError(f"{name} is empty or spread over several GPUs; give its edge table")
    vertices = graph.nodes()
    if vertices.ndim != 1:
        raise InputError(f"{name} has vertex ids of several columns; join them into one")
    # view_edge_list gives one direction or both, depending on how the graph was built.
    edges = graph.decompress_to_edgelist()
    weight = "weight" if "weight" in list(edges.columns) else "none"
    options = ReadOptions("edges", "src", "dst", weight)
    network = edges_on_device(table_on_device(name, edges), options, vertices)
    network = network or _listed_on_host(name, edges, vertices)
    if graph.is_directed():
        return network
    entries = network._entries
    if isinstance(entries, Resident):
        return replace(
            network, _entries=replace(entries, halved=True, two_way=True), _undirected=True
        )
    rows, columns, weights = network._pairs()
    once = rows <= columns
    return replace(
        network, _entries=Pairs(rows[once], columns[once], weights[once]), _undirected=True
    )


def from_gpu(name: str, value: GraphLike, options: ReadOptions) -> Network | None:
    """Read an object on a GPU; None for a table that only the host can read."""
    libraries = library_of(value)
    if "cugraph" in libraries:
        options.allow_only(name, "a graph object", [])
        return _from_cugraph(name, value)
    if "cudf" not in libraries and options.format in ("auto", "matrix"):
        options.allow_only(name, "a matrix", ["format"])
        return _from_matrix(name, value)
    if options.format not in ("auto", "edges") or options.layer is not None or options.is_timed:
        return None
    from gpu_bipolar._io.device.tables import edges_on_device, table_on_device

    options.allow_only(name, "a table", COLUMN_OPTIONS)
    return edges_on_device(table_on_device(name, value), options)
