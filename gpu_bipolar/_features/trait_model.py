"""A multinomial model of the nodes' traits: words, categories, or ranges of a number.

Each community has its own shares of the traits, drawn toward those of all nodes. The prior has
one observation of each trait, which keeps rare ones from deciding, and as many again in the
shares of all nodes.
"""

from typing import Any

import numpy as np

from cpu_fallback.arrays import Floats, Int32s, Int64s
from cpu_fallback.protocol import Backend
from cpu_fallback.scipy_csr import from_scipy
from cpu_fallback.structures import LOG_UNIT, TIE, Level
from gpu_bipolar._inputs.multiplex import Traits

_MOST_CELLS = 1 << 22  # of the table of traits by community


class TraitModel:
    def __init__(self, backend: Backend, traits: Traits, communities: int) -> None:
        counts = traits.counts
        holders = np.bincount(counts.indices, minlength=counts.shape[1])
        # A trait of one node links it to nobody. Of the others, the commonest fill the table.
        common = np.argsort(-holders, kind="stable")[: max(_MOST_CELLS // communities, 1)]
        self._counts = counts = counts[:, np.sort(common[holders[common] > 1])]
        self._backend = backend
        nodes = np.repeat(np.arange(counts.shape[0], dtype=np.int32), np.diff(counts.indptr))
        # Sums of such multiples are exact, and so the same in any order.
        step = 2.0 ** (np.frexp(counts.data.sum())[1] - 52)
        entries = nodes, counts.indices.astype(np.int64), np.rint(counts.data / step) * step
        self._entries: list[Any] = [backend.upload(array) for array in entries]
        self._weight, totals = traits.weight, counts.sum(axis=0)
        self._prior = (1 + totals * (len(totals) / (totals.sum() or 1)))[:, None]
        self._typical = (counts.power(2).sum(axis=0) / totals)[:, None]  # what one node holds
        self._length = totals.sum() / max(np.count_nonzero(np.diff(counts.indptr)), 1)

    def level(self) -> Level:
        offsets, indices, values = from_scipy(self._counts)
        weights = np.rint(values * (self._weight * TIE)).astype(np.int64)
        return Level(offsets[:-1], offsets[1:], indices, weights, np.empty((0, 1), np.int64))

    def _table(self, labels: Int32s, communities: int) -> Floats:
        (holders, traits, values), size = self._entries, self._counts.shape[1] * communities
        cells = traits * communities + self._backend.compose(labels, holders)
        sums = self._backend.download(np.bincount(cells, values, size)) if size else np.empty(0)
        return sums.reshape(-1, communities) + self._prior

    def likely(self, labels: Int32s, communities: int) -> Int64s:
        """Give log shares. A member is scored without itself, or it would never leave."""
        table = self._table(labels, communities)
        totals = table.sum(axis=0)
        rest = np.maximum(table - self._typical, self._prior)
        shares = table / totals, rest / np.maximum(totals - self._length, len(table))
        return np.rint(LOG_UNIT * np.log(np.stack(shares, axis=2))).astype(np.int64)

    def _evidence(self, labels: Int32s) -> float:
        from scipy.special import gammaln

        table = self._table(labels, int(labels.max()) + 1)
        lengths = gammaln(table.sum(axis=0)) - gammaln(self._prior.sum())
        return float((gammaln(table) - gammaln(self._prior)).sum() - lengths.sum())

    def gain(self, labels: Int32s) -> float:
        """Give the nats that the labels save in describing the traits."""
        if not self._counts.nnz:
            return 0.0
        return self._weight * (self._evidence(labels) - self._evidence(np.zeros_like(labels)))
