"""Clustering of AnnData objects, by scanpy's conventions. Neither library is imported here."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy as copy_of
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Ids, Integers, Result
from gpu_bipolar._api.cluster import cluster
from gpu_bipolar._common.errors import InputError, check_choice, warn
from gpu_bipolar._common.foreign import GraphLike, LabelsLike
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._common.options import Resolution
from gpu_bipolar._inputs.linking import linked_ends
from gpu_bipolar._inputs.multiplex import Multiplex, Role
from gpu_bipolar._io.objects.graphs import neighbours_key, stored_graph
from gpu_bipolar._io.roles.network import read_pairs
from gpu_bipolar._pipeline.call import PAIR_ROLES
from gpu_bipolar._pipeline.sources import list_pairs
from gpu_bipolar._pipeline.starts import make_start, starting_labels
from gpu_bipolar._results.aligning import read_earlier
from gpu_bipolar._results.record import Record

__all__ = ["leiden"]

_AnnData: TypeAlias = Any
_Graphs: TypeAlias = str | Sequence[str] | Mapping[str, GraphLike] | None
_OPTIONS = [
    name
    for name in inspect.signature(cluster).parameters
    if name not in ("graph", "nodes", "method", "seed")
]


def _graph(
    adata: _AnnData, adjacency: GraphLike, neighbors_key: str | None, obsp: str | None
) -> GraphLike:
    if sum(given is not None for given in (adjacency, neighbors_key, obsp)) > 1:
        raise InputError("give only one of adjacency, neighbors_key and obsp")
    if adjacency is not None:
        return adjacency
    return stored_graph(adata, obsp or neighbours_key(adata, neighbors_key))


def _in_order_of_cells(adata: _AnnData, name: str, matrix: GraphLike) -> GraphLike:
    """Return a matrix with a row and a column for each cell. A frame goes by its labels."""
    if getattr(matrix, "shape", None) != (adata.n_obs,) * 2:
        raise InputError(f"{name} must be a matrix with a row and a column for each cell")
    if not hasattr(matrix, "iloc"):
        return matrix.tocsr() if hasattr(matrix, "tocsr") else matrix
    places = []
    for axis in matrix.axes:
        labels = axis.astype(str)
        if labels.equals(adata.obs_names):
            places.append(np.arange(adata.n_obs))
        elif labels.is_unique and set(labels) == set(adata.obs_names):
            places.append(labels.get_indexer(adata.obs_names))
        elif axis.dtype.kind in "iu" and set(axis) == set(range(adata.n_obs)):
            places.append(np.argsort(axis))
        else:
            raise InputError(f"{name} has other labels than adata.obs_names; give it those")
    return matrix.iloc[places[0], places[1]].to_numpy(float)


def _by_name_or_number(adata: _AnnData, read: Callable[[Multiplex], Result]) -> Result:
    """Read labels that go by the cells' names, or else by their row numbers."""
    try:
        return read(Multiplex(adata.obs_names.to_numpy(object), []))
    except InputError as by_name:
        try:
            return read(Multiplex(np.arange(adata.n_obs), []))
        except InputError:
            raise by_name from None


def _starts(
    adata: _AnnData, cells: Bools, initial: LabelsLike, fixed: LabelsLike
) -> dict[str, Any]:
    """Return `initial` and `fixed`, which speak of all cells, by row number among the chosen."""
    if initial is not None:
        codes = _by_name_or_number(adata, partial(starting_labels, "initial", initial))
        initial = np.ma.masked_less(codes, 0)
    if fixed is None:
        return {"initial": None if initial is None else initial[cells]}
    start = _by_name_or_number(adata, lambda nodes: make_start(initial, fixed, nodes, None))
    assert start is not None
    is_pinned = np.isin(np.arange(adata.n_obs), start.pinned)
    outside = np.count_nonzero(is_pinned & ~cells)
    if outside:
        warn(f"fixed pins {outside:,} cells that restrict_to leaves out")
    return {"initial": start.labels[cells], "fixed": is_pinned[cells]}


