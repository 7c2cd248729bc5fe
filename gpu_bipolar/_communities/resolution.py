"""Choose the resolution: where the communities are stable, or so that there are k of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Int32s
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.labels import adjusted_rand_index, by_size, sizes_of
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import report
from gpu_bipolar._communities.connected import components_of
from gpu_bipolar._communities.counts import check_count_fits, least_size
from gpu_bipolar._communities.levels import score_labels
from gpu_bipolar._communities.restarts import Start, labels_of_run

_FACTORS = [2 ** (step / 4) for step in range(-8, 9)]  # times the usual resolution
_COMPARED_STEPS = 2  # between two runs that are compared, which is a 30% lower resolution
_CLEAR = 0.75  # the adjusted Rand index from which two such runs are a plateau
_VERY_CLEAR = 0.95  # only for the wording of the note
_AS_GOOD = 0.03  # an index this close to the best counts as equal to it
_UNSPLIT = 0.9  # a community with this fraction of the nodes is no division of them
_TINY_SIZE = 2  # A run does not count if communities of up to so many nodes
_MOST_TINY = 1 / 3  # hold more than this fraction of the nodes.
_SHARED_FROM = 1 << 19  # entries, above which the runs share their first levels
_WIDENING = 4.0  # the factor between resolutions, until two enclose the count
_MOST_WIDENINGS = 12
_BISECTIONS = 6
_FAR_MORE = 1.5  # times the communities, for a warning


class Run(NamedTuple):
    resolution: float
    labels: Int32s  # on the backend, numbered by falling size


@dataclass
class ResolutionScan:
    """Runs on one problem at any resolutions."""

    problem: Problem
    options: Options
    start: Start | None = None

    def _labels(self, problem: Problem) -> Int32s:
        options = replace(self.options, restarts=1, max_size=None)
        return labels_of_run(problem, options, self.start)

    @cached_property
    def _finest(self) -> tuple[Int32s, Problem]:
        """The run at the highest resolution, and the problem whose nodes are its communities."""
        problem = self.problem
        backend = self.problem.backend
        labels = self._labels(problem.at(_FACTORS[-1] * problem.usual_resolution))
        level = backend.contract(problem.level, labels, int(labels.max()) + 1)
        return labels, replace(problem, level=level)

    def run(self, resolution: float, *, shared: bool = True) -> Run:
        """Cluster. With `shared`, a large graph may start from its finest communities."""
        report("resolution", f"trying {resolution:.3g}")
        large = len(self.problem.level.targets) > _SHARED_FROM and self.start is None
        if self.problem.rules.are_given:
            shared = False  # The rules name the nodes of the first level.
        if shared and large and resolution <= _FACTORS[-1] * self.problem.usual_resolution:
            finest, coarse = self._finest
            labels = coarse.backend.compose(self._labels(coarse.at(resolution)), finest)
            return Run(resolution, by_size(coarse.backend, labels))
        return Run(resolution, self._labels(self.problem.at(resolution)))

    @cached_property
    def runs(self) -> list[Run]:
        return [self.run(factor * self.problem.usual_resolution) for factor in _FACTORS]

    @cached_property
    def _core(self) -> Int32s:
        """The largest components, up to half of the nodes with edges. Small ones never disagree."""
        backend = self.problem.backend
        parts = components_of(backend, self.problem.level, self.runs[0].labels)
        sizes = sizes_of(backend, parts)
        last = int(np.searchsorted(np.cumsum(sizes), sizes[sizes > 1].sum() / 2 + 1))
        return np.flatnonzero(parts <= last).astype(np.int32)

    def _divides(self, labels: Int32s) -> bool:
        backend = self.problem.backend
        largest = sizes_of(backend, backend.compose(labels, self._core)).max()
        return bool(largest <= _UNSPLIT * len(self._core))

    def _stability(self, coarse: Run, fine: Run) -> float:
        """Return the adjusted Rand index of two runs, or 0 if they agree for no good reason."""
        backend = self.problem.backend
        if not self._divides(coarse.labels):
            return 0.0
        coarse_labels = backend.compose(coarse.labels, self._core)
        fine_labels = backend.compose(fine.labels, self._core)
        sizes = sizes_of(backend, fine_labels)
        in_tiny_communities = sizes[sizes <= _TINY_SIZE].sum()
        if in_tiny_communities > _MOST_TINY * len(fine_labels):
            return 0.0
        return max(adjusted_rand_index(coarse_labels, fine_labels, backend), 0.0)

    def plateau(self) -> tuple[Run, float]:
        """Return the finest run that is as like its coarser neighbour as any is, and how like."""
        steady = np.array(list(map(self._stability, self.runs, self.runs[_COMPARED_STEPS:])))
        if steady.max() < _CLEAR:
            return self.runs[_FACTORS.index(1)], float(steady.max())
        last = np.flatnonzero(steady >= steady.max() - _AS_GOOD)[-1]
        return self.runs[last + _COMPARED_STEPS], float(steady[last])

    def with_count(self, count: int, smallest: float) -> Run:
        """Bisect for the lowest resolution that gives `count` communities of some size.

        The runs share no levels, so that the first restart repeats the one that is chosen.
        """

        def counted(run: Run) -> int:
            return int(np.count_nonzero(sizes_of(self.problem.backend, run.labels) >= smallest))

        runs = [self.run(self.problem.usual_resolution, shared=False)]
        if counted(runs[0]) >= count:
            while counted(runs[-1]) >= count:
                if len(runs) > _MOST_WIDENINGS:
                    return runs[-1]
                runs.append(self.run(runs[-1].resolution / _WIDENING, shared=False))
        else:
            while counted(runs[-1]) < count:
                best = max(runs, key=counted)
                # Past some resolution, the communities only become too small to count.
                if len(runs) > _MOST_WIDENINGS or counted(runs[-1]) < counted(best):
                    return best
                runs.append(self.run(runs[-1].resolution * _WIDENING, shared=False))
        low, high = sorted(runs[-2:], key=attrgetter("resolution"))
        for _ in range(_BISECTIONS):
            middle = self.run(math.sqrt(low.resolution * high.resolution), shared=False)
            if counted(middle) >= count:
                high = middle
            else:
                low = middle
        return high


def describe_plateau(resolution: float, stability: float) -> str:
    if stability < _CLEAR:
        return (
            f"resolution {resolution:.3g}, the usual one, since no choice was clear: runs at "
            f"neighbouring resolutions agree {stability:.0%} at best"
        )
    if stability >= _VERY_CLEAR:
        verdict = "clear"
    else:
        verdict = "fairly clear"
    return (
        f"resolution {resolution:.3g}, a {verdict} "
        f"choice: the communities agree {stability:.0%} with those at a 30% lower one"
    )


class ChosenResolution(NamedTuple):
    resolution: float
    notes: list[str]  # on the choice


def _run_with_count(scan: ResolutionScan, count: int) -> Run:
    """Search without `cannot_link` first, whose pairs part communities at any low resolution."""
    problem = scan.problem
    smallest = least_size(count, problem.level.size)
    if len(problem.rules.apart):
        free = ResolutionScan(problem.without_apart(), scan.options, scan.start)
        run = scan.run(free.with_count(count, smallest).resolution, shared=False)
        if int(run.labels.max()) + 1 >= count:
            return run
    return scan.with_count(count, smallest)


def _doubts_on_start(scan: ResolutionScan, run: Run) -> list[str]:
    """Warn if starting labels hold together what a run without them divides, and with gain."""
    if scan.start is None or len(scan.start.pinned):
        return []
    free = ResolutionScan(scan.problem, scan.options).run(run.resolution, shared=False)
    problem = scan.problem.at(run.resolution)
    score = partial(score_labels, problem.backend, problem.level, problem.objective)
    ours, theirs = (int(one.labels.max()) + 1 for one in (run, free))
    if theirs < _FAR_MORE * ours or score(free.labels) <= score(run.labels):
        return []
    doubt = (
        f"initial holds the run to {ours:,} communities, since single moves seldom split one. "
        f"Without it, there are {theirs:,} of a higher quality"
    )
    warn(doubt)
    return [doubt]


def _search(problem: Problem, options: Options, start: Start | None) -> ChosenResolution:
    scan = ResolutionScan(problem, options, start)
    count = options.n_communities
    if count is None:
        run, stability = scan.plateau()
        note = describe_plateau(run.resolution, stability)
    else:
        run = _run_with_count(scan, count)
        note = f"resolution {run.resolution:.3g}, the lowest found to give {count:,} communities"
    return ChosenResolution(run.resolution, [note, *_doubts_on_start(scan, run)])


def kept_resolution(stage: Stage, search: Callable[[], ChosenResolution]) -> ChosenResolution:
    """Search, or take the outcome from the checkpoint."""
    resolution, notes = stage.keep("resolution", lambda: list(map(np.array, search())))
    return ChosenResolution(float(resolution), notes.tolist())


def choose_resolution(
    problem: Problem, options: Options, start: Start | None, stage: Stage
) -> ChosenResolution:
    """Return the resolution that the options ask for."""
    check_count_fits(options.n_communities, problem.level.size)
    if not (options.chooses_resolution and problem.level.size):
        return ChosenResolution(problem.resolution, [])
    return kept_resolution(stage, partial(_search, problem, options, start))
