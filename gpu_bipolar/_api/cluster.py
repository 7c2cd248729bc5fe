"""The public entry to Algorithms 1 and 3."""

import os
from collections.abc import Callable
from typing import Any

from gpu_bipolar._association.analysis import ShapleyOptions
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.operators import OperatorChoice
from gpu_bipolar._common.options import Options
from gpu_bipolar._pipeline.algorithm import run
from gpu_bipolar._pipeline.sources import list_sources
from gpu_bipolar._results.partition import Partition


def cluster(
    graph: Any,
    positive: Any = None,
    negative: Any = None,
    signed: Any = None,
    *,
    gamma: float = 0.5,
    balance: bool = True,
    theta: Callable[..., Any] | None = None,
    positive_op: OperatorChoice = "mean",
    negative_op: OperatorChoice = "mean",
    bipolar_op: OperatorChoice = "min",
    negation: OperatorChoice = "standard",
    objective: str = "auto",
    method: str = "louvain",
    resolution: float = 1.0,
    polish: bool = False,
    restarts: int = 1,
    initial: Any = None,
    fixed: Any = None,
    symmetrize: str = "auto",
    phi: OperatorChoice = "mean",
    removal: str = "restrict",
    sign: str = "abs",
    samples: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    device: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Partition:
    """Find communities with Multiple Bipolar Duo Louvain.

    The sources are merged pair by pair::

        F* = ψ(N(Φ⁻(F⁻¹, …)), Φ⁺(F⁺¹, …))        M = γA + (1 − γ)F*

    A node then joins only communities that it touches in A, to raise the objective on M.
    With no sources this is plain Louvain.

    Parameters
    ----------
    graph : path, matrix, edge table or graph object
        The network A. Negative weights make it a signed graph. See `read`.
    positive, negative, signed : source, list of sources or dict from name to source
        Who belongs together, who does not, and sources that say both. A source is anything
        that `graph` may be, or a fuzzy measure. One within [0, 1] is taken as given, and
        any other is divided by its maximum.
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
    objective : {"auto", "modularity", "signed", "cpm"}
        "auto" is "signed" for a graph with negative weights, and else "modularity".
    method : {"louvain", "leiden"}
        Leiden adds refinement and repeated passes; its communities are connected in A.
    resolution : float
        Larger values give smaller communities.
    polish : bool
        Reassign nodes by a block model that learns how reliable each source is.
    restarts : int
        Keep the best of this many runs, and report each node's stability.
    initial : Partition, path, dict, list of sets or array, optional
        Communities to start from. Nodes that it leaves out start alone.
    fixed : dict, path, list of nodes or mask, optional
        Pinned nodes: a dict from node to group, or the nodes that keep their `initial`
        community. Nodes pinned to one group end together, and other groups apart.
    symmetrize : {"auto", "listed", "mean", "sum", "max", "min"}
        How two directions become one weight. "auto" is "listed" for edge lists (the mean of
        the directions that are listed) and "mean" for matrices.
    phi, removal, sign, samples, tolerance
        How sources that are measures become matrices; see `associated_graph`.
    seed : int
        One seed gives the same labels on every backend and any number of threads.
    backend : {"auto", "cuda", "numba", "numpy"}
    threads : int, optional
        The most CPU threads to use; by default, all cores.
    device : int, optional
        The GPU to use.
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

    Examples
    --------
    >>> ring = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)]
    >>> gb.cluster(ring, positive=[[(0, 5), (1, 2), (3, 4)]]).labels.tolist()
    [0, 1, 1, 2, 2, 0]
    """
    options = Options(
        gamma, balance, theta, positive_op, negative_op, bipolar_op, negation, objective, method,
        resolution, polish, restarts, symmetrize, seed,
    )  # fmt: skip
    shapley = ShapleyOptions("auto", phi, removal, sign, samples, tolerance, seed)
    placement = Placement(backend, threads, device, client)
    sources = list_sources(graph, {"positive": positive, "negative": negative, "signed": signed})
    return run(sources, options, shapley, placement, initial, fixed, checkpoint)
