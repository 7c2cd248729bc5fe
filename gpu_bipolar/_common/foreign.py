"""Names for objects that the type checker cannot know: their libraries are not imported."""

import os
from typing import Any, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

# A path, a matrix, an edge table or a graph object of any library that `read` knows.
GraphLike: TypeAlias = Any
# One of those or a measure, a list of them, or a dict from name to one.
SourcesLike: TypeAlias = Any
# A result, a path, a mapping, groups of nodes, or one label for each node.
LabelsLike: TypeAlias = Any
# Numbers or ids in any container: a list, an array, a dict, a pandas Series.
ValuesLike: TypeAlias = Any

DataFrame: TypeAlias = Any
GraphObject: TypeAlias = Any
DaskClient: TypeAlias = Any
DaskFuture: TypeAlias = Any


def library_of(value: object) -> set[str]:
    """Name the packages of a value's class and its bases.

    Under ``cudf.pandas``, pandas and NumPy objects have a base from cuDF but none of its methods.
    """
    modules = (kind.__module__ for kind in type(value).__mro__)
    return {module.partition(".")[0] for module in modules if not module.startswith("cudf.pandas")}


def is_frame(value: object) -> bool:
    """Return whether a value is a table of any library, an Arrow dataset, or a stream of rows."""
    kind = type(value)  # Polars warns if a lazy frame is asked for its columns.
    if hasattr(kind, "columns") or hasattr(value, "columns") or hasattr(kind, "count_rows"):
        return True
    is_one_column = hasattr(kind, "dtype") or hasattr(kind, "type")
    return hasattr(value, "__arrow_c_stream__") and not is_one_column


def is_record_array(value: object) -> bool:
    return bool(getattr(getattr(value, "dtype", None), "names", None))


def is_tensor(value: object) -> bool:
    return hasattr(type(value), "detach") and hasattr(value, "shape")


def _of_tensor(tensor: Any) -> Any:
    tensor = tensor.detach().cpu()
    if "bfloat" in str(getattr(tensor, "dtype", "")):  # NumPy has no such type.
        tensor = tensor.float()
    if "sparse" not in str(getattr(tensor, "layout", "")):
        return tensor.numpy()
    from scipy import sparse

    entries = tensor.to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    return sparse.coo_array((entries.values().numpy(), places), tuple(tensor.shape))


def off_device(value: Any) -> Any:
    """Return a cuDF object as that of pandas, with its index, and a CuPy array as NumPy's."""
    libraries = library_of(value)
    if "cudf" in libraries:
        return value.to_pandas()
    if libraries & {"cupy", "cupyx"}:
        return value.get()
    return value


def _of_dataset(dataset: Any) -> DataFrame:
    """Return a column for each variable. One with two dimensions gives a column of vectors."""
    import pandas as pd

    axis = next(iter(dataset.data_vars.values())).dims[0]
    columns = {}
    for name, variable in dataset.data_vars.items():
        values = variable.transpose(axis, ...).values
        columns[name] = list(values) if values.ndim > 1 else values
    return pd.DataFrame(columns, dataset.indexes.get(axis))


def as_local(value: Any) -> Any:
    """Return the objects of cuDF, Dask and xarray as those of pandas, and a tensor as an array."""
    if is_tensor(value):
        return _of_tensor(value)
    libraries = library_of(value)
    if "xarray" in libraries:
        if hasattr(value, "data_vars"):
            return _of_dataset(value)
        return value.to_pandas() if value.ndim <= 2 else value.values
    if libraries & {"dask", "dask_expr"} and hasattr(value, "compute"):
        value = value.compute()
    return off_device(value)
