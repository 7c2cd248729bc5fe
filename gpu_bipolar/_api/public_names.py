"""Pickles name public paths only, and those of earlier releases still open."""

import sys
from types import ModuleType

# Private modules that pickles of release ab4dae9 name, and where their classes are now.
_MOVED_CLASSES = {
    "gpu_bipolar._network": "gpu_bipolar._common.network",
    "gpu_bipolar._operators": "gpu_bipolar._common.operators",
    "cpu_fallback.games": "cpu_fallback.contracts.games",
    "cpu_fallback.structures": "cpu_fallback.contracts.matrices",
    "gpu_bipolar._errors": "gpu_bipolar._common.errors",
}
# It pickled each public function under the name of its private module too.
_MOVED_FUNCTIONS = ("_cluster", "_duo", "_metrics", "_plots", "_read", "_shapley", "_sweep")


def claim(module: ModuleType) -> None:
    """Make a module the official home of the names in its ``__all__``."""
    for name in module.__all__:
        value = getattr(module, name)
        if callable(value):
            value.__module__ = module.__name__


def answer_to_old_names(package: ModuleType) -> None:
    for old, new in _MOVED_CLASSES.items():
        sys.modules[old] = sys.modules[new]
    sys.modules["gpu_bipolar.measures._masses"].__dict__["Mobius"] = package.measures.Mobius
    for old in _MOVED_FUNCTIONS:
        sys.modules[f"{package.__name__}.{old}"] = package
