"""Choose the resolution: where the communities are steady, or so that there are k of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.arrays import Int32s
from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.labels import (
    adjusted_rand_index,
    by_size,
    relabelled,
    sizes_of,
)
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import report
from gpu_bipolar._communities.counts import check_count_fits, least_size
from gpu_bipolar._communities.quotient import quotient
from gpu_bipolar._communities.restarts import Start, labels_of_run

_RUNGS = [2 ** (step / 4) for step in range(-8, 9)]  # times the usual resolution
_REACH = 2  # rungs between the runs that are compared
_CLEAR = 0.75  # the adjusted Rand index from which two neighbouring runs are a plateau
_AS_GOOD = 0.03
_UNSPLIT = 0.9  # a community with this share of the nodes is no division of them
_SHARED_FROM = 1 << 19  # entries, above which the runs share their first levels
_HALVINGS, _MOST_WIDENINGS = 6, 12


class Run(NamedTuple):
    resolution: float
    labels: Int32s  # on the backend, numbered by falling size


@dataclass
class Ladder:
    """Runs on one problem at any resolutions."""

    problem: Problem
    options: Options
    start: Start | None = None

    def _labels(self, problem: Problem) -> Int32s:
        options = replace(self.options, restarts=1, max_size=None)
        return labels_of_run(problem, options, self.start)

    @cached_property
    def _finest(self) -> tuple[Int32s, Problem]:
        """The run at the top rung, and the problem whose nodes are its communities."""
        problem, backend = self.problem, self.problem.backend
        labels = self._labels(problem.at(_RUNGS[-1] * problem.usual_resolution))
        level = backend.contract(problem.level, labels, int(labels.max()) + 1)
        return labels, replace(problem, level=level)

    def run(self, resolution: float, *, shared: bool = True) -> Run:
        """Cluster. With `shared`, a large graph may start from its finest communities."""
        report("resolution", f"trying {resolution:.3g}")
        large = len(self.problem.level.targets) > _SHARED_FROM and self.start is None
        if shared and large and resolution <= _RUNGS[-1] * self.problem.usual_resolution:
            finest, coarse = self._finest
            labels = coarse.backend.compose(self._labels(coarse.at(resolution)), finest)
            return Run(resolution, by_size(coarse.backend, labels))
        return Run(resolution, self._labels(self.problem.at(resolution)))

    @cached_property
    def rungs(self) -> list[Run]:
        return [self.run(rung * self.problem.usual_resolution) for rung in _RUNGS]

    @cached_property
    def _core(self) -> Int32s:
        """The largest components, up to half of the tied nodes. Small ones never disagree."""
        backend, coarsest = self.problem.backend, self.rungs[0].labels
        parts = quotient(backend, self.problem.level, coarsest).components()
        parts = by_size(backend, relabelled(backend, parts, coarsest))
        sizes = sizes_of(backend, parts)
        last = int(np.searchsorted(np.cumsum(sizes), sizes[sizes > 1].sum() / 2 + 1))
        return np.flatnonzero(parts <= last).astype(np.int32)

    def _divides(self, labels: Int32s) -> bool:
        backend = self.problem.backend
        return bool(
            sizes_of(backend, backend.compose(labels, self._core)).max()
            <= _UNSPLIT * len(self._core)
        )

    def _steadiness(self, coarse: Run, fine: Run) -> float:
        backend = self.problem.backend
        first, second = (backend.compose(run.labels, self._core) for run in (coarse, fine))
        # Runs that leave nearly all nodes together, or many in crumbs, agree for no good reason.
        sizes = sizes_of(backend, second)
        crumbs = sizes[sizes <= 2].sum()
        if not self._divides(coarse.labels) or 3 * crumbs > len(second):
            return 0.0
        return max(adjusted_rand_index(first, second, backend), 0.0)

    def plateau(self) -> tuple[Run, float]:
        """Give the finest run that is as like its coarser neighbour as any is, and how like."""
        steady = np.array(list(map(self._steadiness, self.rungs, self.rungs[_REACH:])))
        if steady.max() < _CLEAR:
            return self.rungs[_RUNGS.index(1)], float(steady.max())
        last = np.flatnonzero(steady >= steady.max() - _AS_GOOD)[-1]
        return self.rungs[last + _REACH], float(steady[last])

    def with_count(self, count: int, smallest: float, *, shared: bool = True) -> Run:
        """Bisect for the lowest resolution that gives `count` communities of some size."""

        def large(run: Run) -> int:
            return int(np.count_nonzero(sizes_of(self.problem.backend, run.labels) >= smallest))

        runs = [self.run(self.problem.usual_resolution, shared=shared)]
        step = 0.25 if large(runs[0]) >= count else 4.0
        while (large(runs[-1]) >= count) == (step < 1):
            if len(runs) > _MOST_WIDENINGS or (
                step > 1 and large(runs[-1]) < large(max(runs, key=large))
            ):
                return runs[-1] if step < 1 else max(runs, key=large)
            runs.append(self.run(runs[-1].resolution * step, shared=shared))
        low, high = sorted(runs[-2:], key=attrgetter("resolution"))
        for _ in range(_HALVINGS):
            middle = self.run(math.sqrt(low.resolution * high.resolution), shared=shared)
            low, high = (low, middle) if large(middle) >= count else (middle, high)
        return high


def describe_plateau(resolution: float, steadiness: float) -> str:
    if steadiness < _CLEAR:
        return (
            f"resolution {resolution:.3g}, the usual one, since no choice was clear: runs at "
            f"neighbouring resolutions agree {steadiness:.0%} at best"
        )
    return (
        f"resolution {resolution:.3g}, a {'clear' if steadiness >= 0.95 else 'fairly clear'} "
        f"choice: the communities agree {steadiness:.0%} with those at a 30% lower one"
    )


Settled: TypeAlias = tuple[float, list[str]]  # a resolution, and notes on its choice


def _search(problem: Problem, options: Options, start: Start | None) -> Settled:
    ladder = Ladder(problem, options, start)
    if (count := options.n_communities) is None:
        run, steadiness = ladder.plateau()
        return run.resolution, [describe_plateau(run.resolution, steadiness)]
    # Unshared, so that the first restart repeats the run that had enough communities.
    least = least_size(count, problem.level.size)
    resolution = ladder.with_count(count, least, shared=False).resolution
    return resolution, [
        f"resolution {resolution:.3g}, the lowest found to give {count:,} communities"
    ]


def kept_resolution(stage: Stage, search: Callable[[], Settled]) -> Settled:
    """Search, or take the outcome from the checkpoint."""
    if kept := stage.load("resolution"):
        return float(kept[0]), kept[1].tolist()
    resolution, notes = search()
    stage.save("resolution", [np.array(resolution), np.array(notes, str)])
    return resolution, notes


def settle_resolution(
    problem: Problem, options: Options, start: Start | None, stage: Stage
) -> Settled:
    """Give the resolution that the options ask for."""
    check_count_fits(options.n_communities, problem.level.size)
    if not (options.chooses_resolution and problem.level.size):
        return problem.resolution, []
    return kept_resolution(stage, partial(_search, problem, options, start))
