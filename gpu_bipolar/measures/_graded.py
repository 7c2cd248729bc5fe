"""Measures made of groups in which each member has a value of its own."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from gpu_bipolar._common.foreign import ValuesLike
from gpu_bipolar._common.network import Pairs
from gpu_bipolar.measures._groups import Grouped
from gpu_bipolar.measures._masses import positive_total


class Graded(Grouped):
    """With a group's values in falling order, δ_r is the step down from the r-th."""

    _BY_GROUP = ("_groups", "_sizes", "_values_of")

    def __init__(self, matrix: sparse.csr_array, nodes: ValuesLike) -> None:
        """`matrix` has a row for each group, and is changed."""
        super().__init__(matrix.shape[1], nodes)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        self._values_of = matrix / positive_total(matrix.max(axis=1).sum() if matrix.nnz else 0)
        self._groups = matrix.sign()
        self._sizes = np.diff(matrix.indptr).astype(np.int64)

    def _tails(self, weigh: Callable[[Integers], Floats]) -> sparse.csr_array:
        """Give each entry the sum of δ_r times weigh(r), from its own rank down."""
        tails = self._values_of.copy()
        # Groups with equally many players make one rectangle.
        for size in np.unique(self._sizes[self._sizes > 0]):
            places = tails.indptr[:-1][self._sizes == size, None] + np.arange(size)
            places = np.take_along_axis(
                places, np.argsort(tails.data[places], axis=1, kind="stable"), 1
            )
            steps = np.diff(tails.data[places], prepend=0)
            tails.data[places] = np.cumsum(steps * weigh(np.arange(size, 0, -1)), axis=1)
        return tails

    def _best_present(self, coalitions: Bools) -> Floats:
        """Add up, for each coalition, every group's largest value among its players."""
        matrix = self._values_of
        starts = matrix.indptr[:-1][self._sizes > 0]
        present = (part[:, matrix.indices] * matrix.data for part in self._in_parts(coalitions))
        return np.concatenate(
            [np.maximum.reduceat(offered, starts, axis=1).sum(axis=1) for offered in present]
        )

    def _shared_tails(
        self, firsts: Integers, seconds: Integers, weigh: Callable[[Integers], Floats]
    ) -> Floats:
        """Give each pair the sum of δ_r times weigh(r), over the ranks at or below both."""
        tails = self._tails(weigh).T.tocsr()
        sums = np.zeros(len(firsts))
        for span, one, other in self._shared(firsts, seconds, tails):
            sums[span] = one.minimum(other).sum(axis=1)
        return sums

    def _shapley(self) -> Floats:
        return self._tails(lambda ranks: 1 / ranks).sum(axis=0)

    def _pair_shares(self) -> Floats:
        return np.ones(len(self._sizes))  # they only tell which pairs share a group

    def _sparse_differences(self) -> Pairs:
        firsts, seconds, _ = super()._sparse_differences()
        return Pairs(firsts, seconds, self._differences(firsts, seconds))
