"""The cores and memory that this process may use."""

import math
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gpu_bipolar._common.errors import InputError

MOST_NODES = 2**30 - 1  # Leiden needs twice as many 32-bit labels
_BYTES_A_NODE = 128


class Demand(NamedTuple):
    """What a job asks of a backend."""

    work: int  # as the entries of a graph on which one run of Louvain would cost the same
    device_bytes: int
    on_device: bool = False  # some of its data is on a GPU already


def device_bytes(entries: int, nodes: int, layers: int) -> int:
    """Estimate the peak GPU memory of a run."""
    return entries * (56 if layers == 1 else 72) + nodes * (160 + 16 * layers)


@cache
def _container_limit(name: str) -> list[int]:
    try:
        return [int(word) for word in (Path("/sys/fs/cgroup") / name).read_text().split()]
    except (OSError, ValueError):  # no container, or "max"
        return []


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    if len(quota := _container_limit("cpu.max")) == 2:
        limits.append(math.ceil(quota[0] / quota[1]))
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(variable, "").isdecimal():
            limits.append(int(os.environ[variable]))
            break
    return max(1, min(limits))


@cache
def usable_memory() -> int:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not tell
        physical = 1 << 40
    return min([physical, *_container_limit("memory.max")])


def in_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def check_node_count(name: str, count: int) -> None:
    limit = min(MOST_NODES, usable_memory() // _BYTES_A_NODE)
    if count > limit:
        raise InputError(
            f"{name} declares {count:,} nodes, and the limit here is {limit:,}. "
            "If most are unused, give an edge list, where only listed ids count"
        )
