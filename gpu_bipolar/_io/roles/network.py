"""An input as a network, as pairs, or as layers. PyArrow is imported only if a table needs it."""

import os
import sys
import uuid
from collections.abc import Callable, Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.declaration import call_text
from gpu_bipolar._common.errors import InputError, recording, remember, warn
from gpu_bipolar._common.foreign import GraphLike, as_local, is_tensor, library_of
from gpu_bipolar._common.labels import LabelledNodes
from gpu_bipolar._common.network import Network, Pairs, join_pairs
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._common.progress import timed
from gpu_bipolar._io.columns.weights import MOST_EXAMINED, account_for, choose_weights
from gpu_bipolar._io.objects.matrices import is_two_mode, matrix_network
from gpu_bipolar._io.opened import ByAttribute, EdgeList, Items, Layered, Matrix, number_names
from gpu_bipolar._io.opener import Opened, open_input
from gpu_bipolar._io.options import Column, ReadOptions, is_path, name_of, paths_text, unwrapped
from gpu_bipolar._io.registry import MEANINGS, TIME_OPTIONS
from gpu_bipolar._io.several import joined_networks, parts_of
from gpu_bipolar._io.vocabulary import simplify

if TYPE_CHECKING:
    from gpu_bipolar._io.tables.table import Table


def _weights(edges: EdgeList, options: ReadOptions) -> tuple[Floats, dict[str, object]]:
    weighing = choose_weights(edges, [], list(range(len(edges.attributes))), options)
    columns, flags, unused = weighing
    factors = [edges.weights(at) for at in columns + flags] or [np.ones(len(edges.rows))]
    if len(columns) > 1:  # An edge without a sign keeps that of its weight.
        is_unsigned = [sign is None for sign in edges.attributes[edges.title(columns[1])]]
        factors[1] = np.where(is_unsigned, factors[0], factors[1])
    left_out = {"unused_attributes": list(map(edges.title, unused[:MOST_EXAMINED]))}
    return weighing.product(factors), account_for(edges, weighing, options) | left_out


def _with_layers(edges: EdgeList, choice: Column) -> EdgeList:
    """Take the layers from an edge attribute."""
    title = next((name for name in edges.header if simplify(name) == simplify(choice)), None)
    if title is None:
        raise InputError(f"{edges.name} has no layers, and no edge attribute {choice!r}")
    if any(value is None for value in edges.attributes[title]):
        raise InputError(f"{edges.name}: some edges have no {title}; give each its layer")
    names, codes = number_names(map(str, edges.attributes[title]))
    others = {name: edges.attributes[name] for name in edges.header if name != title}
    return replace(edges, attributes=others, layer_names=names, layer_codes=codes)


def _in_period(edges: EdgeList, options: ReadOptions) -> EdgeList:
    """Choose edges by an attribute. A graph lists its nodes apart from them, so it keeps all."""
    from gpu_bipolar._io.objects.frames import as_column
    from gpu_bipolar._io.tables.table import Table
    from gpu_bipolar._io.values.times import rows_in_period

    columns = [as_column(list(edges.attributes[name])) for name in edges.header]
    table = Table(
        edges.name, [*columns, as_column(np.arange(len(edges.rows)))], [*edges.header, ""]
    )
    table, time = rows_in_period(table, options)
    kept = table.columns[-1].to_numpy()
    attributes = {
        name: object_array(list(edges.attributes[name]))[kept].tolist()
        for at, name in enumerate(edges.header)
        if at not in time
    }
    return replace(
        edges,
        rows=edges.rows[kept],
        columns=edges.columns[kept],
        attributes=attributes,
        directed=edges.directed[kept] if isinstance(edges.directed, np.ndarray) else edges.directed,
        layer_codes=None if edges.layer_codes is None else edges.layer_codes[kept],
    )


def layered_edges(edges: EdgeList, options: ReadOptions) -> Layered:
    if edges.kind in ("graph", "edge index"):
        options.allow_only(edges.name, "a graph object", ["weight", "layer", *TIME_OPTIONS])
    if options.is_timed:
        edges = _in_period(edges, options)
    if options.layer is None and len(edges.layer_names) > 1:
        warn(
            f"{edges.name}: its layers were pooled; `read_layers` (--layer layer) keeps them apart"
        )
    if options.layer is not None and edges.layer_codes is None:
        edges = _with_layers(edges, options.layer)
    weights, details = _weights(edges, options)
    pairs = Pairs(edges.rows, edges.columns, weights)
    codes = edges.layer_codes
    directed = bool(np.any(edges.directed))
    if directed and not np.all(edges.directed):
        back = np.flatnonzero(~np.asarray(edges.directed) & (edges.rows != edges.columns))
        pairs = join_pairs([pairs, Pairs(edges.columns[back], edges.rows[back], weights[back])])
        codes = None if codes is None else np.concatenate([codes, codes[back]])
    network = Network(
        edges.name,
        pairs,
        edges.ids,
        _undirected=not directed,
        _from_text=edges.from_text,
        _sorted_ids=edges.sorted_ids,
        details={"format": edges.kind, "directed": directed, **details},
        _sides=edges.sides,
    )
    return Layered(network, edges.layer_names, codes)


