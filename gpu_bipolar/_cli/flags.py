"""The options that only the command line has, and the flags of each command."""

import inspect
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from types import UnionType
from typing import Literal, TypeAlias, Union, get_args, get_origin

from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.declaration import Declared, OptionGroup, option
from gpu_bipolar._common.options import DETECT_OPTIONS, SWEPT, Options
from gpu_bipolar._features.similarity import SimilarityOptions
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import COLUMN_OPTIONS
from gpu_bipolar._results.plots import PlotKind

_KINDS = (
    "KIND is additive, sugeno, power:P, threshold:Q, pairwise, memberships, "
    "groups[:COLUMN], coverage, facility or table"
)
Paths: TypeAlias = list[str] | None


@dataclass
class _Sources(OptionGroup):
    topic = "Sources"

    positive: Paths = option(None, "Who belongs together; repeatable.", metavar="FILE")
    negative: Paths = option(None, "Who does not; repeatable.", metavar="FILE")
    signed: Paths = option(None, "A source with both signs; repeatable.", metavar="FILE")
    positive_measure: Paths = option(None, f"A fuzzy measure. {_KINDS}.", metavar="KIND=FILE")
    negative_measure: Paths = option(None, "Likewise, negative.", metavar="KIND=FILE")
    features: str | None = option(
        None, "A table or matrix with a row of data for each node.", metavar="FILE"
    )
    nodes: str | None = option(
        None, "A list or table of all nodes, also those without an edge.", metavar="FILE"
    )
    graph_layer: str | None = option(None, "With --layer: the graph's layer, if not 'graph'.")


@dataclass
class _Labels(OptionGroup):
    topic = Options.topic

    initial: str | None = option(
        None, "Start from a result, or (node, label) rows.", metavar="FILE"
    )
    fixed: str | None = option(None, "Pin nodes to groups: (node, group) rows.", metavar="FILE")
    truth: str | None = option(None, "Known (node, label) rows to score against.", metavar="FILE")


@dataclass
class _Rules(OptionGroup):
    topic = Options.topic

    must_link: Paths = option(None, "Pairs that end together; repeatable.", metavar="FILE")
    cannot_link: Paths = option(None, "Pairs that end apart; repeatable.", metavar="FILE")


@dataclass
class _Earlier(OptionGroup):
    topic = Options.topic

    update: str | None = option(
        None, "Bring this earlier result up to date, and keep its ids.", metavar="FILE"
    )
    aligned_to: str | None = option(
        None, "Run anew, and keep the ids of this earlier result.", metavar="FILE"
    )


@dataclass
class _Association(OptionGroup):
    topic = ShapleyOptions.topic

    associated: bool = option(False, "Write the associated graph F.")
    pairs: str | None = option(None, "Compute F only on these pairs.", metavar="FILE")


@dataclass
class _Batch(OptionGroup):
    topic = Placement.topic

    scheduler: str | None = option(None, "The address of a Dask scheduler.")
    checkpoint: str | None = option(None, "A folder to resume from.", metavar="FOLDER")


@dataclass
class _Output(OptionGroup):
    topic = "Output"

    output: str | None = option(
        None,
        "Write here: .csv, .tsv, .json or .parquet; communities also as .graphml.",
        metavar="FILE",
        short_flag="-o",
    )
    details: bool = option(False, "Add levels, scales, confidence and stability to CSV.")
    describe: str | None = option(
        None, "Write each community's size, central members and traits.", metavar="FILE"
    )
    attributes: str | None = option(
        None, "Node data for --describe and --report, in place of the features.", metavar="FILE"
    )
    explain: Paths = option(None, "Tell why this node is where it is; repeatable.", metavar="NODE")
    summary: str | None = option(None, "Write each community's weights by source.", metavar="FILE")
    memberships: str | None = option(
        None, "Write each node's likeliest communities.", metavar="FILE"
    )
    changes: str | None = option(
        None, "With an earlier result: write node, from and to for each move.", metavar="FILE"
    )
    report: str | None = option(None, "Write a web page that explains the result.", metavar="FILE")
    plot: str | None = option(None, "Draw a picture: .png, .svg or .pdf.", metavar="FILE")
    plot_kind: PlotKind = option("auto", "What the picture shows.")
    json: bool = option(False, "Print JSON on standard output.")
    quiet: bool = option(False, "Print only warnings and errors.", short_flag="-q")


