"""Pairs that must, or must not, share a community."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import gpu_bipolar as gb
from benchmarks.graphs import grid, planted
from tests.samples import (
    THIRDS,
    THIRDS_GRAPH,
    assert_same_result,
    blocks,
    dense,
    quiet,
    same_partition,
)

OPTIONS = [
    {},
    {"method": "leiden"},
    {"method": "leiden", "converge": True},
    {"polish": True},
    {"polish": True, "method": "leiden", "n_communities": 3},
    {"restarts": 2, "resolution": "auto"},
    {"n_communities": 2},
    {"min_size": 15},
    {"max_size": 12, "min_size": 4, "method": "leiden"},
    {"max_size": 12},
    {"objective": "cpm", "resolution": 0.02},
    {"objective": "directed", "resolution": 0.2},
]


def random_job(seed):
    """Give a graph, a hidden grouping, and pairs that agree with that grouping alone."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(20, 150))
    graph = dense(size, rng.choice([1.5, 4, 10]) / size, seed, loops=seed % 5 == 0)
    graph *= np.where(rng.random(size) < 0.05 * (seed % 3 == 0), 1e-25, 1)
    hidden = rng.permutation(size) // rng.integers(2, 12)
    pairs = rng.integers(size, size=(rng.choice([1, 5, 20]) * size, 2))
    pairs = np.vstack([pairs, np.argwhere(graph)[::3]])
    is_inside = hidden[pairs[:, 0]] == hidden[pairs[:, 1]]
    must = pairs[is_inside][: rng.choice([0, 5, size])]
    return graph, hidden, must, rng.permutation(pairs[~is_inside])[: rng.choice([0, 9, 9 * size])]


def assert_kept(labels, must, cannot):
    assert (labels[must[:, 0]] == labels[must[:, 1]]).all()
    assert (labels[cannot[:, 0]] != labels[cannot[:, 1]]).all()


@pytest.mark.parametrize("seed", range(120))
def test_no_pair_is_ever_broken(seed):
    graph, hidden, must, cannot = random_job(seed)
    rng = np.random.default_rng(seed)
    size = len(graph)
    options = dict(OPTIONS[seed % len(OPTIONS)], must_link=must, cannot_link=cannot, seed=seed)
    if rng.random() < 0.3 and "objective" not in options:
        options |= {"negative": dense(size, 0.05, seed + 1), "objective": "signed"}
    if rng.random() < 0.4:
        options["fixed"] = {node: hidden[node] for node in rng.choice(size, 6).tolist()}
    start = rng.choice(["none", "initial", "update"])
    if start != "none":
        options[start] = rng.integers(size // 6, size=size)
    with quiet():
        part = gb.cluster(graph, **options)
    for labels in (part.labels, *part.levels):
        assert_kept(labels, must, cannot)
    assert np.bincount(part.labels).max() <= options.get("max_size", size)
    pinned = list(options.get("fixed", []))
    assert same_partition(part.labels[pinned], hidden[pinned])


@pytest.mark.parametrize("seed", range(15))
def test_detect_breaks_no_pair(seed, tune):
    graph, hidden, must, cannot = random_job(seed)
    if seed % 2:
        tune(quick_scan_work=0)
    options = [
        {},
        {"n_communities": 4},
        {"positive": dense(len(graph), 0.1, seed + 1)},
        {"features": hidden[::-1] * 1.5},
        {"update": np.arange(len(graph)) % 4},
    ][seed % 5]
    with quiet():
        part = gb.detect(graph, must_link=must, cannot_link=cannot, **options)
    for labels in part.scales:
        assert_kept(labels, must, cannot)


def test_a_parted_node_takes_its_next_best_community():
    part = gb.cluster(
        [*THIRDS_GRAPH, *((9, n) for n in range(11, 15))],
        cannot_link=[(9, node) for node in (1, 2)],
    )
    assert same_partition(part.labels, np.where(np.arange(30) == 9, 1, THIRDS))


def test_pairs_add_no_weight():
    part = gb.cluster(THIRDS_GRAPH, must_link=[(0, 15)], cannot_link=[(21, 22)])
    assert part.quality == pytest.approx(gb.modularity(THIRDS_GRAPH, part))
    assert (part.matrix()[0] != gb.cluster(THIRDS_GRAPH).matrix()[0]).nnz == 0


def test_pairs_in_any_form(write):
    matrix = np.zeros((30, 30))
    matrix[[0, 15], [15, 25]] = 1
    forms = [
        [[0, 15], [15, 25]],
        [[(0, 15)], [(15, 25)]],
        matrix,
        pd.DataFrame({"source": [0, 15], "target": [15, 25]}),
        write("0,15\n15,25\n"),
        gb.measures.Memberships({"same": [0, 15, 25]}),
    ]
    expected = gb.cluster(THIRDS_GRAPH, must_link=[(0, 15), (15, 25)])
    assert len(set(expected.labels[[0, 15, 25]])) == 1
    for form in forms:
        assert_same_result(gb.cluster(THIRDS_GRAPH, must_link=form), expected)


def test_pairs_of_tuple_ids():
    corners = (0, 0), (5, 5)
    part = gb.cluster(nx.grid_2d_graph(6, 6), must_link=[corners])
    assert any(community >= set(corners) for community in part.communities())


def test_three_nodes_are_not_taken_for_a_pair_in_silence():
    with pytest.warns(gb.EvidenceWarning, match="groups of three"):
        gb.cluster(THIRDS_GRAPH, must_link=[(0, 1, 5)])


def test_a_linked_node_without_edges_joins_its_partner():
    with pytest.warns(gb.EvidenceWarning, match="not in the graph"):
        part = gb.cluster(THIRDS_GRAPH, must_link=[(30, 15)])
    assert part.labels[30] == part.labels[15]


CHAIN = [(1, 2), (2, 3), (3, 4), (4, 5), (2, 5)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"cannot_link": [(1, 4), (1, 5)]},
            "separates 1 and 5, but must_link joins them: 1 – 2 – 5\\.",
        ),
        ({"cannot_link": [(7, 7)]}, "7 from itself"),
        ({"fixed": {1: "x", 5: "y"}}, "pins 1 and 5 apart, but must_link joins them: 1 – 2 – 5"),
        ({"fixed": {1: "x", 9: "x"}, "cannot_link": [(9, 2)]}, r"9 – \(pinned with\) – 1 – 2"),
        ({"max_size": 3}, "more than max_size = 3 nodes: 1, 2, "),
        ({"max_size": 5, "fixed": {1: "x", 9: "x"}}, "more than max_size = 5"),
        ({"cannot_link": [(7, 8, -1)]}, r"weight of \(7, 8\) is -1"),
    ],
)
def test_contradictions_are_refused_with_their_chain(options, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(THIRDS_GRAPH, must_link=CHAIN, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"n_communities": 2}, "kept apart by cannot_link"), ({"min_size": 11}, "below min_size")],
)
def test_what_the_pairs_make_impossible_is_told(options, cause):
    with pytest.warns(gb.EvidenceWarning, match=cause):
        part = gb.cluster(THIRDS_GRAPH, cannot_link=[(5, 15), (15, 25), (5, 25)], **options)
    assert len(set(part.labels[[5, 15, 25]])) == 3


