"""The options of the commands. Each has the name of its Python argument."""

from typing import Annotated, Any

from typer import Argument, Option

from gpu_bipolar._io.options import FORMATS


def _in(panel: str, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, **more)


_SOURCES, _METHOD, _MEASURES = "Sources", "Method", "Measures"
_READING, _RUNNING, _OUTPUT = "Reading", "Running", "Output"
_OPERATORS = (
    "min, max, mean, median, product, probabilistic_sum, lukasiewicz, bounded_sum, "
    "weighted_mean:2,1 or owa:0.7,0.3"
)
_KINDS = "KIND is additive, sugeno, power:P, threshold:Q, pairwise, groups or table"
_FILE: dict[str, Any] = {"metavar": "FILE"}
_MEASURE: dict[str, Any] = {"metavar": "KIND=FILE"}

Graph = Annotated[str, Argument(help="The network: a file, or - for standard input.")]
Measure = Annotated[str, Argument(help=f"The measure. {_KINDS}.", **_MEASURE)]
Positive = Annotated[list[str] | None, _in(_SOURCES, "Who belongs together; repeatable.", **_FILE)]
Negative = Annotated[list[str] | None, _in(_SOURCES, "Who does not; repeatable.", **_FILE)]
Signed = Annotated[
    list[str] | None, _in(_SOURCES, "A source with both signs; repeatable.", **_FILE)
]
PositiveMeasure = Annotated[
    list[str] | None, _in(_SOURCES, f"A fuzzy measure. {_KINDS}.", **_MEASURE)
]
NegativeMeasure = Annotated[list[str] | None, _in(_SOURCES, "Likewise, negative.", **_MEASURE)]
Layer = Annotated[
    str | None,
    _in(_SOURCES, "GRAPH is a long table with layers in this column; sources may name them."),
]
GraphLayer = Annotated[str | None, _in(_SOURCES, "The layer that is the graph, if not 'graph'.")]

Gamma = Annotated[float, _in(_METHOD, "The graph's share of M, from 0 to 1.")]
Balance = Annotated[bool, _in(_METHOD, "Scale the sources to the graph's total weight.")]
PositiveOp = Annotated[str, _in(_METHOD, f"Merges positive sources: {_OPERATORS}.")]
NegativeOp = Annotated[str, _in(_METHOD, "Merges negative sources.")]
BipolarOp = Annotated[str, _in(_METHOD, "Merges the negated negative side with the positive.")]
Negation = Annotated[str, _in(_METHOD, "standard, sugeno:L or yager:W.")]
Objective = Annotated[str, _in(_METHOD, "auto, modularity, signed or cpm.")]
Method = Annotated[str, _in(_METHOD, "louvain or leiden.")]
Resolution = Annotated[float, _in(_METHOD, "Larger values give smaller communities.")]
Polish = Annotated[
    bool, _in(_METHOD, "Reassign nodes by a block model of all sources.", "--polish")
]
Restarts = Annotated[int, _in(_METHOD, "Keep the best of this many runs.")]
Initial = Annotated[
    str | None, _in(_METHOD, "Start from a result, or (node, label) rows.", **_FILE)
]
Fixed = Annotated[str | None, _in(_METHOD, "Pin nodes to groups: (node, group) rows.", **_FILE)]
Seed = Annotated[int, _in(_METHOD, "The same seed gives the same result everywhere.")]
Numbers = Annotated[
    list[str] | None, _in(_METHOD, "Values, with commas or by repeating the option.")
]
Names = Annotated[list[str] | None, _in(_METHOD, "Repeat the option for each value.")]
Truth = Annotated[str | None, _in(_METHOD, "Known (node, label) rows to score against.", **_FILE)]

ShapleyMethod = Annotated[str, _in(_MEASURES, "auto, exact or sample.")]
Associated = Annotated[bool, _in(_MEASURES, "Write the associated graph F.", "--associated")]
Pairs = Annotated[str | None, _in(_MEASURES, "Compute F only on these pairs.", **_FILE)]
Phi = Annotated[str, _in(_MEASURES, "Merges the two Shapley differences of a pair.")]
Removal = Annotated[str, _in(_MEASURES, "restrict or renormalise.")]
Sign = Annotated[str, _in(_MEASURES, "abs or clip, for negative differences.")]
Samples = Annotated[int | None, _in(_MEASURES, "The permutations to draw.")]
Tolerance = Annotated[float | None, _in(_MEASURES, "Stop sampling at this standard error.")]

Format = Annotated[str, _in(_READING, f"{', '.join(FORMATS)}.")]
Source = Annotated[
    str | None, _in(_READING, "The column of first ends: a name, or a number from 1.")
]
Target = Annotated[str | None, _in(_READING, "The column of second ends.")]
Weight = Annotated[str | None, _in(_READING, "The column or attribute of weights, or none.")]
Delimiter = Annotated[str | None, _in(_READING, "One character, tab or whitespace.")]
Header = Annotated[bool | None, _in(_READING, "Whether the first row holds column names.")]
Encoding = Annotated[str | None, _in(_READING, "The text encoding, such as cp1251.")]
Decimal = Annotated[str | None, _in(_READING, "The decimal mark: . or ,")]
Sheet = Annotated[str | None, _in(_READING, "The sheet of a workbook.")]
Symmetrize = Annotated[str, _in(_READING, "auto, listed, mean, sum, max or min.")]

Backend = Annotated[str, _in(_RUNNING, "auto, cuda, numba or numpy.")]
Threads = Annotated[int | None, _in(_RUNNING, "The most CPU threads to use.")]
Device = Annotated[int | None, _in(_RUNNING, "The GPU to use.")]
Scheduler = Annotated[str | None, _in(_RUNNING, "The address of a Dask scheduler.")]
Checkpoint = Annotated[str | None, _in(_RUNNING, "A folder to resume from.", metavar="FOLDER")]

Output = Annotated[
    str | None,
    _in(_OUTPUT, "Write here: .csv, .tsv, .json, .parquet or .graphml.", "--output", "-o", **_FILE),
]
TableOutput = Annotated[
    str | None,
    _in(_OUTPUT, "Write here: .csv, .tsv, .json or .parquet.", "--output", "-o", **_FILE),
]
Details = Annotated[bool, _in(_OUTPUT, "Add levels, confidence and stability to CSV.", "--details")]
Summary = Annotated[str | None, _in(_OUTPUT, "Write each community's weights by source.", **_FILE)]
Plot = Annotated[str | None, _in(_OUTPUT, "Draw a picture: .png, .svg or .pdf.", **_FILE)]
PlotKind = Annotated[str, _in(_OUTPUT, "auto, matrices or network.")]
Json = Annotated[bool, _in(_OUTPUT, "Print JSON on standard output.", "--json")]
Quiet = Annotated[bool, _in(_OUTPUT, "Print only warnings and errors.", "--quiet", "-q")]
