"""Pickles name public paths only, and those of earlier releases still open."""

import copyreg
import sys
from abc import ABCMeta
from importlib import import_module
from types import ModuleType
from typing import Any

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


class PublicType(ABCMeta):
    """The type of a public class. It keeps its true module, where `inspect` finds its source."""


_homes: dict[type, str] = {}


def _public_class(module: str, name: str) -> type:
    return getattr(import_module(module), name)


def _reduce_class(kind: type) -> str | tuple[Any, ...]:
    if kind not in _homes:
        return kind.__qualname__  # A user's subclass is pickled as usual.
    return _public_class, (_homes[kind], kind.__name__)


copyreg.pickle(PublicType, _reduce_class)


def claim(module: ModuleType) -> None:
    """Make pickles and tracebacks name a module as the home of the names in its ``__all__``."""
    for name in module.__all__:
        value = getattr(module, name)
        if isinstance(value, PublicType):
            _homes[value] = module.__name__
        elif callable(value):
            value.__module__ = module.__name__


def answer_to_stored_names(package: ModuleType) -> None:
    _public_class.__module__ = package.__name__
    vars(package)[_public_class.__name__] = _public_class
    for old, new in _MOVED_CLASSES.items():
        sys.modules[old] = sys.modules[new]
    sys.modules["gpu_bipolar.measures._masses"].__dict__["Mobius"] = package.measures.Mobius
    for old in _MOVED_FUNCTIONS:
        sys.modules[f"{package.__name__}.{old}"] = package
