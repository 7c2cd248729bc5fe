"""The help of a command, written from the declarations of its options."""

import textwrap
from collections.abc import Sequence

from gpu_bipolar._cli.flags import REQUIRED, is_argument, plain_types
from gpu_bipolar._common.declaration import Declared

_WIDTH = 80
_INDENT = " " * 26
_PLACEHOLDERS = {"measure": "KIND=FILE", "folder": "FOLDER", bool: "", int: "N", float: "NUMBER"}


def flag_names(declared: Declared) -> list[str]:
    name = declared.name.replace("_", "-")
    is_negatable = plain_types(declared)[0] is bool and declared.default is not False
    long_name = f"--{name}/--no-{name}" if is_negatable else f"--{name}"
    return [declared.short_flag, long_name] if declared.short_flag else [long_name]


def spelling(declared: Declared) -> str:
    """Return an argument's placeholder, or a flag with that of its value."""
    if is_argument(declared):
        name = _PLACEHOLDERS.get(declared.role, declared.name.upper())
        return name if declared.default is REQUIRED else f"[{name}]"
    if declared.role == "setting":
        value = _PLACEHOLDERS.get(plain_types(declared)[0], "VALUE")
    else:
        value = _PLACEHOLDERS.get(declared.role, "FILE")
    return f"{', '.join(flag_names(declared))} {value}".rstrip()


def description(declared: Declared) -> str:
    text = declared.help
    if declared.choices:
        text += f" Choices: {' | '.join(declared.choices)}."
    if not any(declared.default is unsaid for unsaid in (None, False, REQUIRED)):
        text += f" Default: {declared.default}."
    return text


def _entry(term: str, text: str) -> str:
    wrapped = textwrap.fill(text, _WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)
    start = f"  {term}  "
    if len(start) > len(_INDENT):
        return f"  {term}\n{wrapped}"
    return start + wrapped[len(start) :]


def help_text(command: str, summary: str, options: Sequence[Declared], *, shows_all: bool) -> str:
    """Return the common options in one list, or all options by topic."""
    arguments = (spelling(declared) for declared in options if is_argument(declared))
    lines = [" ".join(["Usage: gpu-bipolar", command, *arguments, "[OPTIONS]"]), "", summary]
    by_topic: dict[str, list[str]] = {}
    for declared in options:
        if shows_all or declared.is_common:
            entries = by_topic.setdefault(f"\n{declared.topic}:" if shows_all else "", [])
            entries.append(_entry(spelling(declared), description(declared)))
    for title, entries in by_topic.items():
        lines += [title, *entries]
    if not shows_all:
        lines.append(_entry("--help-all", "Show all options."))
    return "\n".join(lines)
