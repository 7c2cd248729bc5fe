"""The public entry to Algorithm 2."""

from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common.foreign import GraphLike, LabelsLike
from gpu_bipolar._common.options import Method, ObjectiveName, Options, Resolution, Symmetrize
from gpu_bipolar._pipeline.algorithm import multiple_bipolar_duo_louvain
from gpu_bipolar._pipeline.call import Call, keeping_warnings
from gpu_bipolar._results.partition import Partition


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
