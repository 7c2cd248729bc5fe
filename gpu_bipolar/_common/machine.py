"""The cores and memory that this process may use."""

import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Item, Result
from gpu_bipolar._common.errors import InputError

MOST_NODES = 2**30 - 1  # Leiden needs twice as many 32-bit labels
# Origin: an estimate of a job's arrays, rounded up.
_BYTES_PER_NODE = 128
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")


class Demand(NamedTuple):
    """What a job asks of a backend."""

    work: int  # as the entries of a graph on which one run of Louvain would cost the same
    device_bytes: Callable[[], int]
    device: int | None = None  # the GPU that some of its data is on already
    # A bound that costs less to find, if there is one.
    most_device_bytes: Callable[[], int] | None = None


def _control_groups(controller: str) -> list[Path]:
    """List this process's groups and all above them, in version 2 or for a controller of 1."""
    folders = [_CGROUPS, _CGROUPS / controller]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                root = _CGROUPS / controller if controllers else _CGROUPS
                folders += [root / part for part in (group, *group.parents)]
    return folders


def _limit(folder: Path, *names: str) -> list[int]:
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):  # no such limit, or "max"
        return []
    if min(numbers, default=0) > 0:
        return numbers
    return []


@cache
def _core_quotas() -> list[int]:
    files = ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    quotas = (_limit(folder, *names) for folder in _control_groups("cpu") for names in files)
    return [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2]


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    limits = [cores or 1, *_core_quotas()]
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(variable, "").isdecimal():
            limits.append(int(os.environ[variable]))
            break
    return max(1, min(limits))


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function that releases the GIL to each item, on all usable cores."""
    items = list(items)
    if len(items) < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(work, items))


@cache
def usable_memory() -> int:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not tell
        physical = 1 << 40
    names = ("memory.max", "memory.limit_in_bytes")
    folders = _control_groups("memory")
    return min([physical, *(limit for f in folders for name in names for limit in _limit(f, name))])


def in_bytes(count: float) -> str:
    if count >= 1e9:
        return f"{count / 1e9:,.1f} GB"
    return f"{count / 1e6:,.1f} MB"


def check_node_count(name: str, count: int, bytes_each: int = _BYTES_PER_NODE) -> None:
    limit = min(MOST_NODES, usable_memory() // bytes_each)
    if count > limit:
        raise InputError(
            f"{name} declares {count:,} nodes, and the limit here is {limit:,}. "
            "If most are unused, give an edge list, where only listed ids count"
        )


@cache
def reuse_freed_memory() -> None:
    """Let glibc reuse freed arrays of up to 32 MiB, by freeing one of that size.

    Otherwise it maps fresh pages for each, whose faults cost up to a quarter of a run. This and the
    next function act on the whole process.
    """
    np.empty((1 << 25) - (1 << 13), np.uint8)


def return_freed_memory() -> None:
    """Ask Arrow and glibc to hand back what they keep of freed arrays. Others do so unasked."""
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
