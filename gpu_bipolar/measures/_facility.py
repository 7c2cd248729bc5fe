"""The facility-location measure."""

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import ValuesLike
from gpu_bipolar._common.sparse_checks import check_sparse
from gpu_bipolar.measures._graded import Graded


class FacilityLocation(Graded):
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

    def __init__(self, values: ValuesLike, *, nodes: ValuesLike = None) -> None:
        if nodes is None and hasattr(values, "columns"):
            nodes = list(values.columns)
        check_sparse("values", values)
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
        super().__init__(matrix, nodes)

    def _values(self, coalitions: Bools) -> Floats:
        return self._best_present(coalitions)

    def _remainders(self) -> Floats:
        return 1 - self._tails(lambda ranks: (ranks == 1) * 1.0).sum(axis=0)

    def _differences(self, firsts: Integers, seconds: Integers) -> Floats:
        return -self._shared_tails(
            firsts, seconds, lambda ranks: 1 / np.maximum(ranks * (ranks - 1.0), 1)
        )