def _rows_of(adata: _AnnData, ids: Ids) -> Integers:
    """Find cells by their names, or else by their row numbers; -1 for an unknown one."""
    by_name = find(ids, adata.obs_names.to_numpy(object), by_spelling=False)
    if (by_name >= 0).any():
        return by_name
    return find(ids, np.arange(adata.n_obs), by_spelling=True)


def _pair_matrices(adata: _AnnData, role: Role, given: GraphLike) -> dict[str, GraphLike]:
    """Return each input of `must_link` or `cannot_link` as a matrix on all cells."""
    matrices = {}
    for _, name, data in list_pairs({role: given}):
        if isinstance(data, str) and data in adata.obsp:
            data = adata.obsp[data]
        network = read_pairs(data, name, role, adata.n_obs)
        rows = _rows_of(adata, network.nodes)
        if (rows < 0).any():
            raise InputError(f"{name} names unknown cells ({examples(network.nodes[rows < 0])})")
        ends = linked_ends(network, rows)
        matrices[name] = sparse.csr_array((np.ones(ends.shape[1]), ends), (adata.n_obs,) * 2)
    return matrices


def _earlier(adata: _AnnData, cells: Bools, update: LabelsLike) -> Record:
    """Return an earlier result by row number among the chosen cells. Others count as gone."""
    if isinstance(update, str) and update in adata.obs:
        update = adata.obs[update]
    earlier = copy_of(read_earlier("update", update, adata.obs_names.to_numpy(object)))
    places = np.append(np.where(cells, np.cumsum(cells) - 1, -1), -1)[
        _rows_of(adata, earlier.nodes)
    ]
    earlier.nodes = np.where(places < 0, adata.n_obs + np.arange(len(places)), places)
    return earlier


def _seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return random_state


def _sources(adata: _AnnData, given: _Graphs) -> dict[str, GraphLike]:
    if isinstance(given, Mapping):
        return dict(given)
    keys: Sequence[Any] = (
        [] if given is None else given if isinstance(given, list | tuple) else [given]
    )
    if not all(isinstance(key, str) for key in keys):
        raise InputError(
            "a source is a key of adata.obsp; give matrices as a dict from name to matrix"
        )
    return {key: stored_graph(adata, key) for key in keys}


def _chosen_cells(adata: _AnnData, key: str, categories: Sequence[str]) -> Bools:
    if key not in adata.obs:
        raise InputError(f"restrict_to: adata.obs has no column {key!r}")
    if isinstance(categories, str):
        raise InputError(f"restrict_to needs a list of categories, such as [{categories!r}]")
    column = adata.obs[key].astype("category")
    for category in categories:
        check_choice(f"category of {key}", category, list(map(str, column.cat.categories)))
    cells = column.astype(str).isin(categories).to_numpy()
    if not cells.any():
        raise InputError(f"restrict_to: no cell has {key} in {list(categories)}")
    return cells


def _natural_order(name: str) -> list[Any]:
    return [int(word) if at % 2 else word for at, word in enumerate(re.split("([0-9]+)", name))]


