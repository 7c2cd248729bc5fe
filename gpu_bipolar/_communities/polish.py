"""Reassign nodes by a block model over the graph and every source (stochastic EM).

A survey fits the model anew and draws for every node. The steps between two surveys draw only
for the nodes that the last one found unsettled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Integers, each_array
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import (
    CLASSES,
    RANKS,
    TIE_WEIGHT,
    Chain,
    Likeliest,
    Step,
)
from cpu_fallback.contracts.schedule import derive_key
from gpu_bipolar._aggregation.ties import Ties
from gpu_bipolar._common.pair_rules import NO_RULES, PairRules
from gpu_bipolar._common.progress import report
from gpu_bipolar._communities.block_model import (
    FREE_FORM,
    ModelForm,
    Tally,
    fit,
    size_prior,
    strengths,
)
from gpu_bipolar._communities.votes import keep_rules, restore_emptied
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


class _Survey(NamedTuple):
    """What the last pass over all nodes found."""

    sizes: Integers
    tally: Tally
    unsettled: int


def _is_stale(survey: _Survey, chain: Chain) -> bool:
    """Tell whether the model no longer fits the labels, or most nodes would draw anyway."""
    nodes = len(chain.labels)
    return 2 * survey.unsettled > nodes or chain.has_drifted(_DRIFT * nodes)


class Polisher:
    """Polishes any number of partitions under the same layers. Each must keep the rules."""

    def __init__(
        self,
        backend: Backend,
        ties: Sequence[Ties],
        traits: TraitModel | None = None,
        form: ModelForm = FREE_FORM,
        rules: PairRules = NO_RULES,
    ) -> None:
        self._rules = rules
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

    def _survey(self, chain: Chain, last: _Survey | None, weight: float, step: Step) -> _Survey:
        """Fit the model to the last survey's tally, then draw for all nodes and tally anew.

        `weight` is that of the sizes in the prior.
        """
        sizes, degree_sums = chain.members()
        degrees = degree_sums.T / TIE_WEIGHT
        likely = np.empty((0, len(sizes), 2), np.int64)
        if self._traits:
            likely = self._traits.likely(chain.labels, len(sizes))
        if last is None:
            nothing = np.zeros(degrees.shape)
            tally = Tally(nothing, nothing, np.zeros((len(degrees), CLASSES, CLASSES)))
        else:
            tally = last.tally
        model = fit(tally, sizes, degrees, likely, self._form)
        found = chain.survey(model._replace(prior=size_prior(sizes, weight)), step)
        tally = Tally(degrees, found.inside.T / TIE_WEIGHT, found.blocks / TIE_WEIGHT)
        return _Survey(sizes, tally, found.unsettled)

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
        chain = backend.chain(self._draw, self._masses, start, pinned)
        rounds, learned = self._sample(chain, seed, steps)
        likeliest = chain.likeliest()
        keep_rules(backend, likeliest, start, self._rules)
        # A community that gets its members back is empty, so that breaks no rule.
        if keep_all:
            restore_emptied(backend, likeliest, start)
        means = np.mean(learned, axis=0).tolist()
        return Polished(likeliest, dict(zip(self._names, means, strict=True)), rounds)

    def _sample(self, chain: Chain, seed: int, steps: Steps) -> tuple[int, list[Floats]]:
        """Run the steps. Count those that voted; give the layers' strengths at their surveys."""
        rounds = 0
        learned = []
        report("polishing", "step 1", 0, sum(steps))
        only_tally = Step(derive_key(seed, 0), moves=False, votes=False)
        survey = self._survey(chain, None, 0.0, only_tally)
        for number in range(1, sum(steps)):
            report("polishing", f"step {number + 1}", number, sum(steps))
            step = Step(derive_key(seed, number), moves=True, votes=number >= steps.warm_up)
            # At full weight from the start, size would empty small communities before their
            # rates are learned.
            weight = min(number / steps.warm_up, 1.0)
            if number in (1, steps.warm_up) or _is_stale(survey, chain):
                survey = self._survey(chain, survey, weight, step)
                if step.votes:
                    learned.append(strengths(survey.tally))
            else:
                chain.redraw(size_prior(survey.sizes, weight), step)
            rounds += step.votes
            if rounds >= _FEWEST_VOTES and not survey.unsettled:
                break
        return rounds, learned
