"""Small jobs that together reach every kernel, to compare a backend with NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cpu_fallback.games import Request
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.protocol import Backend
from gpu_bipolar._association.analysis import pair_masses
from gpu_bipolar._association.sampler import Sampling
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.options import Options
from gpu_bipolar._inputs.symmetrise import gather
from gpu_bipolar._pipeline.sources import Collector, list_sources
from gpu_bipolar._pipeline.steps import pose, solve
from gpu_bipolar.measures import DistortedPairwise


def random_layer(size: int, seed: int, hubs: tuple[int, ...] = ()) -> Any:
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


def _clustering(
    size: int, hubs: tuple[int, ...], roles: tuple[str, ...], backend: Backend, **settings: Any
) -> list[Any]:
    sources = {role: random_layer(size, 1 + at) for at, role in enumerate(roles)}
    with quiet():
        dataset = Collector("auto").collect(list_sources(random_layer(size, 0, hubs), sources))
        evidence, options = gather(backend, dataset), Options(**settings)
        part = solve(evidence, options, None, dataset.nodes, Checkpoint(None, ""))
        checksum = backend.checksum(pose(evidence, options).level)
    return [checksum, part.quality, part.confidence, *part.levels]


def _sampling(backend: Backend) -> list[Any]:
    game = DistortedPairwise(random_layer(24, 0), "power:0.7")._game()
    firsts, seconds = (ends.astype(np.int32) for ends in np.triu_indices(game.size, 1))
    masses = pair_masses(game, firsts, seconds)
    request = Request(firsts, seconds, masses, np.linspace(1, 2, game.size))
    return list(Sampling(game, request, 1).sums(backend, [range(4)]))


_BOTH = ("positive", "negative")
_TINY = partial(_clustering, 48, (24,), _BOTH, objective="signed")
CASES: dict[str, Callable[[Backend], list[Any]]] = {
    "every degree bin": partial(_clustering, 5000, (20, 100, 200, 900, 4500), ()),
    "background": partial(_clustering, 200, (150,), _BOTH, bipolar_op="mean", negation="yager:1.5"),
    "signed Leiden": partial(_clustering, 100, (40,), _BOTH, objective="signed", method="leiden"),
    "constant Potts": partial(
        _clustering, 100, (), ("positive",), objective="cpm", resolution=0.02
    ),
    "polish": partial(_clustering, 140, (135,), _BOTH, polish=True),
    "Shapley sampler": _sampling,
}


def agrees(case: Callable[[Backend], list[Any]], backend: Backend) -> bool:
    ours, reference = case(backend), case(NumpyBackend())
    return len(ours) == len(reference) and all(map(np.array_equal, ours, reference))


def tiny_disagreement(backend: Backend) -> str | None:
    return None if agrees(_TINY, backend) else "its labels differ from the CPU's"
