"""The part of cuDF and cuGraph 26.10 that gpu-bipolar uses, with numbers held by CuPy.

Like the real ones, the objects have an index, and refuse to come to the host unasked.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa


def unpooled_allocator(size):
    """What importing cuDF gives CuPy: RMM's, which by default has no pool and its own error."""
    import cupy

    try:
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise MemoryError(f"std::bad_alloc: out_of_memory: {error}") from None


def as_proxy(value):
    """Give a pandas or NumPy object as under `cudf.pandas`: with one more base class."""
    base = type("_FastSlowProxy", (), {"__module__": "cudf.pandas.fast_slow_proxy"})
    kind = type(type(value).__name__, (type(value), base), {"__module__": type(value).__module__})
    return value.view(kind) if isinstance(value, np.ndarray) else kind(value)


class _OnDevice:
    def __iter__(self):
        raise TypeError(f"{type(self).__name__} object is not iterable")

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a host NumPy array via __array__ is not allowed")

    def tolist(self):
        raise TypeError("cuDF does not support conversion to host memory via the tolist() method")

    to_list = tolist

    def __len__(self):
        return len(self.index)


class Series(_OnDevice):
    __module__ = "cudf.core.series"
    ndim = 1

    def __init__(self, data, index=None, name=None):
        import cupy

        self.index = pd.RangeIndex(len(data)) if index is None else index
        self.name = name
        self._host = None if isinstance(data, cupy.ndarray) else pa.array(data)
        self.has_nulls = self._host is not None and self._host.null_count > 0
        self.dtype = np.dtype(object if self._host is not None else data.dtype)
        if self._host is not None and pa.types.is_primitive(self._host.type):
            self.dtype = np.dtype(self._host.type.to_pandas_dtype())
            if not self.has_nulls:
                data, self._host = cupy.asarray(self._host.to_numpy(zero_copy_only=False)), None
        self._data = data

    @property
    def __cuda_array_interface__(self):
        assert self._host is None
        return self._data.__cuda_array_interface__

    def take(self, rows):
        return Series(self._data[rows] if self._host is None else self._host.take(rows))

    def to_arrow(self):
        return pa.array(self._data.get()) if self._host is None else self._host

    def to_pandas(self):
        return self.to_arrow().to_pandas().set_axis(self.index).rename(self.name)


class DataFrame(_OnDevice):
    __module__ = "cudf.core.dataframe"
    ndim = 2

    def __init__(self, data, index=None):
        self._columns = {name: Series(column, index, name) for name, column in data.items()}
        self.columns = data.columns if isinstance(data, pd.DataFrame) else pd.Index(list(data))
        self.index = self[self.columns[0]].index

    def __getitem__(self, name):
        return self._columns[name]

    def to_arrow(self, preserve_index=None):
        assert preserve_index is False, "the index would become a column"
        return pa.table({str(name): column.to_arrow() for name, column in self._columns.items()})

    def to_pandas(self):
        columns = [column.to_pandas() for column in self._columns.values()]
        return pd.concat(columns, axis=1).set_axis(self.columns, axis=1)


def from_pandas(value):
    if value.ndim == 1:
        return Series(value, value.index, value.name)
    return DataFrame(value, value.index)


class Graph:
    """It stores both directions of an undirected edge, and a loop once."""

    __module__ = "cugraph.structure.graph_classes"

    def __init__(self, m_graph=None, directed=False):
        self.is_directed, self.is_multi_gpu = lambda: directed, lambda: False

    def from_cudf_edgelist(
        self, input_df, source="source", destination="destination", *,
        weight=None, renumber=True, vertices=None,
    ):  # fmt: skip
        names = {source: "src", destination: "dst"} | ({weight: "weight"} if weight else {})
        edges = input_df.to_pandas()[list(names)].rename(columns=names)
        if not self.is_directed():
            edges = pd.concat([edges, edges.rename(columns={"src": "dst", "dst": "src"})])
        edges = edges.drop_duplicates(["src", "dst"])
        frame = DataFrame({name: edges[name].to_numpy() for name in edges})
        nodes = Series(np.unique(edges[["src", "dst"]])) if vertices is None else vertices
        self.decompress_to_edgelist, self.nodes = lambda: frame, lambda: nodes


MODULES = {
    "cudf": SimpleNamespace(DataFrame=DataFrame, Series=Series, from_pandas=from_pandas),
    "cugraph": SimpleNamespace(Graph=Graph, __version__="26.10.00"),
}
