"""${NAME} in a job file, which stands for a variable of the environment."""

import os
import re
from typing import Any

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.locations import hide

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)\}")
_SECRET_NAME = re.compile(
    r"SECRET|TOKEN|PASSW|CREDENTIAL|SIGNATURE|(ACCESS|ACCOUNT|API|PRIVATE)_?KEY"
    r"|(^|_)(PASS|SAS|AUTH)(_|$)",
    re.I,
)
_SHORTEST_SECRET = 4  # A shorter text is part of too much else to be hidden.


class Expanded(str):
    """Text that had a variable in it, and so may spell a number or a flag."""


def _value_of(variable: re.Match[str]) -> str:
    is_escaped, name = variable.groups()
    if is_escaped:
        return variable[0][1:]
    if name not in os.environ:
        raise InputError(f"the environment variable {name} is not set")
    value = os.environ[name]
    if _SECRET_NAME.search(name) and len(value) >= _SHORTEST_SECRET:
        hide(value, variable[0])
    return value


def expanded(value: Any) -> Any:
    """Replace the variables in all text of a value. $${NAME} gives the text ${NAME}."""
    if isinstance(value, dict):
        return {key: expanded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(expanded, value))
    if isinstance(value, str) and _VARIABLE.search(value):
        return Expanded(_VARIABLE.sub(_value_of, value))
    return value
