"""Leiden: a quick draft, then passes of the driver that refine, for as long as they gain."""

import math
from dataclasses import replace
from operator import attrgetter

from cpu_fallback.arrays import Int32s
from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import Level
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.driver import Driver, Hierarchy, Stop, share_of
from gpu_bipolar._communities.moving import Mover, is_small

# Shares of the weight that a sweep must gain: on the draft's way up, and on its way down.
_UPWARD, _DOWNWARD = 0.15, 0.01
# Shares of the stake that a sweep, the first pass and a later pass must gain for another to follow.
_SWEEP, _FIRST_PASS, _LATER_PASS = 2e-3, 0.12, 0.01
_MOST_PASSES = 20
_SHAKE = 1.5  # times the resolution
_CONVERGED, _PATIENCE = 3e-4, 2  # so many shakes in a row gain less than this share of the stake
_MOST_SHAKES = 100


def _stake(driver: Driver, score: float) -> float:
    """Give the share of the weight that is won or still to win, whichever is less."""
    won = score / (driver.objective.magnitude or 1.0)
    return max(min(won, 1 - won), 0.01)


def _gains(driver: Driver, before: float, after: float, share: float) -> bool:
    return abs(after - before) > share * _stake(driver, after) * driver.objective.magnitude


def _draft(driver: Driver, level: Level, key: int) -> tuple[Int32s, float]:
    """Climb quickly and unrefined, then move each level's nodes again on the way down.

    The score is that at the top. A community may be in pieces, so a draft is never the result.
    """
    trail: list[Stop] = []
    draft, home = driver.descend(level, key, None, _UPWARD, trail=trail), driver.backend
    if not draft.maps:
        return draft.labels(home, level.size), draft.score
    labels = draft.maps[-1]
    for finer in draft.maps[-2::-1]:
        backend, coarse, pinned = trail.pop()
        if len(trail) + 1 < len(draft.maps):  # the top level has only just been moved
            with timed("move"):
                mover = Mover(
                    backend, coarse, driver.objective, derive_key(key, len(trail), 1), pinned
                )
                labels = mover.move(backend.upload(labels), _DOWNWARD * share_of(coarse, level))
        labels = home.compose(home.upload(labels), finer)
    return labels, draft.score


def _refined(driver: Driver, level: Level, key: int, start: Int32s, score: float) -> Hierarchy:
    return driver.descend(level, key, start, _SWEEP * _stake(driver, score), refining=True)


def _converged(driver: Driver, level: Level, key: int, best: Hierarchy) -> Hierarchy:
    """Shake the communities at a higher resolution and mend them, then pass until none gains."""
    backend, size, misses = driver.backend, level.size, 0
    shaker = replace(driver, objective=driver.objective.sharpened(_SHAKE))
    for number in range(_MOST_SHAKES):
        start, before = best.labels(backend, size), best.score
        if shaking := misses < _PATIENCE:
            shaken = _refined(shaker, level, derive_key(key, number, 0), start, before)
            start = shaken.labels(backend, size)
        tolerance = _CONVERGED * _stake(driver, before) if shaking else 0.0
        found = driver.descend(level, derive_key(key, number, 1), start, tolerance, refining=True)
        best = max(best, found, key=attrgetter("score"))
        if _gains(driver, before, best.score, _CONVERGED):
            misses *= not shaking
        elif shaking:
            misses += 1
        else:
            break
    return best


def leiden(
    driver: Driver, level: Level, key: int, start: Int32s | None, *, converge: bool
) -> Hierarchy:
    previous = -math.inf
    if start is None:
        start, previous = _draft(driver, level, derive_key(key, 0))
    best = _refined(driver, level, derive_key(key, 1), start, previous)
    # The first pass also finishes the draft, so its gain promises less.
    enough = _LATER_PASS if is_small(level) else _FIRST_PASS
    for number in range(2, _MOST_PASSES):
        if converge or not _gains(driver, previous, best.score, enough):
            break
        start, previous, enough = best.labels(driver.backend, level.size), best.score, _LATER_PASS
        found = _refined(driver, level, derive_key(key, number), start, previous)
        best = max(best, found, key=attrgetter("score"))
    return _converged(driver, level, key, best) if converge else best
