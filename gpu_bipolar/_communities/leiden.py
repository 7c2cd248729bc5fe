"""Leiden: a quick draft, then passes of the driver that refine, for as long as they gain."""

import math
from dataclasses import replace
from operator import attrgetter

from cpu_fallback.arrays import Int32s
from cpu_fallback.schedule import derive_key
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.driver import Driver, Hierarchy, share_of
from gpu_bipolar._communities.idle import padded
from gpu_bipolar._communities.moving import Stop, is_small

# Shares of the weight that a sweep must gain: on the draft's way up (less on a small graph),
# and on its way down.
_UPWARD, _SMALL_UPWARD, _DOWNWARD = 0.5, 0.15, 2e-3
# Shares of the stake that a sweep, the first pass and a later pass must gain for another to follow.
_SWEEP, _FIRST_PASS, _LATER_PASS = 5e-4, 0.14, 0.01
_MOST_PASSES = 20
_SHAKE = 1.5  # times the resolution
_CONVERGED = 3e-4  # of the stake; a shake or a pass that gains less is the last of its kind
_MOST_SHAKES = 100


def _stake(driver: Driver, score: float) -> float:
    """Give the share of the weight that is won or still to win, whichever is less."""
    won = score / (driver.objective.magnitude or 1.0)
    return max(min(won, 1 - won), 0.01)


def _gains(driver: Driver, before: float, after: float, share: float) -> bool:
    return abs(after - before) > share * _stake(driver, after) * driver.objective.magnitude


def _draft(driver: Driver, first: Stop, key: int) -> tuple[Int32s, float]:
    """Climb quickly and unrefined, then move each level's nodes again on the way down.

    The score is that at the top. A community may be in pieces, so a draft is never the result.
    """
    trail: list[Stop] = []
    upward = _SMALL_UPWARD if is_small(first.level) else _UPWARD
    draft, home = driver.descend(first, key, None, upward, trail=trail), driver.backend
    if not draft.maps:
        return draft.labels(home, first.level.size), draft.score
    labels = draft.maps[-1]
    for finer in draft.maps[-2::-1]:
        coarse = trail.pop()
        if len(trail) + 1 < len(draft.maps):  # the top level has only just been moved
            with timed("move"):
                share = share_of(coarse.level, first.level)
                mover = driver.mover(coarse, derive_key(key, len(trail), 1), share)
                size, idle = coarse.level.size, len(labels) - coarse.level.size
                labels = mover.move(coarse.backend.upload(labels[:size]), _DOWNWARD)
                labels = padded(coarse.backend, labels, size, idle)
        labels = home.compose(home.upload(labels), finer)
    return labels, draft.score


def _refined(driver: Driver, first: Stop, key: int, start: Int32s, score: float) -> Hierarchy:
    return driver.descend(first, key, start, _SWEEP * _stake(driver, score), refining=True)


def _converged(driver: Driver, first: Stop, key: int, best: Hierarchy) -> Hierarchy:
    """Shake the communities at a higher resolution and mend them, then pass until none gains."""
    backend, size, shaking = driver.backend, first.level.size, True
    shaker = replace(driver, objective=driver.objective.sharpened(_SHAKE))
    for number in range(_MOST_SHAKES):
        start, before = best.labels(backend, size), best.score
        if shaking:  # one sweep a level shakes as well as many
            shaken = shaker.descend(
                first, derive_key(key, number, 0), start, _UPWARD, refining=True
            )
            start = shaken.labels(backend, size)
        tolerance = _CONVERGED * _stake(driver, before) if shaking else 0.0
        found = driver.descend(first, derive_key(key, number, 1), start, tolerance, refining=True)
        best = max(best, found, key=attrgetter("score"))
        if not _gains(driver, before, best.score, _CONVERGED):
            if not shaking:
                break
            shaking = False
    return best


def leiden(
    driver: Driver, first: Stop, key: int, start: Int32s | None, *, converge: bool
) -> Hierarchy:
    previous = -math.inf
    if start is None:
        start, previous = _draft(driver, first, derive_key(key, 0))
    best = _refined(driver, first, derive_key(key, 1), start, previous)
    # The first pass also finishes the draft, so its gain promises less.
    enough = _LATER_PASS if is_small(first.level) else _FIRST_PASS
    for number in range(2, _MOST_PASSES):
        if converge or not _gains(driver, previous, best.score, enough):
            break
        start, previous, enough = (
            best.labels(driver.backend, first.level.size),
            best.score,
            _LATER_PASS,
        )
        found = _refined(driver, first, derive_key(key, number), start, previous)
        best = max(best, found, key=attrgetter("score"))
    return _converged(driver, first, key, best) if converge else best
