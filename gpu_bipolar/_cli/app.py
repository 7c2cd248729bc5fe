"""The commands. Each hands its flags on as one dict of settings."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from gpu_bipolar._cli import commands, flags
from gpu_bipolar._cli.info import show_info
from gpu_bipolar._cli.inputs import Settings
from gpu_bipolar._common.declaration import Declared
from gpu_bipolar._version import __version__

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpu-bipolar {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Find communities in a network, using sources on who belongs together and who does not."""


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parameter(declared: Declared) -> inspect.Parameter:
    """Turn a declared option into the parameter that Typer makes a flag of."""
    main_type, *other_types = flags.plain_types(declared)
    mixed = main_type is float and str in other_types
    kind: Any = list[str] if main_type is list else main_type
    if declared.default is flags.REQUIRED:
        about = typer.Argument(help=declared.help, metavar=declared.metavar)
    else:
        name = declared.name.replace("_", "-")
        negatable = main_type is bool and declared.default is not False
        choices = declared.choices
        # The options check their own choices, so that a near miss gets the same hint everywhere.
        about = typer.Option(
            f"--{name}/--no-{name}" if negatable else f"--{name}",
            *filter(None, [declared.short_flag]),
            help=declared.help + (f" Choices: {' | '.join(choices)}" if choices else ""),
            metavar="CHOICE" if choices else "NUMBER" if mixed else declared.metavar,
            parser=_number_or_word if mixed else None,
            autocompletion=(lambda: list(choices)) if choices else None,
            rich_help_panel=declared.topic,
        )
    return inspect.Parameter(
        declared.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=declared.default,
        annotation=Annotated[kind if declared.default is not None else kind | None, about],
    )


def _add(name: str, declared: list[Declared], action: Callable[[Settings], None]) -> None:
    """Give Typer a function whose signature holds the declared options."""

    def command(**settings: object) -> None:
        action(settings)

    parameters = list(map(_parameter, declared))
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, help=action.__doc__)(command)


def _run(given: Settings) -> None:
    """Run cluster or detect from a job file. Each option replaces the path in the file."""
    from gpu_bipolar._cli.job import read_job

    overrides = {path.name: given[path.name] for path in flags.JOB_PATHS if given[path.name]}
    name, settings = read_job(given["job"], overrides)
    settings["json"] |= given["json"]
    settings["quiet"] |= given["quiet"]
    (commands.detect_command if name == "detect" else commands.cluster_command)(settings)


def _doctor(settings: Settings) -> None:
    """List versions and devices, and check that each backend gives NumPy's results."""
    from gpu_bipolar._cli.doctor import examine

    raise typer.Exit(0 if examine(as_json=settings["json"]) else 1)


_add("detect", flags.DETECT, commands.detect_command)
_add("cluster", flags.CLUSTER, commands.cluster_command)
_add("run", flags.RUN, _run)
_add("sweep", flags.SWEEP, commands.sweep_command)
_add("shapley", flags.SHAPLEY, commands.shapley_command)
_add("compare", flags.COMPARE, commands.compare_command)
_add("info", flags.INFO, show_info)
_add("doctor", flags.DOCTOR, _doctor)
