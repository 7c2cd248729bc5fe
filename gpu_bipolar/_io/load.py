"""Turn whatever the user gave into a network. PyArrow is imported only when a table needs it."""

import os
import sys
from collections.abc import Collection
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.declaration import call_text
from gpu_bipolar._common.errors import InputError, recording, remember
from gpu_bipolar._common.foreign import GraphLike, library_of, off_device
from gpu_bipolar._common.locations import shown
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.progress import report, timed
from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.objects.graphs import from_graph
from gpu_bipolar._io.objects.matrices import is_two_mode, matrix_network
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import COLUMN_OPTIONS, MEANINGS
from gpu_bipolar._io.several import joined_networks, parts_of

if TYPE_CHECKING:
    from gpu_bipolar._io.tables.table import Table

UNNAMED = "the data"


class Unread(NamedTuple):
    """Input with its options, to be read where the job decides."""

    value: GraphLike
    options: ReadOptions


class ReadingJob(NamedTuple):
    """What tells whether the job that reads an input will run on a GPU."""

    placement: Placement
    effort: int  # in runs of Louvain


def is_path(value: GraphLike) -> bool:
    return isinstance(value, str | os.PathLike)


def name_of(value: GraphLike, fallback: str) -> str:
    """Give the name by which messages refer to an input."""
    if isinstance(value, Network):
        if value.name == UNNAMED:
            return fallback
        return value.name
    if isinstance(value, Unread):
        value = value.value
    if isinstance(value, list | tuple) and value and all(map(is_path, value)):
        more = f" and {len(value) - 1:,} more" if len(value) > 1 else ""
        return name_of(value[0], fallback) + more
    if is_path(value):
        # A name that is not UTF-8 could not be saved.
        name = shown(value).encode(errors="surrogateescape").decode(errors="backslashreplace")
        if value == "-":
            return "standard input"
        return name
    return fallback


def paths_text(value: GraphLike) -> str | None:
    """Write a path or a list of paths in Python, without any password; None for other data."""
    if is_path(value):
        return repr(name_of(value, ""))
    if isinstance(value, list | tuple) and value and all(map(is_path, value)):
        return repr([name_of(path, "") for path in value])
    return None


def _as_matrix(name: str, value: GraphLike, options: ReadOptions) -> GraphLike:
    """Give an array or a sparse matrix; None if the value is to be read in another way."""
    if options.format in ("edges", "bipartite") or options.layer is not None:
        return None
    if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
        if len(set(map(len, value))) > 1:
            raise InputError(f"{name} has rows of unequal length, and a matrix must be square")
        return np.array(value)
    if not (isinstance(value, np.ndarray) or sparse.issparse(value)):
        return None
    return value


def _open_table(
    name: str, value: GraphLike, options: ReadOptions, known: Collection[str]
) -> "Table | EdgeList | Network":
    """Open a frame or a list of rows. Unless a table is wanted, it may hold a matrix."""
    from gpu_bipolar._io.guessing.matrices import is_square_frame
    from gpu_bipolar._io.objects import frames

    options.allow_only(name, "a table", COLUMN_OPTIONS)
    if known:
        return frames.table_of(name, value)
    is_plain_frame = "pandas" in library_of(value) and value.ndim == 2 and not value.columns.name
    may_be_matrix = options == ReadOptions() or options.format == "matrix"
    if is_plain_frame and may_be_matrix and is_square_frame(name, value, options):
        return frames.from_square_frame(name, value)
    return frames.frame_or_rows(name, value)


