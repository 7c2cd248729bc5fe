"""The one driver of Monte Carlo Shapley, over any backend.

A unit is a permutation and its reverse. Units are summed in chunks whose size depends on the
problem alone, so that batch sizes, backends and workers cannot change a bit of the result.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.arrays import Floats, Result
from cpu_fallback.games import CALLED_ON_SETS, DEVICE_FUNCTION, Chains, Game, Request
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.protocol import Backend
from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import each_array
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint, fingerprint
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.machine import Demand
from gpu_bipolar._common.progress import report
from gpu_bipolar._dask.tasks import in_order

_BYTES_A_PLAYER = 128  # for each unit of a batch
_BYTES_A_LINK = 96
_FEWEST_UNITS_TO_STOP = 32  # errors from fewer are too unsure to meet a tolerance
_MOST_UNITS = 1 << 22  # for a tolerance without a budget
_GAME_ARRAYS = ("weights", "offsets", "partners", "masses", "data")


class Estimate(NamedTuple):
    """Sums over units of x and x², and to renormalise also of y, y² and xy."""

    moments: Floats
    units: int

    def mean(self, row: int) -> Floats:
        return self.moments[row] / self.units

    def covariance(self, first: int, second: int, product: int) -> Floats:
        """Give the covariance of two means."""
        return (self.mean(product) - self.mean(first) * self.mean(second)) / (self.units - 1)

    def stderr(self, row: int = 0) -> Floats:
        return np.sqrt(np.maximum(self.covariance(row, row, row + 1), 0))


def draw_chains(backend: Backend, game: Game, key: int, first: int, count: int) -> Chains:
    xp, size = backend.xp, game.size
    forward = xp.argsort(backend.permutation_keys(key, first, count, size), axis=1)
    orders = xp.stack([forward, forward[:, ::-1]], axis=1).reshape(2 * count, size)
    rows = xp.arange(2 * count).reshape(-1, 1)
    ranks = xp.empty((2 * count, size), xp.int32)
    ranks[rows, orders] = xp.arange(size, dtype=xp.int32)
    links = len(game.partners)
    link_ranks = xp.empty((2 * count, 0), xp.int32)
    link_sums = xp.zeros((2 * count, links + 1), xp.int64)
    if game.kind in (CALLED_ON_SETS, DEVICE_FUNCTION):
        return Chains(ranks, link_sums, link_sums, link_ranks, link_sums)
    steps = xp.zeros((2 * count, size), xp.int64) + game.weights
    if links:
        owners = xp.searchsorted(game.offsets, xp.arange(links), side="right") - 1
        link_ranks = ranks[:, game.partners]
        earlier = xp.where(link_ranks < ranks[:, owners], game.masses, 0)
        link_sums[:, 1:] = xp.cumsum(earlier, axis=1)
        steps += link_sums[:, game.offsets[1:]] - link_sums[:, game.offsets[:-1]]
        order = xp.argsort(owners * size + link_ranks, axis=1)
        link_ranks = xp.ascontiguousarray(link_ranks[rows, order])
        link_sums[:, 1:] = xp.cumsum(game.masses[order], axis=1)
    before = xp.empty_like(steps)
    before[rows, orders] = xp.cumsum(steps[rows, orders], axis=1)
    return Chains(ranks, before - steps, steps, link_ranks, link_sums)


@dataclass(frozen=True)
class Sampling:
    game: Game
    request: Request
    key: int

    @property
    def _unit_bytes(self) -> int:
        return _BYTES_A_PLAYER * self.game.size + _BYTES_A_LINK * len(self.game.partners)

    @property
    def unit_work(self) -> int:
        """Count a unit's work in evaluations of g, of which a set function costs about n/8."""
        general = self.game.kind in (CALLED_ON_SETS, DEVICE_FUNCTION)
        items = 4 * (self.game.size + len(self.game.partners)) + len(self.request.firsts)
        return items * (1 + general * self.game.size // 8)

    def new_moments(self, backend: Backend) -> Floats:
        return backend.xp.zeros((5 if len(self.request.boosts) else 2, len(self.request.firsts)))

    def sums(self, backend: Backend, chunks: list[range]) -> Generator[Floats, None, None]:
        """Yield the moments of each chunk of units."""
        arrays: dict[str, Any] = {
            name: backend.upload(getattr(self.game, name)) for name in _GAME_ARRAYS
        }
        game, request = self.game._replace(**arrays), each_array(backend.upload, self.request)
        for chunk in chunks:
            moments = self.new_moments(backend)
            batch = max(backend.free_memory() // (2 * self._unit_bytes), 1)
            for first in chunk[::batch]:
                chains = draw_chains(backend, game, self.key, first, min(batch, chunk.stop - first))
                backend.accumulate(game, chains, request, moments)
            yield backend.download(moments)

    def run(self, placement: Placement, units: int, job: Callable[[Backend], Result]) -> Result:
        if self.game.function is not None:
            if placement.backend == "cuda":
                placement.say("a measure written in Python is sampled on the CPU")
            return job(NumpyBackend())
        needed = 64 * len(self.request.firsts) + 3 * self._unit_bytes
        # The compiled kernels gain less on sampling than on moving nodes.
        demand = Demand(units * self.unit_work // 16, needed, self.game.kind == DEVICE_FUNCTION)
        if self.game.kind == DEVICE_FUNCTION:
            placement = Placement("cuda", placement.threads, placement.device)
        return placement.run(job, demand)


def _sum_on_worker(units: int, sampling: Sampling, placement: Placement, chunk: range) -> Floats:
    return sampling.run(placement, units, lambda backend: next(sampling.sums(backend, [chunk])))


def _identify(sampling: Sampling) -> str:
    game, probe = sampling.game, None
    if game.function is not None:  # code is known by what it returns
        shares = np.random.default_rng(0).random(
            (64, game.size if game.kind == CALLED_ON_SETS else 1)
        )
        probe = game.function(
            shares < shares[:, :1] if game.kind == CALLED_ON_SETS else shares[:, 0]
        )
        probe = probe.round(12)
    return fingerprint(*game._replace(function=None), *sampling.request, sampling.key, probe)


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
    sampling = Sampling(game, request, derive_key(seed, 0x5A))
    chunk_units = int(np.clip((1 << 22) // sampling.unit_work, 16, 512))
    budget = int(np.clip((1 << 30) // sampling.unit_work, 64, 2048))
    if samples or tolerance:
        budget = -(-samples // 2) if samples else _MOST_UNITS
    stage = checkpoint.stage(name, partial(_identify, sampling))

    def precise(estimate: Estimate) -> bool:
        if tolerance is None or estimate.units < min(_FEWEST_UNITS_TO_STOP, budget):
            return False
        errors = (estimate.stderr(row) for row in range(0, len(estimate.moments) - 1, 2))
        return all(error.max(initial=0) <= tolerance for error in errors)

    def collect(sums: Callable[[list[range]], Generator[Floats, None, None]]) -> Estimate:
        moments, units = stage.load("sums") or (sampling.new_moments(NumpyBackend()), 0)
        estimate = Estimate(moments, int(units))
        starts = [] if precise(estimate) else range(estimate.units, budget, chunk_units)
        chunks = [range(start, min(start + chunk_units, budget)) for start in starts]
        with closing(sums(chunks)) as results:
            for chunk, moments in zip(chunks, results, strict=True):
                estimate = Estimate(np.add(estimate.moments, moments, out=moments), chunk.stop)
                stage.save("sums", [estimate.moments, np.array(estimate.units)])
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
