"""Connected parts: of each community, and of the whole graph."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.contracts.arrays import Int32s
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from gpu_bipolar._common.labels import by_size
from gpu_bipolar._common.pair_rules import NO_RULES, PairRules


def connected_parts(
    backend: Backend,
    levels: Sequence[Level],
    labels: Int32s,
    pinned: Int32s,
    rules: PairRules = NO_RULES,
) -> Int32s:
    """Split each community by the edges of all the levels. Pins and `must_link` count as edges."""
    pins = backend.download(pinned)
    homes = backend.download(backend.compose(labels, pinned))
    order = np.argsort(homes, kind="stable")
    pins = pins[order]
    chained = np.diff(homes[order]) == 0
    links = np.hstack([[pins[1:][chained], pins[:-1][chained]], rules.links()])
    return backend.connected(levels, labels, links)


def components_of_level(backend: Backend, level: Level) -> Int32s:
    """Label the connected components, in the order of their first nodes."""
    no_links = np.empty((2, 0), np.int32)
    return backend.connected([level], backend.xp.zeros(level.size, np.int32), no_links)


def components_of(backend: Backend, level: Level, labels: Int32s) -> Int32s:
    """Join the communities that edges connect, largest first."""
    coarse = backend.contract(level, labels, int(labels.max()) + 1)
    return by_size(backend, backend.compose(components_of_level(backend, coarse), labels))
