"""Clustering of AnnData objects, by scanpy's conventions. Neither library is imported here."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import Bools
from gpu_bipolar._api.cluster import cluster
from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.options import Resolution

__all__ = ["leiden"]

_AnnData: TypeAlias = Any
_Graphs: TypeAlias = str | Sequence[str] | Mapping[str, GraphLike] | None
_OPTIONS = [
    name
    for name in inspect.signature(cluster).parameters
    if name not in ("graph", "method", "seed")
]


def _stored(adata: _AnnData, key: str) -> GraphLike:
    if key not in adata.obsp:
        raise InputError(
            f"adata.obsp has no {key!r}, only {', '.join(adata.obsp) or 'nothing'}; "
            "scanpy.pp.neighbors makes a graph"
        )
    return adata.obsp[key]


def _graph(
    adata: _AnnData, adjacency: GraphLike, neighbors_key: str | None, obsp: str | None
) -> GraphLike:
    if sum(given is not None for given in (adjacency, neighbors_key, obsp)) > 1:
        raise InputError("give only one of adjacency, neighbors_key and obsp")
    if adjacency is not None:
        return adjacency
    if neighbors_key is not None and neighbors_key not in adata.uns:
        raise InputError(f"adata.uns has no {neighbors_key!r}; scanpy.pp.neighbors makes it")
    about = adata.uns.get(neighbors_key or "neighbors", {})
    return _stored(adata, obsp or about.get("connectivities_key", "connectivities"))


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
    return {key: _stored(adata, key) for key in keys}


def _chosen_cells(adata: _AnnData, key: str, categories: Sequence[str]) -> Bools:
    if key not in adata.obs:
        raise InputError(f"restrict_to: adata.obs has no column {key!r}")
    if isinstance(categories, str):
        raise InputError(f"restrict_to needs a list of categories, such as [{categories!r}]")
    present = list(adata.obs[key].astype(str).unique())
    for category in categories:
        check_choice(f"category of {key}", category, present)
    return adata.obs[key].astype(str).isin(categories).to_numpy()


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
    random_state: int = 0,
    key_added: str = "leiden",
    adjacency: GraphLike = None,
    directed: bool | None = None,
    use_weights: bool = True,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    copy: bool = False,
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
    random_state, key_added, adjacency, directed, use_weights, neighbors_key, obsp, copy
        As in scanpy.
    **options
        Those of `gpu_bipolar.cluster`. ``converge=True`` stands for ``n_iterations=-1``.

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
        cells = None
    else:
        cells = _chosen_cells(adata, *restrict_to)

    def prepared(name: str, matrix: GraphLike) -> GraphLike:
        if getattr(matrix, "shape", None) != (adata.n_obs,) * 2:
            raise InputError(f"{name} must be a matrix with a row and a column for each cell")
        if cells is None:
            return matrix
        return (matrix.tocsr() if hasattr(matrix, "tocsr") else matrix)[cells][:, cells]

    graph = prepared("adjacency", _graph(adata, adjacency, neighbors_key, obsp))
    sources = [
        {name: prepared(name, matrix) for name, matrix in _sources(adata, given).items()}
        for given in (positive, negative, signed)
    ]
    part = cluster(
        graph if use_weights else graph != 0,
        *sources,
        method="leiden",
        resolution=resolution,
        seed=random_state,
        **options,
    )
    if copy:
        adata = adata.copy()
    names = np.arange(part.labels.max(initial=-1) + 1).astype(str)
    column = pd.Categorical.from_codes(part.labels, names)
    if restrict_to is not None:
        if key_added == "leiden":
            key_added = "leiden_R"
        merged = adata.obs[restrict_to[0]].astype(str).to_numpy(object, copy=True)
        merged[cells] = np.char.add("-".join(restrict_to[1]) + ",", names)[part.labels]
        column = pd.Categorical(
            merged, sorted(pd.Series(merged).dropna().unique(), key=_natural_order)
        )
    adata.obs[key_added] = column
    for name in ("confidence", "stability"):
        values = getattr(part, name)
        if values is not None:
            adata.obs[f"{key_added}_{name}"] = np.nan
            adata.obs.loc[slice(None) if cells is None else cells, f"{key_added}_{name}"] = values
    params = {name: value for name, value in part.options.items() if value is not None}
    params |= {"resolution": part.resolution, "random_state": random_state}
    adata.uns[key_added] = {"params": params, "modularity": part.quality}
    if not copy:
        return None
    return adata
