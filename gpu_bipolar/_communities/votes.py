"""Count the draws of polish. Only those that differ from a node's first are kept."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import ArrayModule, Bytes, Int32s, Int64s, Integers
from cpu_fallback.protocol import Backend

RANKS = 3  # a node's likeliest communities that are reported


class Likeliest(NamedTuple):
    """A row for each node, most votes first, padded with -1 and 0."""

    communities: Int32s
    votes: Bytes

    def put_first(self, nodes: Integers, communities: Integers) -> None:
        """Overrule the vote for some nodes. Each keeps the votes that it got."""
        theirs = self.communities[nodes] == communities[:, None]
        others = nodes[:, None], np.argsort(theirs.astype(np.int32), axis=1, kind="stable")[:, :-1]
        own = sum(self.votes[nodes, rank] * theirs[:, rank] for rank in range(RANKS))
        for table, first in ((self.votes, own), (self.communities, communities)):
            table[nodes, 1:] = table[others]
            table[nodes, 0] = first

    def restore(self, backend: Backend, start: Int32s) -> None:
        """Give each community that lost all its nodes its first members back."""
        while True:
            sizes = backend.census(self.communities[:, 0].copy(), int(start.max()) + 1)[0]
            if not len(back := np.flatnonzero(sizes[start] == 0)):
                return
            self.put_first(back, start[back])


class Votes:
    def __init__(self, xp: ArrayModule, labels: Int32s) -> None:
        self._xp, self._usual, self.rounds = xp, labels.copy(), 0
        self._others: list[Int64s] = []  # node << 32 | community

    def add(self, drawn: Int32s) -> None:
        nodes = np.flatnonzero(drawn != self._usual)
        self._others.append(nodes << 32 | drawn[nodes])
        self.rounds += 1

    def rank(self, preferred: Integers) -> Likeliest:
        """Rank each node's communities; a tie goes to its preferred one, then to the lower."""
        xp, shape = self._xp, (len(self._usual), RANKS)
        likeliest = Likeliest(xp.full(shape, -1, xp.int32), xp.zeros(shape, xp.uint8))
        likeliest.communities[:, 0], likeliest.votes[:, 0] = self._usual, self.rounds
        if not len(cast := xp.concatenate(self._others)):
            return likeliest
        keys, counts = xp.unique(cast, return_counts=True)
        unsure, dissent = xp.unique(cast >> 32, return_counts=True)
        nodes = xp.concatenate([keys >> 32, unsure])
        options = xp.concatenate([keys & 0xFFFFFFFF, self._usual[unsure].astype(xp.int64)])
        counts = xp.concatenate([counts, self.rounds - dissent])
        standing = (2 * (self.rounds - counts) + (options != preferred[nodes])) << 32 | options
        order = xp.lexsort(xp.stack([standing, nodes]))
        nodes, options, counts = nodes[order], options[order], counts[order]
        ranks = xp.arange(len(nodes)) - xp.searchsorted(nodes, nodes)
        kept = xp.flatnonzero((ranks < RANKS) & (counts > 0))
        likeliest.communities[nodes[kept], ranks[kept]] = options[kept]
        likeliest.votes[nodes[kept], ranks[kept]] = counts[kept]
        return likeliest
