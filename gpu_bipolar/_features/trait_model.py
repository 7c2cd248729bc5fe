"""A multinomial model of the nodes' traits: words, categories, or ranges of a number.

Each community has its own shares of the traits, drawn toward those of all nodes. The prior has
one observation of each trait, which keeps rare ones from deciding, and as many again in the
shares of all nodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Csr, Level
from cpu_fallback.contracts.polish import EDGE_WEIGHT, LOG_UNIT
from cpu_fallback.rows import as_scipy, from_scipy, offsets_of, pieces, segment_sums
from gpu_bipolar._inputs.multiplex import Traits

_MOST_CELLS = 1 << 22  # of the table of traits by community

# A node's ten neighbours repeat its features, so together they count as two edges.
# Origin: from 0 to 5 edges were tried. Below 2, small blobs dissolve; above 3, the profile fields
# of amherst overrule its graph.
NEIGHBOUR_WEIGHT = EDGE_WEIGHT // 5


def _summed(
    counts: sparse.csr_array, nodes: Integers, labels: Integers, signs: Floats, communities: int
) -> sparse.csr_array:
    """Add some nodes' rows, each times its sign, to a row for each community."""
    shape = communities, counts.shape[0]
    # With 64-bit indices here, SciPy would convert those of the counts for each product.
    places = labels.astype(np.int32), nodes.astype(np.int32)
    return sparse.csr_array((signs, places), shape) @ counts


@dataclass
class TraitTable:
    """How much of each trait each community holds, and its Dirichlet-multinomial likelihood."""

    counts: sparse.csr_array  # a row for each community
    prior: Floats  # by trait
    weight: float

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
    """The traits that at least two nodes have. One of a single node links it to nobody."""

    def __init__(self, traits: Traits) -> None:
        counts = traits.counts
        holders = np.bincount(counts.indices, minlength=counts.shape[1])
        self._holders = holders[holders > 1]
        if len(self._holders) < len(holders):
            counts = counts[:, np.flatnonzero(holders > 1)]
        # Sums of such multiples are exact, and so the same in any order.
        step = 2.0 ** (np.frexp(counts.data.sum())[1] - 52)
        offsets, indices, amounts = from_scipy(counts)
        matrix = as_scipy(Csr(offsets, indices, np.rint(amounts / step) * step), counts.shape[1])
        self.counts = matrix
        self.weight = traits.weight
        totals = np.bincount(indices, matrix.data, counts.shape[1])
        self.prior = 1 + totals * (len(totals) / (totals.sum() or 1))
        # What one node holds: of a trait that it has, and of all traits.
        self.typical = np.bincount(indices, matrix.data**2, len(totals)) / np.maximum(totals, step)
        self.length = totals.sum() / max(np.count_nonzero(np.diff(offsets)), 1)

    def table(self, labels: Integers) -> TraitTable:
        """Sum the traits by labels on the host."""
        size = len(labels)
        summed = _summed(self.counts, np.arange(size), labels, np.ones(size), labels.max() + 1)
        return TraitTable(summed, self.prior, self.weight)

    def width_for(self, communities: int) -> int:
        """Return how many traits fit into the table of polish."""
        return min(max(_MOST_CELLS // communities, 1), len(self.prior))

    def commonest(self, width: int) -> "TraitModel":
        if width == len(self.prior):
            return self
        columns = np.sort(np.argsort(-self._holders, kind="stable")[:width])
        return TraitModel(Traits(self.counts[:, columns], self.weight))

    def weights(self) -> sparse.csr_array:
        """Return each node's traits for polish, and then their total as one more trait."""
        offsets, indices, values = from_scipy(self.counts)
        weights = np.rint(values * (self.weight * EDGE_WEIGHT)).astype(np.int64)
        indices = np.insert(indices, offsets[1:], len(self.prior))
        weights = np.insert(weights, offsets[1:], segment_sums(weights, offsets))
        shape = len(offsets) - 1, len(self.prior) + 1
        return sparse.csr_array((weights, indices, offsets + np.arange(len(offsets))), shape)


def trait_level(models: Sequence[TraitModel]) -> Level:
    """Put the traits of all views side by side, in a row for each node."""
    matrix = sparse.csr_array((0, 0), dtype=np.int64)
    if models:
        matrix = sparse.hstack([model.weights() for model in models], "csr")
    offsets = matrix.indptr.astype(np.int64)
    targets = matrix.indices.astype(np.int32, copy=False)
    return Level(offsets[:-1], offsets[1:], targets, matrix.data, np.empty((0, 1), np.int64))


class _LogShares:
    """One view's rows of `BlockModel.likely`. They change only where nodes have moved.

    A trait's row has the logarithm of each community's count with the prior, over the prior alone.
    The last row has minus the logarithm of each community's total.
    """

    def __init__(self, model: TraitModel, logs: Int64s) -> None:
        self._model = model
        self._logs = logs
        self._labels = np.full(model.counts.shape[0], -1)
        self._counts = np.zeros((len(model.prior), logs.shape[1]))
        self._totals = np.full(logs.shape[1], model.prior.sum())

    def follow(self, labels: Int32s) -> None:
        model = self._model
        moved = np.flatnonzero(labels != self._labels)
        left = moved[self._labels[moved] >= 0]
        places = np.append(labels[moved], self._labels[left])
        signs = np.repeat([1.0, -1.0], [len(moved), len(left)])
        change = _summed(model.counts, np.append(moved, left), places, signs, len(self._totals))
        self._labels = labels.copy()

        traits = change.indices
        communities = np.repeat(np.arange(len(self._totals)), np.diff(change.indptr))
        self._counts[traits, communities] = counts = self._counts[traits, communities] + change.data
        self._totals += np.bincount(communities, change.data, len(self._totals))
        # A member is scored without itself, or it would never leave.
        held = np.column_stack([counts, np.maximum(counts - model.typical[traits], 0)])
        shares = 1 + held / model.prior[traits, None]
        self._logs[traits, communities] = np.rint(LOG_UNIT * np.log(shares))
        others = np.maximum(self._totals - model.length, len(model.prior))
        totals = np.maximum(np.column_stack([self._totals, others]), 1)
        self._logs[-1] = np.rint(-LOG_UNIT * np.log(totals))


def log_shares(models: Sequence[TraitModel], communities: int) -> Callable[[Int32s], Int64s]:
    """Return the function that gives `BlockModel.likely` during one run of polish."""
    bounds = np.cumsum([len(model.prior) + 1 for model in models])
    logs = np.zeros((bounds[-1], communities, 2), np.int64)
    views = list(map(_LogShares, models, np.split(logs, bounds[:-1])))

    def likely(labels: Int32s) -> Int64s:
        for view in views:
            view.follow(labels)
        return logs

    return likely
