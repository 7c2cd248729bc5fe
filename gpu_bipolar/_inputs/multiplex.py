"""The graph and its sources as layers on one list of nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import (
    ArrayModule,
    Floats,
    Ids,
    Int32s,
    Int64s,
    Integers,
    to_host,
)
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Csr, Pending
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from gpu_bipolar._common.earlier_releases import stage_name
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.network import NO_MATRIX, Sides, built_on_host
from gpu_bipolar._common.pair_rules import NO_PAIRS, NO_RULES, PairRules
from gpu_bipolar.cuda.devices import reading_on

# M is the second matrix of Algorithm 2, given outright. The last two make rules, and no layer.
Role: TypeAlias = Literal[
    "graph", "positive", "negative", "signed", "M", "must_link", "cannot_link"
]
SymmetryRule: TypeAlias = Literal["listed", "mean", "sum", "max", "min", "undirected", "directed"]
Orientation: TypeAlias = Literal["directed", "bipartite"]

NO_GRAPH = "(no graph)"  # The name of the empty layer that stands first if no graph is given.
UNSIGNED_ROLES = ("positive", "negative")
# These size the sample that estimates a layer's entries.
_PROBES = 8
_PROBED_FROM = 1 << 12


class Source(NamedTuple):
    """The graph or a source as a call names it, before it is read."""

    role: Role
    name: str
    data: GraphLike


@dataclass(frozen=True)
class Layer:
    """The graph or one source on the common nodes."""

    name: str
    role: Role
    matrix: Csr
    rule: SymmetryRule
    positions: Int64s | None = None  # of its own nodes among all, unless they come first
    # `symmetrise` applies the rule and finds these.
    smallest: float = 0.0
    largest: float = 0.0
    pending: Pending | None = None  # if so, `symmetrise` also builds the matrix
    mirrored_edges: int | None = None  # their number, if the rule was applied while building
    # For an objective that tells the ends of an edge apart; `symmetrise` fills in the rest.
    orientation: Orientation | None = None
    sides: Sides | None = None
    outflow: Floats | None = None  # by node: the weight of its first ends less that of its second

    @property
    def is_given(self) -> bool:
        return self.name != NO_GRAPH

    def on_host(self) -> Csr:
        if self.pending is None:
            return self.matrix
        return built_on_host(self.pending)

    @property
    def reading_gpu(self) -> int | None:
        """The GPU that read this layer from a file and still holds it."""
        if self.pending is None or self.pending.data.layout != "rows":
            return None
        return self.pending.data.device

    def off_gpu(self) -> "Layer":
        if self.pending is None or self.reading_gpu is None:
            return self
        data = self.pending.data
        values = data.values if isinstance(data.values, float) else to_host(data.values)
        data = replace(data, pattern=tuple(map(to_host, data.pattern)), values=values, device=None)
        return replace(self, pending=self.pending._replace(data=data))

    @property
    def given_entries(self) -> int:
        return len(self.matrix.values) if self.pending is None else self.pending.data.count

    @property
    def entries(self) -> int:
        """Estimate the entries once symmetric, from whether a few have their mirror image."""
        if self.pending is not None:
            return self.pending.data.count * (1 if self.pending.data.two_way else 2)
        offsets, indices, _ = self.matrix
        stored = len(indices)
        if stored < _PROBED_FROM:
            return stored
        for probe in range(0, stored, stored // _PROBES + 1):
            row = offsets.searchsorted(probe, "right") - 1
            column = indices.item(probe)
            if 0 <= column < self.matrix.size:
                mirrors = indices[offsets[column] : offsets[column + 1]]
                if not np.count_nonzero(mirrors == row):
                    return 2 * stored
        return stored


@dataclass(frozen=True)
class LayerSign:
    """The positive or the negative values of one layer, as a relation in [0, 1]."""

    layer: int
    sign: float
    divisor: float
    has_both_signs: bool = True  # the layer may have values of the other sign

    def of(self, xp: ArrayModule, values: Sequence[Floats]) -> Floats:
        value = values[self.layer]
        if self.has_both_signs:
            value = xp.maximum(value if self.sign > 0 else -value, 0.0)
        if self.divisor == 1:
            return value
        return value / self.divisor


@dataclass
class Multiplex:
    """All layers. The graph comes first."""

    nodes: Ids
    layers: list[Layer]
    from_text: bool = False  # its ids match others by their spelling
    notes: list[str] = field(default_factory=list)
    backend: Backend = field(default_factory=NumpyBackend)  # what holds the matrices
    source_only_nodes: int = 0  # the last nodes, which only sources know
    revised: bool = False  # some layer is not what an earlier release made of the same input
    rules: PairRules = NO_RULES
    must_link: Int32s = field(default_factory=lambda: NO_PAIRS)  # as it was given
    readings: dict[str, dict[str, object]] = field(default_factory=dict)  # of each input, by name
    # These two only serve the estimate of GPU memory. Their defaults are the worst case.
    keeps_negative_pairs: bool = True  # M holds the pairs that only negative sources have
    relations: int = 2  # F*, or F⁺ and F⁻

    @property
    def matrices(self) -> list[Csr]:
        return [layer.matrix for layer in self.layers]

    @property
    def given_layers(self) -> list[Layer]:
        """The layers that a result speaks of."""
        return [layer for layer in self.layers if layer.is_given]

    def stage_name(self, command: str = "cluster") -> str:
        return stage_name(command, is_revised=self.revised)

    @property
    def in_shards(self) -> bool:
        return self.backend.name == "dask"

    def drop_matrices(self) -> None:
        """Free the entries, and keep what is known of them."""
        self.layers = [
            replace(layer, matrix=NO_MATRIX, pending=None, outflow=None) for layer in self.layers
        ]

    def leave_gpu(self) -> None:
        """Move the edges that a GPU read from files to the host, so that a result holds none."""
        for device in {layer.reading_gpu for layer in self.layers}:
            if device is not None:
                with reading_on(device):  # Its end returns the freed memory to the driver.
                    self.layers = [layer.off_gpu() for layer in self.layers]

    @property
    def sides_of_nodes(self) -> Sides | None:
        return next((layer.sides for layer in self.layers if layer.orientation), None)

    @property
    def graph_is_signed(self) -> bool:
        return self.layers[0].smallest < 0

    def layer_sign(self, number: int, sign: float) -> LayerSign:
        """Return one sign of a layer, scaled into [0, 1]."""
        layer = self.layers[number]
        peak = layer.largest if sign > 0 else -layer.smallest
        # The graph's unit is arbitrary, while a source within [0, 1] is taken as given.
        is_graph = number == 0
        divisor = 1.0
        if peak > 1 or (is_graph and peak > 0):
            divisor = peak
        return LayerSign(number, sign, divisor, has_both_signs=sign < 0 or layer.smallest < 0)

    def evidence(self, role: Role) -> list[LayerSign]:
        """List the sources of one role, then that sign of each signed source."""
        sign = -1.0 if role == "negative" else 1.0
        roles = list(enumerate(layer.role for layer in self.layers))
        unsigned = [self.layer_sign(number, 1.0) for number, has in roles if has == role]
        signed = [self.layer_sign(number, sign) for number, has in roles if has == "signed"]
        return unsigned + signed


class Traits(NamedTuple):
    """The nodes' features as counts, for polish."""

    counts: sparse.csr_array  # a row for each node
    weight: float  # below 1 where the columns repeat each other
    columns: Integers | None = None  # their numbers as given, if unused ones were dropped
    amounts: Int64s | int = 0  # by node: a hash of its counts as given, where they are not 1

    def as_given(self) -> tuple[Integers, Integers, Floats]:
        """Return the arrays by which a checkpoint knows the counts."""
        offsets = self.counts.indptr
        indices = self.counts.indices
        if self.columns is not None:
            indices = self.columns[indices].astype(indices.dtype)
        return offsets, indices, self.counts.data