def leiden(
    adata: _AnnData,
    resolution: Resolution = 1.0,
    *,
    positive: _Graphs = None,
    negative: _Graphs = None,
    signed: _Graphs = None,
    restrict_to: tuple[str, Sequence[str]] | None = None,
    random_state: int | np.random.RandomState | np.random.Generator | None = 0,
    key_added: str = "leiden",
    adjacency: GraphLike = None,
    directed: bool | None = None,
    use_weights: bool = True,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    copy: bool = False,
    rng: int | np.random.Generator | None = None,
    **options: Any,
) -> _AnnData | None:
    """Cluster cells as ``scanpy.tl.leiden`` does, with further graphs as sources.

    With A the neighbour graph and F* the merged sources, Leiden runs on::

        M = γA + (1 − γ)F*

    Parameters
    ----------
    adata : AnnData
    resolution : float or "auto"
    positive, negative, signed : key of ``adata.obsp``, list of keys, or dict from name to matrix
        Such as spatial neighbours, or the neighbours in another modality.
    restrict_to : (column of ``adata.obs``, list of its categories), optional
        Split only these cells. The default key is then "leiden_R".
    random_state, rng, key_added, adjacency, directed, use_weights, neighbors_key, obsp, copy
        As in scanpy.
    **options
        Those of `gpu_bipolar.cluster`. ``converge=True`` stands for ``n_iterations=-1``.
        Labels and pairs go by the names or row numbers of all cells. ``update`` may also name a
        column of ``adata.obs``, and ``must_link`` and ``cannot_link`` a key of ``adata.obsp``.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. ``obs[key_added]`` has the categories "0", "1", …, largest
        first, and ``uns[key_added]`` has ``params`` and ``modularity``. With ``polish`` or
        ``restarts``, ``obs`` also gets ``{key_added}_confidence`` or ``{key_added}_stability``.

    Examples
    --------
    >>> from gpu_bipolar.scanpy import leiden
    >>> leiden(adata, positive="spatial_connectivities")  # doctest: +SKIP
    """
    import pandas as pd

    unknown = [name for name in options if name not in _OPTIONS]
    if unknown:
        raise InputError(
            f"leiden has no option {', '.join(unknown)}. There is one flavor, which chooses its "
            "iterations: see `converge`, `objective` and the other options of gpu_bipolar.cluster"
        )
    if directed and options.setdefault("objective", "directed") != "directed":
        raise InputError("directed=True sets the objective; give one or the other")
    if restrict_to is None:
        cells = np.ones(adata.n_obs, bool)
    else:
        cells = _chosen_cells(adata, *restrict_to)
    options |= _starts(adata, cells, options.pop("initial", None), options.pop("fixed", None))
    if rng is not None and random_state != 0:
        raise InputError("rng and random_state both give the seed; give one or the other")
    seed = _seed(random_state if rng is None else rng)

    def prepared(name: str, matrix: GraphLike) -> GraphLike:
        matrix = _in_order_of_cells(adata, name, matrix)
        return matrix if cells.all() else matrix[cells][:, cells]

    graph = prepared("adjacency", _graph(adata, adjacency, neighbors_key, obsp))
    sources = [
        {name: prepared(name, matrix) for name, matrix in _sources(adata, given).items()}
        for given in (positive, negative, signed)
    ]
    for role in PAIR_ROLES:
        matrices = _pair_matrices(adata, role, options.get(role))
        options[role] = {name: prepared(name, matrix) for name, matrix in matrices.items()} or None
    if options.get("update") is not None:
        options["update"] = _earlier(adata, cells, options["update"])
    part = cluster(
        graph if use_weights else graph != 0,
        *sources,
        method="leiden",
        resolution=resolution,
        seed=seed,
        **options,
    )
    if copy:
        adata = adata.copy()
    ids, codes = np.unique(part.labels, return_inverse=True)  # Those of an update may have gaps.
    names = ids.astype(str)
    column = pd.Categorical.from_codes(codes, names)
    if restrict_to is not None:
        if key_added == "leiden":
            key_added = "leiden_R"
        merged = adata.obs[restrict_to[0]].astype(str).to_numpy(object, copy=True)
        merged[cells] = np.char.add("-".join(restrict_to[1]) + ",", names)[codes]
        column = pd.Categorical(
            merged, sorted(pd.Series(merged).dropna().unique(), key=_natural_order)
        )
    adata.obs[key_added] = column
    for name in ("confidence", "stability"):
        values = getattr(part, name)
        key = f"{key_added}_{name}"
        if values is not None:
            adata.obs[key] = np.nan
            adata.obs.loc[cells, key] = values
        elif key in adata.obs:
            del adata.obs[key]  # It rated the communities that are now replaced.
    params = {name: value for name, value in part.options.items() if value is not None}
    params |= {"resolution": part.resolution, "random_state": seed}
    adata.uns[key_added] = {"params": params, "modularity": part.quality}
    if not copy:
        return None
    return adata
