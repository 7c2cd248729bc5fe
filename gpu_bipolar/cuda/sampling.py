"""The launches of the Shapley sampler."""

from cpu_fallback.contracts.arrays import Bools, Floats, Int64s, Integers, each_array
from cpu_fallback.contracts.games import SUMMED_ROWS, Chains, Game, Request, Strata
from gpu_bipolar.cuda.launch import Kernels, program
from gpu_bipolar.cuda.store import DeviceArrays

_TERMS = 1 << 20  # that are computed at once, enough to fill any device


class CudaShapley(DeviceArrays):
    """See `ShapleyKernels` in ``cpu_fallback.contracts.backend``."""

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
        upload = self.upload
        count = len(coalitions)
        rules = game.size, game.total, game.kind, game.parameter, upload(game.data)
        singles = upload(game.weights), len(game.weights)
        pairs = upload(game.offsets), upload(game.partners), upload(game.masses), len(game.partners)
        values = self.xp.empty(count, self.xp.float64)
        inputs = upload(coalitions), count, rules, singles, pairs
        self._sampler(game.source).launch("evaluate_coalitions", count, inputs, values)
        return values

    def draw_coalitions(self, strata: Strata, places: Int64s, members: Bools) -> None:
        count, players = members.shape
        fields = each_array(self.upload, strata)
        self._sampler("").launch("draw_coalitions", count, fields, places, players, members)

    def sum_runs(self, terms: Floats, bounds: Int64s) -> Floats:
        runs = len(bounds) - 1
        sums = self.xp.empty(runs, "float64")
        self._sampler("").launch("sum_runs_in_order", runs, terms, self.upload(bounds), runs, sums)
        return self.download(sums)

    def sum_by_member(self, members: Bools, terms: Floats) -> Floats:
        rows, players = members.shape
        blocks = -(-rows // SUMMED_ROWS)
        by_block = self.xp.empty((blocks, players), "float64")
        sums = self.xp.zeros(players, "float64")
        kernels = self._sampler("")
        summed = members, terms, rows, players, SUMMED_ROWS
        kernels.launch("sum_by_member", by_block.size, summed, by_block)
        kernels.launch("add_terms", players, by_block, blocks, players, sums)
        return self.download(sums)
