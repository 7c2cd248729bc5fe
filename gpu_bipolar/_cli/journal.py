"""What a command has done so far, for its log and for the JSON that it prints at the end."""

import re
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from gpu_bipolar._common.locations import without_hidden
from gpu_bipolar._common.node_ids import printable


def peak_memory() -> int | None:
    """Return the most bytes that this process has held, or None where the system does not tell."""
    with suppress(OSError):  # On Linux, getrusage would include the peak of the parent process.
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    if sys.platform != "darwin":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@dataclass
class Journal:
    wants_json: bool = False
    is_log: bool = False  # Lines on standard error then start with a time and a stage.
    stage: str | None = None
    warnings: list[str] = field(default_factory=list)
    _starts: dict[str, float] = field(default_factory=dict)  # by stage

    def reset(self, *, wants_json: bool) -> None:
        vars(self).update(vars(Journal(wants_json)))

    def begin(self, stage: str) -> None:
        self.stage = stage
        self._starts[stage] = time.perf_counter()

    def line(self, text: str, stage: str | None = None) -> str:
        """Return plain text: names in it can neither act as markup nor move the cursor."""
        if self.is_log:
            text = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {stage or self.stage}: {text}"
        return printable(without_hidden(text))

    def costs(self) -> dict[str, object]:
        """Return the seconds of each stage so far, and the peak memory in bytes."""
        ends = [*self._starts.values(), time.perf_counter()][1:]
        stages = zip(self._starts.items(), ends, strict=True)
        seconds = {stage: end - start for (stage, start), end in stages}
        return {"stages": seconds, "peak_memory": peak_memory()}

    def failure(self, message: str, code: int) -> dict[str, object]:
        """Return what --json prints of a job that has failed."""
        facts = {"error": without_hidden(message), "exit_code": code, "stage": self.stage}
        return facts | {"warnings": self.warnings} | self.costs()


# A process runs one command, and its signal handler must reach this too.
JOURNAL = Journal()
