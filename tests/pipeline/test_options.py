"""Leiden, polish, warm starts, pins, restarts, sweeps and summaries."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted
from benchmarks.paper_models import draw_model
from tests.samples import TRIANGLES, assert_same_result, dense, quiet, ring, whole


def pieces(graph, labels):
    together = sparse.coo_array(graph)
    kept = (labels[together.row] == labels[together.col]) & (together.data > 0)
    inside = sparse.coo_array(
        (kept[kept], (together.row[kept], together.col[kept])), together.shape
    )
    return sparse.csgraph.connected_components(inside)[0]


@given(
    st.integers(0, 10_000),
    st.sampled_from(
        [
            {},
            {"objective": "signed"},
            {"objective": "cpm", "resolution": 0.05},
            {"bipolar_op": "mean", "gamma": 0},
            {"polish": True},
        ]
    ),
    st.sampled_from([20, 150]),
)
def test_leiden_communities_are_connected_by_the_ties_that_were_used(seed, options, size):
    graph, positive, negative = (
        dense(size, share / size, [seed, n]) for n, share in enumerate([2.5, 8, 8])
    )
    with quiet():
        part = gb.cluster(
            graph, positive, negative, method="leiden", seed=seed, backend="cpu", **options
        )
    ties = graph + positive if options.get("polish") else graph
    assert pieces(ties, part.labels) == part.labels.max() + 1


def test_leiden_is_connected_and_better_on_a_large_sparse_graph():
    graph = sparse.csr_array(
        nx.to_scipy_sparse_array(nx.powerlaw_cluster_graph(12_000, 2, 0.3, seed=0))
    )
    louvain, leiden = (gb.cluster(graph, method=method) for method in ("louvain", "leiden"))
    assert pieces(graph, leiden.labels) == leiden.labels.max() + 1
    assert leiden.quality > louvain.quality + 0.003
    assert leiden.quality == pytest.approx(gb.modularity(graph, leiden), abs=1e-12)


def test_leiden_mends_a_disconnected_start():
    part = gb.cluster([(0, 1), (2, 3)], initial=[0, 0, 0, 0], method="leiden", resolution=0)
    assert part.communities() == [{0, 1}, {2, 3}]


def test_polish_improves_a_hard_model():
    before, after = [], []
    for case in (1, 2, 3, 4):
        graph, positive, negative, truth = draw_model(case, 5, 8, "literal")
        for scores, polish in ((before, False), (after, True)):
            part = gb.cluster(graph, positive, negative, gamma=0, bipolar_op="mean", polish=polish)
            scores.append(gb.nmi(part, truth))
    assert np.mean(after) > max(np.mean(before) + 0.15, 0.85)


@pytest.mark.filterwarnings("ignore:the sources link 1 nodes")
def test_polish_learns_each_sources_strength():
    (graph, truth), good, weak, noise = (
        planted(12_000, mixing=mixing, layer=layer, seed=2)
        for layer, mixing in enumerate([0.6, 0.3, 0.8, 1])
    )
    apart = noise[0].multiply(truth[:, None] != truth)
    sources = {
        "good": good[0],
        "weak": weak[0] * 30,
        "noise": planted(12_000, mixing=1, layer=9, seed=2)[0],
    }
    part = gb.cluster(graph, sources, {"foes": apart}, polish=True, bipolar_op="mean")
    strength = part.strengths
    assert strength["good"] > strength["graph"] > strength["weak"] > 0.3
    assert abs(strength["noise"]) < 0.08
    assert strength["foes"] < -2
    unpolished = gb.cluster(graph, sources, apart, bipolar_op="mean")
    assert 1 - gb.nmi(part, truth) < (1 - gb.nmi(unpolished, truth)) / 10


@pytest.mark.slow
def test_confidence_is_the_chance_of_being_right():
    right, confidence = [], []
    # Confidence is among the communities found, so the model's groups must be recoverable.
    for run in range(80):  # the least confident bin gets about two nodes a run
        graph, positive, negative, truth = draw_model(1, 5, 9, "literal", run)
        part = gb.cluster(graph, positive, negative, gamma=0, bipolar_op="mean", polish=True)
        table = sparse.coo_array((np.ones(len(truth)), (part.labels, truth))).toarray()
        right += list(table.argmax(axis=1)[part.labels] == truth)
        confidence += list(part.confidence)
    assert part.quality == pytest.approx(gb.modularity(whole(part.matrix()), part), abs=1e-12)
    bins = np.digitize(confidence, [0.6, 0.9])
    gaps = (np.bincount(bins, right) - np.bincount(bins, confidence)) / np.bincount(bins)
    assert np.abs(gaps).max() < 0.15


def test_polish_with_very_many_communities():
    graph = sparse.kron(sparse.eye_array(20_000), np.ones((3, 3)) - np.eye(3), format="csr")
    assert np.array_equal(gb.cluster(graph, polish=True).labels, np.arange(60_000) // 3)


@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_a_warm_start_never_gets_worse(method, tmp_path):
    graph = dense(150, 0.04, 0)
    best = gb.cluster(graph, method="leiden", restarts=8)
    best.save(tmp_path / "best.csv")
    forms = [
        best,
        best.labels,
        best.communities(),
        tmp_path / "best.csv",
        dict(enumerate(best.labels)),
    ]
    first, *others = (gb.cluster(graph, initial=form, method=method, seed=1) for form in forms)
    assert first.quality >= best.quality > gb.cluster(graph, seed=1).quality
    for other in others:
        assert_same_result(first, other)


@pytest.mark.parametrize(
    "options", [{}, {"method": "leiden"}, {"polish": True, "method": "leiden"}], ids=str
)
def test_pinned_nodes_stay_together_and_apart(backend, options):
    for seed in range(4):
        labels = gb.cluster(
            ring(40), fixed={0: "x", 20: "x", 1: "y", 2: "z"}, seed=seed, backend=backend, **options
        ).labels
        assert labels[0] == labels[20]
        assert len(set(labels[:3])) == 3
        assert labels.max() < 12


def test_pins_by_list_and_by_mask():
    initial = np.arange(12) % 3
    by_list = gb.cluster(ring(12), initial=initial, fixed=[0, 1, 6])
    assert by_list.labels[0] == by_list.labels[6] != by_list.labels[1]
    assert_same_result(
        gb.cluster(ring(12), initial=initial, fixed=np.isin(range(12), [0, 1, 6])), by_list
    )
    assert (
        gb.cluster(ring(12), initial=initial, fixed=range(12)).labels.tolist() == initial.tolist()
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"initial": [0, 1]}, "2 labels for 6 nodes"),
        ({"fixed": ["a"]}, "`initial` lacks"),
        ({"fixed": {"a": 0, "q": 1}}, "'q'"),
    ],
)
def test_bad_starts(options, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(TRIANGLES, **options)


def test_restarts_keep_the_best_and_rate_each_node():
    graph = sparse.block_diag(
        [sparse.coo_array(np.ones((8, 8))), dense(100, 0.05, 0)], format="csr"
    )
    parts = [gb.cluster(graph, restarts=count) for count in (1, 3, 9)]
    assert parts[0].quality <= parts[1].quality <= parts[2].quality
    assert parts[2].quality > np.mean([gb.cluster(graph, seed=s).quality for s in range(9)])
    assert parts[0].stability is None
    assert (parts[2].stability[:8] == 1).all()
    assert 0 < parts[2].stability[8:].mean() < 0.9


def test_a_sweep_equals_separate_runs_and_reads_once(caplog):
    graph, positive, negative, truth = draw_model(1, 5, 9, "literal")
    caplog.set_level("DEBUG", "gpu_bipolar")
    table = gb.sweep(
        graph,
        positive,
        negative,
        gamma=[0, 0.5],
        resolution=np.array([1, 1.5]),
        bipolar_op=["min", "mean"],
        truth=truth,
        seed=4,
    )
    assert (len(table), caplog.text.count("symmetrise took")) == (8, 1)
    for row in table.to_pylist():
        part = gb.cluster(
            graph,
            positive,
            negative,
            seed=4,
            **{key: row[key] for key in ("gamma", "resolution", "bipolar_op")},
        )
        assert (row["quality"], row["communities"]) == (part.quality, part.labels.max() + 1)
        assert row["nmi"] == pytest.approx(gb.nmi(part, truth))


def test_summary():
    feelings = [("a", "b", 2), ("a", "c", -1), ("a", "f", -4), ("c", "d", 0.5)]
    part = gb.cluster(
        TRIANGLES,
        negative={"feuds": [("b", "e", 3)]},
        signed={"feelings": feelings},
        objective="signed",
        gamma=0.9,
    )
    assert part.communities() == [{"a", "b", "c"}, {"d", "e", "f"}]
    assert [list(row.values()) for row in part.summary().to_pylist()] == [
        [0, 3, "graph", 4.5, 0.25, 0, 0],
        [0, 3, "feuds", 0, 0, 0, 3],
        [0, 3, "feelings", 2, 0.5, 1, 4],
        [1, 3, "graph", 6, 0.25, 0, 0],
        [1, 3, "feuds", 0, 0, 0, 3],
        [1, 3, "feelings", 0, 0.5, 0, 4],
    ]
