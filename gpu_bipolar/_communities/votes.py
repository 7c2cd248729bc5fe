"""Overrule the votes of polish."""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.polish import RANKS, Likeliest
from gpu_bipolar._common.labels import relabelled


def put_first(likeliest: Likeliest, nodes: Integers, communities: Integers) -> None:
    """Give some nodes these communities. Each community keeps the votes that it got."""
    is_chosen = likeliest.communities[nodes] == communities[:, None]
    chosen_votes = sum(likeliest.votes[nodes, rank] * is_chosen[:, rank] for rank in range(RANKS))
    other_ranks = np.argsort(is_chosen.astype(np.int32), axis=1, kind="stable")[:, :-1]
    for table, first in ((likeliest.votes, chosen_votes), (likeliest.communities, communities)):
        table[nodes, 1:] = table[nodes[:, None], other_ranks]
        table[nodes, 0] = first


def restore_emptied(backend: Backend, likeliest: Likeliest, start: Int32s) -> None:
    """Give each community that lost all its nodes its first members back."""
    count = int(start.max()) + 1
    while True:
        sizes = backend.download(backend.census(likeliest.communities[:, 0].copy(), count))[0]
        back = backend.positions_above(relabelled(backend, sizes == 0, start), 0)
        if not len(back):
            return
        put_first(likeliest, back, start[back])
