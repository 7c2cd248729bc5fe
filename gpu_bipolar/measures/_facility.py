"""The facility-location measure."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import ValuesLike
from gpu_bipolar._common.network import Pairs
from gpu_bipolar.measures._groups import Grouped
from gpu_bipolar.measures._masses import positive_total


class FacilityLocation(Grouped):
    """μ(S) = Σ_c max_{i∈S} s_ci / total: each client c counts its best player in S.

    With a client's values in falling order, and δ_r the step down from the r-th::

        Sh_i = Σ_c Σ_{r ≥ rank of i} δ_r / r        D_ij = −Σ_c Σ_{r ≥ both ranks} δ_r / (r (r − 1))

    One client makes an airport game.

    Parameters
    ----------
    values : dense or sparse (clients, players) matrix
        s, not negative.
    nodes : sequence, optional

    Examples
    --------
    >>> runway = gb.measures.FacilityLocation([[2, 4]])
    >>> gb.shapley(runway).values.tolist()
    [0.25, 0.75]
    """

    _BY_GROUP = ("_groups", "_sizes", "_values_of")

    def __init__(self, values: ValuesLike, *, nodes: ValuesLike = None) -> None:
        if nodes is None and hasattr(values, "columns"):
            nodes = list(values.columns)
        try:
            matrix = sparse.csr_array(
                values if sparse.issparse(values) else np.array(values, float),
                dtype=float,
                copy=True,
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"values must be a matrix of numbers ({error})") from error
        if matrix.ndim != 2 or not np.isfinite(matrix.data).all() or (matrix.data < 0).any():
            raise InputError(
                "values must have a row for each client, and be finite and not negative"
            )
        super().__init__(matrix.shape[1], nodes)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        self._values_of = matrix / positive_total(matrix.max(axis=1).sum() if matrix.nnz else 0)
        self._groups = matrix.sign()
        self._sizes = np.diff(matrix.indptr).astype(np.int64)

    def _tails(self, weigh: Callable[[Integers], Floats]) -> sparse.csr_array:
        """Give each entry the sum of δ_r times weigh(r), from its own rank down."""
        tails = self._values_of.copy()
        # Clients with equally many players make one rectangle.
        for size in np.unique(self._sizes[self._sizes > 0]):
            places = tails.indptr[:-1][self._sizes == size, None] + np.arange(size)
            places = np.take_along_axis(
                places, np.argsort(tails.data[places], axis=1, kind="stable"), 1
            )
            steps = np.diff(tails.data[places], prepend=0)
            tails.data[places] = np.cumsum(steps * weigh(np.arange(size, 0, -1)), axis=1)
        return tails

    def _values(self, coalitions: Bools) -> Floats:
        matrix = self._values_of
        starts = matrix.indptr[:-1][self._sizes > 0]
        present = (part[:, matrix.indices] * matrix.data for part in self._in_parts(coalitions))
        return np.concatenate(
            [np.maximum.reduceat(offered, starts, axis=1).sum(axis=1) for offered in present]
        )

    def _shapley(self) -> Floats:
        return self._tails(lambda ranks: 1 / ranks).sum(axis=0)

    def _remainders(self) -> Floats:
        return 1 - self._tails(lambda ranks: (ranks == 1) * 1.0).sum(axis=0)

    def _pair_shares(self) -> Floats:
        return np.ones(len(self._sizes))  # they only tell which pairs share a client

    def _differences(self, firsts: Integers, seconds: Integers) -> Floats:
        tails = self._tails(lambda ranks: 1 / np.maximum(ranks * (ranks - 1.0), 1)).T.tocsr()
        differences = np.zeros(len(firsts))
        for span, one, other in self._shared(firsts, seconds, tails):
            differences[span] = -one.minimum(other).sum(axis=1)
        return differences

    def _sparse_differences(self) -> Pairs:
        firsts, seconds, _ = super()._sparse_differences()
        return Pairs(firsts, seconds, self._differences(firsts, seconds))
