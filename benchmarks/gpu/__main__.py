"""Check and time the CUDA backend in nine minutes, and write a report into a folder.

Each step is a process of its own, so that a crash or a hang costs only that step.
"""

import argparse
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.gpu import NOT_RUN

_ROOT = Path(__file__).parents[2]
_SANITIZERS = ("memcheck", "initcheck", "racecheck", "synccheck")
# The first launch of each of these.
_PROFILED_KERNELS = "::regex:choose_by|relocate|fill_tables|write_pairs:1"
# What NVIDIA's tools print where the machine does not let them work.
_TOOL_REFUSAL = re.compile("Device not supported|ERR_NVGPUCTRPERM")
_KEPT_CHARACTERS = 200_000  # of a step's output
_EMULATOR_SLOWNESS = 10  # The emulator's limits are so many times as long.


class Step(NamedTuple):
    name: str
    command: Sequence[str]


class Slot(NamedTuple):
    """Steps that run side by side. They also get the seconds that earlier slots have left."""

    seconds: int
    steps: Sequence[Step]


class Outcome(NamedTuple):
    step: str
    verdict: str  # "ok", "not run", "FAILED" or "OUT OF TIME"
    seconds: float
    output: str


def plan(*, on_emulator: bool) -> list[Slot]:
    """Return the steps. Their seconds add up to 540."""
    flags = ["--pretend-gpu"] if on_emulator else []

    def own(name: str, *tool: str) -> Step:
        command = [*tool, sys.executable, "-m", "benchmarks.gpu.steps", name, *flags]
        return Step(name, command)

    pytest = [sys.executable, "-m", "pytest", "-q", "-m", "gpu", "-p", "no:cacheprovider", *flags]
    parity_tests = "tests/cuda/test_parity.py"
    tests = [
        Step("parity tests", [*pytest, parity_tests]),
        Step("other tests", [*pytest, "--ignore", parity_tests]),
    ]
    sanitizer = "compute-sanitizer", "--error-exitcode=1", "--print-limit=20", "--tool"
    sanitized = [own("unpooled", *sanitizer, tool)._replace(name=tool) for tool in _SANITIZERS]
    profiler = "ncu", "--kernel-id", _PROFILED_KERNELS
    profiled = own("profile", *profiler)
    cold_start = [own("cold-start")]
    if on_emulator:  # It checks the bounds of memory itself, and no command line can use it.
        tests = [Step("tests", [*pytest, "-k", "test_idle_nodes"])]
        sanitized, profiled, cold_start = [own("unpooled")], own("profile"), []
    return [
        Slot(40, [own("machine")]),
        Slot(40, [own("doctor")]),
        Slot(50, tests),
        Slot(50, [own("parity")]),
        Slot(10, [own("small-stages")]),
        Slot(30, [own("medium-stages")]),
        Slot(60, [own("large-stages")]),
        Slot(30, [own("methods")]),
        Slot(30, cold_start),
        Slot(15, [own("neighbours-and-shapley")]),
        Slot(90, sanitized),
        Slot(15, [own("huge")]),
        Slot(20, [profiled]),
        Slot(40, [own("gve-louvain")]),
        Slot(20, [own("cugraph")]),
    ]


def _verdict(status: int | None, output: str) -> str:
    if status == NOT_RUN or _TOOL_REFUSAL.search(output):
        return "not run"
    if status is None:
        return "OUT OF TIME"
    return "FAILED" if status else "ok"


def run_step(step: Step, seconds: float) -> Outcome:
    tools = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
    program = shutil.which(step.command[0]) or shutil.which(step.command[0], path=tools)
    if program is None:
        return Outcome(step.name, "not run", 0.0, f"{step.command[0]} is not installed.")
    start = time.monotonic()
    # A step that is killed cannot delete its own files.
    with tempfile.TemporaryDirectory() as scratch, Path(scratch, "output").open("w+b") as log:
        environment = os.environ | {"PYTHONUNBUFFERED": "1", "GPU_BIPOLAR_SCRATCH": scratch}
        process = subprocess.Popen(
            [program, *step.command[1:]],
            cwd=_ROOT,
            env=environment,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        status = None
        try:
            with suppress(subprocess.TimeoutExpired):
                status = process.wait(seconds)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        log.seek(0)
        output = log.read().decode(errors="replace")[-_KEPT_CHARACTERS:]
    return Outcome(step.name, _verdict(status, output), time.monotonic() - start, output.strip())


def write_report(folder: Path, outcomes: Sequence[Outcome], *, on_emulator: bool) -> None:
    lines = ["# gpu-bipolar on a GPU", ""]
    if on_emulator:
        lines += ["This ran on the GPU emulator, so its times say nothing of a GPU.", ""]
    lines += ["| Step | Verdict | Seconds |", "|---|---|---|"]
    lines += [f"| {step} | {verdict} | {seconds:.0f} |" for step, verdict, seconds, _ in outcomes]
    for outcome in outcomes:
        lines += ["", f"## {outcome.step}", "", "```", outcome.output, "```"]
    (folder / "report.md").write_text("\n".join(lines) + "\n", "utf-8")
    records = [outcome._asdict() for outcome in outcomes]
    (folder / "report.json").write_text(json.dumps(records, indent=1), "utf-8")


def run_plan(slots: Sequence[Slot], folder: Path, *, on_emulator: bool) -> bool:
    """Return whether no step failed or ran out of time. All others need the first to pass."""
    folder.mkdir(parents=True, exist_ok=True)
    outcomes: list[Outcome] = []
    deadline = time.monotonic()
    for slot in slots:
        deadline += slot.seconds * (_EMULATOR_SLOWNESS if on_emulator else 1)
        with ThreadPoolExecutor(len(slot.steps) or 1) as pool:
            for outcome in pool.map(
                partial(run_step, seconds=deadline - time.monotonic()), slot.steps
            ):
                outcomes.append(outcome)
                write_report(folder, outcomes, on_emulator=on_emulator)
                print(f"{outcome.step}: {outcome.verdict}, {outcome.seconds:.0f} s", flush=True)
        if outcomes[0].verdict != "ok":
            print(outcomes[0].output, file=sys.stderr)
            return False
    return all(outcome.verdict in ("ok", "not run") for outcome in outcomes)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("folder", type=Path, help="where report.md and report.json go")
    parser.add_argument(
        "--pretend-gpu", action="store_true", help="use the GPU emulator, at tiny sizes"
    )
    arguments = parser.parse_args()
    on_emulator = arguments.pretend_gpu
    has_passed = run_plan(plan(on_emulator=on_emulator), arguments.folder, on_emulator=on_emulator)
    print(f"The report is {arguments.folder / 'report.md'}")
    sys.exit(0 if has_passed else 1)


if __name__ == "__main__":
    main()
