"""The backend named `cpu`: C++ kernels on all cores."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.components import stray_nodes
from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Int64s, Integers, each_array
from cpu_fallback.contracts.games import SUMMED_ROWS, Chains, Game, Request, Strata
from cpu_fallback.contracts.matrices import Form, Level
from cpu_fallback.contracts.moves import SteppedSweeper
from cpu_fallback.contracts.polish import Chain, ChainInputs, LabelSampler
from cpu_fallback.cpp_kernels.chain import CppChain, CppLabelSampler
from cpu_fallback.cpp_kernels.library import Kernels, floats, int32s, int64s, typed, typed_level
from cpu_fallback.cpp_kernels.matrices import CppMatrices
from cpu_fallback.cpp_kernels.sweeper import CppSweeper
from cpu_fallback.rows import stacked

# Of each node, in the search for connected parts. Origin: set by hand. It changes no result.
_SAMPLED_EDGES = 2


def _distortion(game: Game) -> tuple[int, float, float]:
    return game.kind, game.parameter, game.total


class CppBackend(CppMatrices):
    """It inherits from NumPy the kernels that take little time.

    See ``cpu_fallback.contracts.backend`` for what each kernel does.
    """

    name = "cpu"

    def __init__(self, threads: int) -> None:
        self.kernels = Kernels(threads)
        self._facts = {}

    def close(self) -> None:
        self.kernels.close()

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Int64s:
        width = masses.shape[1]
        totals = np.zeros((count, width), np.int64)
        self.kernels.call("sum_masses", int64s(masses), width, int32s(labels), totals)
        return totals

    def first_totals(self, masses: Int64s, labels: Int32s | None, count: int) -> Int64s:
        if labels is not None:
            return self.sum_masses(masses, labels, count)
        totals = np.empty((count, masses.shape[1]), np.int64)
        self.kernels.call("copy_padded", int64s(masses), totals)
        return totals

    def singletons(self, size: int) -> Int32s:
        labels = np.empty(size, np.int32)
        self.kernels.call("count_up", labels)
        return labels

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        renumbered = np.empty(len(labels), np.int32)
        return renumbered, self.kernels.call("renumber", int32s(labels), bound, renumbered)

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        composed = np.empty(len(finer), np.int32)
        if len(finer):
            self.kernels.call("compose", int32s(coarser), int32s(finer), composed)
        return composed

    def census(self, labels: Int32s, count: int) -> Int32s:
        found = np.zeros((2, count), np.int32)
        found[1] = len(labels)
        self.kernels.call("census", int32s(labels), *found)
        return found

    def count_members(self, labels: Int32s) -> Int32s:
        return self.census(labels, self.kernels.call("count_communities", int32s(labels)))

    def penalty(self, totals: Int64s, form: Form) -> int:
        return self.kernels.call("penalty", int64s(totals), totals.shape[1], form)

    def _surveyed(self, level: Level) -> tuple[Level, tuple[int, ...]]:
        facts = self.facts_of(level.targets, level.weights)
        level = typed_level(level)
        if facts.survey is None:
            survey = np.empty(2, np.int64)
            self.kernels.call("survey_level", level, survey)
            facts.survey = tuple(survey.tolist())
        return level, facts.survey

    def loop_weight(self, level: Level) -> int:
        if self.facts_of(level.targets).loop_weight == 0:  # There is no loop, whatever the weights.
            return 0
        known = self.facts_of(level.targets, level.weights).loop_weight
        return self.kernels.call("loop_weight", typed_level(level)) if known is None else known

    def inside_weights(self, level: Level, labels: Int32s) -> Int64s:
        inside = np.empty(level.size, np.int64)
        self.kernels.call("inside_weights", self._surveyed(level), int32s(labels), inside)
        return inside

    def checksum(self, level: Level) -> int:
        return self.kernels.call("checksum", typed_level(level)) % 2**64

    def sweeper(self, level: Level) -> SteppedSweeper:
        return CppSweeper(self, self.kernels, *self._surveyed(level))

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        room = min(len(level.targets), count * count)  # Pages that are never written cost nothing.
        starts, ends = np.empty((2, count), np.int64)
        targets = np.empty(room, np.int32)
        weights = np.empty(room, np.int64)
        masses = np.empty((count, level.masses.shape[1]), np.int64)
        coarse = Level(starts, ends, targets, weights, masses)
        outcome = np.empty(2, np.int64)
        level, survey = self._surveyed(level)
        self.kernels.call("contract", level, survey, int32s(labels), coarse, outcome)
        entries, loop_weight = outcome.tolist()
        coarse = Level(starts, ends, targets[:entries], weights[:entries], masses)
        facts = self.facts_of(coarse.targets, coarse.weights)
        facts.loop_weight = loop_weight
        facts.survey = survey
        return coarse

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        call = self.kernels.call
        labels = int32s(labels)
        parents = np.arange(len(labels), dtype=np.int32)
        parts = np.empty_like(parents)
        call("unite_links", parents, *int32s(links))
        # A few edges of each node join most of its community. Only the rest need all of theirs.
        levels = [typed_level(level) for level in levels if level.size]
        for level in levels[:1]:
            everyone = np.arange(len(labels), dtype=np.int32)
            call("unite_inside", parents, level, labels, everyone, _SAMPLED_EDGES)
        for level in levels:
            call("number_parts", parents, parts)
            stray = stray_nodes(parts, labels)
            call("unite_inside", parents, level, labels, stray, len(level.targets))
        call("number_parts", parents, parts)
        return parts

    def label_sampler(self, layers: Sequence[Level], traits: Level) -> LabelSampler:
        return CppLabelSampler(self.kernels, stacked(np, layers), traits)

    def chain(self, inputs: ChainInputs, start: Int32s, pinned: Integers) -> Chain:
        return CppChain(self, inputs, start, pinned)

    def accumulate(self, game: Game, chains: Chains, request: Request, sums: Floats) -> None:
        if game.function is not None:
            super().accumulate(game, chains, request, sums)
            return
        chains = Chains(int32s(chains.ranks), int32s(chains.cuts), int64s(chains.inner))
        firsts, seconds, masses, boosts = request
        request = Request(int32s(firsts), int32s(seconds), int64s(masses), floats(boosts))
        self.kernels.call("accumulate", _distortion(game), game.size, chains, request, sums)

    def evaluate_coalitions(self, game: Game, coalitions: Bools) -> Floats:
        if game.function is not None:
            return super().evaluate_coalitions(game, coalitions)
        pairs = int64s(game.offsets), int32s(game.partners), int64s(game.masses)
        rules = _distortion(game), int64s(game.weights), pairs
        values = np.empty(len(coalitions))
        self.kernels.call("evaluate_coalitions", rules, typed(coalitions, bool), values)
        return values

    def draw_coalitions(self, strata: Strata, places: Int64s, members: Bools) -> None:
        self.kernels.call("draw_coalitions", each_array(int64s, strata), int64s(places), members)

    def sum_by_member(self, members: Bools, terms: Floats) -> Floats:
        sums = np.zeros(members.shape[1])
        self.kernels.call("sum_by_member", members, floats(terms), SUMMED_ROWS, sums)
        return sums

    def sum_runs(self, terms: Floats, bounds: Int64s) -> Floats:
        sums = np.empty(len(bounds) - 1)
        self.kernels.call("sum_runs", floats(terms), int64s(bounds), sums)
        return sums
