"""The backend that needs only NumPy and SciPy."""

from typing import Self

from cpu_fallback.contracts.arrays import (
    Bools,
    Floats,
    Int64s,
    Integers,
)
from cpu_fallback.contracts.games import Chains, Game, Request, Strata
from cpu_fallback.contracts.matrices import (
    Level,
)
from cpu_fallback.contracts.moves import SteppedSweeper
from cpu_fallback.derived import DerivedKernels
from cpu_fallback.numpy_kernels import shapley
from cpu_fallback.numpy_kernels.features import NumpyFeatures
from cpu_fallback.numpy_kernels.levels import NumpyLevels
from cpu_fallback.numpy_kernels.matrices import NumpyMatrices
from cpu_fallback.numpy_kernels.moves import NumpySweeper
from cpu_fallback.numpy_kernels.shapley import draw_coalitions, sum_by_member, sum_runs


class NumpyKernels(NumpyMatrices, NumpyLevels, NumpyFeatures, DerivedKernels):
    """Every kernel but the sweeps. Other backends on the host replace those that they do better."""

    def permutation_keys(self, key: int, first: int, count: int, size: int) -> Integers:
        return shapley.permutation_keys(key, first, count, size)

    def accumulate(self, game: Game, chains: Chains, request: Request, sums: Floats) -> None:
        shapley.accumulate(game, chains, request, sums)

    def evaluate_coalitions(self, game: Game, coalitions: Bools) -> Floats:
        return shapley.evaluate_coalitions(game, coalitions)

    def draw_coalitions(self, strata: Strata, places: Int64s, members: Bools) -> None:
        draw_coalitions(strata, places, members)

    def sum_runs(self, terms: Floats, bounds: Int64s) -> Floats:
        return sum_runs(terms, bounds)

    def sum_by_member(self, members: Bools, terms: Floats) -> Floats:
        return sum_by_member(members, terms)


class NumpyBackend(NumpyKernels):
    """See ``cpu_fallback.contracts.backend`` for what each kernel does."""

    def backend_for(self, level: Level) -> Self:
        return self

    def sweeper(self, level: Level) -> SteppedSweeper:
        return NumpySweeper(self, level)


HOST = NumpyBackend()  # for small work on the host, whatever backend runs the job