class ReadingJob(NamedTuple):
    """What tells whether the job that reads an input will run on a GPU."""

    placement: Placement
    effort: int  # in runs of Louvain


def _with_edges_in_rows(values: GraphLike) -> GraphLike:
    """Transpose an edge index, whose two rows hold the sources and the targets."""
    if isinstance(values, list | tuple) and len(values) == 2:
        lengths = {len(row) if isinstance(row, list | np.ndarray) else 0 for row in values}
        if len(lengths) == 1 and min(lengths) > 3:
            return list(zip(*values, strict=True))
    shape: tuple[int, ...] = getattr(values, "shape", ())
    return values.T if len(shape) == 2 and shape[0] == 2 and shape[1] > 3 else values


def _has_attributes(row: object) -> bool:
    """Return whether a row is an edge as NetworkX lists it, with a dict last."""
    return isinstance(row, tuple | list) and len(row) > 2 and isinstance(row[-1], Mapping)


def _of_rows(opened: Matrix | Items, options: ReadOptions) -> "Table | EdgeList | Matrix":
    """Take an array or lists as a matrix, unless options say otherwise, and other rows as edges."""
    name, rows = opened[:2]
    are_edges = options.format in ("edges", "bipartite") or options.changed(["layer", "time"])
    if isinstance(opened, Matrix) and (not are_edges or sparse.issparse(rows)):
        return opened
    are_lists = isinstance(rows, list) and rows and all(isinstance(row, list) for row in rows)
    if are_lists and not are_edges:
        if len(set(map(len, rows))) > 1:
            raise InputError(f"{name} has rows of unequal length, and a matrix must be square")
        return Matrix(name, np.array(rows))
    from gpu_bipolar._io.objects.frames import table_of_rows
    from gpu_bipolar._io.tables.ids import number_ids

    if type(rows).__name__.endswith("MultiEdgeView"):
        rows = [edge[:2] for edge in rows]  # The third item is a key.
    elif isinstance(rows, Set) or ("networkx" in library_of(rows) and isinstance(rows, Iterable)):
        rows = list(rows)
    elif are_edges and not options.changed(["source", "weight", "layer"]):
        rows = _with_edges_in_rows(rows)
    if isinstance(rows, list | tuple) and rows and all(map(_has_attributes, rows)):
        ids, ends = number_ids(table_of_rows(name, [row[:2] for row in rows]), [0, 1])
        attributes = ByAttribute([row[-1] for row in rows])
        return EdgeList(name, "edge list", ids, ends[0], ends[1], attributes, True, False, True)
    details = dict(opened.details) if isinstance(opened, Matrix) else {}
    return replace(table_of_rows(name, rows), details=details)


def _as_layered(opened: Opened, options: ReadOptions) -> Layered:
    if isinstance(opened, Matrix | Items):
        opened = _of_rows(opened, options)
    if isinstance(opened, Matrix):
        if options.layer is not None:
            raise InputError(f"{opened.name} is a matrix, which has no layers")
        return Layered(matrix_network(opened, options))
    # Names that the command gives for another file's columns count only if this one has them.
    titles = {"none", *map(simplify, opened.header or [])}
    unfit = [name for name in options.tentative if simplify(getattr(options, name)) not in titles]
    own = options.without(unfit)
    options.taken.update(own.changed(options.tentative))
    read: Callable[[Any, ReadOptions], Layered] = layered_edges
    if not isinstance(opened, EdgeList):
        from gpu_bipolar._io.roles.edge_tables import layered_table as read
    try:
        return read(opened, own)
    except InputError:
        if own != options:
            with suppress(InputError):  # The flags may settle what this file leaves open.
                layered = read(opened, options)
                options.taken.update(unfit)
                return layered
        raise


def _from_gpu(name: str, value: GraphLike, options: ReadOptions) -> Network | None:
    """Read an object on a GPU, so that its edges stay there. None if the host has to read it."""
    libraries = library_of(value)
    if libraries & {"dask", "dask_expr"}:
        raise InputError(f"{name} is a Dask collection; pass it to `cluster` with a `client`")
    if not libraries & {"cupy", "cupyx", "cudf", "cugraph"} or options.format not in MEANINGS:
        return None
    from gpu_bipolar._io.device.objects import from_gpu

    is_array = not libraries & {"cudf", "cugraph"}
    if is_array and is_two_mode(value, options):
        return None
    if is_array and options.format == "edges" and not options.changed(["source", "weight"]):
        value = _with_edges_in_rows(value)
    return from_gpu(name, value, options)


