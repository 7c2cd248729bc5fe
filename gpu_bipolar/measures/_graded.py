"""Measures made of groups in which each member has a value of its own."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Integers
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike, ValuesLike
from gpu_bipolar._common.network import Pairs, check_sparse
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar.measures._base import node_array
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
        """Return for each entry the sum of δ_r times weigh(r), from its own rank down."""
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
        """Return for each pair the sum of δ_r times weigh(r), over the ranks at or below both."""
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


def _overlap(ids: Ids, nodes: Ids) -> float:
    """Return the Jaccard index of two sets of ids."""
    shared = np.count_nonzero(find(ids, nodes, by_spelling=True) >= 0)
    return float(shared / (len(ids) + len(nodes) - shared))


class Memberships(Graded):
    """A coalition is worth the groups that it holds whole, at each level of membership.

    With u_gi the grade of node i in group g, and δ_r the step down from a group's r-th grade::

        μ(S) = Σ_g (max_i u_gi − max_{i∉S} u_gi) / total
        D_ij = Σ_g Σ_{r ≥ both ranks} δ_r / r

    So two nodes are tied as far as both belong to a group, and more by a small one. With grades of
    0 and 1, this is `Mobius`.

    Parameters
    ----------
    data : path, table, matrix or dict
        Rows of (node, group) or (node, group, grade). A table or matrix with a row for each node,
        and a column of grades for each group or columns of categories. A dict from node to group,
        or from group to its members or to their grades. A partition. Grades are not negative.
    nodes : sequence, optional
        All players: the ids of a bare matrix's rows, or those among which the data's nodes are.

    Notes
    -----
    A dict, or rows without a header, may also have nodes and groups the other way round. The ids
    of `nodes` tell, or those of the graph when the measure is a source.

    Examples
    --------
    >>> clubs = gb.measures.Memberships({"chess": {"ann": 1, "bo": 0.5}, "choir": ["bo", "cy"]})
    >>> gb.associated_graph(clubs).matrix.toarray()[1].tolist()
    [0.125, 0.0, 0.25]
    """

    def __init__(self, data: GraphLike, *, nodes: ValuesLike = None) -> None:
        from gpu_bipolar._io.roles.groups import read_grades

        players = None if nodes is None else node_array(nodes)
        name, matrix, ids, groups, from_text = read_grades(data, ReadOptions(), players)
        if not np.isfinite(matrix.data).all() or (matrix.data < 0).any():
            raise InputError(f"{name}: a grade of membership must be finite and not negative")
        self._from_text = from_text
        self._group_ids = groups
        if players is not None and ids is not None:
            if groups is not None and _overlap(groups, players) > _overlap(ids, players):
                matrix = matrix.T.tocsr()
                ids = groups
            matrix = self._among(players, name, matrix, ids)
            self._group_ids = None
        super().__init__(matrix, ids if players is None else players)

    def _among(
        self, players: Ids, name: str, matrix: sparse.csr_array, ids: Ids
    ) -> sparse.csr_array:
        """Reshape the grades to have a column for each player."""
        places = find(ids, players, by_spelling=self._from_text)
        if (places < 0).any():
            raise InputError(f"{name} has {examples(ids[places < 0])}, which nodes lacks")
        shape = matrix.shape[0], len(players)
        return sparse.csr_array((matrix.data, places[matrix.indices], matrix.indptr), shape)

    def _for_graph(self, nodes: Ids) -> Self:
        groups = self._group_ids
        if groups is None or _overlap(groups, nodes) <= _overlap(self.nodes, nodes):
            return self
        turned = copy.copy(self)
        Graded.__init__(turned, self._values_of.T.tocsr(), groups)
        turned._group_ids = self.nodes
        return turned

    def _values(self, coalitions: Bools) -> Floats:
        everyone = self._best_present(np.ones((1, self.n), bool))
        return everyone - self._best_present(~coalitions)

    def _remainders(self) -> Floats:
        return 1 - self._values_of.sum(axis=0)

    def _differences(self, firsts: Integers, seconds: Integers) -> Floats:
        return self._shared_tails(firsts, seconds, lambda ranks: 1 / ranks)
