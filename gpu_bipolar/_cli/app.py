"""The commands and their options. Each hands its arguments on as one dict of settings."""

from typing import Annotated

import typer

from gpu_bipolar._cli import commands, flags
from gpu_bipolar._version import __version__

app = typer.Typer(
    add_completion=False,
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


@app.command()
def cluster(
    graph: flags.Graph,
    positive: flags.Positive = None,
    negative: flags.Negative = None,
    signed: flags.Signed = None,
    positive_measure: flags.PositiveMeasure = None,
    negative_measure: flags.NegativeMeasure = None,
    layer: flags.Layer = None,
    graph_layer: flags.GraphLayer = None,
    output: flags.Output = None,
    details: flags.Details = False,
    summary: flags.Summary = None,
    plot: flags.Plot = None,
    plot_kind: flags.PlotKind = "auto",
    json: flags.Json = False,
    quiet: flags.Quiet = False,
    gamma: flags.Gamma = 0.5,
    balance: flags.Balance = True,
    positive_op: flags.PositiveOp = "mean",
    negative_op: flags.NegativeOp = "mean",
    bipolar_op: flags.BipolarOp = "min",
    negation: flags.Negation = "standard",
    objective: flags.Objective = "auto",
    method: flags.Method = "louvain",
    resolution: flags.Resolution = 1.0,
    polish: flags.Polish = False,
    restarts: flags.Restarts = 1,
    initial: flags.Initial = None,
    fixed: flags.Fixed = None,
    seed: flags.Seed = 0,
    phi: flags.Phi = "mean",
    removal: flags.Removal = "restrict",
    sign: flags.Sign = "abs",
    samples: flags.Samples = None,
    tolerance: flags.Tolerance = None,
    format: flags.Format = "auto",
    source: flags.Source = None,
    target: flags.Target = None,
    weight: flags.Weight = None,
    delimiter: flags.Delimiter = None,
    header: flags.Header = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    symmetrize: flags.Symmetrize = "auto",
    backend: flags.Backend = "auto",
    threads: flags.Threads = None,
    device: flags.Device = None,
    scheduler: flags.Scheduler = None,
    checkpoint: flags.Checkpoint = None,
) -> None:
    """Find communities, and print node,community as CSV."""
    commands.cluster(dict(locals()))


@app.command()
def run(
    job: Annotated[str, typer.Argument(help="A TOML file whose keys are the options of cluster.")],
    json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Run cluster from a job file."""
    from gpu_bipolar._cli.job import read_job

    settings = read_job(job, cluster)
    settings["json"] |= json
    settings["quiet"] |= quiet
    commands.cluster(settings)


@app.command()
def sweep(
    graph: flags.Graph,
    positive: flags.Positive = None,
    negative: flags.Negative = None,
    signed: flags.Signed = None,
    positive_measure: flags.PositiveMeasure = None,
    negative_measure: flags.NegativeMeasure = None,
    layer: flags.Layer = None,
    graph_layer: flags.GraphLayer = None,
    output: flags.TableOutput = None,
    plot: flags.Plot = None,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
    gamma: flags.Numbers = None,
    resolution: flags.Numbers = None,
    positive_op: flags.Names = None,
    negative_op: flags.Names = None,
    bipolar_op: flags.Names = None,
    negation: flags.Names = None,
    truth: flags.Truth = None,
    balance: flags.Balance = True,
    objective: flags.Objective = "auto",
    method: flags.Method = "louvain",
    polish: flags.Polish = False,
    restarts: flags.Restarts = 1,
    seed: flags.Seed = 0,
    phi: flags.Phi = "mean",
    removal: flags.Removal = "restrict",
    sign: flags.Sign = "abs",
    samples: flags.Samples = None,
    tolerance: flags.Tolerance = None,
    format: flags.Format = "auto",
    source: flags.Source = None,
    target: flags.Target = None,
    weight: flags.Weight = None,
    delimiter: flags.Delimiter = None,
    header: flags.Header = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    symmetrize: flags.Symmetrize = "auto",
    backend: flags.Backend = "auto",
    threads: flags.Threads = None,
    device: flags.Device = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Cluster at every combination of gamma, resolution and operators, and print a table."""
    commands.sweep(dict(locals()))


@app.command()
def shapley(
    measure: flags.Measure,
    associated: flags.Associated = False,
    pairs: flags.Pairs = None,
    method: flags.ShapleyMethod = "auto",
    phi: flags.Phi = "mean",
    removal: flags.Removal = "restrict",
    sign: flags.Sign = "abs",
    samples: flags.Samples = None,
    tolerance: flags.Tolerance = None,
    seed: flags.Seed = 0,
    output: flags.TableOutput = None,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
    delimiter: flags.Delimiter = None,
    header: flags.Header = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    backend: flags.Backend = "auto",
    threads: flags.Threads = None,
    device: flags.Device = None,
    scheduler: flags.Scheduler = None,
    checkpoint: flags.Checkpoint = None,
) -> None:
    """Print the Shapley values of a fuzzy measure, or its associated graph."""
    commands.shapley(dict(locals()))


@app.command()
def info(
    file: flags.Graph,
    json: flags.Json = False,
    layer: flags.Layer = None,
    format: flags.Format = "auto",
    source: flags.Source = None,
    target: flags.Target = None,
    weight: flags.Weight = None,
    delimiter: flags.Delimiter = None,
    header: flags.Header = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
) -> None:
    """Show what is understood of a file."""
    settings = dict(locals())
    from gpu_bipolar._cli.info import show_info

    show_info(settings)


@app.command()
def doctor(json: flags.Json = False) -> None:
    """List versions and devices, and check that each backend gives NumPy's results."""
    from gpu_bipolar._cli.doctor import examine

    raise typer.Exit(0 if examine(as_json=json) else 1)
