"""Measures given by Möbius masses on players and on pairs."""

import math
from contextlib import closing

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from cpu_fallback.contracts.games import POWER, Game
from cpu_fallback.rows import as_scipy
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import ValuesLike
from gpu_bipolar._common.network import Pairs
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.pairs import entries_at
from gpu_bipolar._inputs.align import align
from gpu_bipolar._inputs.symmetrise import symmetrise
from gpu_bipolar._io.roles.network import load_network
from gpu_bipolar.measures._base import SLACK, Measure, by_player, node_array


def positive_total(total: float) -> float:
    if not 1e-200 < total < 1e200:
        raise InputError(f"the weights add up to {total:g}; a measure needs a positive total")
    return total


def above_diagonal(matrix: sparse.csr_array) -> Pairs:
    matrix.sort_indices()
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    kept = np.flatnonzero((rows < matrix.indices) & (matrix.data != 0))
    return Pairs(rows[kept], matrix.indices[kept].astype(np.int32, copy=False), matrix.data[kept])


class TwoAdditive(Measure):
    """Masses on players and on pairs, divided by their total."""

    _closed_form = True

    def __init__(self, singles: Floats, pairs: sparse.csr_array, nodes: ValuesLike) -> None:
        super().__init__(len(singles), nodes)
        self._singles = singles
        self._pairs = pairs
        self._total = positive_total(singles.sum() + pairs.data.sum() / 2)
        # A player adds least when it joins just those with whom its mass is negative.
        harm = pairs.minimum(0) if (pairs.data < 0).any() else None
        least = singles if harm is None else singles + harm.sum(axis=1)
        if least.min() < -SLACK * self._total or singles.min() < 0:
            player = int(least.argmin())
            if harm is None:
                rivals = np.zeros(self.n, bool)
            else:
                rivals = harm[[player]].toarray()[0] < 0
            raise self._not_monotone(rivals, rivals | (np.arange(self.n) == player))

    def _values(self, coalitions: Bools) -> Floats:
        members = coalitions.astype(float)
        inside = (members * (members @ self._pairs)).sum(axis=1) / 2
        return (members @ self._singles + inside) / self._total

    def _shapley(self) -> Floats:
        return (self._singles + self._pairs.sum(axis=1) / 2) / self._total

    def _remainders(self) -> Floats:
        return 1 - (self._singles + self._pairs.sum(axis=1)) / self._total

    def _differences(self, firsts: Integers, seconds: Integers) -> Floats:
        return entries_at(self._pairs, firsts, seconds) / (2 * self._total)

    def _sparse_pairs(self) -> int:
        return int(self._pairs.nnz // 2)

    def _sparse_differences(self) -> Pairs:
        pairs = above_diagonal(self._pairs)
        return pairs._replace(weights=pairs.weights / (2 * self._total))

    def _game(self) -> Game:
        magnitude = np.abs(self._singles).sum() + np.abs(self._pairs.data).sum()
        scale = math.ldexp(1.0, 61 - math.frexp(magnitude)[1])
        weights = np.rint(self._singles * scale).astype(np.int64)
        masses = np.rint(self._pairs.data * scale).astype(np.int64)
        total = float(int(weights.sum()) + int(masses.sum()) // 2)
        offsets = self._pairs.indptr.astype(np.int64)
        partners = self._pairs.indices.astype(np.int32)
        return Game(self.n, POWER, 1.0, total, weights, offsets, partners, masses)


class Additive(TwoAdditive):
    """μ(S) = Σ_{i∈S} w_i / Σ w.

    Its associated graph is empty unless ``removal="renormalise"``.

    Parameters
    ----------
    weights : array, dict or pandas.Series
        Not negative. A dict or a Series gives the node ids too.
    nodes : sequence, optional

    Examples
    --------
    >>> gb.shapley(gb.measures.Additive({"a": 1, "b": 3})).values.tolist()
    [0.25, 0.75]
    """

    def __init__(self, weights: ValuesLike, *, nodes: ValuesLike = None) -> None:
        singles, nodes = by_player("weights", weights, nodes)
        super().__init__(singles, sparse.csr_array((len(singles),) * 2), nodes)


class Pairwise(TwoAdditive):
    """The 2-additive measure μ(S) = (Σ_{i∈S} w_i + Σ_{i<j∈S} m_ij) / total.

    Parameters
    ----------
    masses : matrix, edge table, graph or path
        m, made symmetric as a graph is. Its diagonal is added to w. A mass may be negative
        where w outweighs it.
    weights : array, dict or pandas.Series, optional
        w; zero by default.
    nodes : sequence, optional
        The ids of a bare matrix's rows.

    Examples
    --------
    >>> gb.shapley(gb.measures.Pairwise([("a", "b", 3.0), ("b", "c", 1.0)])).values.tolist()
    [0.375, 0.5, 0.125]
    """

    def __init__(
        self, masses: ValuesLike, weights: ValuesLike = None, *, nodes: ValuesLike = None
    ) -> None:
        network = load_network(masses, "masses")
        if nodes is not None and network._ids is not None:
            raise InputError("masses carries its own node ids; leave `nodes` out")
        multiplex = align([("graph", network)], Options())
        with closing(Placement().cpu_backend()) as backend:
            pairs = as_scipy(symmetrise(multiplex, backend).matrices[0])
        singles = pairs.diagonal()
        if singles.any():
            pairs = (pairs - sparse.diags_array(singles)).tocsr()
            if not network._is_matrix:
                singles = singles / 2
        self._from_text = network._from_text
        super(TwoAdditive, self).__init__(len(singles), network._ids if nodes is None else nodes)
        if weights is not None:
            given, owners = by_player("weights", weights, None)
            if owners is None and len(given) != self.n:
                raise InputError(f"weights has {len(given):,} numbers for {self.n:,} players")
            at: Integers | slice
            if owners is None:
                at = slice(None)
            else:
                at = self._positions("weights", node_array(owners))
            singles[at] += given
        # A copy, so that later changes to the caller's matrix cannot undo the checks.
        super().__init__(singles, pairs.copy(), self._ids)
