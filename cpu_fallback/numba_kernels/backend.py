"""The threaded backend. Its kernels release the GIL and run on ordinary Python threads."""

import weakref
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import pairwise
from operator import attrgetter

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Int64s, each_array
from cpu_fallback.contracts.games import Chains, Game, Request
from cpu_fallback.contracts.matrices import Form, Level
from cpu_fallback.contracts.moves import SteppedSweeper
from cpu_fallback.contracts.polish import CLASSES, BlockModel, Draws, LabelSampler
from cpu_fallback.numba_kernels import contract, polish, shapley
from cpu_fallback.numba_kernels import labels as label_kernels
from cpu_fallback.numba_kernels.matrix_backend import KnownLoops, NumbaMatrices
from cpu_fallback.numba_kernels.support import FIRST_TALLY, SECOND_TALLY, new_counters, read_only
from cpu_fallback.numba_kernels.sweeper import NumbaSweeper
from cpu_fallback.numba_kernels.table import new_table
from cpu_fallback.numpy_kernels.polish import new_draws
from cpu_fallback.rows import stacked

# These only share out the work, and change no label. Origin: set by hand on two cores.
_ENTRIES_A_THREAD = 1 << 14  # less work than this does not repay waking a thread
_PAIRS_A_TASK = 1 << 18  # at most, in the Shapley sampler
_TASKS_A_THREAD = 128  # in contraction
_WRITABLE = attrgetter("flags.writeable")

# Once it has freed a block this large, glibc reuses smaller ones in place of mapping fresh pages
# for each, whose faults cost up to a quarter of a run. It does so for blocks below 32 MiB only.
np.empty((1 << 25) - (1 << 13), np.uint8)


def _read_only(level: Level) -> Level:
    ready = not any(map(_WRITABLE, level))
    if ready:
        return level
    return each_array(read_only, level)


class NumbaBackend(NumbaMatrices):
    """It inherits from NumPy the kernels that take little time."""

    name = "numba"

    def _threads_for(self, level: Level) -> int:
        return min(self.threads, len(level.targets) // _ENTRIES_A_THREAD) or 1

    def _rows_by_thread(self, level: Level) -> Iterable[tuple[int, int]]:
        threads = self._threads_for(level)
        return pairwise(level.size * task // threads for task in range(threads + 1))

    def sum_masses(self, masses: Int64s, labels: Int32s, count: int) -> Int64s:
        totals = np.zeros((count, masses.shape[1]), np.int64)
        label_kernels.sum_masses(read_only(masses), labels, totals)
        return totals

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        ranks = np.zeros(bound, np.int32)
        count = label_kernels.rank_used(labels, ranks)
        return self.compose(ranks, labels), count

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        composed = np.empty(len(finer), np.int32)
        label_kernels.compose(coarser, finer, composed)
        return composed

    def census(self, labels: Int32s, count: int) -> Int32s:
        found = np.zeros((2, count), np.int32)
        found[1] = len(labels)
        label_kernels.census(labels, found)
        return found

    def loop_weight(self, level: Level) -> int:
        if self._loops.targets() is level.targets:
            return self._loops.weight
        level = _read_only(level)
        ranges = self._rows_by_thread(level)
        return sum(self.each(lambda rows: contract.loop_weight(level, *rows), ranges))

    def inside_weights(self, level: Level, labels: Int32s) -> Int64s:
        inside = np.empty(level.size, np.int64)
        work = partial(contract.inside_weights, _read_only(level), read_only(labels), inside)
        self.each(lambda rows: work(*rows), self._rows_by_thread(level))
        return inside

    def penalty(self, totals: Int64s, form: Form) -> int:
        total: int = label_kernels.penalty(read_only(np.ascontiguousarray(totals)), *form)
        return total

    def sweeper(self, level: Level) -> SteppedSweeper:
        return NumbaSweeper(self, _read_only(level), self._pool, self._threads_for(level))

    def label_sampler(self, layers: Sequence[Level], traits: Level) -> LabelSampler:
        stack = _read_only(stacked(np, layers))
        traits = each_array(read_only, traits)

        def draw(nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
            draws = new_draws(stack, len(nodes))
            counters = new_counters()

            def work(_: int) -> Int64s:
                of_thread = draws._replace(blocks=np.zeros_like(draws.blocks))
                table = new_table(len(model.prior))
                scratch = np.zeros((2, CLASSES), np.int64)
                inputs = stack, traits, nodes, labels, model, key
                polish.draw_nodes(*inputs, counters, of_thread, table, scratch)
                return of_thread.blocks

            threads = min(self._threads_for(stack), len(nodes) // polish.NODES_A_TASK + 1)
            return draws._replace(blocks=reduce(np.add, self.each(work, range(threads))))

        return draw

    def contract(self, level: Level, labels: Int32s, count: int) -> Level:
        level = _read_only(level)
        threads = self._threads_for(level)
        bounds = np.zeros(count + 2, np.int64)
        members = np.empty(level.size, np.int32)
        contract.group_members(labels, bounds, members)
        step = max(count // (_TASKS_A_THREAD * threads), 1)
        # Pages that are never written cost no memory.
        room = min(len(level.targets), count * count)
        coarse = Level(
            np.empty(count, np.int64),
            np.empty(count, np.int64),
            np.empty(room, np.int32),
            np.empty(room, np.int64),
            self.sum_masses(level.masses, labels, count),
        )
        counters = new_counters()
        self._pool.together(
            partial(contract.contract_rows, level, labels, bounds, members, step, coarse, counters),
            [contract.new_workspace(count) for _ in range(threads)],
        )
        used = counters.item(FIRST_TALLY)
        coarse = Level(*coarse[:2], coarse.targets[:used], coarse.weights[:used], coarse.masses)
        coarse = each_array(read_only, coarse)
        self._loops = KnownLoops(weakref.ref(coarse.targets), counters.item(SECOND_TALLY))
        return coarse

    def accumulate(self, game: Game, chains: Chains, request: Request, sums: Floats) -> None:
        if game.function is not None:
            super().accumulate(game, chains, request, sums)
            return
        rules = shapley.Rules(game.kind, game.parameter, game.total)
        shared = np.empty(chains.inner.shape)
        pairs = len(request.firsts)
        self.each(partial(shapley.share_values, rules, chains, shared), range(len(shared)))
        work = partial(shapley.accumulate, rules, chains, shared, request, sums)
        step = min(pairs // (4 * self.threads) + 1, _PAIRS_A_TASK)
        self.each(lambda start: work(start, min(start + step, pairs)), range(0, pairs, step))

    def evaluate_coalitions(self, game: Game, coalitions: Bools) -> Floats:
        if game.function is not None:
            return super().evaluate_coalitions(game, coalitions)
        rules = shapley.Rules(game.kind, game.parameter, game.total)
        pairs = game.offsets, game.partners, game.masses

        def evaluate(rows: Bools) -> Floats:
            values = np.empty(len(rows))
            shapley.evaluate_coalitions(rules, game.weights, pairs, rows, values)
            return values

        return np.concatenate(self.each(evaluate, np.array_split(coalitions, self.threads)))
