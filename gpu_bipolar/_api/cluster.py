"""The public entries to the paper's three algorithms."""

from collections.abc import Mapping
from typing import Any

from gpu_bipolar._association.options import Removal, ShapleyOptions, Sign
from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common.foreign import DaskClient, FilePath, GraphLike, LabelsLike, SourcesLike
from gpu_bipolar._common.operators import ArrayFunction, OperatorChoice
from gpu_bipolar._common.options import (
    Candidates,
    Method,
    ObjectiveName,
    OnDrift,
    Options,
    Resolution,
    Symmetrize,
)
from gpu_bipolar._pipeline.algorithm import multiple_bipolar_duo_louvain
from gpu_bipolar._pipeline.call import Call, keeping_warnings
from gpu_bipolar._results.partition import Partition


@keeping_warnings
def cluster(
    graph: GraphLike = None,
    positive: SourcesLike = None,
    negative: SourcesLike = None,
    signed: SourcesLike = None,
    *,
    nodes: GraphLike = None,
    gamma: float = Options.gamma,
    balance: bool = Options.balance,
    theta: ArrayFunction | None = Options.theta,
    positive_op: OperatorChoice = Options.positive_op,
    negative_op: OperatorChoice = Options.negative_op,
    bipolar_op: OperatorChoice = Options.bipolar_op,
    negation: OperatorChoice = Options.negation,
    objective: ObjectiveName = Options.objective,
    method: Method = Options.method,
    converge: bool = Options.converge,
    resolution: Resolution = Options.resolution,
    n_communities: int | None = Options.n_communities,
    min_size: int | None = Options.min_size,
    max_size: int | None = Options.max_size,
    leaf_size: int | None = Options.leaf_size,
    candidates: Candidates = Options.candidates,
    polish: bool = Options.polish,
    restarts: int = Options.restarts,
    initial: LabelsLike = None,
    fixed: LabelsLike = None,
    must_link: SourcesLike = None,
    cannot_link: SourcesLike = None,
    update: LabelsLike = None,
    state: FilePath | None = None,
    on_drift: OnDrift = Options.on_drift,
    symmetrize: Symmetrize = Options.symmetrize,
    phi: OperatorChoice = ShapleyOptions.phi,
    removal: Removal = ShapleyOptions.removal,
    sign: Sign = ShapleyOptions.sign,
    samples: int | None = ShapleyOptions.samples,
    tolerance: float | None = ShapleyOptions.tolerance,
    seed: int = Options.seed,
    backend: BackendName = Placement.backend,
    threads: int | None = Placement.threads,
    device: int | None = Placement.device,
    managed_memory: bool = Placement.managed_memory,
    client: DaskClient = None,
    checkpoint: FilePath | None = None,
) -> Partition:
    """Find communities with Multiple Bipolar Duo Louvain.

    The sources are merged pair by pair::

        F* = ψ(N(Φ⁻(F⁻¹, …)), Φ⁺(F⁺¹, …))        M = γA + (1 − γ)F*

    A node then joins only communities that it touches in A, to raise the objective on M.
    With no sources this is plain Louvain. `detect` makes all the choices itself.

    Parameters
    ----------
    graph : path, matrix, edge table or graph object, optional
        The network A. Negative weights make it a signed graph. See `read`. Without it, M is F*,
        and a node may join the communities that positive sources link it to.
    positive, negative, signed : source, list of sources or dict from name to source
        Who belongs together, who does not, and sources that say both. A source is anything
        that `graph` may be, or a fuzzy measure. One within [0, 1] is taken as given, and
        any other is divided by its maximum.
    nodes : list, path or table, optional
        All nodes, so that those without an edge appear too. The result follows their order. For a
        matrix without ids, they name its rows.
    gamma : float
        The graph's share of M, from 0 to 1.
    balance : bool
        Scale F* to the total weight of A. If false, A is divided by its largest weight.
    theta : callable, optional
        ``theta(a, f)`` in place of `gamma` and `balance`, where a is A over its largest weight.
    positive_op, negative_op, bipolar_op : str or callable
        Φ⁺, Φ⁻ and ψ: "min", "max", "mean", "median", "product", "probabilistic_sum",
        "lukasiewicz", "bounded_sum", "weighted_mean:2,1", "owa:0.7,0.3", or a function of
        one NumPy array for each input. ψ receives N(F⁻), then F⁺.
    negation : str or callable
        N: "standard", "sugeno:λ", "yager:w", or a function of an array.
    objective : {"auto", "modularity", "signed", "cpm", "directed", "bipartite"}
        "auto" is "signed" for a graph with negative weights, and else "modularity". The last
        two are the modularities of Leicht and Newman, and of Barber; see `modularity`.
    method : {"louvain", "leiden"}
        Leiden adds refinement and repeated passes; its communities are connected.
    converge : bool
        Let Leiden go on until it finds nothing better, which takes several times as long.
    resolution : float or "auto"
        Larger values give smaller communities. "auto" takes the finest at which they are steady.
    n_communities : int, optional
        Choose the resolution, and merge, to get this many. A warning tells if that fails.
    min_size : int, optional
        Each smaller community joins the neighbour that costs least. A warning names any with none.
    max_size : int, optional
        No community gets more nodes.
    leaf_size : int, optional
        Split each larger community by the same objective on its own block of M, and so on down.
        The labels stay as they are, and `Partition.tree` has all levels.
    candidates : {"graph", "all"}
        With "all", a node may also join the communities that positive sources link it to.
    polish : bool
        Reassign nodes by a block model that learns how reliable each source is.
    restarts : int
        Keep the best of this many runs, and report each node's stability.
    initial : Partition, path, dict, list of sets or array, optional
        Communities to start from. Nodes that it leaves out start alone.
    fixed : dict, path, list of nodes or mask, optional
        Pinned nodes: a dict from node to group, or the nodes that keep their `initial`
        community. Nodes pinned to one group end together, and other groups apart.
    must_link, cannot_link : source or list of sources, optional
        Pairs that end in one community, or in two, whatever else is asked. They add no weight to
        M. Pairs that contradict each other, `fixed` or `max_size` are refused.
    update : Partition, path or other labels, optional
        An earlier result, to be brought up to date with the data as it is now. A node moves only
        where its edges have changed and the gain is clear. The ids stay, as with
        `Partition.aligned_to`.
    state : path, optional
        A folder in which to keep the data, the options and the result. `gpu_bipolar.update` then
        needs only the changes.
    on_drift : {"warn", "rerun"}
        Now and then an update is compared with a new run. If that is clearly better, "warn" tells
        so, and "rerun" takes it under the earlier ids.
    symmetrize : {"auto", "listed", "mean", "sum", "max", "min"}
        How two directions become one weight. "auto" is "listed" for edge lists (the mean of
        the directions that are listed) and "mean" for matrices.
    phi, removal, sign, samples, tolerance
        How sources that are measures become matrices; see `associated_graph`.
    seed : int
        One seed gives the same labels on every backend and any number of threads.
    backend : {"auto", "cuda", "cpu", "numpy"}
        "cpu" is the C++ kernels on all cores, and "numba" is another name for it.
    threads : int, optional
        The most CPU threads to use; by default, all cores.
    device : int, optional
        The GPU to use; by default that of the input, or else the current one.
    managed_memory : bool
        Let the GPU page a job that is larger than its memory, which is slower.
    client : dask.distributed.Client, optional
        Run restarts and sampling as tasks. If an input is a Dask data frame or a folder of
        Parquet files, the edges are spread over the workers instead.
    checkpoint : path, optional
        A folder that keeps finished levels and samples, from which the same call resumes.

    Returns
    -------
    Partition

    Raises
    ------
    InputError
        If the data or an option cannot be used.
    BackendError
        If the backend that was named cannot run the job.

    References
    ----------
    Blondel, Guillaume, Lambiotte and Lefebvre (2008). Fast unfolding of communities in large
    networks. Journal of Statistical Mechanics: Theory and Experiment, P10008.

    Traag, Waltman and van Eck (2019). From Louvain to Leiden: guaranteeing well-connected
    communities. Scientific Reports 9, 5233.

    Examples
    --------
    >>> ring = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)]
    >>> gb.cluster(ring, positive=[[(0, 5), (1, 2), (3, 4)]]).labels.tolist()
    [0, 1, 1, 2, 2, 0]
    """
    return run_cluster(locals())


