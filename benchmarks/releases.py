"""This tree beside an earlier release, in turns: ``python -m benchmarks.releases PYTHON``.

PYTHON is the interpreter of an environment in which the other release is installed.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import graphs, harness, peers, sources
from benchmarks.harness import SelfTimed, header, race, row
from benchmarks.speed import unsigned_graphs

# It uses only what every release has. For each seed that it reads, it prints the time, the quality
# and the peak memory above what the process held before.
_WORKER = """
import json, re, sys, time, warnings
from pathlib import Path
from scipy import sparse
import gpu_bipolar as gb

def memory(field):
    return 1024 * int(re.search(field + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

def run(layers, seed):
    return gb.cluster(layers[0], layers[1:3], layers[3:], seed=seed, backend="numba", **options)

warnings.simplefilter("ignore")
options = json.loads(sys.argv[1])
layers = [sparse.load_npz(path) for path in sys.argv[2:]]
run([layer[:5000, :5000] for layer in layers], 0)
for seed in sys.stdin:
    Path("/proc/self/clear_refs").write_text("5")
    before, start = memory("VmRSS"), time.perf_counter()
    quality = run(layers, int(seed)).quality
    print(time.perf_counter() - start, quality, memory("VmHWM") - before, flush=True)
"""


@contextmanager
def _worker(
    python: str, folder: Path, paths: Sequence[Path], options: dict[str, str]
) -> Iterator[peers.Contender]:
    command = [python, "-c", _WORKER, json.dumps(options), *map(str, paths)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True) as process:

        def run(seed: int) -> SelfTimed:
            assert process.stdout
            print(seed, file=process.stdin, flush=True)
            seconds, quality, peak = map(float, process.stdout.readline().split())
            return SelfTimed((quality, peak), seconds)

        yield run


def _compare(other: str, name: str, layers: Sequence[Any], **options: str) -> None:
    edges = sum(layer.nnz for layer in layers) // 2
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        paths = [folder / f"{number}.npz" for number in range(len(layers))]
        for path, layer in zip(paths, layers, strict=True):
            sparse.save_npz(path, layer, compressed=False)
        with (
            _worker(sys.executable, Path.cwd(), paths, options) as ours,
            _worker(other, folder, paths, options) as theirs,
        ):
            seconds, results = race({"ours": ours, "theirs": theirs}, 21 if edges < 9e5 else 7)
    qualities = [f"{np.mean([quality for quality, _ in runs]):.4f}" for runs in results.values()]
    # Later runs reuse what the first has freed.
    peaks = [f"{runs[0][1] / edges:.0f}" for runs in results.values()]
    speed = seconds["theirs"] / seconds["ours"]
    row(name, f"{seconds['ours']:.3f}", f"{speed:.2f}", *qualities, *peaks)


def main(other: str) -> None:
    harness.describe_machine()
    header(
        "job", "seconds", "times as fast", "quality", "its quality", "bytes per edge", "its bytes"
    )
    plain = dict(unsigned_graphs())
    for method in ("louvain", "leiden"):
        for name, graph in plain.items():
            _compare(other, f"{method}, {name}", [graph], method=method)
    for name in ("planted", "geometric"):
        _compare(other, f"louvain, {name}, weighted", [graphs.weighted(plain[name])])
    layers = sources.layers_in_memory()
    _compare(other, "four sources, ψ = min", layers)
    _compare(other, "four sources, signed", layers, objective="signed")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
