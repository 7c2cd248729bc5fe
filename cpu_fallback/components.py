"""Connected parts, on the host."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.rows import offsets_of, pieces, row_entries

# Origin: a guess. It changes no result.
_SAMPLED = 4  # edges a node


def components(size: int, ends: Integers) -> Int32s:
    """Label the components of a graph given as two rows of ends."""
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.int32)


def links_inside(level: Level, labels: Integers, nodes: Integers) -> Iterator[Int32s]:
    """Yield both ends of the edges from some nodes into their own communities."""
    for first, last in pieces(offsets_of((level.ends - level.starts)[nodes])):
        rows = nodes[first:last]
        owners, positions = row_entries(level.starts[rows], level.ends[rows])
        targets = level.targets[positions]
        kept = (targets >= 0) & (labels[rows][owners] == labels.take(targets, mode="clip"))
        yield np.array([rows[owners[kept]], targets[kept]], np.int32)


def stray_nodes(parts: Int32s, labels: Int32s) -> Int32s:
    """List the nodes that are alone, or outside the largest part of their community."""
    sizes = np.bincount(parts)
    homes = np.empty(len(sizes), np.int32)
    homes[parts] = labels
    main = np.zeros(labels.max() + 1, np.int64)
    np.maximum.at(main, homes, sizes << 32 | np.arange(len(sizes)))
    is_stray = (np.arange(len(sizes)) != main[homes].astype(np.int32)) | (sizes == 1)
    return np.flatnonzero(is_stray.take(parts)).astype(np.int32)


def connected(levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
    """Split communities by the edges of all levels and by two rows of links."""
    size = len(labels)
    parts = components(size, links)
    # A few edges of each node join most of its community. Only the rest need all of theirs.
    sampled = [
        level._replace(ends=np.minimum(level.ends, level.starts + _SAMPLED)) for level in levels[:1]
    ]
    for level in (*sampled, *levels):
        inside = list(links_inside(level, labels, stray_nodes(parts, labels)))
        if inside:
            parts = components(size, parts[np.concatenate(inside, axis=1)])[parts]
    # SciPy numbers components by their first node, so only the gaps need closing.
    return np.unique(parts, return_inverse=True)[1].astype(np.int32)
