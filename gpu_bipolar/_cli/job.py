"""Job files: the options of `cluster` or `detect`, in TOML."""

import tomllib
from pathlib import Path
from typing import Any

from gpu_bipolar._cli.flags import CLUSTER, DETECT, names_with_role, plain_types
from gpu_bipolar._cli.inputs import Settings, one_or_several
from gpu_bipolar._common.declaration import Declared
from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._common.locations import is_url, joined, parent, shown
from gpu_bipolar._io.content import as_utf8, read_content, too_deep
from gpu_bipolar._io.options import ReadOptions, Unread
from gpu_bipolar._pipeline.call import SOURCE_ROLES

_FORMAT_VERSION = 1
_COMMANDS = {"cluster": CLUSTER, "detect": DETECT}
_READING = ReadOptions.declared()


def _check_type(declared: Declared, value: object) -> None:
    kinds = plain_types(declared)
    if type(value) not in kinds + [int] * (float in kinds):
        raise InputError(f"{declared.name} must be of type {kinds[0].__name__}, not {value!r}")


class _Job:
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def path(self, text: str) -> str:
        if text == "-" or is_url(text):
            return text
        local = Path(text).expanduser()
        if local.is_absolute():
            return str(local)
        return joined(self._folder, text)

    def input(self, key: str, entry: object, *, layered: bool = False) -> Unread | str:
        """Read a path, or a table of a path and its own reading options."""
        if layered and isinstance(entry, str):
            return entry  # the name of a layer
        if isinstance(entry, dict):
            entry = dict(entry)
        else:
            entry = {"path": entry}
        path: Any = entry.pop("path", None)
        kind = entry.pop("kind", None) if "measure" in key else None
        is_several = isinstance(path, list) and key in names_with_role("edges")
        if not (isinstance(path, str) or (is_several and set(map(type, path)) == {str})):
            raise InputError(f"each {key} must be a path, or a table with a path")
        if "measure" in key and kind is None:
            kind, _, path = path.partition("=")
        for name, value in entry.items():
            check_choice(
                f"key of {key}", name, [n for n in _READING if n != "layer" or key == "graph"]
            )
            _check_type(_READING[name], value)
        location: str | list[str]
        if is_several:
            location = list(map(self.path, path))
        elif kind is None:
            location = self.path(path)
        else:
            location = f"{kind}={path and self.path(path)}"
        return Unread(location, ReadOptions(**entry, shared=_READING.keys() - entry.keys()))


def _settings(document: dict[str, Any], folder: str, overrides: Settings) -> tuple[str, Settings]:
    """Turn a job file's keys into the settings that the flags would give."""
    version = document.pop("version", _FORMAT_VERSION)
    if version != _FORMAT_VERSION:
        raise InputError(f"version is {version!r}, and this release reads {_FORMAT_VERSION}")
    command = document.pop("command", "cluster")
    check_choice("command", command, _COMMANDS)
    parameters = {declared.name: declared for declared in _COMMANDS[command]}
    document = {key.replace("-", "_"): value for key, value in document.items()}
    for key, value in document.items():
        check_choice("key", key, list(parameters))
        if parameters[key].role in ("setting", "output", "folder"):
            _check_type(parameters[key], value)
    for key in overrides.keys() - parameters.keys():
        raise InputError(f"its command {command} has no --{key.replace('_', '-')}")
    if "graph" not in document and "graph" not in overrides:
        raise InputError('the key graph is missing; add graph = "edges.csv"')
    settings: Settings = {
        name: parameter.default for name, parameter in parameters.items()
    } | document
    job = _Job(folder)
    settings["graph"] = job.input("graph", document.get("graph", "-"))
    layered = (settings["graph"].options.layer or settings["layer"]) is not None
    for key in document.keys() - {"graph"}:
        role = parameters[key].role
        value = document[key]
        if role in ("edges", "measure") or key == "features":
            entries = value if isinstance(value, list) else [value]
            may_be_layer = layered and key in SOURCE_ROLES
            settings[key] = [job.input(key, entry, layered=may_be_layer) for entry in entries]
        elif role in ("nodes", "labels"):
            settings[key] = job.input(key, value)
        elif role != "setting":
            settings[key] = job.path(value)
    return command, settings | {
        key: _replaced(settings[key], new) for key, new in overrides.items()
    }


def _replaced(old: Any, new: Any) -> Any:
    """Put paths from the command line in the place of an input, under its reading options."""
    if isinstance(old, Unread):
        return Unread(one_or_several(new), old.options)
    if isinstance(old, list) and len(old) == len(new):
        return [_replaced(*pair) for pair in zip(old, new, strict=True)]
    return new


def read_job(path: str, overrides: Settings) -> tuple[str, Settings]:
    """Return the command and its settings. Paths in the file are relative to the file."""
    name = shown(path)
    text = as_utf8(name, read_content(name, path), None)[0].decode()
    try:
        document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
        return _settings(document, parent(path), overrides)
    except RecursionError:
        raise too_deep(name) from None
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{name}: {error}") from None
