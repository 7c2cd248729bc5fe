"""Tell the sources that know something about the communities from those that do not."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import Int32s, Integers
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import TIE
from gpu_bipolar._aggregation.fusion import modularity_problem
from gpu_bipolar._aggregation.ties import Ties
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.labels import sizes_of
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.quotient import quotient
from gpu_bipolar._communities.restarts import run_once

_DEVIATIONS = 3.0  # above chance


class Agreement(NamedTuple):
    """A layer's ties inside some groups, beyond chance, in standard deviations."""

    found: float
    possible: float  # if all were inside, or for a repelling layer none

    @property
    def is_clear(self) -> bool:
        return self.found > _DEVIATIONS

    @property
    def is_lacking(self) -> bool:
        """Few ties cannot reach a clear agreement, so half of what they could is enough."""
        return self.found < min(_DEVIATIONS, self.possible / 2)


def agreement_with(
    backend: Backend, ties: Ties, labels: Int32s, within: Integers | None = None
) -> Agreement:
    """Compare a layer with groups that were found without it.

    Nodes alone in their group say nothing and are left out. With `within`, which gives a larger
    community for each group, only the ties inside those count, and chance is taken there.
    """
    between = quotient(backend, ties.level, labels)
    rows, columns = between.rows, between.columns
    parents = np.zeros(len(between.masses), np.int64) if within is None else within
    grouped = sizes_of(backend, labels) > 1
    counted = (
        between.weights
        * (grouped[rows] & grouped[columns] & (parents[rows] == parents[columns]))
        / TIE
    )
    degrees = np.bincount(rows, counted, len(parents))
    totals = np.bincount(parents, degrees)
    chance = np.bincount(parents, degrees**2) / np.maximum(totals, 1e-9) ** 2
    expected, spread = (chance * totals).sum() / 2, (chance * (1 - chance) * totals).sum() / 2
    if spread < 1e-9:
        return Agreement(0.0, 0.0)
    excess = (counted[rows == columns].sum() / 2 - expected) * (1 if ties.attracts else -1)
    room = totals.sum() / 2 - expected if ties.attracts else expected
    return Agreement(excess / math.sqrt(spread), room / math.sqrt(spread))


def screen(backend: Backend, ties: Sequence[Ties], seed: int) -> tuple[list[Ties], list[str]]:
    """Keep the graph, and each source that agrees with it or with another source; give notes."""

    @cache
    def groups(number: int) -> Int32s:
        problem = modularity_problem(backend, ties[number].level)
        found = run_once(problem, Options(seed=seed), None, 0, Stage())
        return found.labels(backend, problem.level.size)

    def is_backed(number: int) -> bool:
        others = [at for at, own in enumerate(ties) if own.attracts and at != number and own.roots]
        verdicts = []
        for other in others:
            verdicts.append(agreement_with(backend, ties[number], groups(other)))
            # Only the graph may vouch for a source on few ties, or chance would often do.
            if verdicts[-1].is_clear or not (ties[other].side.layer or verdicts[-1].is_lacking):
                return True
        if not any(verdict.is_lacking for verdict in verdicts):
            return True
        # A graph too faint to show its own groups may still agree with those of the source.
        return ties[number].attracts and any(
            agreement_with(backend, own, groups(number)).is_clear
            for own in ties
            if not own.side.layer
        )

    backed = [not own.side.layer or is_backed(at) for at, own in enumerate(ties)]
    notes = [
        f"{own.name}: set aside, as it agrees with neither the graph nor another source more "
        "than chance would"
        for own, kept in zip(ties, backed, strict=True)
        if not kept
    ]
    return list(compress(ties, backed)), notes


def tie_gain(backend: Backend, ties: Sequence[Ties], labels: Int32s) -> float:
    """Give the nats that labels save in describing some layers.

    Each layer has one rate of ties inside the communities and one across.
    """
    gain = 0.0
    for own in ties:
        between = quotient(backend, own.level, labels)
        if total := between.masses[:, 0].sum():
            inside, chance = (
                between.inside().sum() / total,
                ((between.masses[:, 0] / total) ** 2).sum(),
            )
            for seen, expected in ((inside, chance), (1 - inside, 1 - chance)):
                if min(seen, expected) > 1e-12:
                    gain += total / (2 * TIE) * seen * math.log(seen / expected)
    return gain
