"""The backend that needs only NumPy and SciPy."""

from collections.abc import Callable
from typing import Self

import numpy as np

from cpu_fallback.contracts.arrays import (
    Bools,
    Floats,
    Int32s,
    Integers,
)
from cpu_fallback.contracts.games import Chains, Game, Request
from cpu_fallback.contracts.matrices import (
    Level,
    Rows,
)
from cpu_fallback.contracts.moves import SteppedSweeper
from cpu_fallback.derived import DerivedKernels
from cpu_fallback.numpy_kernels import shapley
from cpu_fallback.numpy_kernels.levels import NumpyLevels
from cpu_fallback.numpy_kernels.matrices import NumpyMatrices
from cpu_fallback.numpy_kernels.moves import NumpySweeper


class NumpyKernels(NumpyMatrices, NumpyLevels, DerivedKernels):
    """Every kernel but the sweeps. Other backends on the host replace those that they do better."""

    def multiplier(self, vectors: Rows) -> Callable[[Int32s], Floats]:
        if isinstance(vectors, np.ndarray):
            return lambda rows: vectors[rows] @ vectors.T
        others = vectors.T.tocsr()
        return lambda rows: (vectors[rows] @ others).toarray()

    def permutation_keys(self, key: int, first: int, count: int, size: int) -> Integers:
        return shapley.permutation_keys(key, first, count, size)

    def accumulate(self, game: Game, chains: Chains, request: Request, sums: Floats) -> None:
        shapley.accumulate(game, chains, request, sums)

    def evaluate_coalitions(self, game: Game, coalitions: Bools) -> Floats:
        return shapley.evaluate_coalitions(game, coalitions)


class NumpyBackend(NumpyKernels):
    """See ``cpu_fallback.contracts.backend`` for what each kernel does."""

    def backend_for(self, level: Level) -> Self:
        return self

    def sweeper(self, level: Level) -> SteppedSweeper:
        return NumpySweeper(self, level)


HOST = NumpyBackend()  # for small work on the host, whatever backend runs the job
