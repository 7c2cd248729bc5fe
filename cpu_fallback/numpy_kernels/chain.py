"""The state of one run of polish, on the host."""

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.contracts.polish import (
    RANKS,
    BlockModel,
    Findings,
    LabelSampler,
    Likeliest,
    Members,
    Step,
)
from cpu_fallback.contracts.schedule import GOLDEN, mix


class _Votes:
    """Each node's votes. Only those that differ from its usual community are kept."""

    def __init__(self, labels: Int32s) -> None:
        self._usual = labels.copy()
        self._rounds = 0
        self._others: list[Int64s] = []  # node << 32 | community

    def add(self, drawn: Int32s) -> None:
        nodes = np.flatnonzero(drawn != self._usual)
        self._others.append(nodes << 32 | drawn[nodes])
        self._rounds += 1

    def rank(self, preferred: Integers) -> Likeliest:
        """Rank each node's communities; equal votes favour its preferred one, then the lower."""
        shape = (len(self._usual), RANKS)
        likeliest = Likeliest(np.full(shape, -1, np.int32), np.zeros(shape, np.uint8))
        likeliest.communities[:, 0] = self._usual
        likeliest.votes[:, 0] = self._rounds
        other_votes = np.concatenate(self._others)
        if not len(other_votes):
            return likeliest
        keys, counts = np.unique(other_votes, return_counts=True)
        undecided, other_counts = np.unique(other_votes >> 32, return_counts=True)
        # List each such node's other communities, and then its usual one.
        nodes = np.concatenate([keys >> 32, undecided])
        options = np.concatenate([keys & 0xFFFFFFFF, self._usual[undecided].astype(np.int64)])
        counts = np.concatenate([counts, self._rounds - other_counts])
        sort_keys = (2 * (self._rounds - counts) + (options != preferred[nodes])) << 32 | options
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
        self,
        backend: LabelKernels,
        draw: LabelSampler,
        degrees: Int64s,
        start: Int32s,
        pinned: Integers,
    ) -> None:
        self.labels = start.copy()
        self._backend = backend
        self._draw = draw
        self._degrees = degrees
        self._start = start
        self._count = int(start.max()) + 1
        self._is_free = np.ones(len(start), bool)
        self._is_free[pinned] = False
        self._votes: _Votes | None = None

    def members(self) -> Members:
        sizes = self._backend.census(self.labels, self._count)[0]
        return Members(sizes, self._backend.sum_masses(self._degrees, self.labels, self._count))

    def survey(self, model: BlockModel, step: Step) -> Findings:
        everyone = np.arange(len(self.labels), dtype=np.int32)
        draws = self._draw(everyone, self.labels, model, step.key)
        inside = self._backend.sum_masses(draws.inside, self.labels, self._count)
        self._model = model
        self._surveyed = self.labels.copy()
        self._unsettled = everyone[self._is_free & (draws.settled == 0)]
        self._apply(everyone, draws.labels, step)
        return Findings(inside, draws.blocks, len(self._unsettled))

    def redraw(self, prior: Floats, step: Step) -> None:
        draws = self._draw(
            self._unsettled, self.labels, self._model._replace(prior=prior), step.key
        )
        self._apply(self._unsettled, draws.labels, step)

    def _apply(self, nodes: Int32s, drawn: Int32s, step: Step) -> None:
        present = self._backend.compose(self.labels, nodes)
        drawn = np.where(self._is_free[nodes], drawn, present)
        if step.votes:
            self._votes = self._votes or _Votes(self.labels)
            ballot = self.labels.copy()
            ballot[nodes] = drawn
            self._votes.add(ballot)
        if step.moves:
            random_bits = mix(nodes.astype(np.uint64) * GOLDEN + np.uint64(step.key + 1))
            self.labels[nodes] = np.where(random_bits & np.uint64(1), drawn, present)

    def has_drifted(self, most: float) -> bool:
        return bool(np.count_nonzero(self.labels != self._surveyed) > most)

    def likeliest(self) -> Likeliest:
        assert self._votes
        return self._votes.rank(self._start)
