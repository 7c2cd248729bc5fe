"""The options of the method, checked before any data is read."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from gpu_bipolar._common.declaration import (
    Check,
    OptionGroup,
    check_number,
    count_from,
    number_from,
    option,
)
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.machine import MOST_NODES
from gpu_bipolar._common.operators import ArrayFunction, OperatorChoice, aggregation, negation

ObjectiveName: TypeAlias = Literal["auto", "modularity", "signed", "cpm", "directed", "bipartite"]
Method: TypeAlias = Literal["louvain", "leiden"]
Candidates: TypeAlias = Literal["graph", "all"]
Resolution: TypeAlias = float | Literal["auto"]
Symmetrize: TypeAlias = Literal["auto", "listed", "mean", "sum", "max", "min"]

_OPERATORS = (
    "min, max, mean, median, product, probabilistic_sum, lukasiewicz, bounded_sum, "
    "weighted_mean:2,1 or owa:0.7,0.3"
)


def operator_of(inputs: int | None) -> Check:
    """Check Φ, ψ or φ for so many inputs, or with None for any number."""

    def check(name: str, choice: object) -> object:
        aggregation(name, choice, inputs)
        return choice

    return check


def _check_negation(_: str, choice: object) -> object:
    negation(choice)
    return choice


def _check_theta(_: str, theta: object) -> object:
    if not callable(theta):
        raise InputError("theta must be a function of two arrays; for a number use gamma")
    return theta


def _check_resolution(name: str, value: object) -> object:
    if isinstance(value, str) and value != "auto":
        raise InputError(f'{name} must be a number from 0 to 1e+100 or "auto", not {value!r}')
    if isinstance(value, str):
        return value
    return check_number(name, value, 0, 1e100)


OnDrift: TypeAlias = Literal["warn", "rerun"]


def seed_option() -> int:
    return option(0, "One seed gives one result everywhere.", count_from(0, 2**64 - 1))


@dataclass
class Options(OptionGroup):
    """Everything but the data that decides the labels.

    Checkpoints fingerprint the options in this order, so new ones go last.
    """

    topic = "Method"

    gamma: float = option(
        0.5, "The graph's share beside the sources.", number_from(0, 1), is_common=True
    )
    balance: bool = option(True, "Scale the sources to the graph's total weight.")
    theta: ArrayFunction | None = option(None, "A function that mixes A and F*.", _check_theta)
    positive_op: OperatorChoice = option(
        "mean", f"Merges positive sources: {_OPERATORS}.", operator_of(None)
    )
    negative_op: OperatorChoice = option("mean", "Merges negative sources.", operator_of(None))
    bipolar_op: OperatorChoice = option(
        "min", "Merges the negated negative side with the positive.", operator_of(2)
    )
    negation: OperatorChoice = option("standard", "standard, sugeno:L or yager:W.", _check_negation)
    objective: ObjectiveName = option("auto", "What the communities maximise.")
    method: Method = option("louvain", "Leiden takes longer, for a higher quality.", is_common=True)
    resolution: Resolution = option(
        1.0,
        "Larger values give smaller communities; auto chooses one.",
        _check_resolution,
        is_common=True,
    )
    polish: bool = option(False, "Reassign nodes by a block model of all sources.")
    restarts: int = option(1, "Keep the best of this many runs.", count_from(1, 100_000))
    symmetrize: Symmetrize = option("auto", "How the two directions of a pair become one weight.")
    seed: int = seed_option()
    candidates: Candidates = option(
        "graph", "Whose edges name the communities that a node may join."
    )
    n_communities: int | None = option(
        None, "Find this many communities.", count_from(1, MOST_NODES), is_common=True
    )
    converge: bool = option(False, "Run Leiden until it finds nothing better.")
    min_size: int | None = option(
        None, "Smaller communities join their best neighbour.", count_from(1, MOST_NODES)
    )
    max_size: int | None = option(None, "No community has more nodes.", count_from(1, MOST_NODES))
    on_drift: OnDrift = option("warn", "If an update finds that a new run is clearly better.")
    leaf_size: int | None = option(
        None, "Split larger communities into a tree.", count_from(1, MOST_NODES)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.theta is not None and self.changed(["gamma", "balance"]):
            raise InputError("theta replaces gamma and balance; give one or the other")
        if self.converge and self.method != "leiden":
            raise InputError(
                'converge repeats passes of Leiden; add method="leiden" (--method leiden)'
            )
        if self.n_communities is not None and self.resolution not in (Options.resolution, "auto"):
            raise InputError("n_communities chooses the resolution; give one or the other")
        if self.theta is not None and self.is_oriented:
            raise InputError(
                f"theta would lose the directions that {self.objective} needs; use gamma"
            )
        if self.min_size and self.max_size and self.min_size > self.max_size:
            raise InputError(f"min_size {self.min_size:,} is above max_size {self.max_size:,}")
        limits = self.changed(["min_size", "max_size"])
        if limits and (others := self.changed(["polish", "n_communities"])):
            raise InputError(
                f"{next(iter(others))} cannot keep to {next(iter(limits))}; give one or the other"
            )

    @property
    def is_oriented(self) -> bool:
        """Whether the objective tells the two ends of an edge apart."""
        return self.objective in ("directed", "bipartite")

    @property
    def effort(self) -> int:
        """Estimate the work of a job, in runs of plain Louvain."""
        if self.converge:
            run = 16
        else:
            run = 2 if self.method == "leiden" else 1
        return run * (self.restarts + 10 * self.chooses_resolution) + 2 * self.polish

    @property
    def chooses_resolution(self) -> bool:
        return self.resolution == "auto" or self.n_communities is not None


# What `sweep` may vary. The last two vary fastest, since they need no new aggregation.
SWEPT_OPERATORS = ("positive_op", "negative_op", "bipolar_op", "negation")
SWEPT = (*SWEPT_OPERATORS, "gamma", "resolution")
