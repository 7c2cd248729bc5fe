"""The edges that stay inside communities."""

from collections.abc import Iterator

import numpy as np

from cpu_fallback.arrays import Int32s, Integers
from cpu_fallback.rows import offsets_of, pieces, row_entries
from cpu_fallback.structures import Level


def links_inside(level: Level, labels: Integers, nodes: Integers) -> Iterator[Int32s]:
    """Yield both ends of the edges from some nodes into their own communities."""
    for first, last in pieces(offsets_of((level.ends - level.starts)[nodes])):
        rows = nodes[first:last]
        owners, positions = row_entries(level.starts[rows], level.ends[rows])
        targets = level.targets[positions]
        kept = (targets >= 0) & (labels[rows][owners] == labels.take(targets, mode="clip"))
        yield np.array([rows[owners[kept]], targets[kept]], np.int32)
