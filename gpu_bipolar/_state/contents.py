"""What a state holds, in memory."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Int32s, Int64s
from gpu_bipolar._common.options import Options
from gpu_bipolar._state.layers import StoredLayer


class Scales(NamedTuple):
    """What θ took from all the data at the last compaction. It stays fixed until the next."""

    objective: str
    blend: list[float]  # the fields of `Blend`
    scale: float  # from real weights to integers
    magnitude: float  # the total absolute weight of M
    background: float
    extremes: list[list[float]]  # of each layer's weights
    entries: int  # of M


class Totals(NamedTuple):
    """By slot. A community keeps its slot, and a new one takes the next, until a compaction."""

    ids: Int64s  # -1 until an update has ended
    masses: Int64s  # the strength in M⁺, that in M⁻, and the number of nodes
    pending: Int64s  # the changes since it was last reclustered
    counted: Int64s  # its edges, of which each node counts only a few

    @property
    def sizes(self) -> Int64s:
        return self.masses[:, 2]


@dataclass
class Facts:
    """The part of a state that is stored as JSON."""

    function: str  # "cluster" or "detect"
    options: dict[str, Any]  # those that differ from their defaults
    from_text: bool  # the ids match others by their spelling
    result: dict[str, Any]  # the saved fields of the latest result
    scales: Scales | None = None  # None if every update must read all the data
    inside: int = 0  # the integer weight of M inside the communities
    changed_weight: float = 0.0  # the integer weight that has changed since the last compaction
    new_nodes: list[int | str] = field(default_factory=list)  # since the last compaction
    applied: dict[str, str] = field(default_factory=dict)  # by fingerprint, each file's name
    updates: int = 0
    has_head_result: bool = False  # The latest result is newer than that of the base.


@dataclass
class State:
    facts: Facts
    layers: list[StoredLayer]
    nodes: Ids
    slots: Int32s  # by node
    totals: Totals
    # These two are what the head stores of `slots`, and of the latest update.
    reslotted: Int64s = field(default_factory=lambda: np.empty(0, np.int64))  # since the compaction
    moves: Int64s = field(default_factory=lambda: np.empty((2, 0), np.int64))  # node, earlier id

    @property
    def options(self) -> Options:
        return Options(**self.facts.options)

    @property
    def labels(self) -> Int64s:
        return self.totals.ids.take(self.slots)
