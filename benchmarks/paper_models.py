"""The four benchmark models of section 5 of the paper."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Int64s, Integers

SIZE = 256
GENERATORS = ("degree", "literal")
# Table 1: α and β of each label.
RATES = {
    1: (0.45, 0.016), 2: (0.4, 0.033), 3: (0.35, 0.05), 4: (0.325, 0.058), 5: (0.3, 0.066),
    6: (0.275, 0.075), 7: (0.25, 0.083), 8: (0.225, 0.091), 9: (0.2, 0.1),
}  # fmt: skip
# The group sizes of the graph, and those of the relations, which are the truth.
CASES = {
    1: ([128] * 2, [64] * 4),
    2: ([64] * 4, [32] * 8),
    3: ([128] * 2, [43, 42, 43, 96, 32]),
    4: ([64] * 4, [40, 24, 64, 21, 22, 21, 32, 32]),
}
HARD_CELLS = [(case, 5, relations) for case in CASES for relations in (7, 8, 9)]


class Model(NamedTuple):
    graph: Any
    positive: Any
    negative: Any
    truth: Int64s


def _groups(sizes: list[int]) -> Integers:
    return np.repeat(np.arange(len(sizes)), sizes)


def _draw(rng: Any, groups: Integers, inside: Any, between: Any, *, directed: bool) -> Any:
    ties = rng.random((SIZE, SIZE)) < np.where(groups[:, None] == groups, inside, between)
    np.fill_diagonal(ties, False)
    half = ties * 0.5 if directed else np.triu(ties) * 1.0
    return sparse.csr_array(half + half.T)


def draw_model(case: int, graph: int, relations: int, generator: str, run: int = 0) -> Model:
    """Draw one instance of a cell, given by its case and its two labels of Table 1.

    ``literal`` uses α and β as they stand. ``degree`` gives a node in a group of size s the
    rates 64α/s and 192β/(256 - s), draws each ordered pair and averages the two directions.
    Under both, F⁻ swaps the rates of F⁺.
    """
    rng = np.random.default_rng([case, graph, relations, run])
    graph_sizes, sizes = CASES[case]
    truth = _groups(sizes)
    inside: Any
    between: Any
    inside, between = RATES[relations]
    directed = bool(GENERATORS.index(generator) == 0)
    if directed:
        own_size = np.array(sizes)[truth][:, None]
        inside = 64 * inside / own_size
        between = 192 * between / (SIZE - own_size)
    return Model(
        _draw(rng, _groups(graph_sizes), *RATES[graph], directed=False),
        _draw(rng, truth, inside, between, directed=directed),
        _draw(rng, truth, between, inside, directed=directed),
        truth,
    )
