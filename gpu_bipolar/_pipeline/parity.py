"""Small jobs that together reach every kernel, to compare a backend with NumPy."""

from functools import partial

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import each_array
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.games import Request
from gpu_bipolar._aggregation.edge_counts import count_edges
from gpu_bipolar._aggregation.fusion import fuse, terms_of
from gpu_bipolar._aggregation.thinning import Fold, pairs_by_fold, thin
from gpu_bipolar._association.pooling import Coalitions, Rival, pooled_shapley
from gpu_bipolar._association.sampler import Sampling, pair_masses
from gpu_bipolar._backends.self_check import Case, random_layer
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.labels import agreement, common_parts
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.levels import NO_PINS
from gpu_bipolar._communities.polish import Polisher, Steps
from gpu_bipolar._features.nearest_neighbours import exact_neighbours
from gpu_bipolar._features.trait_model import TraitModel
from gpu_bipolar._inputs.align import align
from gpu_bipolar._inputs.multiplex import Traits
from gpu_bipolar._inputs.symmetrise import symmetrise
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.roles.network import load_network
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.loading import load_layers
from gpu_bipolar._pipeline.solver import Solver
from gpu_bipolar.measures import DistortedPairwise


def _clustering(
    size: int, hubs: tuple[int, ...], roles: tuple[str, ...], backend: Backend, **settings: object
) -> list[object]:
    sources = {role: random_layer(size, 1 + at) for at, role in enumerate(roles)}
    call = Call.of({"graph": random_layer(size, 0, hubs), **sources, **settings})
    with quiet():
        solver = Solver(symmetrise(load_layers(call), backend), call.options)
        part = solver.solve(Stage())
        checksum = backend.checksum(solver.problem.level)
    return [checksum, part.quality, part.confidence, *part.levels]


def _sampling(backend: Backend) -> list[object]:
    game = DistortedPairwise(random_layer(24, 0), "power:0.7")._game()
    firsts, seconds = (ends.astype(np.int32) for ends in np.triu_indices(game.size, 1))
    masses = pair_masses(game, firsts, seconds)
    request = Request(firsts, seconds, masses, np.linspace(1, 2, game.size))
    return list(Sampling(game, request, 1, 2).sums(backend, [range(4)]))


def _pooling(backend: Backend) -> list[object]:
    game = DistortedPairwise(random_layer(12, 0), "power:0.7")._game()
    budget = 400
    drawn = Coalitions(backend, game.size, 1, budget)
    no_rival = Rival(np.zeros(game.size), np.inf, np.inf)
    found = pooled_shapley(drawn, partial(backend.evaluate_coalitions, game), budget, no_rival)
    return list(found or ())


def _detection(backend: Backend) -> list[object]:
    """Polish with traits, with fewer communities than classes and with more."""
    size = 70
    rng = np.random.default_rng(0)
    call = Call.of({"graph": random_layer(size, 0, (66,)), "positive": random_layer(size, 1)})
    multiplex = symmetrise(load_layers(call), backend)
    edge_counts = count_edges(multiplex)
    traits = Traits(sparse.csr_array(rng.poisson(0.08, (size, 30)), dtype=float), 0.9)
    found: list[object] = [backend.checksum(fuse(multiplex, terms_of(edge_counts)).level)]
    rest = pairs_by_fold(thin(multiplex).multiplex, Fold(1, 0, 5), inside=False)
    found += each_array(backend.download, rest.matrices[0])
    for count in (5, 35):
        polisher = Polisher(backend, edge_counts, [TraitModel(traits)])
        start = backend.upload(np.arange(size, dtype=np.int32) % count)
        found.append(backend.download(backend.inside_weights(edge_counts[0].level, start)))
        found += each_array(
            backend.download, polisher.polish(start, NO_PINS, 0, Steps(3, 2)).likeliest
        )
    for vectors in (rng.random((size, 3)) / 2, traits.counts / 9):
        found += exact_neighbours(vectors, np.arange(size), 4, 0, backend)[:2]
    return found


def _polish_of_a_hub(backend: Backend) -> list[object]:
    size = 1100
    multiplex = symmetrise(load_layers(Call.of({"graph": random_layer(size, 0, (1090,))})), backend)
    start = backend.upload(np.arange(size, dtype=np.int32) % 40)
    polished = Polisher(backend, count_edges(multiplex)).polish(start, NO_PINS, 0, Steps(1, 1))
    return list(backend.download_all(polished.likeliest))


def _comparing(backend: Backend) -> list[object]:
    """Compare two labellings, of which one has more communities than are counted at first."""
    first, second = (backend.upload(np.arange(1200, dtype=np.int32) % k) for k in (7, 1100))
    parts = common_parts(backend, first, second)
    indices = agreement(backend, first, second)
    return list(backend.download_all([parts, indices, backend.positions_above(first, 3)]))


def _redrawing(backend: Backend) -> list[object]:
    """Polish clear groups, so that some steps draw for a few nodes only."""
    graph = np.pad(np.kron(np.eye(3), np.ones((12, 12))), (0, 1))
    graph[36, [0, 12]] = 1
    multiplex = symmetrise(load_layers(Call.of({"graph": graph})), backend)
    start = backend.upload(np.arange(37, dtype=np.int32) // 12 % 3)
    polished = Polisher(backend, count_edges(multiplex)).polish(start, NO_PINS, 0, Steps(2, 9))
    return [*backend.download_all(polished.likeliest), *polished.strengths.values()]


def _edge_table(backend: Backend) -> list[object]:
    """Cluster rows with repeats and loops, one of them often, and rows without either."""
    rng = np.random.default_rng(0)
    found: list[object] = []
    ends = np.concatenate([rng.integers(40, size=(300, 2)), np.ones((300, 2), int)])
    weighted = np.column_stack([ends, rng.random(600)])
    ring = np.arange(40)
    for rows in (weighted, np.column_stack([ring, (ring + 1) % 40])):
        network = load_network(rows, "graph", ReadOptions("edges"))
        given = align([("graph", network)], Options(), "columns")
        found += each_array(backend.download, symmetrise(given, backend).matrices[0])
    return found


_BOTH = ("positive", "negative")
CASES: dict[str, Case] = {
    "every degree bin": partial(_clustering, 5000, (20, 100, 200, 900, 3000, 4500), ()),
    "hubs on a small level": partial(_clustering, 2500, (20, 200, 2400), ()),
    "background": partial(_clustering, 200, (150,), _BOTH, bipolar_op="mean", negation="yager:1.5"),
    "signed Leiden": partial(_clustering, 100, (40,), _BOTH, objective="signed", method="leiden"),
    "constant Potts": partial(
        _clustering, 100, (), ("positive",), objective="cpm", resolution=0.02
    ),
    "polish": partial(_clustering, 140, (135,), _BOTH, polish=True, method="leiden"),
    "polish of a hub": _polish_of_a_hub,
    "polish of few nodes": _redrawing,
    "comparing labels": _comparing,
    "edge table": _edge_table,
    "detect": _detection,
    "Shapley sampler": _sampling,
    "pooled coalitions": _pooling,
}
