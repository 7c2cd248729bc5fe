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


def _parameter(declared: Declared) -> inspect.Parameter:
    main_type = flags.plain_types(declared)[0]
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
            metavar="CHOICE" if choices else declared.metavar,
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
    command.__annotations__ = {own.name: own.annotation for own in parameters}
    app.command(name, help=action.__doc__)(command)


def _run(given: Settings) -> None:
    """Run cluster from a job file."""
    from gpu_bipolar._cli.job import read_job

    settings = read_job(given["job"])
    settings["json"] |= given["json"]
    settings["quiet"] |= given["quiet"]
    commands.cluster_command(settings)


def _doctor(settings: Settings) -> None:
    """List versions and devices, and check that each backend gives NumPy's results."""
    from gpu_bipolar._cli.doctor import examine

    raise typer.Exit(0 if examine(as_json=settings["json"]) else 1)


_add("cluster", flags.CLUSTER, commands.cluster_command)
_add("run", flags.RUN, _run)
_add("sweep", flags.SWEEP, commands.sweep_command)
_add("shapley", flags.SHAPLEY, commands.shapley_command)
_add("info", flags.INFO, show_info)
_add("doctor", flags.DOCTOR, _doctor)