def _open(
    name: str,
    value: GraphLike,
    options: ReadOptions,
    known: Collection[str] = (),
    *,
    as_table: bool = False,
) -> "Table | EdgeList | Network":
    """Read any input as far as its kind alone allows."""
    if is_path(value):
        from gpu_bipolar._io.files import read_file

        report("reading", name)
        return read_file(name, os.fsdecode(value), options, known)
    libraries = library_of(value)
    if options.format not in MEANINGS:
        raise InputError(f"{name} is not a file, so format {options.format} does not apply")
    if options.format in ("edges", "bipartite") and not options.changed(["source", "weight"]):
        from gpu_bipolar._io.objects.frames import with_edges_in_rows

        value = with_edges_in_rows(value)
    matrix = _as_matrix(name, value, options)
    if matrix is not None:
        options.allow_only(name, "a matrix", ["format"])
        return matrix_network(name, matrix, options)
    if libraries & {"dask", "dask_expr"}:
        raise InputError(f"{name} is a Dask collection; pass it to `cluster` with a `client`")
    if libraries & {"cupy", "cupyx", "cudf", "cugraph"}:
        from gpu_bipolar._io.device.objects import from_gpu

        is_array = not libraries & {"cudf", "cugraph"}
        if is_array and is_two_mode(value, options):
            options = replace(options, format="two-mode")
        network = None if as_table else from_gpu(name, value, options)
        if network is not None:
            return network
        return _open(name, off_device(value), options, known)
    edges = from_graph(name, value)
    if edges is not None:
        options.allow_only(name, "a graph object", ["weight", "layer"])
        return edges
    return _open_table(name, value, options, known)


def _on_gpu(
    name: str, value: GraphLike, options: ReadOptions, job: ReadingJob | None
) -> Network | None:
    # PyArrow's datasets take long to import, so the cheap tests come first.
    if job is None or not is_path(value) or not job.placement.expects_gpu(sys.maxsize):
        return None
    from gpu_bipolar._io.formats.arrow import is_parquet

    path = os.fsdecode(value)
    if not is_parquet(path):
        return None
    from gpu_bipolar._io.device.parquet import read_on_gpu

    return read_on_gpu(name, path, options, *job)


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
    if isinstance(value, Unread):
        value, options = value
    else:
        options = options or ReadOptions()
    if isinstance(value, Network):
        options.allow_only(value.name, "read already", [])
        remember(value._warnings)
        return value
    if two_modes:
        options = replace(options, expects_two_modes=True)
    name = name_of(value, fallback_name)
    parts = parts_of(value)
    opened: Table | EdgeList | Network
    with timed("read"), recording() as warned:
        if parts is None:
            opened = _on_gpu(name, value, options, job) or _open(name, value, options)
        else:
            opened = joined_networks(name, [load_network(part, name, options) for part in parts])
        if isinstance(opened, EdgeList):
            opened = opened.network(options.weight)
        elif not isinstance(opened, Network):
            from gpu_bipolar._io.table_networks import network_of

            opened = network_of(opened, options)
    opened._warnings = tuple(warned)
    paths = paths_text(value)
    if paths is not None:
        opened._origin = call_text("gb.read", [paths], options.changed())
    return opened


def load_table(value: GraphLike, options: ReadOptions, known: Collection[str] = ()) -> "Table":
    opened = _open(name_of(value, "the table"), value, options, known, as_table=True)
    if isinstance(opened, Network | EdgeList):
        raise InputError(f"{opened.name} is a graph or a matrix, but a table is needed here")
    return opened


def _layers_of_one(value: GraphLike, options: ReadOptions) -> tuple[Network, dict[str, Network]]:
    opened = _open(name_of(value, "the table"), value, options)
    if isinstance(opened, Network):
        raise InputError(f"{opened.name} is a matrix, which has no layers")
    if isinstance(opened, EdgeList):
        return opened.layers(options)
    from gpu_bipolar._io.table_networks import layers_of

    return layers_of(opened, options)


def load_layers_of(value: GraphLike, options: ReadOptions) -> tuple[Network, dict[str, Network]]:
    """Give all edges of a long table or a layered file as one network, and each layer."""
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
    paths = paths_text(value)
    if paths is not None:
        reading = call_text("gb.read_layers", [paths], options.changed())
        for name, layer in layers.items():
            layer._origin = f"{reading}[{name!r}]"
    return whole, layers
