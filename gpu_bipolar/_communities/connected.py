"""Split communities into their connected parts."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.arrays import Int32s
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import Level


def connected_parts(
    backend: Backend, levels: Sequence[Level], labels: Int32s, pinned: Int32s
) -> Int32s:
    """Split each community by the edges of all the levels, keeping its pinned nodes together."""
    pins, homes = backend.download(pinned), backend.download(backend.compose(labels, pinned))
    order = np.argsort(homes, kind="stable")
    pins, chained = pins[order], np.diff(homes[order]) == 0
    return backend.connected(levels, labels, np.array([pins[1:][chained], pins[:-1][chained]]))
