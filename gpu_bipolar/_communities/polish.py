"""Reassign nodes by a block model over the graph and every source (stochastic EM).

A survey fits the model anew and draws for every node. The steps between two surveys draw only
for the nodes that the last one found unsettled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import Floats, Int32s, Int64s, Integers
from cpu_fallback.protocol import Backend
from cpu_fallback.schedule import GOLDEN, derive_key, mix
from cpu_fallback.structures import CLASSES, TIE, BlockModel, Level, each_array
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


THOROUGH = Steps(48, 32)
BRIEF = Steps(24, 4)  # Origin: with 12, runs that cut a party of politics_uk up stay so.
_DRIFT = 0.01  # the share of nodes that may change community before the next survey
_FEWEST_VOTES = 8
_NOTHING = np.empty(0, np.int64)
_NO_TRAITS = Level(_NOTHING, _NOTHING, np.empty(0, np.int32), _NOTHING, np.empty((0, 1), np.int64))


class Polished(NamedTuple):
    likeliest: Likeliest
    strengths: dict[str, float]
    rounds: int  # of votes

    @property
    def labels(self) -> Int32s:
        return self.likeliest.communities[:, 0].copy()


class Polisher:
    def __init__(
        self,
        backend: Backend,
        ties: Sequence[Ties],
        traits: TraitModel | None = None,
        form: ModelForm = FREE_FORM,
    ) -> None:
        self._form = form
        self._backend, self._traits, self._names = backend, traits, [own.name for own in ties]
        levels, rows = [own.level for own in ties], traits.level() if traits else _NO_TRAITS
        self._draw = backend.drawer(levels, each_array(backend.upload, rows))
        masses = [level.masses for level in levels]
        self._masses = masses[0] if len(masses) == 1 else backend.xp.concatenate(masses, axis=1)

    def _by_community(self, by_node: Int64s, labels: Int32s, count: int) -> Floats:
        return self._backend.download(self._backend.sum_masses(by_node, labels, count)).T / TIE

    def _blocks(self, blocks: Int64s, count: int) -> Floats:
        """Fetch the weights between classes, of which there are no more than communities."""
        used, whole = min(count, CLASSES), np.zeros(blocks.shape)
        whole[:, :used, :used] = self._backend.download(blocks[:, :used, :used]) / TIE
        return whole

    def _fit(self, tally: Tally, labels: Int32s, sizes: Integers, degrees: Floats) -> BlockModel:
        count = degrees.shape[1]
        likely = (
            self._traits.likely(labels, count)
            if self._traits
            else np.empty((0, count, 2), np.int64)
        )
        model = fit(tally, sizes, degrees, likely, self._form)
        return each_array(self._backend.upload, model)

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
        backend, xp, size, layers = self._backend, self._backend.xp, len(start), len(self._names)
        if not size:
            nobody = Likeliest(xp.empty((0, RANKS), xp.int32), xp.empty((0, RANKS), xp.uint8))
            return Polished(nobody, dict.fromkeys(self._names, 0.0), 1)
        count, labels = int(start.max()) + 1, start.copy()
        empty = np.zeros((layers, count))
        tally = Tally(empty, empty, np.zeros((layers, CLASSES, CLASSES)))
        everyone = unsettled = xp.arange(size, dtype=xp.int32)
        free = xp.ones(size, bool)
        if len(pinned):
            free[backend.upload(pinned)] = False
        surveyed, learned, votes = labels.copy(), [], None
        for step in range(sum(steps)):
            report("polishing", f"step {step + 1}", step, sum(steps))
            key, drifted = (
                derive_key(seed, step),
                len(xp.flatnonzero(labels != surveyed)) > _DRIFT * size,
            )
            survey = drifted or step in (0, 1, steps.warm_up) or 2 * len(unsettled) > size
            if survey:
                degrees = self._by_community(self._masses, labels, count)
                sizes = backend.download(backend.census(labels, count)[0])
                model = self._fit(tally, labels, sizes, degrees)
            # At full weight from the start, size would empty small communities before their
            # rates are learned.
            prior = backend.upload(size_prior(sizes, min(step / steps.warm_up, 1.0)))
            nodes = everyone if survey else unsettled
            draws = self._draw(nodes, labels, model._replace(prior=prior), key)
            if survey:
                inside = self._by_community(draws.inside, labels, count)
                tally = Tally(degrees, inside, self._blocks(draws.blocks, count))
                surveyed, unsettled = labels.copy(), everyone[free & (draws.settled == 0)]
            if not step:
                continue  # the first step only tallies
            present = backend.compose(labels, nodes)
            drawn = xp.where(free[nodes], draws.labels, present)
            if step >= steps.warm_up:
                votes, ballot = votes or Votes(xp, labels), labels.copy()
                ballot[nodes] = drawn
                votes.add(ballot)
                learned += [strengths(tally)] * survey
                if votes.rounds >= _FEWEST_VOTES and not len(unsettled):
                    break
            # Half of the nodes wait, or neighbours would keep trading places.
            moving = mix(nodes.astype(np.uint64) * GOLDEN + np.uint64(key + 1)) & np.uint64(1)
            labels[nodes] = xp.where(moving, drawn, present)
        assert votes
        means = np.mean(learned, axis=0).tolist()
        likeliest = votes.rank(start)
        if keep_all:
            likeliest.restore(backend, start)
        return Polished(likeliest, dict(zip(self._names, means, strict=True)), votes.rounds)
