"""The choices of `detect`: which run of the driver to polish, and whether to divide it further."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import AnyArray, Int32s, Integers
from gpu_bipolar._aggregation.fusion import fuse, shares_of
from gpu_bipolar._aggregation.ties import Ties
from gpu_bipolar._common.checkpoint import Journal
from gpu_bipolar._common.labels import by_size, entropy, overlaps, sizes_of
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.polish import BRIEF, THOROUGH, Polished, Polisher, Steps
from gpu_bipolar._communities.quotient import absorb
from gpu_bipolar._communities.resolution import Ladder, Run, describe_plateau, least_size, reduce_to
from gpu_bipolar._communities.restarts import NO_PINS
from gpu_bipolar._communities.screening import agreement_with, tie_gain
from gpu_bipolar._communities.votes import Likeliest
from gpu_bipolar._features.trait_model import TraitModel
from gpu_bipolar._inputs.multiplex import Multiplex, Traits

_OBVIOUS = 0.95  # steadiness from which the ties leave no doubt
_MOST_MISSES = 3  # finer runs that are tried after the best so far
_MOST_TRIED = 64  # communities of a run that the features may choose
_FEWEST_TIES = 50  # from which polish can learn rates; below, it only rates the nodes
_NEWS = 0.15  # nats a node by which the sources must divide the communities to be tried
_PRESSED = 2.0, 4.0  # resolutions that show whether the sources' groups divide without end


def _median_size(sizes: Integers) -> float:
    """Give the median, over the nodes, of the size of their community."""
    ordered, nodes = np.sort(sizes), sizes.sum()
    middle = np.searchsorted(np.cumsum(ordered), [(nodes - 1) // 2, nodes // 2], side="right")
    return float(ordered[middle].mean())


class Choice(NamedTuple):
    run: Run
    polished: Polished
    notes: list[str]


@dataclass
class Detector:
    multiplex: Multiplex
    ties: list[Ties]  # with traits, their neighbour layer is the last
    traits: Traits | None
    seed: int
    journal: Journal

    def __post_init__(self) -> None:
        self.problem = fuse(self.multiplex, shares_of(self.ties))
        self._backend = self.problem.backend
        self._options = Options(method="leiden", seed=self.seed)
        self._ladder = Ladder(self.problem, self._options, journal=self.journal)

    def _sizes(self, labels: Int32s) -> Integers:
        return sizes_of(self._backend, labels)

    def _groups_in(self, labels: Int32s) -> int:
        return int(np.count_nonzero(self._sizes(labels) > 1))

    def _model(self, labels: Int32s) -> TraitModel | None:
        return self.traits and TraitModel(self._backend, self.traits, int(labels.max()) + 1)

    @timed("polish")
    def _polish(
        self, labels: Int32s, steps: Steps = THOROUGH, *, keep_all: bool = False
    ) -> Polished:
        def run() -> list[AnyArray]:
            polisher = Polisher(self._backend, self.ties, self._model(labels))
            found = polisher.polish(labels, NO_PINS, self.seed, steps, keep_all=keep_all)
            numbers = np.array([found.rounds, *found.strengths.values()])
            return [*found.likeliest, self._backend.upload(numbers)]

        communities, votes, numbers = self.journal.keep(self._backend, run)
        rounds, *strengths = numbers.tolist()
        names = dict.fromkeys(own.name for own in self.ties)
        polished = Polished(
            Likeliest(communities, votes), dict(zip(names, strengths, strict=True)), int(rounds)
        )
        if sum(len(own.level.targets) for own in self.ties) < 2 * _FEWEST_TIES:
            polished.likeliest.put_first(self._backend.xp.arange(len(labels)), labels)
        return polished

    def _without_crumbs(self, labels: Int32s) -> Int32s:
        """Merge the communities that are too small to learn any rates for."""
        sizes = self._sizes(labels)
        least = min(max(3, min(len(labels) / 1000, 10)), _median_size(sizes) / 3)
        return absorb(self.problem, labels, sizes >= least)

    def _worthiest(self, starts: Iterable[Run], *, keep_all: bool = False) -> Run | None:
        """Polish each start briefly, and take the one whose labels are worth most."""
        best, top, misses = None, 0.0, 0
        for start in starts:
            labels = by_size(
                self._backend, self._polish(start.labels, BRIEF, keep_all=keep_all).labels
            )
            if keep_all or self._ladder.divides(labels):
                if (worth := self._worth(labels)) > top:
                    best, top, misses = Run(start.resolution, labels), worth, 0
                elif (misses := misses + 1) == _MOST_MISSES:
                    break
        return best

    def _distinct_rungs(self, fewest: int) -> Iterator[Run]:
        """Yield the finest run for each number of communities, from few to many."""
        runs = [run._replace(labels=self._without_crumbs(run.labels)) for run in self._ladder.rungs]
        by_count = {self._groups_in(run.labels): run for run in runs}
        return (
            by_count[count] for count in sorted(by_count) if max(fewest, 2) <= count <= _MOST_TRIED
        )

    def _divided_by_sources(self, labels: Int32s) -> Polished | None:
        """Find groups that the sources see within the communities, and the graph does not.

        Where the graph sees them too, the choice of the resolution has weighed them already.
        """
        backend = self.problem.backend
        graph, *others = self.ties[: len(self.ties) - bool(self.traits)]
        sources = [own for own in others if own.side.layer]
        if not (graph.attracts and any(own.attracts for own in sources)):
            return None
        alone = Ladder(
            fuse(self.multiplex, shares_of(sources)), Options(seed=self.seed), journal=self.journal
        )

        def divided(resolution: float) -> Int32s:
            cells = overlaps(labels, alone.run(resolution, shared=False).labels)[0]
            return by_size(backend, cells.astype(np.int32))

        finer = divided(1.0)
        if entropy(self._sizes(finer)) < entropy(self._sizes(labels)) + _NEWS:
            return None
        firsts = backend.census(finer, int(finer.max()) + 1)[1]
        parents = backend.download(backend.compose(labels, firsts))
        if agreement_with(backend, graph, finer, parents).is_clear:
            return None
        polished = self._polish(self._without_crumbs(finer))

        def gain(own: Int32s) -> float:
            return tie_gain(backend, sources, own) - len(own) * entropy(self._sizes(own))

        # Sources made of neighbours or cliques gain from every division, and have no groups.
        if gain(polished.labels) <= max(map(gain, [labels, *map(divided, _PRESSED)])):
            return None
        return polished

    def features_mislead(self, labels: Int32s) -> bool:
        """Tell whether the features overruled groups that the ties alone show beyond doubt."""
        backend, ties = self.problem.backend, self.ties[:-1]
        if not (self.traits and any(own.attracts and own.roots for own in ties)):
            return False
        alone = Ladder(fuse(self.multiplex, shares_of(ties)), self._options, journal=self.journal)
        groups = alone.run(1.0).labels
        gain, cost = tie_gain(backend, ties, groups), len(groups) * entropy(self._sizes(groups))
        ignored = gain > max(1.5 * cost, 3 * tie_gain(backend, ties, labels))
        return ignored and alone.plateau()[1] >= _OBVIOUS

    def choose(self, count: int | None) -> Choice:
        return self._with_count(count) if count else self._with_any_count()

    def _with_any_count(self) -> Choice:
        run, steadiness = self._ladder.plateau()
        run, notes = (
            run._replace(labels=self._without_crumbs(run.labels)),
            [describe_plateau(run.resolution, steadiness)],
        )
        # The features may always find more groups than the plateau has, but fewer only in doubt.
        fewest = self._groups_in(run.labels) if steadiness >= _OBVIOUS else 2
        best = self._worthiest(self._distinct_rungs(fewest)) if self.traits else None
        if best and (steadiness < _OBVIOUS or self._groups_in(best.labels) > fewest):
            run = best
            notes = [
                f"resolution {run.resolution:.3g}, whose communities tell most about the data; "
                f"runs at near resolutions agree {steadiness:.0%} at best"
            ]
        polished = self._polish(run.labels)
        labels = by_size(self._backend, polished.labels)
        finer, count = self._divided_by_sources(labels), int(labels.max()) + 1
        if finer and np.count_nonzero(self._sizes(finer.labels)) > count:
            notes.append(
                f"the sources divide these {count:,} communities further, where the "
                "graph makes no difference"
            )
            polished = finer
        return Choice(run, polished, notes)

    def _with_count(self, count: int) -> Choice:
        size = self.problem.level.size
        sizes = dict.fromkeys([least_size(count, size), min(least_size(count, size), 3)])
        runs = [self._ladder.with_count(count, least) for least in sizes]
        starts = [
            run._replace(labels=reduce_to(self.problem, run.labels, count, NO_PINS)) for run in runs
        ]
        enough = [run for run in starts if int(run.labels.max()) + 1 >= count]
        run = self._worthiest(enough, keep_all=True) or max(
            starts, key=lambda own: int(own.labels.max())
        )
        note = f"resolution {run.resolution:.3g}, the lowest found to give {count:,} communities"
        return Choice(run, self._polish(run.labels, keep_all=True), [note])

    def _worth(self, labels: Int32s) -> float:
        """Give what labels tell of the ties and the traits, for each nat it takes to state one.

        All labels cost alike, or one small and distinct group would always be the best buy.
        """
        model, communities = self._model(labels), self._groups_in(labels)
        gain = tie_gain(self.problem.backend, self.ties, labels) + (
            model.gain(labels) if model else 0
        )
        return gain / math.log(communities + 1) if communities else 0.0
