"""Leiden: a quick draft, then passes of the driver that refine, for as long as they gain.

References
----------
Traag, Waltman and van Eck (2019). From Louvain to Leiden: guaranteeing well-connected communities.
Scientific Reports 9, 5233.
"""

import math
from dataclasses import replace
from operator import attrgetter

from cpu_fallback.contracts.arrays import Int32s
from cpu_fallback.contracts.rules import derive_key
from gpu_bipolar._communities.driver import Descent, Driver
from gpu_bipolar._communities.levels import Hierarchy, LevelState


def _tolerance_scale(driver: Driver, score: float) -> float:
    """Return the fraction of the weight that is won or still to win, whichever is less."""
    won = score / (driver.objective.magnitude or 1.0)
    return max(min(won, 1 - won), driver.tuning.least_tolerance_scale)


def _has_gained(driver: Driver, before: float, after: float, tolerance: float) -> bool:
    enough = tolerance * _tolerance_scale(driver, after) * driver.objective.magnitude
    return abs(after - before) > enough


def _draft(driver: Driver, key: int) -> tuple[Int32s, float]:
    """Run Louvain, but leave the last moves of the first level to the pass that follows.

    The score is that of the last level. A community may be in pieces, so a draft is never the
    result.
    """
    tuning = driver.tuning
    up = down = Descent(key, tuning.draft_tolerance, is_draft=True)
    if tuning.is_small(driver.first.level):
        down = up._replace(tolerance=tuning.small_draft_tolerance)
    levels: dict[int, LevelState] = {}
    draft = driver.descend(down, None, levels)
    if not draft.maps:
        return driver.labels_of(draft), draft.score
    del levels[0]
    return driver.ascend(up, draft, levels), draft.score


def _refined_pass(driver: Driver, key: int, start: Int32s | None, score: float) -> Hierarchy:
    """Improve a partition that has that score."""
    tolerance = driver.tuning.leiden_sweep_tolerance * _tolerance_scale(driver, score)
    return driver.descend(Descent(key, tolerance, refining=True), start)


def _perturb(driver: Driver, key: int, start: Int32s) -> Int32s:
    """Split off the weakly held parts of the communities, by a pass at a higher resolution."""
    finer = replace(driver, objective=driver.objective.scaled(driver.tuning.perturbation))
    descent = Descent(key, driver.tuning.perturbed_tolerance, refining=True)
    return driver.labels_of(finer.descend(descent, start))


def _converge(driver: Driver, key: int, best: Hierarchy) -> Hierarchy:
    """Perturb the communities and mend them while that gains, then pass until none gains."""
    tuning = driver.tuning
    is_perturbing = True
    for number in range(tuning.most_rounds):
        start = driver.labels_of(best)
        before = best.score
        tolerance = 0.0
        if is_perturbing:
            start = _perturb(driver, derive_key(key, number, 0), start)
            tolerance = tuning.converged_tolerance * _tolerance_scale(driver, before)
        found = driver.descend(Descent(derive_key(key, number, 1), tolerance, refining=True), start)
        best = max(best, found, key=attrgetter("score"))
        if not _has_gained(driver, before, best.score, tuning.converged_tolerance):
            if not is_perturbing:
                break
            is_perturbing = False
    return best


def leiden(driver: Driver, key: int, start: Int32s | None, *, converge: bool) -> Hierarchy:
    """Improve a partition, or else a draft, by refined passes."""
    tuning = driver.tuning
    before = -math.inf
    if start is None and tuning.leiden_draft:
        start, before = _draft(driver, derive_key(key, 0))
    best = _refined_pass(driver, derive_key(key, 1), start, before)
    if converge:
        return _converge(driver, key, best)
    for number in range(tuning.perturbed_rounds):
        start = _perturb(driver, derive_key(key, number, 0), driver.labels_of(best))
        found = _refined_pass(driver, derive_key(key, number, 1), start, best.score)
        best = max(best, found, key=attrgetter("score"))
    tolerance = tuning.first_pass_tolerance
    if tuning.is_small(driver.first.level):
        tolerance = tuning.later_pass_tolerance
    for number in range(2, tuning.most_passes):
        if not _has_gained(driver, before, best.score, tolerance):
            break
        before = best.score
        found = _refined_pass(driver, derive_key(key, number), driver.labels_of(best), before)
        best = max(best, found, key=attrgetter("score"))
        tolerance = tuning.later_pass_tolerance
    return best