def run_cluster(arguments: Mapping[str, Any]) -> Partition:
    call = Call.of(arguments)
    if call.state is None:
        return multiple_bipolar_duo_louvain(call)
    from gpu_bipolar._state.keeping import run_and_keep

    return run_and_keep(call, "cluster")


@keeping_warnings
def duo_louvain(
    A: GraphLike,
    M: GraphLike,
    *,
    nodes: GraphLike = None,
    objective: ObjectiveName = Options.objective,
    method: Method = Options.method,
    converge: bool = Options.converge,
    resolution: Resolution = Options.resolution,
    min_size: int | None = Options.min_size,
    max_size: int | None = Options.max_size,
    restarts: int = Options.restarts,
    initial: LabelsLike = None,
    fixed: LabelsLike = None,
    symmetrize: Symmetrize = Options.symmetrize,
    seed: int = Options.seed,
    backend: BackendName = Placement.backend,
    threads: int | None = Placement.threads,
    device: int | None = Placement.device,
    managed_memory: bool = Placement.managed_memory,
) -> Partition:
    """Run Duo Louvain: A names the communities that a node may join, and M scores the move.

    With s the row sums of M and W their total, node i joins the community C of largest::

        M_iC − resolution · s_i s_C / W

    among those it touches in A. M_iC counts all of M, also pairs that are not edges of A.

    Parameters
    ----------
    A, M : path, matrix, edge table or graph object
        Neither is rescaled. Negative weights in M call for the signed objective.
    objective, method, converge, resolution, restarts, initial, fixed, symmetrize, seed
        As for `cluster`.
    min_size, max_size, backend, threads, device, managed_memory
        As for `cluster`.

    Returns
    -------
    Partition

    Examples
    --------
    >>> path = [(0, 1), (1, 2), (2, 3)]
    >>> gb.duo_louvain(path, [(0, 1), (2, 3), (0, 3)]).labels.tolist()
    [0, 0, 1, 1]
    """
    return multiple_bipolar_duo_louvain(Call.of(locals() | {"graph": A, "M": {"M": M}}))
