"""The part of cuDF and cuGraph 26.10 that gpu-bipolar uses, with numbers held by CuPy."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa


class Series:
    __module__ = "cudf.core.series"
    ndim = 1

    def __init__(self, data):
        import cupy

        self._host = None if isinstance(data, cupy.ndarray) else pa.array(data)
        self.has_nulls = self._host is not None and self._host.null_count > 0
        self.dtype = np.dtype(object if self._host is not None else data.dtype)
        if self._host is not None and pa.types.is_primitive(self._host.type):
            self.dtype = np.dtype(self._host.type.to_pandas_dtype())
            if not self.has_nulls:
                data, self._host = cupy.asarray(self._host.to_numpy(zero_copy_only=False)), None
        self._data = data

    def __len__(self):
        return len(self._data)

    @property
    def __cuda_array_interface__(self):
        assert self._host is None
        return self._data.__cuda_array_interface__

    def take(self, rows):
        return Series(self._data[rows] if self._host is None else self._host.take(rows))

    def to_arrow(self):
        return pa.array(self._data.get()) if self._host is None else self._host

    def to_pandas(self):
        return pd.Series(self.to_arrow().to_pandas())


class DataFrame:
    __module__ = "cudf.core.dataframe"
    ndim = 2

    def __init__(self, data):
        self._columns = {name: Series(column) for name, column in data.items()}
        self.columns = list(data)

    def __getitem__(self, name):
        return self._columns[name]

    def to_arrow(self, preserve_index=None):
        return pa.table({str(name): own.to_arrow() for name, own in self._columns.items()})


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
        edges = input_df.to_arrow().to_pandas()[list(names)].rename(columns=names)
        if not self.is_directed():
            edges = pd.concat([edges, edges.rename(columns={"src": "dst", "dst": "src"})])
        edges = edges.drop_duplicates(["src", "dst"])
        frame = DataFrame({name: edges[name].to_numpy() for name in edges})
        nodes = Series(np.unique(edges[["src", "dst"]])) if vertices is None else vertices
        self.decompress_to_edgelist, self.nodes = lambda: frame, lambda: nodes


MODULES = {
    "cudf": SimpleNamespace(DataFrame=DataFrame, Series=Series),
    "cugraph": SimpleNamespace(Graph=Graph, __version__="26.10.00"),
}
