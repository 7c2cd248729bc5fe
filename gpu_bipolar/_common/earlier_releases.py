"""What it takes to open the pickles, results and checkpoints of earlier releases.

docs/stored-formats.md says what happens to each.
"""

import sys
from types import ModuleType

# Private modules that pickles of the first release name, and where their classes are now.
_MOVED_CLASSES = {
    "gpu_bipolar._network": "gpu_bipolar._common.network",
    "gpu_bipolar._operators": "gpu_bipolar._common.operators",
    "cpu_fallback.games": "cpu_fallback.contracts.games",
    "cpu_fallback.structures": "cpu_fallback.contracts.matrices",
    "gpu_bipolar._errors": "gpu_bipolar._common.errors",
}
# It pickled each public function under the name of its private module too.
_MOVED_FUNCTIONS = ("_cluster", "_duo", "_metrics", "_plots", "_read", "_shapley", "_sweep")

# The first release kept a sampler's sums under this name. Each of its units is a block of its own.
FIRST_SAMPLER_STEP = "sums"


def answer_to_stored_names(package: ModuleType) -> None:
    for old, new in _MOVED_CLASSES.items():
        sys.modules[old] = sys.modules[new]
    sys.modules["gpu_bipolar.measures._masses"].__dict__["Mobius"] = package.measures.Mobius
    for old in _MOVED_FUNCTIONS:
        sys.modules[f"{package.__name__}.{old}"] = package


def reworded(note: str) -> str:
    """Return a stored result's note in today's words."""
    return note.replace("too few ties", "too few edges")


def stage_name(command: str, *, is_revised: bool) -> str:
    """Name a checkpoint's stage, so that steps on an earlier release's layers are passed over."""
    return f"{command}-revised" if is_revised else command
