"""Synthetic graphs for the benchmarks."""

from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cpu_fallback.contracts.arrays import Floats, Integers

Matrix: TypeAlias = sparse.csr_array


def undirected(rows: Integers, columns: Integers, size: int) -> Matrix:
    """Build a simple unweighted graph, without loops or repeats."""
    apart = rows != columns
    rows = rows[apart].astype(np.int32)
    columns = columns[apart].astype(np.int32)
    half = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))
    return (half + half.T).astype(np.float64)


def weighted(graph: Matrix, seed: int = 0) -> Matrix:
    upper = sparse.triu(graph, format="csr")
    upper.data = np.random.default_rng(seed).random(upper.nnz)
    return upper + upper.T


def sampled(graph: Matrix, fraction: float, seed: int = 0) -> Matrix:
    """Keep a fraction of the edges."""
    rows, columns = sparse.triu(graph).nonzero()
    is_kept = np.random.default_rng(seed).random(len(rows)) < fraction
    return undirected(rows[is_kept], columns[is_kept], graph.shape[0])


def _power_law(
    rng: np.random.Generator, exponent: float, low: float, high: float, count: int
) -> Floats:
    power = 1 - exponent
    return (low**power + rng.random(count) * (high**power - low**power)) ** (1 / power)


class GroupSizes(NamedTuple):
    """A power law for the sizes of planted groups."""

    exponent: float
    smallest: int
    largest: int


MEDIUM_GROUPS = GroupSizes(1.5, 50, 5000)
MOSTLY_SMALL_GROUPS = GroupSizes(2.0, 20, 5000)


def planted(
    edges: int,
    *,
    mixing: float = 0.3,
    seed: int = 0,
    layer: int = 0,
    sizes: GroupSizes = MEDIUM_GROUPS,
) -> tuple[Matrix, Integers]:
    """Draw a degree-corrected planted partition with shuffled ids; give it and its groups.

    The mean degree is 20. Expected degrees follow a power law of exponent 2.5 over a range of
    1 to 100. A share `mixing` of the edges ignores the groups.
    Repeats are dropped, so somewhat fewer than `edges` remain.
    Graphs that differ only in `layer` share their nodes and groups.
    """
    rng = np.random.default_rng(seed)
    size = edges // 10
    bounds = np.cumsum(_power_law(rng, *sizes, size // sizes.smallest + 1).astype(np.int64))
    bounds = np.concatenate([[0], bounds[bounds < size], [size]])
    groups = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    stubs = np.rint(_power_law(rng, 2.5, 4, 400, size)).astype(np.int64)
    owners = np.repeat(rng.permutation(size).astype(np.int32), stubs)
    first_stub = np.concatenate([[0], np.cumsum(stubs)])
    shuffled_groups = np.empty(size, np.int64)
    shuffled_groups[owners[first_stub[:-1]]] = groups

    rng = np.random.default_rng([seed, layer])
    rows, columns = np.empty((2, edges), np.int32)
    for start in range(0, edges, 1 << 22):
        batch = slice(start, min(start + (1 << 22), edges))
        rows[batch] = owners[rng.integers(len(owners), size=batch.stop - start)]
        home = shuffled_groups[rows[batch]]
        anywhere = rng.random(len(home)) < mixing
        low = np.where(anywhere, 0, first_stub[bounds[home]])
        high = np.where(anywhere, len(owners), first_stub[bounds[home + 1]])
        columns[batch] = owners[rng.integers(low, high)]
    return undirected(rows, columns, size), shuffled_groups


def planted_with_sources(nodes: int, seed: int = 0) -> tuple[Matrix, Matrix, Matrix, Integers]:
    """Draw mostly small groups; give a graph, a positive and a negative source, and the groups.

    The graph has mean degree 20 and mixing 0.3. The sources have half as many pairs. Half of the
    positive ones ignore the groups, and the negative ones are random pairs in different groups.
    """
    draw = partial(planted, 10 * nodes, seed=seed, sizes=MOSTLY_SMALL_GROUPS)
    graph, groups = draw()
    rng = np.random.default_rng([seed, 2])
    friends = np.array(sparse.triu(draw(mixing=0.5, layer=1)[0]).nonzero())
    friends = friends[:, rng.random(friends.shape[1]) < 0.5]
    foes = rng.integers(nodes, size=(2, 5 * nodes))
    foes = foes[:, groups[foes[0]] != groups[foes[1]]]
    positive, negative = (undirected(first, second, nodes) for first, second in (friends, foes))
    return graph, positive, negative, groups


def random_pairs(size: int, pairs: int, seed: int = 0, *, hubs: bool = False) -> Matrix:
    """Draw a graph without communities; with `hubs`, its degrees have a heavy tail."""
    rng = np.random.default_rng(seed)
    odds = rng.pareto(1.5, size) + 1 if hubs else np.ones(size)
    rows, columns = rng.choice(size, (2, pairs), p=odds / odds.sum())
    return undirected(rows, columns, size)


def star(size: int) -> Matrix:
    return undirected(np.zeros(size - 1, np.int32), np.arange(1, size), size)


def path(size: int) -> Matrix:
    return undirected(np.arange(size - 1), np.arange(1, size), size)


def grid(side: int) -> Matrix:
    nodes = np.arange(side * side).reshape(side, side)
    rows = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    columns = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
    return undirected(rows, columns, side * side)


def geometric(size: int, degree: float = 12, seed: int = 0) -> Matrix:
    """Join the random points of a square that lie close enough for this mean degree."""
    points = np.random.default_rng(seed).random((size, 2))
    pairs = KDTree(points).query_pairs((degree / np.pi / size) ** 0.5, output_type="ndarray")
    return undirected(pairs[:, 0], pairs[:, 1], size)


def weak_with_groups(
    size: int, count: int, seed: int = 0, communities: int = 10
) -> tuple[sparse.csr_array, Integers, sparse.csr_array]:
    """Return a weak planted graph, its labels, and groups of heavy-tailed size that follow them."""
    rng = np.random.default_rng(seed)

    def near(nodes: Integers, mixing: float) -> Integers:
        inside = rng.integers(size // communities, size=len(nodes)) * communities
        anywhere = rng.integers(size, size=len(nodes))
        return np.where(rng.random(len(nodes)) < mixing, anywhere, inside + nodes % communities)

    ends = rng.integers(size, size=4 * size)
    graph = undirected(ends, near(ends, 0.5), size)
    owners = np.repeat(
        np.arange(count), np.minimum(2 + 2 * rng.pareto(2.5, count), 200).astype(int)
    )
    members = near(rng.integers(size, size=count)[owners], 0.05)
    groups = sparse.csr_array((np.ones(len(owners)), (owners, members)), (count, size))
    return graph, np.arange(size) % communities, (groups > 0).astype(float)


def two_views(size: int, seed: int = 0) -> tuple[Integers, Floats, Floats]:
    """Draw cells of 12 types, and two embeddings of which one tells 6 groups and the other 4.

    In each of 20 columns, the groups' centres vary as much as the cells of one group do.
    """
    rng = np.random.default_rng(seed)
    types = rng.integers(12, size=size)
    first, second = (
        rng.normal(size=(6, 20))[groups] + rng.normal(size=(size, 20))
        for groups in (types // 2, types % 4)
    )
    return types, first, second
