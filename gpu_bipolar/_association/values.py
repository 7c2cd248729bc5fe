"""Sampled Shapley values: from pooled coalitions, or from permutations where those do better."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats
from cpu_fallback.contracts.backend import ShapleyKernels
from cpu_fallback.contracts.games import Game, Request
from cpu_fallback.contracts.rules import derive_key
from cpu_fallback.numpy_kernels.shapley import permutation_keys
from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._association.pooling import PILOT, Coalitions, Rival, pooled_shapley
from gpu_bipolar._association.sampler import (
    Sampling,
    jump_of,
    kept_permutations,
    pair_masses,
    sample,
)
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint, Stage
from gpu_bipolar._common.progress import report
from gpu_bipolar._dask.tasks import in_order

# Pooling keeps a byte for each player of each coalition, and draws each in a time linear in the
# players, where a permutation's prefix takes constant time. Origin: about two seconds in NumPy.
_MOST_POOLED_CELLS = 1 << 27
_FEWEST_POOLED_SAMPLES = 32  # Origin: the fewest tried; 92% of the intervals then cover the truth.
_TRIAL_UNITS = 2  # of permutations and their reverses, which show how well those would do
_CELLS_PER_CHUNK = 1 << 22
_BYTES_PER_COALITION = 64  # beside its members. Origin: an estimate of the fit's arrays.


class SampledValues(NamedTuple):
    values: Floats
    stderr: Floats
    samples: int  # in permutations, each of which is worth n − 1 coalitions
    backend: str


def _evaluate_on_worker(
    units: int, sampling: Sampling, placement: Placement, members: Bools
) -> Floats:
    def job(backend: ShapleyKernels) -> Floats:
        return backend.download(backend.evaluate_coalitions(sampling.game, members))

    return sampling.run(placement, units, job)


@dataclass
class _Evaluator:
    """Evaluates coalitions in chunks, here or on the workers, and keeps each in the checkpoint."""

    backend: ShapleyKernels
    sampling: Sampling
    units: int
    placement: Placement
    stage: Stage
    chunks_done: int = 0

    def _values(self, chunks: Iterable[Bools]) -> Iterator[Floats]:
        if self.placement.client is None:
            return (self.backend.evaluate_coalitions(self.sampling.game, c) for c in chunks)
        return in_order(
            self.placement, partial(_evaluate_on_worker, self.units), self.sampling, chunks
        )

    def __call__(self, members: Bools) -> Floats:
        backend = self.backend
        step = _CELLS_PER_CHUNK // members.shape[1] + 1
        chunks = [members[start : start + step] for start in range(0, len(members), step)]
        names = [f"pooled{self.chunks_done + number}" for number in range(len(chunks))]
        self.chunks_done += len(chunks)

        def compute(missing: list[int]) -> Iterator[list[Floats]]:
            for values in self._values(chunks[at] for at in missing):
                report("sampling", f"{len(values):,} more coalitions")
                yield [values]

        found = [backend.upload(values) for (values,) in self.stage.keep_each(names, compute)]
        return backend.xp.concatenate([backend.xp.empty(0), *found])


def _try_permutations(evaluate: _Evaluator, players: int, key: int, later_units: int) -> Rival:
    """Try a few permutations with their reverses, and tell what `later_units` would achieve."""
    forward = np.argsort(permutation_keys(key, 0, _TRIAL_UNITS, players), axis=1)
    ranks = np.concatenate([forward, players - 1 - forward])
    prefixes = ranks[:, None, :] < np.arange(1, players)[:, None]
    values = evaluate.backend.download(evaluate(prefixes.reshape(-1, players)))
    values = values.reshape(len(ranks), -1)
    contributions = np.take_along_axis(np.diff(values, prepend=0.0, append=1.0), ranks, axis=1)
    estimates = contributions.reshape(2, _TRIAL_UNITS, players).mean(axis=0)
    variance = float(estimates.var(axis=0, ddof=1).mean())
    return Rival(estimates.mean(axis=0), variance / _TRIAL_UNITS, variance / later_units)


def sample_values(
    game: Game, options: ShapleyOptions, placement: Placement, checkpoint: Checkpoint, name: str
) -> SampledValues:
    """Estimate the Shapley values, with as many evaluations as the permutations asked for take."""
    players = np.arange(game.size, dtype=np.int32)
    request = Request(players, players, pair_masses(game, players, players), np.empty(0))
    sampling = Sampling.of(game, request, options.seed)
    units = sampling.budget(options.samples, options.tolerance)

    def by_permutations(stage_name: str, samples: int | None) -> SampledValues:
        estimate, backend = sample(
            game,
            request,
            placement,
            checkpoint,
            stage_name,
            samples=samples,
            tolerance=options.tolerance,
            seed=options.seed,
        )
        errors = estimate.errors(0, jump_of(game))
        return SampledValues(estimate.mean(0), errors, 2 * estimate.units, backend)

    is_affordable = 2 * units * game.size**2 <= _MOST_POOLED_CELLS
    if (
        options.tolerance
        or game.size < 2
        or 2 * units < _FEWEST_POOLED_SAMPLES
        or not is_affordable
    ):
        return by_permutations(name, options.samples)
    stage = checkpoint.stage(name, sampling.identify)
    if kept_permutations(stage):  # An earlier release had only permutations.
        return by_permutations(name, options.samples)

    left = units - _TRIAL_UNITS
    left_after_pilot = int((1 - PILOT) * left)
    budget = 2 * left * (game.size - 1)

    def by_pooling(backend: ShapleyKernels) -> SampledValues | None:
        evaluate = _Evaluator(backend, sampling, units, placement, stage)
        rival = _try_permutations(
            evaluate, game.size, derive_key(sampling.key, 0), left_after_pilot
        )
        drawn = Coalitions(backend, game.size, derive_key(sampling.key, 1), budget)
        pooled = pooled_shapley(drawn, evaluate, budget, rival)
        used = backend.name if placement.client is None else "dask"
        return None if pooled is None else SampledValues(*pooled, 2 * units, used)

    if placement.client is None:
        held_bytes = budget * (2 * game.size + _BYTES_PER_COALITION)
        sampled = sampling.run(placement, units, by_pooling, held_bytes)
    else:
        with closing(placement.cpu_backend()) as backend:
            sampled = by_pooling(backend)
    if sampled is None:
        sampled = by_permutations(f"{name}-permutations", 2 * left_after_pilot)
    return sampled._replace(samples=2 * units)
