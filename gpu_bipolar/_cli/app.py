"""The commands. Each hands its flags on as one dict of settings."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from gpu_bipolar._cli import commands, flags
from gpu_bipolar._cli.help import flag_names, help_text, spelling
from gpu_bipolar._cli.info import show_info
from gpu_bipolar._cli.inputs import Settings
from gpu_bipolar._common.declaration import Declared
from gpu_bipolar._version import __version__

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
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
    is_mixed = main_type is float and str in other_types
    kind: Any = list[str] if main_type is list else main_type
    if flags.is_argument(declared):
        about = typer.Argument(metavar=spelling(declared))
    else:
        choices = declared.choices
        # The options check their own choices, so that a near miss gets the same hint everywhere.
        about = typer.Option(
            *flag_names(declared),
            help=declared.help,
            parser=_number_or_word if is_mixed else None,
            autocompletion=(lambda: list(choices)) if choices else None,
        )
    return inspect.Parameter(
        declared.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=declared.default,
        annotation=Annotated[kind if declared.default is not None else kind | None, about],
    )


def _add(name: str, declared: list[Declared], action: Callable[[Settings], None]) -> None:
    """Hand Typer a function whose signature holds the declared options."""

    def command(help_all: bool, **settings: object) -> None:
        action(settings)

    class Command(TyperCommand):
        def get_help(self, ctx: Any) -> str:
            return help_text(name, str(action.__doc__), declared, shows_all=False)

    def print_all_help(wanted: bool) -> None:
        if wanted:
            print(help_text(name, str(action.__doc__), declared, shows_all=True))
            raise typer.Exit

    all_help = Annotated[bool, typer.Option("--help-all", is_eager=True, callback=print_all_help)]
    parameters = [
        *map(_parameter, declared),
        inspect.Parameter(
            "help_all", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=all_help
        ),
    ]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, cls=Command, help=action.__doc__)(command)


def _run(given: Settings) -> None:
    """Run cluster or detect from a job file. Any option replaces its key there."""
    from gpu_bipolar._cli.job import read_job

    job, *options = flags.RUN
    overrides = {one.name: given[one.name] for one in options if given[one.name] is not one.default}
    name, settings = read_job(given[job.name], overrides)
    (commands.detect_command if name == "detect" else commands.cluster_command)(settings)


def _doctor(settings: Settings) -> None:
    """List versions and devices, and check each backend."""
    from gpu_bipolar._cli.doctor import examine

    raise typer.Exit(0 if examine(as_json=settings["json"]) else 1)


_add("detect", flags.DETECT, commands.detect_command)
_add("cluster", flags.CLUSTER, commands.cluster_command)
_add("update", flags.UPDATE, commands.update_command)
_add("run", flags.RUN, _run)
_add("sweep", flags.SWEEP, commands.sweep_command)
_add("shapley", flags.SHAPLEY, commands.shapley_command)
_add("compare", flags.COMPARE, commands.compare_command)
_add("info", flags.INFO, show_info)
_add("doctor", flags.DOCTOR, _doctor)