@pytest.mark.parametrize("find", [gb.cluster, gb.detect])
@pytest.mark.parametrize("seed", range(3))
def test_a_count_that_the_pairs_allow_is_reached(find, seed):
    groups = np.arange(400) // 100
    pairs = np.random.default_rng(seed).integers(400, size=(150, 2))
    cannot = pairs[groups[pairs[:, 0]] != groups[pairs[:, 1]]]
    # Each group has two parts, and a few nodes are tied to the wrong one.
    parts = np.arange(400) // 50
    parts[cannot[:5, 0]] = parts[cannot[:5, 1]]
    graph = blocks(0.3, 0.005, seed, parts) + blocks(0.1, 0, seed, parts // 2)
    part = find(graph, cannot_link=cannot, n_communities=4, seed=seed)
    assert_kept(part.labels, cannot[:0], cannot)
    assert part.labels.max() == 3
    assert gb.nmi(part, groups) > 0.9


@pytest.mark.filterwarnings("ignore:.*stand out from chance")
@pytest.mark.parametrize("find", [gb.cluster, gb.detect])
@pytest.mark.parametrize("share", [0.3, 1])
def test_a_count_above_any_nodes_partners_is_reached(find, share):
    """Every node of a grid has at most four partners, so one of five communities is open to it."""
    graph = grid(30)
    edges = np.argwhere(np.triu(graph.toarray()))
    cannot = edges[np.random.default_rng(0).random(len(edges)) < share]
    part = find(graph, cannot_link=cannot, n_communities=5)
    assert_kept(part.labels, cannot[:0], cannot)
    assert part.labels.max() == 4


def test_a_checkpoint_knows_its_pairs(tmp_path):
    for find in (gb.cluster, gb.detect):
        folder = tmp_path / find.__name__
        find(THIRDS_GRAPH, cannot_link=[(1, 2)], checkpoint=folder)
        with pytest.raises(gb.InputError, match="other inputs"):
            find(THIRDS_GRAPH, cannot_link=[(1, 3)], checkpoint=folder)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_cpp_gives_numpys_labels(method):
    graph, groups = planted(60_000)
    pairs = np.random.default_rng(0).integers(len(groups), size=(20_000, 2))
    is_inside = groups[pairs[:, 0]] == groups[pairs[:, 1]]
    rules = {"must_link": pairs[is_inside], "cannot_link": pairs[~is_inside], "method": method}
    part = gb.cluster(graph, backend="cpu", **rules)
    assert_same_result(part, gb.cluster(graph, backend="numpy", **rules))
    assert gb.nmi(part, groups) > 0.99
