"""Many runs over a grid of options."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from gpu_bipolar._association.options import Removal, ShapleyOptions, Sign
from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common.foreign import DaskClient, FilePath, GraphLike, LabelsLike, SourcesLike
from gpu_bipolar._common.operators import OperatorChoice
from gpu_bipolar._common.options import Candidates, Method, ObjectiveName, Options, Symmetrize
from gpu_bipolar._pipeline.grid import run_grid
from gpu_bipolar._results.figures import draw_sweep

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.figure import Figure


def sweep(
    graph: GraphLike,
    positive: SourcesLike = None,
    negative: SourcesLike = None,
    signed: SourcesLike = None,
    *,
    nodes: GraphLike = None,
    gamma: float | Sequence[float] = Options.gamma,
    resolution: float | Sequence[float] = cast(float, Options.resolution),
    positive_op: OperatorChoice | Sequence[OperatorChoice] = Options.positive_op,
    negative_op: OperatorChoice | Sequence[OperatorChoice] = Options.negative_op,
    bipolar_op: OperatorChoice | Sequence[OperatorChoice] = Options.bipolar_op,
    negation: OperatorChoice | Sequence[OperatorChoice] = Options.negation,
    truth: LabelsLike = None,
    balance: bool = Options.balance,
    objective: ObjectiveName = Options.objective,
    method: Method = Options.method,
    converge: bool = Options.converge,
    candidates: Candidates = Options.candidates,
    polish: bool = Options.polish,
    min_size: int | None = Options.min_size,
    max_size: int | None = Options.max_size,
    restarts: int = Options.restarts,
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
) -> "pa.Table":
    """Run `cluster` for every combination of some options, preparing the sources once.

    Each setting has its own M = γA + (1 − γ)F*, so qualities compare only within one M.

    Parameters
    ----------
    gamma, resolution, positive_op, negative_op, bipolar_op, negation : value or list of values
    truth : Partition, path, dict or array, optional
        Known labels, for some or all nodes, to score each result against.
    graph, positive, negative, signed, balance, objective, method, converge, polish, restarts
        As for `cluster`.
    min_size, max_size, symmetrize, candidates, phi, removal, sign, samples, tolerance, seed
        As for `cluster`.
    backend, threads, device, managed_memory, client, checkpoint
        As for `cluster`.

    Returns
    -------
    pyarrow.Table
        A row for each setting: its options, ``quality``, ``communities`` and ``largest``;
        mean ``stability`` with restarts; ``nmi`` with `truth`. `cluster` with the same
        options and seed gives that row's labels.

    Examples
    --------
    >>> gb.sweep([(1, 2), (2, 3), (3, 4)], resolution=[0.1, 1])["communities"].to_pylist()
    [1, 2]
    """
    rows = run_grid(locals())
    import pyarrow as pa

    return pa.Table.from_pylist(rows)


def plot_sweep(table: "pa.Table", value: str | None = None) -> "Figure":
    """Draw the table of `sweep` as heat maps.

    The last two options that vary make the axes, and the others a panel each.

    Parameters
    ----------
    table : pyarrow.Table
    value : str, optional
        The column to show: by default ``nmi`` if there is one, else ``communities``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> table = gb.sweep([(1, 2), (2, 3), (3, 4)], resolution=[0.1, 1, 4])
    >>> gb.plot_sweep(table).savefig("sweep.png")
    """
    return draw_sweep(table, value)