def _read_one(name: str, value: GraphLike, options: ReadOptions, job: ReadingJob | None) -> Layered:
    network = _to_gpu(name, value, options, job) or _from_gpu(name, value, options)
    if network is not None:
        return Layered(network)
    return _as_layered(open_input(name, value, options.without(options.tentative)), options)


def _to_gpu(
    name: str, value: GraphLike, options: ReadOptions, job: ReadingJob | None
) -> Network | None:
    """Read a Parquet file straight to the GPU that the job will use, if it will use one."""
    # The cheap tests come first, so that other jobs import neither PyArrow nor the GPU's code.
    if job is None or not is_path(value) or not job.placement.expects_gpu(sys.maxsize):
        return None
    from gpu_bipolar._io.formats.parquet import is_parquet

    path = os.fsdecode(value)
    if not is_parquet(path):
        return None
    from gpu_bipolar._io.device.tables import read_on_gpu

    return read_on_gpu(name, path, options, *job)


def _load_part(value: GraphLike, fallback_name: str, options: ReadOptions) -> Network:
    if isinstance(value, Network):
        return load_network(value, fallback_name, options)
    return _read_one(name_of(value, fallback_name), value, options, None).whole


def load_network(
    value: GraphLike,
    fallback_name: str,
    options: ReadOptions | None = None,
    *,
    two_modes: bool = False,
    job: ReadingJob | None = None,
) -> Network:
    """Read one input, and keep with it the warnings that reading gave.

    If the `job` will run on a GPU, that may also hold the edges of a file.
    """
    value, options = unwrapped(value, options)
    if isinstance(value, Network):
        options.allow_only(value.name, "read already", [])
        remember(value._warnings)
        return value
    if isinstance(value, LabelledNodes):
        raise InputError(
            f"{fallback_name} is a result, and no network. To let its communities count as a "
            "source, give gpu_bipolar.measures.Memberships(result)"
        )
    if two_modes:
        options = replace(options, expects_two_modes=True)
    name = name_of(value, fallback_name)
    parts = parts_of(value)
    with timed("read"), recording() as warned:
        if parts is None:
            opened = _read_one(name, value, options, job).whole
        else:
            opened = joined_networks(name, [_load_part(part, name, options) for part in parts])
        options.warn_if_period_is_empty(name, opened._entry_count)
    opened._warnings = tuple(warned)
    paths = paths_text(value)
    if paths is not None:
        opened._origin = call_text("gb.read", [paths], options.in_effect())
    return opened


def _layers_of_one(value: GraphLike, options: ReadOptions) -> tuple[Network, dict[str, Network]]:
    layered = _read_one(name_of(value, "the table"), value, options, None)
    return layered.whole, layered.split()


def load_layers_of(value: GraphLike, options: ReadOptions) -> tuple[Network, dict[str, Network]]:
    """Return all edges of a long table or a layered file as one network, and each layer."""
    parts = parts_of(value)
    if parts is None:
        whole, layers = _layers_of_one(value, options)
    else:
        wholes, by_part = zip(*(_layers_of_one(part, options) for part in parts), strict=True)
        whole = joined_networks(name_of(value, "the table"), wholes)
        layers = {}
        for name in dict.fromkeys(chain.from_iterable(by_part)):
            pieces = [part[name] for part in by_part if name in part]
            layers[name] = joined_networks(f"{whole.name}[{name}]", pieces)
    options.warn_if_period_is_empty(whole.name, whole._entry_count)
    table = uuid.uuid4().hex
    for layer in (whole, *layers.values()):
        layer._table = table
    paths = paths_text(value)
    if paths is not None:
        reading = call_text("gb.read_layers", [paths], options.in_effect())
        for name, layer in layers.items():
            layer._origin = f"{reading}[{name!r}]"
    return whole, layers


def read_pairs(given: GraphLike, name: str, role: str, size: int) -> Network:
    """Read `must_link` or `cannot_link` for a graph of so many nodes."""
    value, options = unwrapped(as_local(given))
    if isinstance(value, list):
        has_two_columns = all(isinstance(row, list) and len(row) == 2 for row in value)
    else:
        has_two_columns = isinstance(value, np.ndarray) and value.shape[1:] == (2,)
    if has_two_columns and not len(value) == size == 2:  # It cannot be a matrix on the nodes.
        options = replace(options, format="edges")
    is_edge_index = is_tensor(given) and not has_two_columns
    return load_network(given if is_edge_index else value, name, replace(options, pair_role=role))
