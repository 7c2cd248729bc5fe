"""The launches of `polish.cu` and `chain.cu`.

The host waits only to make room for votes, or to count traits.
"""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, ArrayModule, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import ArrayStore
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import (
    CLASSES,
    RANKS,
    BlockModel,
    ChainInputs,
    Draws,
    Likeliest,
    Outcome,
    Step,
    blank_model,
)
from gpu_bipolar.cuda.launch import (
    BLOCK,
    WARP,
    Kernels,
    accumulated,
    level_arguments,
    packed,
    program,
)

# A node with more entries than this gets a block in place of a warp.
# Origin: a guess from the work that each thread gets. No other value was timed.
HUB_ENTRIES = 1024

# The votes have room for so many more steps in which every node has an unusual one, so that the
# host need not ask for their number at each. Origin: a guess.
_SPARE_STEPS = 7
_MOST_ROUNDS = 255  # since a byte counts a node's votes


class Drawing(NamedTuple):
    struct: AnyArray
    fields: tuple[object, ...]  # keep the struct's arrays alive
    draws: Draws


class CudaLabelSampler:
    """A `LabelSampler` on the stacked layers."""

    def __init__(self, cupy: ArrayModule, stack: Level, traits: Level) -> None:
        self._cupy = cupy
        self._kernels = Kernels(cupy, program("polish"))
        self._stack = stack
        self._traits = traits
        size = len(stack.masses)
        # The last element counts the hubs, so that one wait gives both numbers.
        bounds = cupy.zeros(size + 2, "int64")
        sizing = level_arguments(stack), HUB_ENTRIES, bounds
        self._kernels.launch("size_far_tables", size, sizing)
        bounds = accumulated(cupy, bounds)
        slots, slots_and_hubs = bounds[-2:].get().tolist()
        self._hubs = slots_and_hubs - slots
        self._tables = bounds, cupy.empty(slots, "int32"), cupy.empty(slots, "int64")

    def drawing(
        self, nodes: Int32s, labels: Int32s, model: BlockModel, decided_visits: Int64s | int = 0
    ) -> Drawing:
        """Allocate what draws for these nodes need. The struct `Drawing` has the details."""
        cupy = self._cupy
        count = len(nodes)
        layers = self._stack.masses.shape[1]
        draws = Draws(
            cupy.empty(count, "int32"),
            cupy.empty(count, "uint8"),
            cupy.empty((count, layers), "int64"),
            cupy.zeros((layers, CLASSES, CLASSES), "int64"),
        )
        hub_queue = cupy.zeros(1 + self._hubs, "int32") if self._hubs else 0
        fields = (
            level_arguments(self._stack),
            (*self._traits[:4], self._traits.size),
            (nodes, count, decided_visits, labels),
            (len(model.prior), model),
            self._tables,
            (HUB_ENTRIES, hub_queue),
            draws,
        )
        return Drawing(packed(fields), fields, draws)

    def launch(self, drawing: Drawing, key: int) -> None:
        count = len(drawing.draws.labels)
        self._kernels.launch("draw_communities", count * WARP, drawing.struct, key)
        self._kernels.launch("draw_for_hubs", min(count, self._hubs) * BLOCK, drawing.struct, key)

    def __call__(self, nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
        drawing = self.drawing(nodes, labels, model)
        self.launch(drawing, key)
        return drawing.draws


class _Counters(NamedTuple):
    """The struct `Counters`, on the host."""

    is_surveying: int
    is_voting: int
    visits: int
    unsettled: int
    moved: int
    votes: int
    rounds: int
    contrasts: int


def _marked(cupy: ArrayModule, size: int, places: Integers) -> Integers:
    marks = cupy.zeros(size, "uint8")
    if len(places):
        marks[cupy.asarray(places)] = 1
    return marks


class CudaChain:
    """See `Chain` in ``cpu_fallback.contracts.polish``."""

    def __init__(
        self, store: ArrayStore, inputs: ChainInputs, start: Int32s, pinned: Integers
    ) -> None:
        assert isinstance(inputs.draw, CudaLabelSampler)
        cupy = store.xp
        size, layers = inputs.degrees.shape
        self._count = count = int(start.max()) + 1
        self._store = store
        self._kernels = Kernels(cupy, program("polish"))
        self._sampler = inputs.draw
        self._likely = inputs.likely
        self._start = start
        self._labels = start.copy()
        self._counters = cupy.zeros(len(_Counters._fields), "int64")
        self._contrasts = cupy.zeros((_MOST_ROUNDS, layers), "float64")
        self._unsettled = cupy.empty(size, "int32")
        repels = cupy.asarray(np.isin(np.arange(layers), inputs.form.repelling))
        self._fields = (
            (self._labels, size, count, layers, inputs.degrees, _marked(cupy, size, pinned)),
            (repels, inputs.form.one_rate_across, self._counters),
            (cupy.zeros(count, "int64"), cupy.zeros((count, layers), "int64")),
            (cupy.empty(size, "int32"), cupy.empty(size, "uint8"), self._unsettled),
            cupy.empty(count, "float64"),
            (cupy.zeros((count, layers), "int64"), cupy.zeros((count, layers), "int64")),
            (cupy.zeros((layers, CLASSES, CLASSES), "int64"), self._contrasts),
        )
        self._model = blank_model(cupy, count, layers, inputs.form)
        self._draw_from(self._model)
        self._usual = self._labels  # until the first vote
        self._votes = cupy.empty(0, "int64")
        self._most_votes = 0
        self._pack()
        self._kernels.launch("count_members", size, self._struct)

    def _draw_from(self, model: BlockModel) -> None:
        visits = self._counters[_Counters._fields.index("visits") :]
        self._drawing = self._sampler.drawing(self._unsettled, self._labels, model, visits)

    def _pack(self) -> None:
        self._struct = packed(self._fields, self._usual, self._votes)

    def _launch(self, name: str, threads: int, *more: object) -> None:
        self._kernels.launch(name, threads, self._struct, self._drawing.struct, *more)

    def _fetch_counters(self) -> _Counters:
        return _Counters(*self._store.download(self._counters).tolist())

    def _make_room_for_votes(self) -> None:
        size = len(self._labels)
        if not len(self._votes):
            self._usual = self._labels.copy()
        elif self._most_votes + size > len(self._votes):
            self._most_votes = self._fetch_counters().votes
        if self._most_votes + size > len(self._votes):
            cast = self._votes[: self._most_votes]
            self._votes = self._store.xp.empty(2 * len(cast) + (1 + _SPARE_STEPS) * size, "int64")
            self._votes[: len(cast)] = cast
            self._pack()
        self._most_votes += size

    def advance(self, step: Step) -> None:
        if step.votes:
            self._make_room_for_votes()
        step_struct = packed(step)
        self._launch("begin_step", BLOCK, step_struct)
        if self._likely and self._fetch_counters().is_surveying:
            likely = self._store.upload(self._likely(self._store.download(self._labels)))
            self._draw_from(self._model._replace(likely=likely))
        self._sampler.launch(self._drawing, step.key)
        self._launch("apply_draws", len(self._labels), step_struct)

    def outcome(self) -> Outcome:
        cupy = self._store.xp
        size = len(self._labels)
        self._launch("end_chain", BLOCK)
        fetched, contrasts = self._store.download_all([self._counters, self._contrasts])
        counters = _Counters(*fetched.tolist())
        votes = self._votes[: counters.votes]
        votes.sort()
        ranked = Likeliest(cupy.empty((size, RANKS), "int32"), cupy.empty((size, RANKS), "uint8"))
        tallied = votes, len(votes), self._usual, self._start, size, counters.rounds
        self._kernels.launch("rank_votes", size, tallied, ranked)
        return Outcome(ranked, counters.rounds, contrasts[: counters.contrasts])
