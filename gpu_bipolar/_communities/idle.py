"""Spare the late levels the nodes that have no neighbour left, which are often nearly all."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import Bools, Int32s
from cpu_fallback.numpy_kernels.backend import HOST
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import Level
from gpu_bipolar._communities.moving import Stop, is_small


class Packed(NamedTuple):
    """A level on which one node stands for all idle ones. Labels still tell them apart."""

    stop: Stop
    places: Int32s  # of the former nodes: first the busy ones, then the idle ones
    start: Int32s | None


def _has_neighbour(level: Level) -> Bools:
    degrees = level.ends - level.starts
    busy, single = degrees > 1, np.flatnonzero(degrees == 1)
    targets = level.targets[level.starts[single]]
    busy[single] = targets ^ (targets >> 31) != single
    return busy


def packed(stop: Stop, start: Int32s | None) -> Packed | None:
    """Merge the idle nodes, if they are most of a large level."""
    backend, level = stop.backend, stop.level
    if is_small(level) or len(level.targets) > 2 * level.size:
        return None
    busy = _has_neighbour(backend.fetch(level))
    if 2 * (count := int(np.count_nonzero(busy))) > level.size:
        return None
    places = np.empty(level.size, np.int32)
    places[busy], places[~busy] = np.arange(count), np.arange(count, level.size)
    if start is not None:
        start = np.append(backend.download(start)[busy], level.size)
        start = backend.upload(HOST.renumber(start, level.size + 1)[0])
    after = stop.merged(backend.upload(np.minimum(places, count)), count + 1)
    return Packed(after, backend.upload(places), start)


def padded(backend: Backend, labels: Int32s, count: int, idle: int) -> Int32s:
    """Add the idle nodes that a level leaves out, each alone, after `count` communities."""
    if not idle:
        return labels
    return backend.upload(
        np.concatenate([backend.download(labels), np.arange(count, count + idle, dtype=np.int32)])
    )
