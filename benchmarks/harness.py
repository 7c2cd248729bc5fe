"""What the benchmarks share: timing side by side, memory, data and tables."""

import argparse
import os
import platform
import random
import re
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpu_bipolar as gb
from gpu_bipolar._common.machine import in_bytes, usable_cores, usable_memory

DATA = Path(os.environ.get("GPU_BIPOLAR_DATA", "../shared/data"))
_PATIENCE = 30.0  # seconds after which a contender is not run again
_PEERS = (
    *("df-louvain", "sc-cluster-libreville", "networkit", "igraph", "leidenalg"),
    *("scikit-network", "shapiq", "pyarrow"),
)


def describe_machine() -> None:
    info = Path("/proc/cpuinfo")
    if info.exists():
        model = re.search(r"model name\s*: (.*)", info.read_text())
    else:
        model = None
    installed = {
        package.name.lower().replace("_", "-"): package.version
        for package in metadata.distributions()
    }
    print(f"{model[1] if model else platform.processor()}, {usable_cores()} cores, ", end="")
    print(f"{in_bytes(usable_memory())}, Python {platform.python_version()}")
    print(", ".join(f"{name} {installed[name]}" for name in _PEERS if name in installed))


def run_sections(description: str | None, sections: Mapping[str, Callable[[], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    chosen = parser.parse_args().sections or list(sections)
    unknown = set(chosen) - set(sections)
    if unknown:
        parser.error(f"unknown sections: {', '.join(unknown)}")
    warnings.simplefilter("ignore", gb.EvidenceWarning)
    describe_machine()
    for name in chosen:
        print(f"\n## {name}\n")
        sections[name]()


def has_data() -> bool:
    if not DATA.is_dir():
        print(f"(no public data in {DATA}; set GPU_BIPOLAR_DATA)")
    return DATA.is_dir()


def header(*titles: str) -> None:
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


class SelfTimed(NamedTuple):
    """The result of a contender that times itself, leaving out the building of its graph."""

    result: Any
    seconds: float


def race(
    contenders: Mapping[str, Callable[[int], Any]], runs: int = 7
) -> tuple[dict[str, float], dict[str, list[Any]]]:
    """Run the contenders in turn with seeds 0, 1, …; give median seconds and all results."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    results: dict[str, list[Any]] = {name: [] for name in contenders}
    for seed in range(runs):
        # In a fixed order, each would always inherit the same one's heap and cache.
        for name in random.Random(seed).sample(list(contenders), len(contenders)):
            run = contenders[name]
            if sum(seconds[name]) < _PATIENCE or (seed < 3 and seconds[name][0] < 2 * _PATIENCE):
                start = time.perf_counter()
                result = run(seed)
                if not isinstance(result, SelfTimed):
                    result = SelfTimed(result, time.perf_counter() - start)
                results[name].append(result.result)
                seconds[name].append(result.seconds)
    return {name: float(np.median(times)) for name, times in seconds.items()}, results


def mean_quality(graph: Any, labelings: Iterable[Any]) -> float:
    return float(np.mean([gb.modularity(graph, labels) for labels in labelings]))


def memory_status(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found
    return 1024 * int(found[1])


def reset_peak_memory() -> int:
    """Start a new peak of resident memory, and give the present amount. Linux only."""
    Path("/proc/self/clear_refs").write_text("5")
    return memory_status("VmRSS")


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function where no freed memory can hide what it takes."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
