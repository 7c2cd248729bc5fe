"""The driver and its kernels, against the paper and against their own invariants."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_bipolar as gb
from benchmarks.graphs import planted, weighted
from benchmarks.paper_models import draw_model
from cpu_fallback.contracts.moves import ACTIVE, Moves, Sweep
from cpu_fallback.contracts.rules import derive_key, visiting_order
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._aggregation.theta import apply_theta
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.levels import score_labels
from tests import reference
from tests.internals import multiplex_of
from tests.samples import assert_same_result, dense, quiet, same_partition

SETTINGS = [
    {},
    {"bipolar_op": "mean"},
    {"bipolar_op": "max", "balance": False},
    {"objective": "signed"},
    {"objective": "cpm"},
]
problems = st.fixed_dictionaries(
    {
        "size": st.integers(2, 40),
        "seed": st.integers(0, 10_000),
        "settings": st.sampled_from(SETTINGS),
        "resolution": st.sampled_from([0.1, 0.5, 1.0, 2.0]),
        "backend": st.sampled_from(["numpy", "cpu"]),
    }
)


def layers(size, seed):
    return [dense(size, 0.25, [seed, layer], loops=True) for layer in range(3)]


def posed(size, seed, settings, resolution, backend):
    graph, positive, negative = layers(size, seed)
    kernels = Placement(backend).cpu_backend()
    with quiet():
        multiplex = multiplex_of(kernels, graph=graph, positive=positive, negative=negative)
        options = Options(resolution=resolution, **settings)
        problem = apply_theta(multiplex, aggregate(multiplex, options), options)
    return kernels, problem.level, problem.objective


@pytest.mark.parametrize("seed", range(12))
def test_small_graphs_follow_algorithm_2_move_for_move(backend, seed):
    A, M = dense(50, 0.08, seed), dense(50, 0.2, seed + 100, loops=True)
    M += 0.5 * A

    def order(level, size):
        key = derive_key(derive_key(derive_key(seed, 0), 0), level)
        nodes = visiting_order(key, (size - 1).bit_length(), size).ravel()
        return nodes[nodes < size]

    part = gb.duo_louvain(A, M, seed=seed, backend=backend)
    expected = reference.duo_louvain(A, M, order)
    assert len(part.levels) == len(expected)
    assert all(map(same_partition, part.levels, expected))
    assert part.quality == pytest.approx(reference.modularity(M, part.labels), abs=1e-12)


def test_quality_matches_the_sequential_algorithm_on_the_papers_model():
    ours, theirs = [], []
    for run in range(8):
        model = draw_model(4, 5, 8, "degree", run)
        A, M = (
            model.graph.toarray(),
            np.minimum(1 - model.negative.toarray(), model.positive.toarray()),
        )
        ours.append(gb.duo_louvain(A, M, seed=run).quality)
        rng = np.random.default_rng(run)
        labels = reference.duo_louvain(A, M, lambda _, size, rng=rng: rng.permutation(size))[-1]
        theirs.append(reference.modularity(M, labels))
    assert np.mean(ours) > np.mean(theirs) - 0.002


def test_a_only_names_the_candidates_and_all_of_m_counts(backend):
    A, M = np.zeros((2, 6, 6))
    for matrix, pairs in ((A, [(0, 1), (1, 2), (3, 4)]), (M, [(0, 1), (0, 2), (3, 4), (0, 5)])):
        for i, j in pairs:
            matrix[i, j] = matrix[j, i] = 1
    # 2 has no weight on its edge to 1, but joins for its tie to 0; 5 has no edge at all.
    assert gb.duo_louvain(A, M, backend=backend).communities() == [{0, 1, 2}, {3, 4}, {5}]


@given(problems, st.integers(0, 6), st.booleans())
def test_a_sweeps_gain_is_the_recomputed_change(problem, round_bits, may_leave):
    kernels, level, objective = posed(**problem)
    size = level.size
    labels = np.random.default_rng(problem["seed"]).integers(
        size // 2 + 1, size=size, dtype=np.int32
    )

    def score():
        return score_labels(kernels, level, objective, HOST.renumber(labels, 2 * size)[0])

    before = score()
    totals = kernels.sum_masses(level.masses, labels, 2 * size)
    moves = Moves(labels, totals, np.full(size, ACTIVE, np.uint8), np.empty(0, np.int32))
    form = objective.b00, objective.b01, objective.b11, objective.gain_unit
    _, gain = kernels.sweeper(level).run(moves, Sweep(7, round_bits, *form, may_leave))
    scale = objective.magnitude + objective.largest_penalty
    assert gain / objective.gain_unit == pytest.approx(score() - before, abs=1e-12 * scale)
    assert np.array_equal(totals, kernels.sum_masses(level.masses, labels, 2 * size))


@given(problems)
def test_contraction_keeps_quality(problem):
    kernels, level, objective = posed(**problem)
    rng = np.random.default_rng(problem["seed"])
    fine, count = HOST.renumber(rng.integers(level.size, size=level.size), level.size)
    coarse = HOST.renumber(rng.integers(3, size=count), 3)[0]
    contracted = kernels.contract(level, fine, count)
    assert score_labels(kernels, contracted, objective, coarse) == score_labels(
        kernels, level, objective, coarse[fine]
    )


@given(problems)
def test_no_level_lowers_quality_and_levels_nest(problem):
    kernels, level, objective = posed(**problem)
    with quiet():
        part = gb.cluster(
            *layers(level.size, problem["seed"]),
            resolution=problem["resolution"],
            backend=problem["backend"],
            **problem["settings"],
        )
    levels = [np.arange(level.size), *part.levels]
    scores = [score_labels(kernels, level, objective, labels) for labels in levels]
    assert scores == sorted(scores)
    assert objective.quality(scores[-1]) == part.quality
    for finer, coarser in pairwise(levels):
        assert len(set(zip(finer, coarser, strict=True))) == len(set(finer))


@given(st.integers(0, 2**63 - 1), st.integers(0, 8), st.integers(1, 600))
def test_a_sweep_meets_every_node_once(key, bits, size):
    nodes = visiting_order(key, bits, size)
    assert sorted(nodes[nodes < size]) == list(range(size))


@pytest.mark.parametrize(
    "options",
    [*SETTINGS, {"method": "leiden", "objective": "signed"}, {"polish": True, "restarts": 2}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*almost no influence")  # true of ψ = max
def test_backends_and_thread_counts_agree(options):
    edges = 8_000 if options.get("polish") else 50_000
    graph, positive, negative = (
        weighted(planted(edges, mixing=mixing, layer=layer)[0])
        for layer, mixing in enumerate([0.4, 0.5, 1])
    )
    options = options | {"resolution": 0.002} if "cpm" in options.values() else options
    expected = gb.cluster(graph, positive, negative, backend="numpy", **options)
    assert 1 < expected.labels.max() < len(expected.labels) / 2
    for threads in (1, 2, 5):
        part = gb.cluster(graph, positive, negative, backend="cpu", threads=threads, **options)
        assert_same_result(part, expected)


@pytest.mark.parametrize("resolution", [0.5, 1, 2])
@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_modularity_is_networkxs(kind, resolution):
    graph = kind(nx.les_miserables_graph())
    graph.add_weighted_edges_from([("Valjean", "Valjean", 4), ("Cosette", "Valjean", 2.5)])
    part = gb.cluster(graph, resolution=resolution)
    expected = nx.community.modularity(graph, part.communities(), resolution=resolution)
    assert part.quality == pytest.approx(expected, abs=1e-12)
    for labels in (
        part,
        part.labels,
        part.communities(),
        dict(zip(part.nodes, part.labels, strict=True)),
    ):
        assert gb.modularity(graph, labels, resolution=resolution) == pytest.approx(
            expected, abs=1e-12
        )


def test_signed_modularity_of_a_lone_graph(backend):
    graph = dense(40, 0.3, 0, signed=True)
    part = gb.cluster(graph, backend=backend, resolution=1.5)
    expected = reference.signed_modularity(graph.clip(0), (-graph).clip(0), part.labels, 1.5)
    assert part.objective == "signed"
    assert part.quality == pytest.approx(expected, abs=1e-12)
    assert gb.modularity(graph, part, resolution=1.5) == pytest.approx(expected, abs=1e-12)
    assert_same_result(gb.duo_louvain(graph.clip(0), graph, backend=backend, resolution=1.5), part)


@given(st.lists(st.tuples(st.integers(0, 4), st.sampled_from("abc")), min_size=1, max_size=40))
def test_nmi_is_scikit_learns(pairs):
    from sklearn.metrics import normalized_mutual_info_score

    first, second = zip(*pairs, strict=True)
    assert gb.nmi(first, second) == pytest.approx(
        normalized_mutual_info_score(first, second), abs=1e-10
    )


def test_nmi_aligns_by_id_and_refuses_other_nodes():
    assert gb.nmi({"a": 0, "b": 0, "c": 1}, {"c": "x", "a": "y", "b": "y"}) == 1
    with pytest.raises(gb.InputError, match="3 and 2 labels"):
        gb.nmi({"a": 0, "b": 0, "c": 1}, {"a": 0, "b": 1})
    with pytest.raises(gb.InputError, match="'z'"):
        gb.nmi({"a": 0, "b": 0}, {"a": 0, "z": 1})
