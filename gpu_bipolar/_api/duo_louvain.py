"""The public entry to Algorithm 2."""

from typing import Any

from gpu_bipolar._association.analysis import ShapleyOptions
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.options import Options
from gpu_bipolar._pipeline.algorithm import run
from gpu_bipolar._pipeline.sources import list_sources
from gpu_bipolar._results.partition import Partition


def duo_louvain(
    A: Any,
    M: Any,
    *,
    objective: str = "auto",
    method: str = "louvain",
    resolution: float = 1.0,
    restarts: int = 1,
    initial: Any = None,
    fixed: Any = None,
    symmetrize: str = "auto",
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    device: int | None = None,
) -> Partition:
    """Run Duo Louvain: A names the communities that a node may join, and M scores the move.

    With s the row sums of M and W their total, node i joins the community C of largest::

        M_iC − resolution · s_i s_C / W

    among those it touches in A. M_iC counts all of M, also pairs that are not edges of A.

    Parameters
    ----------
    A, M : path, matrix, edge table or graph object
        Neither is rescaled. Negative weights in M call for the signed objective.
    objective, method, resolution, restarts, initial, fixed, symmetrize, seed
        As for `cluster`.
    backend, threads, device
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
    options = Options(
        objective=objective,
        method=method,
        resolution=resolution,
        restarts=restarts,
        symmetrize=symmetrize,
        seed=seed,
    )
    placement = Placement(backend, threads, device)
    sources = list_sources(A, {"M": {"M": M}})
    return run(sources, options, ShapleyOptions(), placement, initial, fixed)
