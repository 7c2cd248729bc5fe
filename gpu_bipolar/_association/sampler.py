"""The one driver of Monte Carlo Shapley, over any backend.

A unit is a permutation and its reverse. Units come in blocks, and those in chunks, whose sizes
depend on the problem alone: batch sizes, backends and workers cannot change a bit of the result.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Integers, Result, each_array
from cpu_fallback.contracts.backend import ShapleyKernels
from cpu_fallback.contracts.games import CALLED_ON_SETS, DEVICE_FUNCTION, THRESHOLD, Game, Request
from cpu_fallback.contracts.rules import derive_key
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from gpu_bipolar._association.design import MOST_UNITS_A_BLOCK, draw_chains
from gpu_bipolar._association.estimate import Estimate
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint, Stage, fingerprint
from gpu_bipolar._common.earlier_releases import FIRST_SAMPLER_STEP
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.machine import Demand
from gpu_bipolar._common.pairs import entries_at
from gpu_bipolar._common.progress import report
from gpu_bipolar._dask.tasks import in_order

# Origin: the bytes are estimates of a batch's arrays. The rest were set by hand, and not measured
# one by one.
_BYTES_PER_PLAYER = 128  # for each unit of a batch
_BYTES_PER_LINK = 96
_FEWEST_BLOCKS = 8  # errors from fewer are too unsure
_USUAL_BLOCK = 32  # units, or the next multiple of the players
_MOST_UNITS = 1 << 22  # for a tolerance without a budget
_GAME_ARRAYS = ("weights", "offsets", "partners", "masses", "data")


def pair_masses(game: Game, firsts: Integers, seconds: Integers) -> Integers:
    if not len(game.partners):
        return np.empty(0, np.int64)
    stored = sparse.csr_array((game.masses, game.partners, game.offsets), (game.size,) * 2)
    return entries_at(stored, firsts, seconds)


def _spans(units: range, step: int) -> list[range]:
    return [units[start : start + step] for start in range(0, len(units), step)]


@dataclass(frozen=True)
class Sampling:
    game: Game
    request: Request
    key: int
    block_units: int

    @classmethod
    def of(cls, game: Game, request: Request, seed: int) -> "Sampling":
        return cls(game, request, derive_key(seed, 0x5A), block_units=1)

    def budget(self, samples: int | None, tolerance: float | None) -> int:
        """Return the most units to draw."""
        if samples:
            return -(-samples // 2)
        if tolerance:
            return _MOST_UNITS
        return int(np.clip((1 << 30) // self.unit_work, 64, 2048))

    def identify(self) -> str:
        """Return the fingerprint by which a checkpoint knows this job."""
        game = self.game
        probe = None
        if game.function is not None:  # code is known by what it returns
            shares = np.random.default_rng(0).random(
                (64, game.size if game.kind == CALLED_ON_SETS else 1)
            )
            probe = game.function(
                shares < shares[:, :1] if game.kind == CALLED_ON_SETS else shares[:, 0]
            )
            probe = probe.round(12)
        return fingerprint(*game._replace(function=None), *self.request, self.key, probe)

    @property
    def for_pairs(self) -> bool:
        return not len(self.request.firsts) or self.request.firsts[0] != self.request.seconds[0]

    @property
    def _unit_bytes(self) -> int:
        return _BYTES_PER_PLAYER * self.game.size + _BYTES_PER_LINK * len(self.game.partners)

    @property
    def unit_work(self) -> int:
        """Count a unit's work in evaluations of g, of which a set function costs about n/8."""
        general = self.game.kind in (CALLED_ON_SETS, DEVICE_FUNCTION)
        items = 4 * (self.game.size + len(self.game.partners)) + len(self.request.firsts)
        return items * (1 + general * self.game.size // 8)

    def new_moments(self, backend: ShapleyKernels) -> Floats:
        return backend.xp.zeros((5 if len(self.request.boosts) else 2, len(self.request.firsts)))

    def sums(self, backend: ShapleyKernels, chunks: list[range]) -> Generator[Floats, None, None]:
        """Yield the moments of each chunk of units."""
        arrays: dict[str, Any] = {
            name: backend.upload(getattr(self.game, name)) for name in _GAME_ARRAYS
        }
        game = self.game._replace(**arrays)
        request = each_array(backend.upload, self.request)
        for chunk in chunks:
            moments = self.new_moments(backend)
            batch = max(backend.free_memory() // (2 * self._unit_bytes), 1)
            for block in _spans(chunk, self.block_units):
                sums = backend.xp.zeros((1 + bool(len(request.boosts)), len(request.firsts)))
                for units in _spans(block, batch):
                    chains = draw_chains(
                        backend, game, self.key, block, units, for_pairs=self.for_pairs
                    )
                    backend.accumulate(game, chains, request, sums)
                for row in range(len(sums)):
                    moments[2 * row] += sums[row]
                    moments[2 * row + 1] += sums[row] * sums[row] / len(block)
                if len(sums) > 1:
                    moments[4] += sums[0] * sums[1] / len(block)
            yield backend.download(moments)

    def run(
        self,
        placement: Placement,
        units: int,
        job: Callable[[ShapleyKernels], Result],
        held_bytes: int = 0,
    ) -> Result:
        if self.game.function is not None:
            if placement.backend == "cuda":
                placement.say("a measure written in Python is sampled on the CPU")
            return job(NumpyBackend())
        needed = held_bytes + 64 * len(self.request.firsts) + 3 * self._unit_bytes
        # The compiled kernels gain less on sampling than on moving nodes.
        demand = Demand(units * self.unit_work // 16, lambda: needed)
        if self.game.kind == DEVICE_FUNCTION:
            placement = replace(placement, backend="cuda", client=None)
        return placement.run(job, demand)


def _sum_on_worker(units: int, sampling: Sampling, placement: Placement, chunk: range) -> Floats:
    return sampling.run(placement, units, lambda backend: next(sampling.sums(backend, [chunk])))


def jump_of(game: Game) -> float | None:
    """Return the size of a rare event in a game whose values are only 0 and 1."""
    if game.kind == THRESHOLD:
        return 1.0
    return None


def kept_permutations(stage: Stage) -> list[Any] | None:
    return stage.load("blocks") or stage.load(FIRST_SAMPLER_STEP)


def sample(
    game: Game,
    request: Request,
    placement: Placement,
    checkpoint: Checkpoint,
    name: str,
    *,
    samples: int | None,
    tolerance: float | None,
    seed: int,
) -> tuple[Estimate, str]:
    """Sample until the budget is spent or the tolerance met; also give the backend's name."""
    sampling = Sampling.of(game, request, seed)
    budget = sampling.budget(samples, tolerance)
    squares = game.size * -(-_USUAL_BLOCK // game.size)
    block = max(
        min(
            budget // _FEWEST_BLOCKS,
            squares,
            MOST_UNITS_A_BLOCK if samples or not tolerance else 2 * _USUAL_BLOCK,
        ),
        1,
    )
    block -= block % game.size if block > game.size else 0
    sampling = replace(sampling, block_units=block)
    chunk_units = block * -(-int(np.clip((1 << 22) // sampling.unit_work, 16, 512)) // block)
    stage = checkpoint.stage(name, sampling.identify)

    def precise(estimate: Estimate) -> bool:
        if tolerance is None or estimate.blocks < min(_FEWEST_BLOCKS, budget):
            return False
        errors = (
            estimate.errors(row, jump_of(game)) for row in range(0, len(estimate.moments) - 1, 2)
        )
        return all(error.max(initial=0) <= tolerance for error in errors)

    def collect(sums: Callable[[list[range]], Generator[Floats, None, None]]) -> Estimate:
        kept = kept_permutations(stage)
        moments, *counts = kept or [sampling.new_moments(NumpyBackend()), np.array(0)]
        estimate = Estimate(moments, int(counts[0]), int(counts[-1]))
        if precise(estimate):
            chunks = []
        else:
            chunks = _spans(range(estimate.units, budget), chunk_units)
        with closing(sums(chunks)) as results:
            for chunk, moments in zip(chunks, results, strict=True):
                blocks = estimate.blocks + len(chunk[::block])
                estimate = Estimate(
                    np.add(estimate.moments, moments, out=moments), chunk.stop, blocks
                )
                stage.save("blocks", [moments, np.array(chunk.stop), np.array(blocks)])
                report("sampling", f"{2 * chunk.stop:,} permutations", chunk.stop, budget)
                if precise(estimate):
                    break
        return estimate

    if placement.client is not None:
        estimate = collect(partial(in_order, placement, partial(_sum_on_worker, budget), sampling))
        used = "dask"
    else:
        estimate, used = sampling.run(
            placement,
            budget,
            lambda backend: (collect(partial(sampling.sums, backend)), backend.name),
        )
    if tolerance is not None and not precise(estimate):
        warn(f"{2 * budget:,} permutations missed the tolerance {tolerance:g}; raise `samples`")
    return estimate, used
