"""Describe the public interface as plain lines, to compare it with a released one."""

import inspect
import sys
from itertools import product

import typer.main
from sklearn.base import BaseEstimator

import gpu_bipolar as gb
from gpu_bipolar import scanpy, sklearn
from gpu_bipolar._cli import flags
from gpu_bipolar._cli.app import app
from gpu_bipolar._cli.help import description, spelling
from gpu_bipolar._networkx import backend, info

# What scikit-learn gives every estimator differs between its releases.
_INHERITED = set(dir(BaseEstimator))


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name.startswith("_") or parameter.name == "self":
            continue
        if parameter.kind is parameter.VAR_KEYWORD:  # Its place is no promise.
            yield f"{name}(**{parameter.name})"
            continue
        where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"place {place}"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({parameter.name}{default}), {where}"


def _python_lines(module):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        yield name
        if inspect.isclass(value) and issubclass(value, BaseException):
            yield f"{name} is a {value.__mro__[1].__name__}"
        elif inspect.isclass(value):
            yield from _arguments(name, value)
            for member in {*dir(value), *getattr(value, "__dataclass_fields__", ())}:
                if not member.startswith("_") and member not in _INHERITED:
                    yield f"{name}.{member}"
                    if inspect.isfunction(method := getattr(value, member, None)):
                        yield from _arguments(f"{name}.{member}", method)
        elif callable(value):
            yield from _arguments(name, value)


def commands():
    top = typer.main.get_command(app)
    return {"": top, **top.commands}


def _command_lines():
    for name, command in commands().items():
        for parameter in command.params:
            if parameter.param_type_name == "argument":
                yield f"gpu-bipolar {name} {parameter.name.upper()}"
                continue
            values = [""] if parameter.is_flag else [" VALUE"] + [" VALUE…"] * parameter.multiple
            for flag, value in product((*parameter.opts, *parameter.secondary_opts), values):
                yield f"gpu-bipolar {name} {flag}{value} (default {parameter.default!r})"


def _networkx_lines():
    for name in info.get_info()["functions"]:
        yield from _arguments(f"networkx {name}", getattr(backend, name))


def describe():
    modules = gb, gb.measures, scanpy, sklearn
    lines = {line for module in modules for line in _python_lines(module)}
    return sorted({*lines, *_networkx_lines(), *_command_lines()})


def option_table():
    """Return the table of options in docs/reference.md."""
    takers = {"detect": flags.DETECT, "cluster": flags.CLUSTER, "sweep": flags.SWEEP}
    lines = ["| Option | Commands | Meaning |", "|---|---|---|"]
    options = {flag.name: flag for flag in (*flags.SWEEP, *flags.CLUSTER)}
    topics = list(dict.fromkeys(flag.topic for flag in flags.CLUSTER))
    for flag in sorted(options.values(), key=lambda flag: topics.index(flag.topic)):
        names = [name for name, own in takers.items() if flag.name in {one.name for one in own}]
        term = f"**`{spelling(flag)}`**" if flag.is_common else f"`{spelling(flag)}`"
        taken_by = "All" if len(names) == len(takers) else ", ".join(names)
        lines.append(f"| {term} | {taken_by} | {description(flag).replace(' |', ',')} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(option_table() if "--options" in sys.argv else "\n".join(describe()))
