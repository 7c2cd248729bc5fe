"""Split communities into their connected parts, on the host."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.arrays import Int32s, Integers
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import Level
from gpu_bipolar._common.labels import components
from gpu_bipolar._common.links import links_inside
from gpu_bipolar._dask.backend import ShardedBackend

_SAMPLED = 4  # edges a node


def connected_parts(
    backend: Backend, levels: Sequence[Level], labels: Integers, pinned: Integers
) -> Int32s:
    """Split each community by the edges of all the levels, keeping its pinned nodes together."""
    size = len(labels)
    pins = pinned[np.argsort(labels[pinned], kind="stable")]
    chained = labels[pins[1:]] == labels[pins[:-1]]
    parts = components(size, np.array([pins[1:][chained], pins[:-1][chained]]))
    if isinstance(backend, ShardedBackend):
        ends = np.concatenate([backend.spanning_links(level, labels) for level in levels], axis=1)
        return components(size, parts[ends])[parts]
    # A few edges of each node join most of its community. Only the rest need all of theirs.
    fetched = list(map(backend.fetch, levels))
    sampled = [
        own._replace(ends=np.minimum(own.ends, own.starts + _SAMPLED)) for own in fetched[:1]
    ]
    for level in (*sampled, *fetched):
        sizes = np.bincount(parts)[parts]
        main = np.zeros(labels.max() + 1, np.int64)
        np.maximum.at(main, labels, sizes << 32 | parts)
        stray = np.flatnonzero((parts != main[labels].astype(np.int32)) | (sizes == 1))
        if links := list(links_inside(level, labels, stray)):
            parts = components(size, parts[np.concatenate(links, axis=1)])[parts]
    # SciPy numbers components by their first node, so only the gaps need closing.
    return np.unique(parts, return_inverse=True)[1].astype(np.int32)
