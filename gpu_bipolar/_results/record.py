"""What a result holds. `Partition` adds the views, which read only this."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import AnyArray, Bools, Floats, Ids, Integers
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._aggregation.fusion import LayerTerm
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.labels import LabelledNodes, common_parts, largest_first, ranked
from gpu_bipolar._common.network import SharedValues, Sides
from gpu_bipolar._common.options import Options
from gpu_bipolar._inputs.multiplex import Layer, Multiplex
from gpu_bipolar._inputs.row_states import RowStates

# How M was made of the layers: by the options of `cluster`, or in the shares of `detect`.
Recipe: TypeAlias = Options | list[LayerTerm]
TOO_FEW_EDGES_NOTE = "there are too few edges to tell whether the communities stand out from chance"
# For "split" and "merge": pairs of a community, and one that came out of it or went into it.
Lineage: TypeAlias = dict[str, list[list[int]]]
RUNNERS_UP = ("second", "third")
# The fields that a saved result holds beside its columns and quality. Keys have no underscore.
SAVED_FIELDS = (
    "objective", "backend", "options", "notes", "strengths", "resolution", "shares", "evidence",
    "warnings", "_provenance", "births", "deaths", "_unused_id", "_unchecked", "_lineage",
)  # fmt: skip
# What a pickle has in place of the fields that refer to the inputs.
_LOCAL_FIELDS = {"_features": (), "_shared": ()} | dict.fromkeys(
    ["_inputs", "_find_inputs", "_find_states", "_find_evidence"]
)


@dataclass(repr=False, eq=False)
class Record(LabelledNodes):
    labels: NDArray[np.int64]
    nodes: Ids
    quality: float = float("nan")
    objective: str = "unknown"
    backend: str = "unknown"
    options: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    confidence: NDArray[np.float64] | None = None
    strengths: dict[str, float] | None = None
    stability: NDArray[np.float64] | None = None
    _maps: list[Integers] = field(default_factory=list)  # from each finer level to the next
    _inputs: tuple[Multiplex, Recipe] | None = None
    _: KW_ONLY
    # The optimiser's labels, if nodes moved after the levels were made. They cut each level.
    _cut_by: Integers | None = None
    resolution: float | None = None
    shares: dict[str, float] | None = None
    # From polish: each node's second and third likeliest communities, and their probabilities.
    _others: tuple[Integers, Floats] | None = None
    # From `detect`, whose confidence is more than the share of the votes for a node's community.
    _first_votes: Floats | None = None
    evidence: float | None = None
    _scales: list[Integers | None] | None = None  # None for `labels`
    sides: Sides | None = None
    warnings: tuple[str, ...] = ()
    # What else it takes to repeat the run: versions, the inputs' roles, and any start.
    _provenance: dict[str, Any] | None = None
    # From `aligned_to`.
    births: list[int] | None = None
    deaths: list[int] | None = None
    _moved: Bools | None = None
    _moved_from: Integers | None = None  # for those; never saved
    _lineage: Lineage | None = None
    # From `leaf_size`: each node's community at each depth below the labels, or -1.
    _branches: list[NDArray[np.int64]] | None = None
    _unused_id: int = 0  # from here on, no run has used an id
    # For `update`. Most results are never updated, so the states are found only when asked for.
    _states: RowStates | None = None
    _find_states: Callable[[], RowStates] | None = None
    _unchecked: float = 0.0  # changes since the last new run

    # Like the inputs, these stay in this process.
    _features: tuple[tuple[Any, Integers], ...] = ()  # with the node of each row
    _shared: tuple[tuple[str, SharedValues, Integers], ...] = ()  # by source, with its nodes
    # It weighs the evidence of a result that `detect` did not make.
    _find_evidence: Callable[[Integers], tuple[float, bool]] | None = None

    _find_inputs: Callable[[], tuple[Multiplex, Recipe]] | None = None  # reads them from a state

    @property
    def _has_inputs(self) -> bool:
        return self._inputs is not None or self._find_inputs is not None

    def _row_states(self) -> RowStates | None:
        if self._states is None and self._find_states is not None:
            self._states = self._find_states()
        return self._states

    @property
    def moved(self) -> Ids | None:
        if self._moved is None:
            return None
        return self.nodes[self._moved]

    def _ranked(self) -> tuple[Integers, Integers]:
        """Return labels from 0 with the largest first, and the id of each such community."""
        if self._moved is None:
            return self.labels, np.arange(self.labels.max(initial=-1) + 1)
        return ranked(self.labels)

    def _next_id(self) -> int:
        """Return the lowest id from which on no run has used any."""
        return max(self._unused_id, int(self.labels.max(initial=-1)) + 1)

    def _saved_fields(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in SAVED_FIELDS}

    @property
    def seed(self) -> int | None:
        return self.options.get("seed")

    @cached_property
    def levels(self) -> list[NDArray[np.int64]]:
        levels = []
        labels = np.arange(len(self.labels))
        for step in self._maps:
            labels = step[labels]
            if self._cut_by is None:
                levels.append(largest_first(labels))
            else:
                both = labels.astype(np.int32), self._cut_by.astype(np.int32)
                levels.append(common_parts(HOST, *both).astype(np.int64))
        return [*levels, self.labels]

    @property
    def scales(self) -> list[NDArray[np.int64]] | None:
        if self._scales is None:
            return None
        return [self.labels if scale is None else scale.astype(np.int64) for scale in self._scales]

    def __repr__(self) -> str:
        sizes = np.bincount(self._ranked()[0])
        shown = ", ".join(map(str, sizes[:5])) + (", …" if len(sizes) > 5 else "")
        return (
            f"<Partition: {len(self.labels):,} nodes in {len(sizes):,} communities ({shown}), "
            f"{self.objective} {self.quality:.4f}, backend {self.backend}>"
        )

    def __getstate__(self) -> dict[str, object]:
        states = self._row_states()
        plain_states = None if states is None else tuple(states)  # keeps a class out of pickles
        return self.__dict__ | _LOCAL_FIELDS | {"_states": plain_states}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._states is not None:
            self._states = RowStates(*self._states)

    def __copy__(self) -> Self:
        """Keep the inputs, which only a pickle leaves out."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Share the inputs, which a result never changes."""
        twin = copy(self)
        local = {name: getattr(self, name) for name in _LOCAL_FIELDS}
        twin.__setstate__(deepcopy(self.__getstate__(), memo) | local)
        return twin

    def _data(self) -> tuple[Multiplex, Recipe]:
        if self._inputs is None and self._find_inputs is not None:
            self._inputs = self._find_inputs()
        if self._inputs is None:
            raise InputError(
                "this result does not hold its graph and sources, as it was loaded or computed "
                "in shards. Give them again, as in gpu_bipolar.load(path, graph, positive)"
            )
        return self._inputs

    def _was_set_aside(self, layer: Layer) -> bool:
        return layer.role != "graph" and layer.name in self._idle_layers

    @property
    def _idle_layers(self) -> set[str]:
        """Those that `detect` has set aside. Among a few nodes, all may have a strength of 0."""
        strengths = self.strengths or {}
        if self.evidence is None or not any(strengths.values()):
            return set()
        return {name for name, strength in strengths.items() if strength == 0}

    def _main_columns(self) -> dict[str, AnyArray]:
        marks = {"side": self.sides, "moved": self._moved}
        known = {
            name: column.astype(np.int64) for name, column in marks.items() if column is not None
        }
        return {"node": self.nodes, "community": self.labels, **known}

    def _columns(self, *, levels: bool) -> dict[str, AnyArray]:
        columns = self._main_columns()
        extras = {"confidence": self.confidence, "stability": self.stability}
        if levels:
            columns |= {f"level_{at + 1}": level for at, level in enumerate(self.levels[:-1])}
            columns |= {f"scale_{at + 1}": scale for at, scale in enumerate(self.scales or ())}
            columns |= {f"branch_{at + 1}": ids for at, ids in enumerate(self._branches or ())}
        return columns | {name: values for name, values in extras.items() if values is not None}

    def _all_columns(self) -> dict[str, AnyArray]:
        columns = self._columns(levels=True)
        if self._first_votes is not None:
            columns["first_probability"] = self._first_votes
        for rank, name in enumerate(RUNNERS_UP if self._others else ()):
            assert self._others
            columns[name] = self._others[0][:, rank].astype(np.int64)
            columns[f"{name}_probability"] = self._others[1][:, rank]
        states = self._row_states()
        if states is not None:
            columns |= states._asdict()
        return columns
