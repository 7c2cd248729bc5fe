"""Job files: the options of `cluster` or `detect`, in TOML."""

import tomllib
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, get_args

from gpu_bipolar._cli.flags import CLUSTER, DETECT, names_with_role, plain_types
from gpu_bipolar._cli.inputs import Settings, one_or_several
from gpu_bipolar._cli.journal import JOURNAL
from gpu_bipolar._cli.variables import Expanded, expanded
from gpu_bipolar._common.declaration import Declared
from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._common.locations import is_url, joined, parent, shown
from gpu_bipolar._io.content import as_utf8, read_content, too_deep
from gpu_bipolar._io.options import ReadOptions, Unread, unwrapped
from gpu_bipolar._pipeline.call import SOURCE_ROLES

_FORMAT_VERSION = 1
_COMMANDS = {"cluster": CLUSTER, "detect": DETECT}
_ATTRACTING = {"graph", "positive", "positive_measure", "signed", "features"}
_READING = ReadOptions.declared()


def _typed(declared: Declared, value: object) -> object:
    """Return a value as its flag would give it."""
    kinds = plain_types(declared)
    if float in kinds:
        kinds.append(int)
    if isinstance(value, Expanded):
        value = str(value)
        with suppress(tomllib.TOMLDecodeError):
            spelled = tomllib.loads(f"value = {value}")["value"]
            if type(spelled) in kinds and not isinstance(spelled, str):
                return spelled
    if isinstance(value, date) and date in get_args(declared.kind):
        return value.isoformat()
    if kinds == [list] and type(value) in (str, int):
        value = [value]
    if type(value) not in kinds:
        raise InputError(f"{declared.name} must be of type {kinds[0].__name__}, not {value!r}")
    return list(map(str, value)) if isinstance(value, list) else value


def _are_texts(items: list[object]) -> bool:
    return bool(items) and all(isinstance(item, str) for item in items)


class _Job:
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def path(self, text: str) -> str:
        if text == "-" or is_url(text):
            return str(text)
        local = Path(text).expanduser()
        if local.is_absolute():
            return str(local)
        return joined(self._folder, text)

    def input(self, key: str, entry: object, *, layered: bool = False) -> Unread | str:
        """Read a path, or a table of a path and its own reading options."""
        if layered and isinstance(entry, str):
            return str(entry)  # the name of a layer
        if isinstance(entry, dict):
            entry = dict(entry)
        else:
            entry = {"path": entry}
        path: Any = entry.pop("path", None)
        kind = entry.pop("kind", None) if "measure" in key else None
        is_several = isinstance(path, list) and key in names_with_role("edges")
        if not (isinstance(path, str) or (is_several and _are_texts(path))):
            raise InputError(f"each {key} must be a path, or a table with a path")
        if "measure" in key and kind is None:
            kind, _, path = path.partition("=")
        for name, value in entry.items():
            check_choice(
                f"key of {key}", name, [n for n in _READING if n != "layer" or key == "graph"]
            )
            entry[name] = _typed(_READING[name], value)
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
    document = {key.replace("-", "_"): value for key, value in document.items()}
    JOURNAL.wants_json |= document.get("json") is True
    # A key that a flag replaces need not have its variables set.
    replaced = {key: _without_paths(document[key]) for key in document.keys() & overrides.keys()}
    document = expanded(document | replaced)
    version = document.pop("version", _FORMAT_VERSION)
    if version != _FORMAT_VERSION:
        raise InputError(f"version is {version!r}, and this release reads {_FORMAT_VERSION}")
    command = document.pop("command", "cluster")
    check_choice("command", command, _COMMANDS)
    parameters = {declared.name: declared for declared in _COMMANDS[command]}
    for key, value in document.items():
        check_choice("key", key, list(parameters))
        if parameters[key].role in ("setting", "output", "folder") and key not in overrides:
            document[key] = _typed(parameters[key], value)
    for key in overrides.keys() - parameters.keys():
        raise InputError(f"its command {command} has no --{key.replace('_', '-')}")
    if not (document.keys() | overrides.keys()) & _ATTRACTING:
        raise InputError('the key graph is missing; add graph = "edges.csv"')
    settings: Settings = {
        name: parameter.default for name, parameter in parameters.items()
    } | document
    job = _Job(folder)
    if "graph" in document:
        settings["graph"] = job.input("graph", document["graph"])
    layered = bool(unwrapped(settings["graph"]).options.layer or (settings | overrides)["layer"])
    for key in document.keys() - {"graph"}:
        role = parameters[key].role
        value = document[key]
        if role in ("edges", "measure") or key == "features":
            entries = value if isinstance(value, list) else [value]
            may_be_layer = layered and key in SOURCE_ROLES
            settings[key] = [job.input(key, entry, layered=may_be_layer) for entry in entries]
        elif role in ("nodes", "labels"):
            settings[key] = job.input(key, value)
        elif role != "setting" and key not in overrides:
            settings[key] = job.path(value)
    settings |= {key: _replaced(settings[key], new) for key, new in overrides.items()}
    reading = {name: overrides[name] for name in overrides.keys() & _READING}
    return command, {key: _overruled(value, reading) for key, value in settings.items()}


def _without_paths(value: Any) -> Any:
    """Keep of a key only its inputs' own reading options."""
    if isinstance(value, list):
        return list(map(_without_paths, value))
    return value | {"path": "-"} if isinstance(value, dict) else "-"


def _overruled(value: Any, reading: Settings) -> Any:
    """Let reading flags also replace what the job file sets for one input alone."""
    if isinstance(value, list):
        return [_overruled(item, reading) for item in value]
    if not isinstance(value, Unread):
        return value
    own = {name: new for name, new in reading.items() if name not in value.options.shared}
    return value._replace(options=replace(value.options, **own))


def _replaced(old: Any, new: Any) -> Any:
    """Put paths from the command line in the place of an input, under its reading options."""
    if isinstance(old, Unread):
        return Unread(one_or_several(new), old.options)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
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
