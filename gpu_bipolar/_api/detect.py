"""Communities with no options to choose, and node data as a source."""

from typing import Any

from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import DaskClient, FilePath, GraphLike, LabelsLike, SourcesLike
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.options import OnDrift, Options, Symmetrize
from gpu_bipolar._features.nearest_neighbours import Search
from gpu_bipolar._features.similarity import FeatureSource, SimilarityOptions, find_similar
from gpu_bipolar._io.options import Column, DecimalMark, ReadOptions
from gpu_bipolar._io.roles.views import graph_for_views, named_views, refuse_several
from gpu_bipolar._pipeline.call import Call, keeping_warnings
from gpu_bipolar._pipeline.detection import detect_communities
from gpu_bipolar._pipeline.loading import is_sharded
from gpu_bipolar._results.partition import Partition


@keeping_warnings
def detect(
    graph: GraphLike = None,
    positive: SourcesLike = None,
    negative: SourcesLike = None,
    signed: SourcesLike = None,
    *,
    features: GraphLike = None,
    nodes: GraphLike = None,
    n_communities: int | None = Options.n_communities,
    leaf_size: int | None = Options.leaf_size,
    must_link: SourcesLike = None,
    cannot_link: SourcesLike = None,
    update: LabelsLike = None,
    state: FilePath | None = None,
    on_drift: OnDrift = Options.on_drift,
    id_column: Column | None = SimilarityOptions.id_column,
    neighbour_search: Search = SimilarityOptions.neighbour_search,
    symmetrize: Symmetrize = Options.symmetrize,
    seed: int = Options.seed,
    backend: BackendName = Placement.backend,
    threads: int | None = Placement.threads,
    device: int | None = Placement.device,
    managed_memory: bool = Placement.managed_memory,
    client: DaskClient = None,
    checkpoint: FilePath | None = None,
) -> Partition:
    """Find communities from a graph, other sources and node data, choosing all else.

    Sources that agree with nothing are set aside, and the others count alike::

        M = Σ ± √X / Σ√X        over the graph and each source X

    Runs on M at rising resolutions propose partitions z, and the best by one score is polished::

        score(z) = stability(z) · net(z) · Σ_X G_X(z) / max(best G_X, n) / (H(z) + 6)

    G_X is the log-likelihood that z gains on layer X under a degree-corrected planted partition,
    H is the entropy of a label, and net is the share of the gain that chance would not give.
    Small tight groups of sources that reach few nodes then become communities of their own.
    ``notes`` tells what was chosen.

    Parameters
    ----------
    graph, positive, negative, signed, nodes
        As for `cluster`. Positive sources or features can do without a graph.
    features : path, matrix or table, or a list or dict of them, optional
        A row of data for each node; see `similarity`. The id column is the one that holds the
        graph's ids. Several are views of the same nodes, and each becomes a layer. If `graph` is an
        AnnData, they may be keys of its ``obsm``. They cannot go with a graph in shards.
    n_communities : int, optional
        Find this many. A warning tells if that fails.
    leaf_size, must_link, cannot_link, update, state, on_drift
        As for `cluster`. An update keeps the earlier scale unless another has become clearly
        better, and warns when it changes.
    id_column, neighbour_search
        As for `similarity`.
    symmetrize, seed, backend, threads, device, managed_memory, client, checkpoint
        As for `cluster`.

    Returns
    -------
    Partition
        With ``scales``, ``evidence``, ``confidence``, ``strengths`` and `Partition.memberships`.

    Warns
    -----
    EvidenceWarning
        If an input is set aside, or the communities do not stand out from chance.

    Examples
    --------
    >>> triangles = [(1, 2), (2, 3), (1, 3), (3, 4), (4, 5), (5, 6), (4, 6)]
    >>> gb.detect(triangles).communities()
    [{1, 2, 3}, {4, 5, 6}]
    """
    return run_detect(dict(locals()))


def run_detect(arguments: dict[str, Any]) -> Partition:
    graph, features = arguments["graph"], arguments["features"]
    options = SimilarityOptions.among(arguments)
    if features is None:
        options.warn_unused(["id_column", "neighbour_search"], "there are no features")
    if arguments["state"] is not None:
        from gpu_bipolar._state.keeping import run_and_keep

        return run_and_keep(Call.of(arguments), "detect", has_features=features is not None)
    if features is None:
        return detect_communities(Call.of(arguments), [])
    call = Call.of(arguments | {"graph": graph_for_views(graph)})
    if is_sharded(call):
        raise InputError(
            "features cannot be used on a graph in shards. Give gpu_bipolar.similarity(features) "
            "as a positive source, or load the graph with gpu_bipolar.read"
        )
    views = [FeatureSource(view, options, name) for name, view in named_views(features, graph)]
    return detect_communities(call, views)


def similarity(
    features: GraphLike,
    neighbours: int = SimilarityOptions.neighbours,
    *,
    id_column: Column | None = SimilarityOptions.id_column,
    neighbour_search: Search = SimilarityOptions.neighbour_search,
    seed: int = SimilarityOptions.seed,
    backend: BackendName = Placement.backend,
    threads: int | None = Placement.threads,
    device: int | None = Placement.device,
    delimiter: str | None = ReadOptions.delimiter,
    header: bool | None = ReadOptions.header,
    encoding: str | None = ReadOptions.encoding,
    decimal: DecimalMark | None = ReadOptions.decimal,
    sheet: str | None = ReadOptions.sheet,
) -> Network:
    """Turn data about the nodes into a source, which links each node to those most like it.

    With x the rows, scaled so that no column's unit matters::

        F_ij = x_i · x_j / (|x_i| |x_j|)    if either node is among the other's nearest

    Counts become square roots, weighted by the rarity of their column. Other numbers and
    categories are standardised, and a missing value counts as the mean.

    Parameters
    ----------
    features : path, matrix, table, dict, or graph with node attributes
        Sparse counts, dense embeddings, or numbers, dates, categories and tags. The rows of a
        matrix follow the graph's order, as those of any matrix without ids do.
    neighbours : int
    id_column : str or int, optional
        A table's column of node ids, by name or position from 1, or "none". By default it is
        one called id, node or name, a pandas index, or a first column of distinct names.
        ``details["columns"]`` tells how the table was understood.
    neighbour_search : {"auto", "exact", "approximate"}
        By default the search is exact on a GPU, and on a CPU up to 20,000 nodes. Each kind finds
        the same under every backend. ``details["search"]`` tells which ran, and
        ``details["recall"]`` how much of the truth it found.
    seed : int
        Decides between equally near nodes, and seeds the approximate search.
    backend, threads, device
        As for `cluster`.
    delimiter, header, encoding, decimal, sheet
        As for `read`.

    Returns
    -------
    Network

    Examples
    --------
    >>> heights = {"ann": [150], "bo": [152], "cy": [190], "di": [193]}
    >>> gb.cluster(gb.similarity(heights, neighbours=1)).labels.tolist()
    [0, 0, 1, 1]
    """
    options = SimilarityOptions.among(locals())
    reading = ReadOptions.among(locals())
    refuse_several(features)
    return find_similar(features, options, reading, Placement.among(locals())).network
