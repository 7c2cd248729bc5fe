"""The options that only the command line has, and the flags of each command."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from types import UnionType
from typing import Literal, TypeAlias, Union, get_args, get_origin

from gpu_bipolar._api.cluster import cluster
from gpu_bipolar._api.detect import detect
from gpu_bipolar._api.sweep import sweep
from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._association.projection import ProjectionOptions
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.declaration import Declared, OptionGroup, OptionRole, option
from gpu_bipolar._common.options import SWEPT, Options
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

    positive: Paths = option(
        None, "Who belongs together; repeatable.", role="edges", is_common=True
    )
    negative: Paths = option(None, "Who belongs apart; repeatable.", role="edges", is_common=True)
    signed: Paths = option(None, "A source with both signs; repeatable.", role="edges")
    positive_measure: Paths = option(None, f"A fuzzy measure. {_KINDS}.", role="measure")
    negative_measure: Paths = option(None, "A fuzzy measure of who belongs apart.", role="measure")
    features: Paths = option(
        None, "A table with a row for each node; repeatable.", role="nodes", is_common=True
    )
    nodes: str | None = option(None, "All nodes, also those without an edge.", role="nodes")
    graph_layer: Paths = option(
        None, "With --layer: the graph's layer, if not 'graph'; repeatable."
    )


@dataclass
class _Knowledge(OptionGroup):
    topic = Options.topic

    initial: str | None = option(None, "Start from a result, or (node, label) rows.", role="labels")
    fixed: str | None = option(None, "Pin nodes to groups: (node, group) rows.", role="labels")
    must_link: Paths = option(None, "Pairs that must be together; repeatable.", role="edges")
    cannot_link: Paths = option(None, "Pairs that must be apart; repeatable.", role="edges")
    update: str | None = option(
        None, "Update this earlier result, and keep its ids.", role="labels"
    )
    state: str | None = option(
        None, "Keep the data and the result in this folder, for the command update.", role="folder"
    )
    truth: str | None = option(
        None, "Known labels to score against.", role="labels", is_common=True
    )


@dataclass
class _Changes(OptionGroup):
    topic = "Changes"

    add: Paths = option(
        None, "Edges to add, as FILE or LAYER=FILE; repeatable.", role="edges", is_common=True
    )
    remove: Paths = option(None, "Pairs to remove, likewise.", role="edges", is_common=True)
    remove_nodes: str | None = option(None, "Nodes to remove, with their edges.", role="nodes")
    compact: bool = option(False, "Read all the data, and write the state anew.")


@dataclass
class _Association(OptionGroup):
    topic = ShapleyOptions.topic

    associated: bool = option(False, "Write the associated graph F.", is_common=True)
    pairs: str | None = option(None, "Compute F only on these pairs.", role="edges")


@dataclass
class _Batch(OptionGroup):
    topic = Placement.topic

    scheduler: str | None = option(None, "The address of a Dask scheduler.")
    checkpoint: str | None = option(None, "A folder to resume from.", role="folder")


@dataclass
class _AfterTheRun(OptionGroup):
    topic = "Output"

    dry_run: bool = option(False, "Read and check everything, show the plan, and write nothing.")
    aligned_to: str | None = option(
        None, "Run anew, and keep the ids of this earlier result.", role="labels"
    )
    attributes: str | None = option(
        None, "Node data for --describe and --report, in place of the features.", role="labels"
    )


@dataclass
class OutputOptions(OptionGroup):
    topic = "Output"

    output: str | None = option(
        None,
        "Write to .csv, .tsv, .json or .parquet; communities also to .graphml.",
        role="output",
        is_common=True,
        short_flag="-o",
    )
    details: bool = option(False, "Add levels, branches, scales, confidence and stability to CSV.")
    describe: str | None = option(
        None, "Write each community's size, central members and traits.", role="output"
    )
    level: int | None = option(None, "The level of the tree for --describe; 0 is the top.")
    sort_by: str = option("size", "Sort --describe by size, cohesion, a column or a trait.")
    tree: str | None = option(None, "Write each node's community at every level.", role="output")
    explain: Paths = option(None, "Explain why this node is where it is; repeatable.")
    summary: str | None = option(None, "Write each community's weights by source.", role="output")
    memberships: str | None = option(
        None, "Write each node's likeliest communities.", role="output"
    )
    changes: str | None = option(
        None, "With an earlier result: write node, from and to for each move.", role="output"
    )
    events: str | None = option(
        None, "With an earlier result: write each birth, death, split and merge.", role="output"
    )
    report: str | None = option(
        None, "Write a web page that explains the result.", role="output", is_common=True
    )
    plot: str | None = option(None, "Draw a picture: .png, .svg or .pdf.", role="output")
    plot_kind: PlotKind = option("auto", "What the picture shows.")
    json: bool = option(False, "Print JSON on standard output.", is_common=True)
    quiet: bool = option(False, "Print only warnings and errors.", short_flag="-q")


REQUIRED = inspect.Parameter.empty
_ARGUMENTS = "Arguments"


def _argument(name: str, text: str, role: OptionRole, kind: object = str) -> Declared:
    return Declared(name, kind, REQUIRED, _ARGUMENTS, text, role=role, is_common=True)


def is_argument(declared: Declared) -> bool:
    return declared.topic == _ARGUMENTS


def _only(group: type[OptionGroup], *names: str) -> list[Declared]:
    return [group.declared()[name] for name in names]


def _all(group: type[OptionGroup], *, but: Collection[str] = ()) -> list[Declared]:
    return [declared for name, declared in group.declared().items() if name not in but]


def _flags_of(function: Callable[..., object]) -> list[Declared]:
    """Return the inputs of a command that finds communities, and the options of its function."""
    parameters = inspect.signature(function).parameters
    shared = ["method", "seed"]  # `Options` declares the ones that such a function takes.
    own = [*_all(Options), *_all(_Knowledge), *_all(ShapleyOptions, but=shared)]
    text = "The network: one or more files, or - for standard input."
    graph = _argument("graph", text, "edges", list[str])
    return [
        graph if function is sweep else replace(graph, default=None),
        *([] if function is sweep else _all(ProjectionOptions)),
        *_all(_Sources),
        *_all(SimilarityOptions, but=["seed", "neighbours"] if function is detect else ["seed"]),
        *_all(ReadOptions),
        *(declared for declared in own if declared.name in parameters and plain_types(declared)),
        *_all(Placement),
        *_all(_Batch),
    ]


def _swept(declared: Declared) -> Declared:
    if declared.name not in SWEPT:
        return declared
    text = f"{declared.help} Give several with commas."
    return replace(declared, kind=Paths, default=None, help=text)


def plain_types(declared: Declared) -> list[type]:
    """Return the types of an option that a flag or a job file can spell, the main one first."""
    united = get_origin(declared.kind) in (Union, UnionType)
    kinds = get_args(declared.kind) if united else [declared.kind]
    plain = [str if get_origin(kind) is Literal else get_origin(kind) or kind for kind in kinds]
    return [kind for kind in plain if kind in (str, int, float, bool, list)]


DETECT = [*_flags_of(detect), *_all(OutputOptions), *_all(_AfterTheRun)]
CLUSTER = [*_flags_of(cluster), *_all(OutputOptions), *_all(_AfterTheRun)]
_PRINTING = "json", "quiet"
RUN = [
    _argument("job", "A TOML file whose keys are the options of a command.", "setting"),
    Declared("graph", Paths, None, _Sources.topic, "The network; repeatable.", None, "edges", True),
    # Without a default, an option that is not given leaves the job file's value.
    *(replace(flag, default=None) for flag in CLUSTER[1:] if flag.name not in _PRINTING),
    *_only(OutputOptions, *_PRINTING),
]
UPDATE = [
    _argument("state", "The folder that --state has written.", "folder"),
    *_all(_Changes),
    replace(Options.declared()["on_drift"], default=None),
    *_all(ReadOptions, but=["layer"]),
    *_all(Placement),
    *_all(OutputOptions),
    *_only(_AfterTheRun, "attributes"),
]
SWEEP = [*map(_swept, _flags_of(sweep)), *_only(OutputOptions, "output", "plot", "json", "quiet")]
SHAPLEY = [
    _argument("measure", f"The measure. {_KINDS}.", "measure"),
    *_all(_Association),
    *_all(ShapleyOptions),
    *_all(ReadOptions, but=COLUMN_OPTIONS),
    *_all(Placement),
    *_all(_Batch),
    *_only(OutputOptions, "output", "json", "quiet"),
]
INFO = [
    _argument("file", "A network or a table of node data, or - for standard input.", "edges"),
    *_only(_Sources, "features"),
    *_only(SimilarityOptions, "id_column"),
    *_all(ReadOptions),
    *_only(OutputOptions, "json"),
]
COMPARE = [
    _argument("first", "A result, or any file of labels. Give a known truth first.", "labels"),
    _argument("second", "The labels to compare with it.", "labels"),
    *_all(ReadOptions, but=COLUMN_OPTIONS),
    *_only(OutputOptions, "json"),
]
DOCTOR = _only(OutputOptions, "json")


def names_with_role(*roles: OptionRole) -> set[str]:
    """Return the options of any command that have one of these roles."""
    flags = *CLUSTER, *UPDATE, *SWEEP, *SHAPLEY, *COMPARE
    return {flag.name for flag in flags if flag.role in roles}
