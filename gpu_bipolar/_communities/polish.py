"""Reassign nodes by a block model over the graph and every source (stochastic EM).

A survey fits the model anew and draws for every node. The steps between two surveys draw only
for the nodes that the last one found unsettled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Int64s, Integers, each_array
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import CLASSES, TIE_WEIGHT, BlockModel, Draws
from cpu_fallback.contracts.schedule import GOLDEN, derive_key, mix
from gpu_bipolar._aggregation.ties import Ties
from gpu_bipolar._common.progress import report
from gpu_bipolar._communities.block_model import (
    FREE_FORM,
    ModelForm,
    Tally,
    fit,
    size_prior,
    strengths,
)
from gpu_bipolar._communities.votes import RANKS, Likeliest, Votes
from gpu_bipolar._features.trait_model import TraitModel


class Steps(NamedTuple):
    warm_up: int
    votes: int


THOROUGH = Steps(48, 32)  # Origin: set by hand on the paper's models and the labelled sets.
BRIEF = Steps(24, 4)  # Origin: with 12, runs that cut a party of politics_uk up stay so.
# Origin of both: guesses.
_DRIFT = 0.01  # the fraction of nodes that may change community before the next survey
_FEWEST_VOTES = 8  # from these on, polish ends once every node is settled
_NOTHING = np.empty(0, np.int64)
_NO_TRAITS = Level(_NOTHING, _NOTHING, np.empty(0, np.int32), _NOTHING, np.empty((0, 1), np.int64))


class Polished(NamedTuple):
    likeliest: Likeliest
    strengths: dict[str, float]
    rounds: int  # of votes

    @property
    def labels(self) -> Int32s:
        return self.likeliest.communities[:, 0].copy()


@dataclass
class _Survey:
    """What the last pass over all nodes found."""

    labels: Int32s  # before it
    sizes: Integers
    model: BlockModel  # that it drew from
    tally: Tally
    draws: Draws
    unsettled: Int32s  # the free nodes that may still move


class Polisher:
    """Polishes any number of partitions under the same layers."""

    def __init__(
        self,
        backend: Backend,
        ties: Sequence[Ties],
        traits: TraitModel | None = None,
        form: ModelForm = FREE_FORM,
    ) -> None:
        self._form = form
        self._backend = backend
        self._traits = traits
        self._names = [layer.name for layer in ties]
        levels = [layer.level for layer in ties]
        rows = traits.level() if traits else _NO_TRAITS
        self._draw = backend.label_sampler(levels, each_array(backend.upload, rows))
        masses = [level.masses for level in levels]
        if len(masses) == 1:
            self._masses = masses[0]
        else:
            self._masses = backend.xp.concatenate(masses, axis=1)

    def _by_community(self, by_node: Int64s, labels: Int32s, count: int) -> Floats:
        return (
            self._backend.download(self._backend.sum_masses(by_node, labels, count)).T / TIE_WEIGHT
        )

    def _blocks(self, blocks: Int64s, count: int) -> Floats:
        """Fetch the weights between classes, of which there are no more than communities."""
        used = min(count, CLASSES)
        whole = np.zeros(blocks.shape)
        whole[:, :used, :used] = self._backend.download(blocks[:, :used, :used]) / TIE_WEIGHT
        return whole

    def _survey(
        self,
        last: _Survey | None,
        labels: Int32s,
        count: int,
        is_free: Bools,
        weight: float,
        key: int,
    ) -> _Survey:
        """Fit the model to the last survey's tally, then draw for all nodes and tally anew.

        `weight` is that of the sizes in the prior.
        """
        backend = self._backend
        degrees = self._by_community(self._masses, labels, count)
        sizes = backend.download(backend.census(labels, count)[0])
        likely = np.empty((0, count, 2), np.int64)
        if self._traits:
            likely = self._traits.likely(labels, count)
        if last is None:
            nothing = np.zeros(degrees.shape)
            tally = Tally(nothing, nothing, np.zeros((len(degrees), CLASSES, CLASSES)))
        else:
            tally = last.tally
        model = fit(tally, sizes, degrees, likely, self._form)
        model = each_array(backend.upload, model._replace(prior=size_prior(sizes, weight)))
        everyone = backend.xp.arange(len(labels), dtype=np.int32)
        draws = self._draw(everyone, labels, model, key)
        inside = self._by_community(draws.inside, labels, count)
        tally = Tally(degrees, inside, self._blocks(draws.blocks, count))
        unsettled = everyone[is_free & (draws.settled == 0)]
        return _Survey(labels.copy(), sizes, model, tally, draws, unsettled)

    def _is_stale(self, survey: _Survey, labels: Int32s) -> bool:
        """Tell whether the model no longer fits the labels, or most nodes would draw anyway."""
        if 2 * len(survey.unsettled) > len(labels):
            return True
        moved = len(self._backend.xp.flatnonzero(labels != survey.labels))
        return moved > _DRIFT * len(labels)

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
        is_free = xp.ones(len(start), bool)
        if len(pinned):
            is_free[backend.upload(pinned)] = False
        votes, learned = self._sample(start, is_free, seed, steps)
        likeliest = votes.rank(start)
        if keep_all:
            likeliest.restore(backend, start)
        means = np.mean(learned, axis=0).tolist()
        return Polished(likeliest, dict(zip(self._names, means, strict=True)), votes.rounds)

    def _sample(
        self, start: Int32s, is_free: Bools, seed: int, steps: Steps
    ) -> tuple[Votes, list[Floats]]:
        """Run the steps. Give the votes, and the layers' strengths at each survey among them."""
        backend = self._backend
        xp = backend.xp
        count = int(start.max()) + 1
        labels = start.copy()
        everyone = xp.arange(len(start), dtype=xp.int32)
        votes = None
        learned = []
        report("polishing", "step 1", 0, sum(steps))
        # The first step only tallies.
        survey = self._survey(None, labels, count, is_free, 0.0, derive_key(seed, 0))
        for step in range(1, sum(steps)):
            report("polishing", f"step {step + 1}", step, sum(steps))
            key = derive_key(seed, step)
            # At full weight from the start, size would empty small communities before their
            # rates are learned.
            weight = min(step / steps.warm_up, 1.0)
            if step in (1, steps.warm_up) or self._is_stale(survey, labels):
                survey = self._survey(survey, labels, count, is_free, weight, key)
                nodes = everyone
                draws = survey.draws
                if step >= steps.warm_up:
                    learned.append(strengths(survey.tally))
            else:
                nodes = survey.unsettled
                prior = backend.upload(size_prior(survey.sizes, weight))
                draws = self._draw(nodes, labels, survey.model._replace(prior=prior), key)
            present = backend.compose(labels, nodes)
            drawn = xp.where(is_free[nodes], draws.labels, present)
            if step >= steps.warm_up:
                votes = votes or Votes(xp, labels)
                ballot = labels.copy()
                ballot[nodes] = drawn
                votes.add(ballot)
                if votes.rounds >= _FEWEST_VOTES and not len(survey.unsettled):
                    break
            # Half of the nodes wait, or neighbours would keep trading places.
            is_moving = mix(nodes.astype(np.uint64) * GOLDEN + np.uint64(key + 1)) & np.uint64(1)
            labels[nodes] = xp.where(is_moving, drawn, present)
        assert votes
        return votes, learned
