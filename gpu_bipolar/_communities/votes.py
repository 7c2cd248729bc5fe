"""Overrule the votes of polish."""

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Bools, Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.polish import RANKS, Likeliest
from gpu_bipolar._common.labels import relabelled
from gpu_bipolar._common.pair_rules import PairRules

_CLEAR_VOTES = 0.9  # Origin: a guess.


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


def _first_ranks(backend: Backend, likeliest: Likeliest, start: Int32s) -> list[Int32s]:
    """Bring each node's likeliest community, its votes and its start to the host."""
    firsts: list[AnyArray] = [table[:, 0].copy() for table in likeliest]
    return backend.download_all([*firsts, start])


def keep_rules(backend: Backend, likeliest: Likeliest, start: Int32s, rules: PairRules) -> None:
    """Move each linked group as its votes say, and undo the moves that join a parted pair."""
    if not rules.are_given:
        return
    voted, votes, before = _first_ranks(backend, likeliest, start)
    allowed = rules.without_breaches(before, voted, votes)
    overruled = np.flatnonzero(allowed != voted)
    if len(overruled):
        put_first(likeliest, backend.upload(overruled), backend.upload(allowed[overruled]))


def hold_back(
    backend: Backend,
    likeliest: Likeliest,
    rounds: int,
    start: Int32s,
    is_held: Bools,
    rules: PairRules,
) -> None:
    """In an update, keep the nodes at their start that are held, or whose votes are divided."""
    voted, votes, before = _first_ranks(backend, likeliest, start)
    staying = np.flatnonzero((voted != before) & (is_held | (votes < _CLEAR_VOTES * rounds)))
    if len(staying):
        put_first(likeliest, backend.upload(staying), backend.upload(before[staying]))
    keep_rules(backend, likeliest, start, rules)
