"""Pickles name public paths only."""

import copyreg
from abc import ABCMeta
from importlib import import_module
from types import ModuleType
from typing import Any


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


def publish(package: ModuleType) -> None:
    """Claim the names of the package and of its measures."""
    claim(package)
    claim(package.measures)
    _public_class.__module__ = package.__name__
    vars(package)[_public_class.__name__] = _public_class
