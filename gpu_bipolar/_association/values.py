"""Sampled Shapley values: from pooled coalitions, or from permutations where those do better."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats
from cpu_fallback.contracts.games import Game, Request
from cpu_fallback.contracts.schedule import derive_key
from cpu_fallback.numpy_kernels.shapley import permutation_keys
from gpu_bipolar._association.options import ShapleyOptions
from gpu_bipolar._association.pooling import PILOT, Rival, pooled_shapley
from gpu_bipolar._association.sampler import Sampling, jump_of, pair_masses, sample
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.checkpoint import Checkpoint, Stage
from gpu_bipolar._common.progress import report
from gpu_bipolar._dask.tasks import in_order

# Pooling keeps a byte for each player of each coalition, and draws each in a time linear in the
# players, where a permutation's prefix takes constant time. Origin: about two seconds of that.
_MOST_POOLED_CELLS = 1 << 27
_FEWEST_POOLED_SAMPLES = 32  # Origin: the fewest tried; 92% of the intervals then cover the truth.
_TRIAL_UNITS = 2  # of permutations and their reverses, which show how well those would do
_CELLS_A_CHUNK = 1 << 22


class SampledValues(NamedTuple):
    values: Floats
    stderr: Floats
    samples: int  # in permutations, each of which is worth n − 1 coalitions
    backend: str


def _evaluate(
    units: int, sampling: Sampling, placement: Placement, members: Bools
) -> tuple[Floats, str]:
    """Give the coalitions' values, and the name of the backend that a job of `units` gets."""
    return sampling.run(
        placement,
        units,
        lambda backend: (backend.evaluate_coalitions(sampling.game, members), backend.name),
    )


@dataclass
class _Evaluator:
    """Evaluates coalitions in chunks, here or on the workers, and keeps each in the checkpoint."""

    sampling: Sampling
    units: int
    placement: Placement
    stage: Stage
    backend: str = "numpy"
    chunks_done: int = 0

    def __call__(self, members: Bools) -> Floats:
        step = _CELLS_A_CHUNK // members.shape[1] + 1
        chunks = [members[start : start + step] for start in range(0, len(members), step)]
        names = [f"pooled{self.chunks_done + number}" for number in range(len(chunks))]
        self.chunks_done += len(chunks)
        found = {name: kept[0] for name in names if (kept := self.stage.load(name))}
        missing = {
            name: chunk for name, chunk in zip(names, chunks, strict=True) if name not in found
        }
        evaluate = partial(_evaluate, self.units)
        if self.placement.client is None:
            results = (evaluate(self.sampling, self.placement, chunk) for chunk in missing.values())
        else:
            results = in_order(self.placement, evaluate, self.sampling, missing.values())
        for name, (values, backend) in zip(missing, results, strict=True):
            self.stage.save(name, [values])
            report("sampling", f"{len(values):,} more coalitions")
            found[name] = values
            self.backend = backend if self.placement.client is None else "dask"
        return np.concatenate([np.empty(0), *(found[name] for name in names)])


def _try_permutations(
    evaluate: Callable[[Bools], Floats], players: int, key: int, later_units: int
) -> Rival:
    """Try a few permutations with their reverses, and tell what `later_units` would achieve."""
    forward = np.argsort(permutation_keys(key, 0, _TRIAL_UNITS, players), axis=1)
    ranks = np.concatenate([forward, players - 1 - forward])
    prefixes = ranks[:, None, :] < np.arange(1, players)[:, None]
    values = evaluate(prefixes.reshape(-1, players)).reshape(len(ranks), -1)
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
    if stage.load("blocks") or stage.load("sums"):  # kept by a release that had only permutations
        return by_permutations(name, options.samples)

    evaluator = _Evaluator(sampling, units, placement, stage)
    left = units - _TRIAL_UNITS
    left_after_pilot = int((1 - PILOT) * left)
    rival = _try_permutations(evaluator, game.size, derive_key(sampling.key, 0), left_after_pilot)
    budget = 2 * left * (game.size - 1)
    pooled = pooled_shapley(evaluator, game.size, budget, derive_key(sampling.key, 1), rival)
    if pooled is None:
        return by_permutations(f"{name}-permutations", 2 * left_after_pilot)._replace(
            samples=2 * units
        )
    return SampledValues(*pooled, 2 * units, evaluator.backend)
