"""The launches of the Shapley sampler."""

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, Bools, Floats, Integers
from cpu_fallback.contracts.games import Chains, Game, Request
from gpu_bipolar.cuda.launch import Kernels, program

_TERMS = 1 << 20  # that are computed at once, enough to fill any device


class CudaShapley:
    """See `ShapleyKernels` in ``cpu_fallback.contracts.backend``."""

    xp: ArrayModule

    def _sampler(self, source: str) -> Kernels:
        marked = "#define USER_MEASURE" if source else ""
        return Kernels(self.xp, program("shapley", before=marked, after=source))

    def permutation_keys(self, key: int, first: int, count: int, size: int) -> Integers:
        keys = self.xp.empty((count, size), self.xp.int64)
        self._sampler("").launch("permutation_keys", count * size, key, first, count, size, keys)
        return keys

    def accumulate(self, game: Game, chains: Chains, request: Request, sums: Floats) -> None:
        pairs = len(request.firsts)
        kernels = self._sampler(game.source)
        rules = game.size, game.total, game.kind, game.parameter, game.data
        sizes = len(request.masses), len(request.boosts), pairs
        cells = pairs * (2 if len(request.boosts) else 1)
        step = max(_TERMS // max(cells, 1), 1)
        for first in range(0, len(chains.ranks), step):
            batch = tuple(array[first : first + step] for array in chains)
            count = len(batch[0])
            shared = self.xp.empty((count, game.size + 1), "float64")
            terms = self.xp.empty((count, cells), "float64")
            inputs = batch, count, len(chains.cuts), rules, shared
            kernels.launch("share_values", count * (game.size + 1), inputs)
            kernels.launch("chain_terms", count * pairs, inputs, request, sizes, terms)
            kernels.launch("add_terms", cells, terms, count, cells, sums)

    def evaluate_coalitions(self, game: Game, coalitions: Bools) -> Floats:
        upload = self.xp.asarray
        count = len(coalitions)
        outside = upload(np.ascontiguousarray(~coalitions, np.int32))
        rules = (
            game.size,
            game.total,
            game.kind,
            game.parameter,
            upload(np.ascontiguousarray(game.data)),
        )
        singles = upload(game.weights), len(game.weights)
        pairs = upload(game.offsets), upload(game.partners), upload(game.masses), len(game.partners)
        values = self.xp.empty(count, self.xp.float64)
        kernels = self._sampler(game.source)
        kernels.launch("evaluate_coalitions", count, outside, count, rules, singles, pairs, values)
        return values.get()
