"""A multinomial model of the nodes' traits: words, categories, or ranges of a number.

Each community has its own shares of the traits, drawn toward those of all nodes. The prior has
one observation of each trait, which keeps rare ones from deciding, and as many again in the
shares of all nodes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers, each_array
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.features import HeldTraits
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import EDGE_WEIGHT, LOG_UNIT
from cpu_fallback.rows import from_scipy, offsets_of, pieces
from gpu_bipolar._inputs.multiplex import Traits

_MOST_CELLS = 1 << 22  # of the table of traits by community

# A node's ten neighbours repeat its features, so together they count as two edges.
# Origin: from 0 to 5 edges were tried. Below 2, small blobs dissolve; above 3, the profile fields
# of amherst overrule its graph.
NEIGHBOUR_WEIGHT = EDGE_WEIGHT // 5


def _prior(totals: Floats) -> Floats:
    return 1 + totals * (len(totals) / (totals.sum() or 1))


def _holders(traits: Traits) -> Integers:
    return np.bincount(traits.counts.indices, minlength=traits.counts.shape[1])


@dataclass
class TraitTable:
    """How much of each trait each community holds, and its Dirichlet-multinomial likelihood."""

    counts: sparse.csr_array  # a row for each community
    prior: Floats  # by trait
    weight: float

    @classmethod
    def of(cls, traits: Traits, labels: Integers) -> "TraitTable":
        """Sum the traits by labels on the host. A trait of one node links it to nobody."""
        counts = traits.counts[:, np.flatnonzero(_holders(traits) > 1)]
        members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        return cls(members @ counts, _prior(counts.sum(axis=0)), traits.weight)

    def _log_likelihoods(self, counts: sparse.csr_array) -> Floats:
        from scipy.special import gammaln

        cells = counts.tocoo()
        terms = gammaln(cells.data + self.prior[cells.col]) - gammaln(self.prior)[cells.col]
        lengths = gammaln(counts.sum(axis=1) + self.prior.sum()) - gammaln(self.prior.sum())
        return self.weight * (np.bincount(cells.row, terms, counts.shape[0]) - lengths)

    def gain(self) -> float:
        """Return the nats that the communities save in describing the traits."""
        if not self.counts.nnz:
            return 0.0
        undivided = sparse.csr_array(self.counts.sum(axis=0)[None])
        apart = self._log_likelihoods(self.counts).sum()
        return float(apart - self._log_likelihoods(undivided)[0])

    def gains_by_community(self) -> Floats:
        """Return each community's part of the gain, up to a term that no labelling changes."""
        if not self.counts.nnz:
            return np.zeros(self.counts.shape[0])
        return self._log_likelihoods(self.counts)

    def losses(self, first: Integers, second: Integers) -> Floats:
        """Return the gain that is lost by merging each pair of communities."""
        if not self.counts.nnz:
            return np.zeros(len(first))
        apart = self.gains_by_community()
        losses = apart[first] + apart[second]
        lengths = np.diff(self.counts.indptr)
        for start, stop in pieces(offsets_of(lengths[first] + lengths[second]), _MOST_CELLS):
            merged = self.counts[first[start:stop]] + self.counts[second[start:stop]]
            losses[start:stop] -= self._log_likelihoods(merged)
        return losses

    def merge(self, targets: Integers) -> None:
        cells = self.counts.tocoo()
        self.counts = sparse.csr_array((cells.data, (targets[cells.row], cells.col)), cells.shape)


class TraitModel:
    def __init__(self, backend: Backend, traits: Traits, communities: int) -> None:
        counts = traits.counts
        holders = _holders(traits)
        # A trait of one node links it to nobody. Of the others, the commonest fill the table.
        common = np.argsort(-holders, kind="stable")[: max(_MOST_CELLS // communities, 1)]
        self._counts = counts = counts[:, np.sort(common[holders[common] > 1])]
        self._backend = backend
        nodes = np.repeat(np.arange(counts.shape[0], dtype=np.int32), np.diff(counts.indptr))
        # Sums of such multiples are exact, and so the same in any order.
        step = 2.0 ** (np.frexp(counts.data.sum())[1] - 52)
        amounts = np.rint(counts.data / step) * step
        held = HeldTraits(nodes, counts.indices.astype(np.int32), amounts)
        self._held = each_array(backend.upload, held)
        self._weight = traits.weight
        totals = counts.sum(axis=0)
        self._prior = _prior(totals)[:, None]
        self._typical = (counts.power(2).sum(axis=0) / totals)[:, None]  # what one node holds
        self._length = totals.sum() / max(np.count_nonzero(np.diff(counts.indptr)), 1)

    def level(self) -> Level:
        offsets, indices, values = from_scipy(self._counts)
        weights = np.rint(values * (self._weight * EDGE_WEIGHT)).astype(np.int64)
        return Level(offsets[:-1], offsets[1:], indices, weights, np.empty((0, 1), np.int64))

    def likely(self, labels: Int32s, communities: int) -> Int64s:
        """Return log shares. A member is scored without itself, or it would never leave."""
        shape = (self._counts.shape[1], communities)
        table = self._backend.sum_traits(self._held, labels, shape) + self._prior
        totals = table.sum(axis=0)
        rest = np.maximum(table - self._typical, self._prior)
        shares = table / totals, rest / np.maximum(totals - self._length, len(table))
        return np.rint(LOG_UNIT * np.log(np.stack(shares, axis=2))).astype(np.int64)
