"""The launches of `chain.cu`. A step waits for the device once at most."""

from itertools import pairwise

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers, each_array
from cpu_fallback.contracts.backend import ArrayStore
from cpu_fallback.contracts.polish import (
    CLASSES,
    RANKS,
    BlockModel,
    Findings,
    LabelSampler,
    Likeliest,
    Members,
    Step,
)
from cpu_fallback.rows import offsets_of
from gpu_bipolar.cuda.launch import Kernels, packed, program

# The fields of the struct `Chain` that the host fetches, in their order.
_FIELDS = ("sizes", "volumes", "vote_count", "moved", "unsettled_count", "inside", "blocks")
# The votes have room for so many more steps in which every node has an unusual one, so that the
# host need not ask for their number at each. Origin: a guess.
_SPARE_STEPS = 3


class CudaChain:
    """See `Chain` in ``cpu_fallback.contracts.polish``."""

    def __init__(
        self,
        store: ArrayStore,
        draw: LabelSampler,
        degrees: Int64s,
        start: Int32s,
        pinned: Integers,
    ) -> None:
        cupy = store.xp
        size, layers = degrees.shape
        count = int(start.max()) + 1
        self.labels = start.copy()
        self._store = store
        self._kernels = Kernels(cupy, program("polish"))
        self._draw = draw
        self._start = start
        self._layers = layers
        self._classes = min(count, CLASSES)
        self._everyone = cupy.arange(size, dtype="int32")
        self._unsettled = cupy.empty(size, "int32")
        lengths = [count, count * layers, 1, 1, 1, count * layers, layers * self._classes**2]
        bounds = offsets_of(np.array(lengths)).tolist()
        self._spans = {
            name: slice(*span) for name, span in zip(_FIELDS, pairwise(bounds), strict=True)
        }
        self._tallies = cupy.zeros(bounds[-1], "int64")
        is_pinned = cupy.zeros(size, "uint8")
        if len(pinned):
            is_pinned[store.upload(pinned)] = 1
        self._fields = (
            (self.labels, size, count, layers, degrees, is_pinned),
            (cupy.empty(size, "int32"), cupy.empty(size, "uint8"), self._unsettled),
            tuple(self._tallies[span] for span in self._spans.values()),
        )
        self._usual = self.labels  # until the first vote
        self._votes = cupy.empty(0, "int64")
        self._rounds = 0
        self._pack()
        self._kernels.launch("count_members", size, self._struct)
        self._fetch("moved")

    def _pack(self) -> None:
        self._struct = packed(self._fields, self._usual, self._votes)

    def _fetch(self, last_field: str) -> None:
        """Wait for the tallies up to that field."""
        self._fetched = self._store.download(self._tallies[: self._spans[last_field].stop])
        self._is_fetched = True
        self._most_votes = self._read("vote_count").item()

    def _read(self, field: str) -> Int64s:
        return self._fetched[self._spans[field]]

    def _refresh(self) -> None:
        if not self._is_fetched:
            self._fetch("moved")

    def _make_room_for_votes(self) -> None:
        size = len(self.labels)
        if not self._rounds:
            self._usual = self.labels.copy()
        elif self._most_votes + size > len(self._votes):
            self._refresh()
        if self._most_votes + size > len(self._votes):
            cast = self._votes[: self._most_votes]
            self._votes = self._store.xp.empty(2 * len(cast) + (1 + _SPARE_STEPS) * size, "int64")
            self._votes[: len(cast)] = cast
        self._pack()
        self._most_votes += size
        self._rounds += 1

    def members(self) -> Members:
        self._refresh()
        return Members(self._read("sizes"), self._read("volumes").reshape(-1, self._layers))

    def survey(self, model: BlockModel, step: Step) -> Findings:
        classes = self._classes
        self._model = each_array(self._store.upload, model)
        draws = self._draw(self._everyone, self.labels, self._model, step.key)
        if step.votes:
            self._make_room_for_votes()
        self._tallies[self._spans["moved"].start :].fill(0)
        self._kernels.launch("apply_survey", len(self.labels), self._struct, draws, classes, step)
        self._fetch("blocks")
        self._visited = self._unsettled[: self._read("unsettled_count").item()]
        blocks = np.zeros(draws.blocks.shape, np.int64)
        blocks[:, :classes, :classes] = self._read("blocks").reshape(-1, classes, classes)
        return Findings(self._read("inside").reshape(-1, self._layers), blocks, len(self._visited))

    def redraw(self, prior: Floats, step: Step) -> None:
        count = len(self._visited)
        drawn = self._visited
        if count:
            model = self._model._replace(prior=self._store.upload(prior))
            drawn = self._draw(self._visited, self.labels, model, step.key).labels
        threads = count
        if step.votes:
            self._make_room_for_votes()
            threads = len(self.labels)
        if threads:
            self._kernels.launch("apply_redraw", threads, self._struct, drawn, count, step)
            self._is_fetched = False

    def has_drifted(self, most: float) -> bool:
        # Only the unsettled nodes can have moved since the last wait.
        if self._read("moved").item() + len(self._visited) <= most:
            return False
        self._refresh()
        return bool(self._read("moved").item() > most)

    def likeliest(self) -> Likeliest:
        cupy = self._store.xp
        size = len(self.labels)
        self._refresh()
        votes = self._votes[: self._most_votes]
        votes.sort()
        ranked = Likeliest(cupy.empty((size, RANKS), "int32"), cupy.empty((size, RANKS), "uint8"))
        tallied = votes, len(votes), self._usual, self._start, size, self._rounds
        self._kernels.launch("rank_votes", size, tallied, ranked)
        return ranked
