"""Compare a backend with NumPy on small input."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Blend, Combined
from cpu_fallback.contracts.moves import ACTIVE, Moves, Sweep
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.rows import from_scipy

# A small job, which gives whatever must be equal on every backend.
Case: TypeAlias = Callable[[Backend], Sequence[Any]]


def random_layer(size: int, seed: int, hubs: tuple[int, ...] = ()) -> sparse.csr_array:
    """Draw a directed, weighted graph with four loose groups, loops and an isolated last node.

    Its first nodes get the degrees in `hubs`.
    """
    rng = np.random.default_rng(seed)
    rows = rng.integers(size - 1, size=3 * size)
    steps = rng.integers(size, size=len(rows)) * np.where(rng.random(len(rows)) < 0.7, 4, 1)
    columns = (rows + steps) % ((size - 1) // 4 * 4)
    rows = np.concatenate([rows, np.repeat(np.arange(len(hubs)), hubs)])
    columns = np.concatenate([columns, *(rng.permutation(size - 1)[:degree] for degree in hubs)])
    return sparse.csr_array((rng.random(len(rows)), (rows, columns)), shape=(size, size))


def agrees(case: Case, backend: Backend) -> bool:
    ours = case(backend)
    reference = case(NumpyBackend())
    return len(ours) == len(reference) and all(map(np.array_equal, ours, reference))


def core_kernels(backend: Backend) -> list[object]:
    """Take two signed graphs through the kernels that every clustering needs.

    On a GPU, one launch sweeps the first. The second has a node for each kernel of a large level.
    """
    return [*_one_level(backend, 48, (24,)), *_one_level(backend, 4300, (20, 200, 1500, 4200))]


def _one_level(backend: Backend, size: int, hubs: tuple[int, ...]) -> list[object]:
    xp = backend.xp
    signed = random_layer(size, 0, hubs) - 0.5 * random_layer(size, 1)
    matrix = backend.upload_matrix(from_scipy(signed + signed.T))
    scale = 2.0**20
    values = matrix.values
    pairs = Combined(matrix.offsets, matrix.indices, [values, values[:0], values[:0]])
    level = backend.quantise(pairs, Blend(scale, 0.0, scale, 0.0))
    attraction, repulsion = backend.download(level.masses).sum(axis=0).tolist()
    labels = xp.arange(size, dtype=xp.int32)
    totals = backend.sum_masses(level.masses, labels, size)
    moves = Moves(labels, totals, xp.full(size, ACTIVE, xp.uint8), xp.empty(0, xp.int32))
    sweeper = backend.sweeper(level)
    sweep = Sweep(1, 3, 1 / attraction, 0.0, -1 / repulsion, 1.0, False)
    tallies = [sweeper.run(moves, sweep) for _ in range(2)]
    coarse = backend.contract(level, labels, size)
    sums = backend.limb_sums(values, scale), backend.loop_weight(coarse), backend.checksum(coarse)
    return [backend.inspect(matrix), tallies, backend.download(labels), *sums]
