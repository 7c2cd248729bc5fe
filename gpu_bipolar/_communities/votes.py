"""Count the draws of polish. Only those that differ from a node's first are kept."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import Floats, Int32s, Int64s, Integers
from cpu_fallback.rows import run_starts

RANKS = 3  # a node's likeliest communities that are reported


class Likeliest(NamedTuple):
    """A row for each node, most votes first, padded with -1 and 0."""

    communities: Int32s
    shares: Floats

    def put_first(self, nodes: Integers, communities: Integers) -> None:
        """Overrule the vote for some nodes. Each keeps the shares that it got."""
        theirs = self.communities[nodes] == communities[:, None]
        order = np.argsort(theirs, axis=1, kind="stable")[:, :-1]
        shares = self.shares[nodes]
        self.shares[nodes] = np.column_stack(
            [(shares * theirs).sum(axis=1), np.take_along_axis(shares, order, 1)]
        )
        others = np.take_along_axis(self.communities[nodes], order, 1)
        self.communities[nodes] = np.column_stack([communities, others])

    def restore(self, start: Integers) -> None:
        """Give each community that lost all its nodes its first members back."""
        while len(back := np.flatnonzero(~np.isin(start, self.communities[:, 0]))):
            self.put_first(back, start[back])


class Votes:
    def __init__(self, labels: Int32s) -> None:
        self._usual, self.rounds = labels.copy(), 0
        self._others: list[Int64s] = []  # node << 32 | community

    def add(self, drawn: Int32s) -> None:
        nodes = np.flatnonzero(drawn != self._usual)
        self._others.append(nodes << 32 | drawn[nodes])
        self.rounds += 1

    def rank(self, preferred: Integers) -> Likeliest:
        """Rank each node's communities; a tie goes to its preferred one, then to the lower."""
        keys, counts = np.unique(np.concatenate(self._others), return_counts=True)
        size, nodes = len(self._usual), keys >> 32
        unsure = nodes[run_starts(nodes)]
        usual = self.rounds - np.bincount(nodes, counts, size)[unsure]
        nodes = np.concatenate([nodes, unsure])
        options = np.concatenate([keys.astype(np.int32), self._usual[unsure]])
        shares = np.concatenate([counts, usual]) / self.rounds
        order = np.lexsort((options, options != preferred[nodes], -shares, nodes))
        nodes, options, shares = nodes[order], options[order], shares[order]
        ranks = np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
        kept = (ranks < RANKS) & (shares > 0)
        likeliest = Likeliest(np.full((size, RANKS), -1, np.int32), np.zeros((size, RANKS)))
        likeliest.communities[:, 0], likeliest.shares[:, 0] = self._usual, 1.0
        likeliest.communities[nodes[kept], ranks[kept]] = options[kept]
        likeliest.shares[nodes[kept], ranks[kept]] = shares[kept]
        return likeliest
