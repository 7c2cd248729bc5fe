"""Public readers, for input that needs options."""

from collections.abc import Sequence

from gpu_bipolar._association.projection import ProjectionOptions, project
from gpu_bipolar._common.foreign import FilePath, GraphLike, SourcesLike
from gpu_bipolar._common.network import Network
from gpu_bipolar._features.similarity import FeatureSource, SimilarityOptions
from gpu_bipolar._io.options import UNNAMED, Column, DecimalMark, Moment, ReadOptions
from gpu_bipolar._io.registry import Format
from gpu_bipolar._io.roles.network import load_layers_of, load_network
from gpu_bipolar._io.roles.views import graph_for_views, named_views
from gpu_bipolar._pipeline.reattaching import reattach
from gpu_bipolar._results.partition import Partition


def read(
    data: GraphLike,
    *,
    format: Format = ReadOptions.format,
    source: Column | None = ReadOptions.source,
    target: Column | None = ReadOptions.target,
    weight: Column | None = ReadOptions.weight,
    time: Column | None = ReadOptions.time,
    since: Moment | None = ReadOptions.since,
    until: Moment | None = ReadOptions.until,
    delimiter: str | None = ReadOptions.delimiter,
    header: bool | None = ReadOptions.header,
    encoding: str | None = ReadOptions.encoding,
    decimal: DecimalMark | None = ReadOptions.decimal,
    sheet: str | None = ReadOptions.sheet,
) -> Network:
    """Read a graph or a source. `cluster` does this itself where no option is needed.

    Parameters
    ----------
    data : path or object
        A file, compressed or not, or "-" for standard input; a NumPy, SciPy or CuPy matrix;
        a pandas, Polars, Arrow or cuDF table; a NetworkX, igraph, NetworKit or cuGraph
        graph; or a list of (source, target[, weight]) tuples. A list of files or tables, or a
        pattern such as "day-*.csv", is read as one table.
    format : str
        By default the content tells. What a table means: "edges", "bipartite" (edges between
        two kinds of node), "matrix" or "two-mode" (a matrix of two kinds). How a file is stored:
        "parquet", "arrow", "mtx", "npz", "npy", "mat", "xlsx", "graphml", "gml", "gexf", "pajek",
        "dl", "dot", "json", "metis", "sif", "multinet" or "adjlist".
    source, target, weight : str or int, optional
        Columns, by name or by position from 1. `weight` may name an edge attribute, or be "none".
    time : str or int, optional
        The column or edge attribute of times, if it is not the only one named like time or date.
    since, until : date, datetime, str or number, optional
        Keep the rows with since ≤ time < until. Text is ISO 8601, and a time without a zone is
        in UTC. Of a Parquet file or folder, only the row groups of the period are read.
    delimiter : str, optional
        Such as ";" or "::", or "tab" or "whitespace".
    header : bool, optional
        Whether the first row holds column names.
    encoding : str, optional
    decimal : {".", ","}, optional
    sheet : str, optional
        The sheet of a workbook, or the variable of a .mat file.

    Returns
    -------
    Network

    Examples
    --------
    >>> gb.read([("a", "b", 2020, 0.5)], weight=4).details["weight"]
    '#4'
    """
    return load_network(data, UNNAMED, ReadOptions.among(locals()))