REQUIRED = inspect.Parameter.empty


def _argument(name: str, text: str, metavar: str | None = None) -> Declared:
    return Declared(name, str, REQUIRED, "", text, metavar=metavar)


def _only(group: type[OptionGroup], names: Iterable[str]) -> list[Declared]:
    return [group.declared()[name] for name in names]


def _all(group: type[OptionGroup], *, but: Collection[str] = ()) -> list[Declared]:
    return [declared for name, declared in group.declared().items() if name not in but]


def _several(declared: Declared) -> Declared:
    text = f"{declared.help} Give several with commas, or repeat the option."
    return replace(declared, kind=Paths, default=None, help=text)


_NETWORK = "The network: a file, or - for standard input."
_INPUTS = [
    replace(_argument("graph", f"{_NETWORK} Several files are joined."), kind=list[str]),
    *_all(_Sources),
    *_only(SimilarityOptions, ["id_column", "neighbour_search"]),
    *_all(ReadOptions),
]
_NEIGHBOURS = _only(SimilarityOptions, ["neighbours"])
_MEASURES = _all(ShapleyOptions, but=["method", "seed"])
_RUNNING = [*_all(Placement), *_all(_Batch)]

DETECT = [
    *_INPUTS,
    *_only(Options, DETECT_OPTIONS),
    *_all(_Rules),
    *_all(_Earlier),
    *_RUNNING,
    *_all(_Output),
]
CLUSTER = [
    *_INPUTS,
    *_NEIGHBOURS,
    *_all(Options, but=["theta"]),
    *_only(_Labels, ["initial", "fixed"]),
    *_all(_Rules),
    *_all(_Earlier),
    *_MEASURES,
    *_RUNNING,
    *_all(_Output),
]
# The paths of a job file, which `run` can replace.
JOB_PATHS = [
    Declared("graph", Paths, None, _Sources.topic, "The network; repeatable.", metavar="FILE"),
    *(declared for declared in CLUSTER if declared.metavar in ("FILE", "KIND=FILE", "FOLDER")),
]
RUN = [
    _argument("job", "A TOML file whose keys are the options of a command."),
    *JOB_PATHS,
    *_only(_Output, ["json", "quiet"]),
]
SWEEP = [
    *_INPUTS,
    *_NEIGHBOURS,
    *map(_several, _only(Options, SWEPT)),
    *_all(Options, but=["theta", "n_communities", *SWEPT]),
    *_only(_Labels, ["truth"]),
    *_MEASURES,
    *_RUNNING,
    *_only(_Output, ["output", "plot", "json", "quiet"]),
]
SHAPLEY = [
    _argument("measure", f"The measure. {_KINDS}.", "KIND=FILE"),
    *_all(_Association),
    *_all(ShapleyOptions),
    *_all(ReadOptions, but=COLUMN_OPTIONS),
    *_RUNNING,
    *_only(_Output, ["output", "json", "quiet"]),
]
INFO = [
    _argument("file", "A network or a table of node data: a file, or - for standard input."),
    *_only(_Sources, ["features"]),
    *_only(SimilarityOptions, ["id_column"]),
    *_all(ReadOptions),
    *_only(_Output, ["json"]),
]
COMPARE = [
    _argument("first", "A result, or any file of labels. If one is the truth, give it first."),
    _argument("second", "Another."),
    *_all(ReadOptions, but=COLUMN_OPTIONS),
    *_only(_Output, ["json"]),
]
DOCTOR = _only(_Output, ["json"])


def plain_types(declared: Declared) -> list[type]:
    """Give the types of an option that a flag or a job file can spell, the main one first."""
    united = get_origin(declared.kind) in (Union, UnionType)
    kinds = get_args(declared.kind) if united else [declared.kind]
    plain = [str if get_origin(kind) is Literal else get_origin(kind) or kind for kind in kinds]
    return [kind for kind in plain if kind in (str, int, float, bool, list)]
