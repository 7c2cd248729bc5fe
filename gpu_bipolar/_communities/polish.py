"""Reassign nodes by a block model over the graph and every source (stochastic EM).

This sets the schedule of the steps. The backend's `Chain` takes them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Bools, Int32s, Integers, each_array
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.polish import RANKS, ChainInputs, Likeliest, ModelForm, Step
from cpu_fallback.contracts.rules import derive_key
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._common.labels import relabelled
from gpu_bipolar._common.pair_rules import NO_RULES, PairRules
from gpu_bipolar._common.progress import report
from gpu_bipolar._features.trait_model import TraitModel, log_shares, trait_level

_CLEAR_VOTES = 0.9

_FEWEST_VOTES = 8  # from these on, polish ends once every node is settled.
_FREE_FORM = ModelForm()


def put_first(likeliest: Likeliest, nodes: Integers, communities: Integers) -> None:
    """Put some nodes in these communities. Each community keeps the votes that it got."""
    is_chosen = likeliest.communities[nodes] == communities[:, None]
    chosen_votes = sum(likeliest.votes[nodes, rank] * is_chosen[:, rank] for rank in range(RANKS))
    other_ranks = np.argsort(is_chosen.astype(np.int32), axis=1, kind="stable")[:, :-1]
    for table, first in ((likeliest.votes, chosen_votes), (likeliest.communities, communities)):
        table[nodes, 1:] = table[nodes[:, None], other_ranks]
        table[nodes, 0] = first


def restore_emptied(backend: Backend, likeliest: Likeliest, start: Int32s) -> None:
    """Restore the first members of each community that has lost all its nodes."""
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
    """Move each linked group by its votes, and undo the moves that join a `cannot_link` pair."""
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


class Steps(NamedTuple):
    warm_up: int
    votes: int
    survey_gap: int = 1  # Only so many steps apart may all nodes be visited again.


THOROUGH = Steps(48, 32)  # Origin: set by hand on the paper's models and the labelled sets.


class Polished(NamedTuple):
    likeliest: Likeliest
    strengths: dict[str, float]
    rounds: int  # of votes

    @property
    def labels(self) -> Int32s:
        return self.likeliest.communities[:, 0].copy()


def _step(seed: int, number: int, steps: Steps) -> Step:
    warm_up = steps.warm_up
    return Step(
        derive_key(seed, number),
        moves=number > 0,  # The first only tallies the start.
        votes=number >= warm_up,
        surveys=number in (0, 1, warm_up),
        may_survey=number % steps.survey_gap == 0,
        is_optional=number >= warm_up + _FEWEST_VOTES,
        # At full weight from the start, size would empty small communities before their rates are
        # learned.
        size_weight=min(number / warm_up, 1.0),
    )


class Polisher:
    """Polishes any number of partitions under the same layers. Each must keep the rules."""

    def __init__(
        self,
        backend: Backend,
        edge_counts: Sequence[EdgeCounts],
        traits: Sequence[TraitModel] = (),
        form: ModelForm = _FREE_FORM,
        rules: PairRules = NO_RULES,
    ) -> None:
        self._rules = rules
        self._backend = backend
        self._names = [layer.name for layer in edge_counts]
        levels = [layer.level for layer in edge_counts]
        draw = backend.label_sampler(levels, each_array(backend.upload, trait_level(traits)))
        degrees = levels[0].masses
        if len(levels) > 1:
            degrees = backend.xp.concatenate([level.masses for level in levels], axis=1)
        self._inputs = ChainInputs(draw, degrees, form)
        self._traits = traits

    def polish(
        self,
        start: Int32s,
        pinned: Integers,
        seed: int,
        steps: Steps = THOROUGH,
        *,
        keep_all: bool = False,
    ) -> Polished:
        """Polish labels that are numbered by falling size. With `keep_all`, empty no community."""
        backend = self._backend
        xp = backend.xp
        if not len(start):
            nobody = Likeliest(xp.empty((0, RANKS), xp.int32), xp.empty((0, RANKS), xp.uint8))
            return Polished(nobody, dict.fromkeys(self._names, 0.0), 1)
        groups = self._rules.groups
        if groups is not None and len(pinned):
            pinned = np.flatnonzero(np.isin(groups, groups[pinned]))
        inputs = self._inputs
        if self._traits:
            inputs = inputs._replace(likely=log_shares(self._traits, int(start.max()) + 1))
        chain = backend.chain(inputs, start, pinned)
        count = steps.warm_up + steps.votes
        for number in range(count):
            report("polishing", f"step {number + 1} of {count}")
            chain.advance(_step(seed, number, steps))
        likeliest, rounds, contrasts = chain.outcome()
        keep_rules(backend, likeliest, start, self._rules)
        # A community that gets its members back is empty, so that breaks no rule.
        if keep_all:
            restore_emptied(backend, likeliest, start)
        strengths = np.log(contrasts).mean(axis=0).tolist()
        return Polished(likeliest, dict(zip(self._names, strengths, strict=True)), rounds)