def read_layers(
    data: GraphLike,
    layer: Column = "layer",
    *,
    format: Format = ReadOptions.format,
    source: Column | None = ReadOptions.source,
    target: Column | None = ReadOptions.target,
    weight: Column | None = ReadOptions.weight,
    time: Column | None = ReadOptions.time,
    since: Moment | None = ReadOptions.since,
    until: Moment | None = ReadOptions.until,
    delimiter: str | None = ReadOptions.delimiter,
    header: bool | None = ReadOptions.header,
    encoding: str | None = ReadOptions.encoding,
    decimal: DecimalMark | None = ReadOptions.decimal,
    sheet: str | None = ReadOptions.sheet,
) -> dict[str, Network]:
    """Read one long edge table, or a layered file, that holds the graph and the sources.

    Parameters
    ----------
    data : path, table or graph object
    layer : str or int
        The column or edge attribute that names the layers. Pajek, UCINET, multinet and SIF
        files name their own.
    format, source, target, weight, time, since, until, delimiter, header, encoding, decimal, sheet
        As for `read`.

    Returns
    -------
    dict from str to Network

    Examples
    --------
    >>> layers = gb.read_layers([(1, 2, "work"), (2, 3, "work"), (1, 3, "feud")], layer=3)
    >>> sorted(layers)
    ['feud', 'work']
    """
    return load_layers_of(data, ReadOptions.among(locals()))[1]


def projection(
    events: GraphLike,
    node: Column,
    by: Column | Sequence[Column],
    *,
    max_shared: int | None = ProjectionOptions.max_shared,
    time: Column | None = ReadOptions.time,
    since: Moment | None = ReadOptions.since,
    until: Moment | None = ReadOptions.until,
    delimiter: str | None = ReadOptions.delimiter,
    header: bool | None = ReadOptions.header,
    encoding: str | None = ReadOptions.encoding,
    decimal: DecimalMark | None = ReadOptions.decimal,
    sheet: str | None = ReadOptions.sheet,
) -> dict[str, Network]:
    """Turn a table of events into sources, which join the nodes that share a value.

    With s_v the number of nodes that have the value v, however often::

        F_ij = Σ 1 / (s_v − 1)        over the values v that both i and j have

    These are Newman's (2001) weights: each shared value gives a node a weight of 1 in all.
    Missing values join nobody.

    Parameters
    ----------
    events : path or table
        A row for each event. A list of files or tables, or a pattern, is read as one table.
    node : str or int
        The column of node ids, by name or by position from 1. Every source has all these nodes.
    by : str or int, or a list of them
        The columns of values, such as devices or addresses. A cell may hold a list of values.
    max_shared : int, optional
        A value that more nodes have joins none of them, with a warning. The default is 100, or
        more while the column's pairs stay within about a million.
    time, since, until, delimiter, header, encoding, decimal, sheet
        As for `read`.

    Returns
    -------
    dict from str to Network
        A source for each column of `by`, under its name.

    Examples
    --------
    >>> events = {"account": ["ann", "bo", "cy", "di"], "card": [7, 7, 9, None]}
    >>> sources = gb.projection(events, node="account", by="card")
    >>> gb.detect(positive=sources).labels.tolist()
    [0, 0, 1, 2]
    """
    return project(events, ProjectionOptions.among(locals()), ReadOptions.among(locals()))


def load(
    path: FilePath,
    graph: GraphLike = None,
    positive: SourcesLike = None,
    negative: SourcesLike = None,
    signed: SourcesLike = None,
    *,
    features: GraphLike = None,
) -> Partition:
    """Open a result that `Partition.save` or the command line wrote.

    Parameters
    ----------
    path : path
        JSON, Parquet and GraphML restore the whole result, and CSV its columns.
    graph, positive, negative, signed, features : optional
        The inputs of its run, as for `cluster` or `detect`. With them, `Partition.explain` and the
        other views work without a new run. A warning tells if they differ from what the run had.

    Returns
    -------
    Partition

    Examples
    --------
    >>> gb.cluster([(1, 2), (3, 4)], seed=7).save("result.parquet")
    >>> gb.load("result.parquet").seed
    7
    """
    from gpu_bipolar._results.loading import load_partition

    part = load_partition(path, Partition)
    inputs = {"graph": graph, "positive": positive, "negative": negative, "signed": signed}
    views = []
    if features is not None:
        options = SimilarityOptions.among(part.options)
        views = [FeatureSource(view, options, name) for name, view in named_views(features, graph)]
        inputs["graph"] = graph_for_views(graph)
    if views or any(given is not None for given in inputs.values()):
        reattach(part, inputs, views)
    return part
