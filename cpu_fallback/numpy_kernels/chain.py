"""The state of one run of polish, on the host."""

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.contracts.polish import (
    CLASSES,
    EDGE_WEIGHT,
    MOST_DRIFT,
    RANKS,
    ChainInputs,
    Likeliest,
    Outcome,
    Step,
)
from cpu_fallback.contracts.rules import GOLDEN, mix
from cpu_fallback.numpy_kernels.block_model import Tally, fit, log_sizes, pooled_rates, size_prior

_NO_BALLOT = np.empty(0, np.int32)


def _lets_move(step: Step, nodes: Int32s) -> Bools:
    random_bits = mix(nodes.astype(np.uint64) * GOLDEN + np.uint64(step.key + 1))
    return (random_bits & np.uint64(step.moves)).astype(bool)


class _Votes:
    """Each node's votes. Only those that differ from its usual community are kept."""

    def __init__(self, labels: Int32s) -> None:
        self._usual = labels.copy()
        self.rounds = 0
        self._others: list[Int64s] = []  # node << 32 | community

    def add(self, drawn: Int32s) -> None:
        nodes = np.flatnonzero(drawn != self._usual)
        self._others.append(nodes << 32 | drawn[nodes])
        self.rounds += 1

    def rank(self, preferred: Integers) -> Likeliest:
        """Rank each node's communities; equal votes favour its preferred one, then the lower."""
        shape = (len(self._usual), RANKS)
        likeliest = Likeliest(np.full(shape, -1, np.int32), np.zeros(shape, np.uint8))
        likeliest.communities[:, 0] = self._usual
        likeliest.votes[:, 0] = self.rounds
        other_votes = np.concatenate(self._others)
        if not len(other_votes):
            return likeliest
        keys, counts = np.unique(other_votes, return_counts=True)
        undecided, other_counts = np.unique(other_votes >> 32, return_counts=True)
        # List each such node's other communities, and then its usual one.
        nodes = np.concatenate([keys >> 32, undecided])
        options = np.concatenate([keys & 0xFFFFFFFF, self._usual[undecided].astype(np.int64)])
        counts = np.concatenate([counts, self.rounds - other_counts])
        sort_keys = (2 * (self.rounds - counts) + (options != preferred[nodes])) << 32 | options
        order = np.lexsort(np.stack([sort_keys, nodes]))
        nodes = nodes[order]
        options = options[order]
        counts = counts[order]
        ranks = np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
        kept = np.flatnonzero((ranks < RANKS) & (counts > 0))
        likeliest.communities[nodes[kept], ranks[kept]] = options[kept]
        likeliest.votes[nodes[kept], ranks[kept]] = counts[kept]
        return likeliest


class HostChain:
    """See `Chain` in ``cpu_fallback.contracts.polish``."""

    def __init__(
        self, backend: LabelKernels, inputs: ChainInputs, start: Int32s, pinned: Integers
    ) -> None:
        self._labels = start.copy()
        self._backend = backend
        self._inputs = inputs
        self._start = start
        self._count = int(start.max()) + 1
        self._is_free = np.ones(len(start), bool)
        self._is_free[pinned] = False
        self._votes: _Votes | None = None
        self._contrasts: list[Floats] = []
        # What the last survey found.
        no_edges = Tally(np.zeros(self._count), np.zeros(self._count), np.zeros((CLASSES, CLASSES)))
        self._tallies = [no_edges] * inputs.degrees.shape[1]
        self._surveyed = start
        self._unsettled = np.arange(len(start), dtype=np.int32)

    def advance(self, step: Step) -> None:
        if step.is_optional and not len(self._unsettled):
            return
        # A node that draws nothing votes for its community.
        ballot = self._labels.copy() if step.votes else _NO_BALLOT
        if step.votes and not self._votes:
            self._votes = _Votes(self._labels)
        if step.surveys or (step.may_survey and self._is_stale()):
            self._surveyed = self._labels.copy()
            likely = np.empty((0, self._count, 2), np.int64)
            if self._inputs.likely:
                likely = self._inputs.likely(self._labels)
            contrasts = self._survey(step, likely, ballot)
            if step.votes:
                self._contrasts.append(contrasts)
        else:
            self._redraw(step, ballot)
        if self._votes:
            self._votes.add(ballot)

    def _is_stale(self) -> bool:
        size = len(self._labels)
        if 2 * len(self._unsettled) > size:
            return True
        return bool(np.count_nonzero(self._labels != self._surveyed) > MOST_DRIFT * size)

    def _edges_by_community(self, weights: Int64s) -> Floats:
        """Total a column for each layer, and return a row for each."""
        return self._backend.sum_masses(weights, self._labels, self._count).T / EDGE_WEIGHT

    def _survey(self, step: Step, likely: Int64s, ballot: Int32s) -> Floats:
        """Return each layer's pooled rate inside, over that across."""
        inputs = self._inputs
        self._log_sizes = log_sizes(np.bincount(self._labels, minlength=self._count))
        prior = size_prior(self._log_sizes, step.size_weight)
        degrees = self._edges_by_community(inputs.degrees)
        self._model = fit(self._tallies, degrees, inputs.form, prior, likely)

        everyone = np.arange(len(self._labels), dtype=np.int32)
        draws = inputs.draw(everyone, self._labels, self._model, step.key)
        inside = self._edges_by_community(draws.inside)
        self._tallies = list(map(Tally, degrees, inside, draws.blocks / EDGE_WEIGHT))
        self._unsettled = everyone[self._is_free & (draws.settled == 0)]
        self._apply(everyone, draws.labels, step, ballot)
        return np.array([rates.within / rates.across for rates in map(pooled_rates, self._tallies)])

    def _redraw(self, step: Step, ballot: Int32s) -> None:
        model = self._model._replace(prior=size_prior(self._log_sizes, step.size_weight))
        nodes = self._unsettled
        if not step.votes:
            nodes = nodes[_lets_move(step, nodes)]
        draws = self._inputs.draw(nodes, self._labels, model, step.key)
        self._apply(nodes, draws.labels, step, ballot)

    def _apply(self, nodes: Int32s, drawn: Int32s, step: Step, ballot: Int32s) -> None:
        present = self._labels[nodes]
        drawn = np.where(self._is_free[nodes], drawn, present)
        if step.votes:
            ballot[nodes] = drawn
        self._labels[nodes] = np.where(_lets_move(step, nodes), drawn, present)

    def outcome(self) -> Outcome:
        assert self._votes
        return Outcome(self._votes.rank(self._start), self._votes.rounds, np.array(self._contrasts))
