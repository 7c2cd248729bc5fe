"""Measures with no structure: a table of values, or the user's own code."""

import copy
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Ids
from cpu_fallback.contracts.games import DEVICE_FUNCTION, Game
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.declaration import check_count
from gpu_bipolar._common.errors import BackendError, InputError
from gpu_bipolar._common.foreign import ValuesLike
from gpu_bipolar._common.machine import MOST_NODES, Demand
from gpu_bipolar.measures._base import Measure, finite_numbers, spell
from gpu_bipolar.measures._groups import incidence

MOST_ENUMERATED = 25  # players: the table then takes 268 MB


def in_table_order(members: sparse.csr_array, values: Floats, ids: Ids) -> Floats:
    """Arrange the values of coalitions, given as rows of a sparse matrix, by their bits."""
    if not 0 < len(ids) <= MOST_ENUMERATED:
        raise InputError(
            f"a table takes 1 to {MOST_ENUMERATED} players, not {len(ids)}; for more, use "
            "Mobius or SetFunction"
        )
    positions = (members.sign() @ 2.0 ** np.arange(len(ids))).astype(np.int64)
    counts = np.bincount(positions, minlength=1 << len(ids))
    counts[0] = max(counts[0], 1)
    wrong = np.flatnonzero(counts != 1)
    if len(wrong):
        coalition = spell(ids[wrong[0] >> np.arange(len(ids)) & 1 == 1])
        raise InputError(f"the table has {counts[wrong[0]]} values for {coalition}; give one")
    table = np.zeros(len(counts))
    table[positions] = values
    return table


class Table(Measure):
    """A measure given by all of its 2**n values.

    Parameters
    ----------
    values : array, or dict from coalition to value
        In an array, bit k of the position says whether player k is in the coalition. A dict
        may leave out the empty coalition.
    nodes : sequence, optional
        For a dict, by default the members of its coalitions, sorted.

    Examples
    --------
    >>> duo = gb.measures.Table({("a",): 0.25, ("b",): 0.5, ("a", "b"): 1.0})
    >>> gb.shapley(duo).values.tolist()
    [0.375, 0.625]
    """

    def __init__(self, values: ValuesLike, *, nodes: ValuesLike = None) -> None:
        if isinstance(values, Mapping):
            members, nodes = incidence(values, nodes)
            values = in_table_order(members, finite_numbers("values", list(values.values())), nodes)
        self._all = finite_numbers("values", values)
        if len(self._all) < 2 or len(self._all) & (len(self._all) - 1):
            raise InputError(f"values has {len(self._all):,} numbers; n players need 2**n")
        super().__init__(len(self._all).bit_length() - 1, nodes)
        self._checked_table(self._all)

    def _values(self, coalitions: Bools) -> Floats:
        return self._all[coalitions @ (1 << np.arange(self.n))]

    def _table(self) -> Floats:
        return self._all


class SetFunction(Measure):
    """A measure computed by a Python function, on the CPU.

    Parameters
    ----------
    f : callable
        From a boolean (batch, n) array, a row for each coalition, to their `batch` values.
    n : int
    nodes : sequence, optional

    Examples
    --------
    >>> square = gb.measures.SetFunction(lambda members: members.mean(axis=1) ** 2, 4)
    >>> gb.shapley(square).values.round(9).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    def __init__(
        self, f: Callable[[Bools], ArrayLike], n: int, *, nodes: ValuesLike = None
    ) -> None:
        super().__init__(check_count("n", n, 1, MOST_NODES), nodes)
        if not callable(f):
            raise InputError("f must be a function of a boolean (batch, n) array")
        self._function = f
        self._check()

    def _values(self, coalitions: Bools) -> Floats:
        values = np.asarray(self._function(coalitions.copy()), float)
        if values.shape != (len(coalitions),):
            raise InputError(
                f"the measure's function returned shape {values.shape} for {len(coalitions)} "
                "coalitions; it must give one value for each row"
            )
        return self._finite(coalitions, values)


class CudaFunction(Measure):
    """A measure computed by the user's own CUDA device function.

    It is compiled and checked at first use.

    Parameters
    ----------
    source : str
        CUDA C++ that defines
        ``__device__ double measure(const Coalition& members, int n, const double* data)``.
        ``members.has(k)`` tells whether player k is in the coalition.
    n : int
    data : array, optional
        Numbers for the function to read, flattened in C order.
    fallback : callable, optional
        The same measure as `SetFunction` takes it, for machines without a GPU.
    nodes : sequence, optional

    Examples
    --------
    >>> source = '''
    ... __device__ double measure(const Coalition& members, int n, const double* data) {
    ...     double best = 0;
    ...     for (int k = 0; k < n; ++k) if (members.has(k)) best = fmax(best, data[k]);
    ...     return best;
    ... }'''
    >>> skill = [0.5, 1.0]
    >>> best = gb.measures.CudaFunction(
    ...     source, 2, data=skill, fallback=lambda members: (members * skill).max(axis=1)
    ... )
    >>> gb.shapley(best).values.tolist()
    [0.25, 0.75]
    """

    def __init__(
        self,
        source: str,
        n: int,
        *,
        data: ValuesLike = None,
        fallback: Callable[[Bools], ArrayLike] | None = None,
        nodes: ValuesLike = None,
    ) -> None:
        super().__init__(check_count("n", n, 1, MOST_NODES), nodes)
        if not isinstance(source, str) or "measure" not in source:
            raise InputError("source must be CUDA text that defines the device function `measure`")
        if data is None:
            numbers = np.empty(0)
        else:
            numbers = finite_numbers("data", np.ravel(data))
        self._rules = Game(self.n, DEVICE_FUNCTION, data=numbers, source=source)
        if fallback is None:
            self._fallback = None
        else:
            self._fallback = SetFunction(fallback, n, nodes=self._ids)
        self._device: int | None = None

    def _game(self) -> Game:
        return self._rules

    def _values(self, coalitions: Bools) -> Floats:
        from gpu_bipolar.cuda.devices import open_gpu

        with open_gpu(self._device) as backend:
            values = backend.download(backend.evaluate_coalitions(self._rules, coalitions))
        return self._finite(coalitions, values)

    def _placed(self, placement: Placement) -> Measure:
        from gpu_bipolar._backends.gpu import run_on_gpu

        try:
            if placement.asks_for_cpu:
                raise BackendError(f"the backend is {placement.backend}")
            run_on_gpu(
                lambda _: None,
                placement.device,
                Demand(0, lambda: 0),
                placement.cpu_backend,
                managed=False,
                insist=True,
            )
        except BackendError as error:
            if self._fallback is None or placement.backend == "cuda":
                raise BackendError(
                    f"a CudaFunction needs a GPU, or else a `fallback`, and {error}"
                ) from None
            placement.say(f"using the measure's fallback: {error}")
            return self._fallback
        placed = copy.copy(self)
        placed._device = placement.device
        placed._check()
        return placed
