"""Count the draws of polish. Only those that differ from a node's first are kept."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Bytes, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import Backend

RANKS = 3  # a node's likeliest communities that are reported


class Likeliest(NamedTuple):
    """A row for each node, most votes first, padded with -1 and 0."""

    communities: Int32s
    votes: Bytes

    def put_first(self, nodes: Integers, communities: Integers) -> None:
        """Overrule the vote for some nodes. Each keeps the votes that it got."""
        is_chosen = self.communities[nodes] == communities[:, None]
        chosen_votes = sum(self.votes[nodes, rank] * is_chosen[:, rank] for rank in range(RANKS))
        other_ranks = np.argsort(is_chosen.astype(np.int32), axis=1, kind="stable")[:, :-1]
        for table, first in ((self.votes, chosen_votes), (self.communities, communities)):
            table[nodes, 1:] = table[nodes[:, None], other_ranks]
            table[nodes, 0] = first

    def restore(self, backend: Backend, start: Int32s) -> None:
        """Give each community that lost all its nodes its first members back."""
        while True:
            sizes = backend.census(self.communities[:, 0].copy(), int(start.max()) + 1)[0]
            back = np.flatnonzero(sizes[start] == 0)
            if not len(back):
                return
            self.put_first(back, start[back])


class Votes:
    """Each node's draws, over the voting steps."""

    def __init__(self, xp: ArrayModule, labels: Int32s) -> None:
        self._xp = xp
        self._usual = labels.copy()
        self.rounds = 0
        self._others: list[Int64s] = []  # node << 32 | community

    def add(self, drawn: Int32s) -> None:
        nodes = np.flatnonzero(drawn != self._usual)
        self._others.append(nodes << 32 | drawn[nodes])
        self.rounds += 1

    def rank(self, preferred: Integers) -> Likeliest:
        """Rank each node's communities; equal votes favour its preferred one, then the lower."""
        xp = self._xp
        shape = (len(self._usual), RANKS)
        likeliest = Likeliest(xp.full(shape, -1, xp.int32), xp.zeros(shape, xp.uint8))
        likeliest.communities[:, 0] = self._usual
        likeliest.votes[:, 0] = self.rounds
        other_votes = xp.concatenate(self._others)
        if not len(other_votes):
            return likeliest
        keys, counts = xp.unique(other_votes, return_counts=True)
        undecided, other_counts = xp.unique(other_votes >> 32, return_counts=True)
        # List each such node's other communities, and then its usual one.
        nodes = xp.concatenate([keys >> 32, undecided])
        options = xp.concatenate([keys & 0xFFFFFFFF, self._usual[undecided].astype(xp.int64)])
        counts = xp.concatenate([counts, self.rounds - other_counts])
        sort_keys = (2 * (self.rounds - counts) + (options != preferred[nodes])) << 32 | options
        order = xp.lexsort(xp.stack([sort_keys, nodes]))
        nodes = nodes[order]
        options = options[order]
        counts = counts[order]
        ranks = xp.arange(len(nodes)) - xp.searchsorted(nodes, nodes)
        kept = xp.flatnonzero((ranks < RANKS) & (counts > 0))
        likeliest.communities[nodes[kept], ranks[kept]] = options[kept]
        likeliest.votes[nodes[kept], ranks[kept]] = counts[kept]
        return likeliest
