"""Turn listed edges into a matrix on the host, with compiled kernels if the job has them."""

import numpy as np

from cpu_fallback.contracts.arrays import Floats
from cpu_fallback.contracts.matrices import Csr, Formula
from cpu_fallback.rows import as_scipy, from_scipy, run_starts
from gpu_bipolar._backends.reading import compiled_kernels
from gpu_bipolar._common.network import Pairs, pairs_of
from gpu_bipolar._inputs.multiplex import SymmetryRule
from gpu_bipolar._inputs.symmetrise import KEEPING_RULES, RULES

# With a larger share of edges that repeat a pair, mirroring the directed matrix is faster.
# Origin: set by hand on `benchmarks.sources`, with repeats added. It changes no result.
_MOST_REPEATS = 0.1
_SAMPLED_BELOW = 4  # in the last byte of both ends: about one edge in 4,096


def directed_matrix(pairs: Pairs, size: int) -> Csr:
    with compiled_kernels() as kernels:
        if kernels is None:
            return pairs.to_csr(size)
        in_order = kernels.sort_entries(*pairs, size)
        if kernels.inspect(in_order).canonical:
            return in_order
    return pairs.summed(in_order)


def _share_of_repeats(pairs: Pairs) -> float:
    """Estimate the share of edges whose pair has another, from the edges among a few nodes."""
    last_bytes = np.bitwise_or(pairs.rows, pairs.columns, dtype=np.uint8, casting="unsafe")
    sampled = np.flatnonzero(last_bytes < _SAMPLED_BELOW)
    if not len(sampled):
        return 0.0
    ends = np.sort([pairs.rows[sampled], pairs.columns[sampled]], axis=0).astype(np.int64)
    _, counts = np.unique(ends[0] << 32 | ends[1], return_counts=True)
    return 1 - np.count_nonzero(counts == 1) / len(sampled)


def _evaluate(rule: Formula, terms: Pairs, count: int) -> Floats:
    """Apply a rule to `count` pairs. A term's row is its pair, and its column its direction."""
    sums = pairs_of(terms.to_csr(count, width=2))
    by_direction = np.full((2, count), rule.missing)
    by_direction[sums.columns, sums.rows] = sums.weights
    with np.errstate(over="ignore", invalid="ignore"):  # reported with its pair later
        return rule.evaluate(np, list(by_direction))[0][0]


def symmetric_matrix(pairs: Pairs, size: int, rule: SymmetryRule) -> Csr | None:
    """Return at once what mirroring the directed matrix would; None where that is no faster."""
    with compiled_kernels() as kernels:
        if kernels is None or rule not in KEEPING_RULES or _share_of_repeats(pairs) > _MOST_REPEATS:
            return None
        # An edge gives two terms, and the estimate may be too low.
        most_terms = int(4 * _MOST_REPEATS * len(pairs.rows))
        built = kernels.sort_both_ways(*pairs, size, most_terms)
    if built is None:
        return None
    matrix, (places, directions, weights) = built
    if not len(places):
        return matrix
    starts = run_starts(places)
    numbers = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(places)))
    values = _evaluate(RULES[rule], Pairs(numbers, directions, weights), len(starts))
    matrix.values[places[starts]] = values
    if values.all():
        return matrix
    without_zeros = as_scipy(matrix)
    without_zeros.eliminate_zeros()
    return from_scipy(without_zeros)
