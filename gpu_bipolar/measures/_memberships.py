"""Memberships, crisp or graded, as a fuzzy measure."""

import copy
from typing import Self

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Integers
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike, ValuesLike
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar.measures._base import node_array
from gpu_bipolar.measures._graded import Graded


def _overlap(ids: Ids, nodes: Ids) -> float:
    """Give the Jaccard index of two sets of ids."""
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
        """Give the grades a column for each player."""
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
