"""Limits on the size of communities."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_bipolar as gb
from benchmarks.graphs import path, planted, star
from tests.samples import TRIANGLES, assert_same_result, blocks, dense, quiet


@pytest.mark.slow
@given(
    st.integers(0, 99),
    st.integers(1, 6),
    st.integers(0, 12),
    st.sampled_from(["louvain", "leiden"]),
    st.sampled_from(["modularity", "signed", "directed", "cpm"]),
)
def test_limits_hold_unless_no_neighbour_has_room(seed, least, more, method, objective):
    graph, most = dense(80, 0.06, seed, loops=True), least + more
    options = {"method": method, "objective": objective, "resolution": 0.1, "seed": seed}
    options |= {"min_size": least, "max_size": most, "positive": dense(80, 0.05, seed + 1)}
    with quiet() as messages:
        part = gb.cluster(graph, backend="cpu", **options)
        assert_same_result(part, gb.cluster(graph, backend="numpy", **options))
    sizes = np.bincount(part.labels)
    assert sizes.max() <= most
    first, second = (part.labels[ends] for ends in np.nonzero(graph))
    assert not (
        (first != second) & (sizes[first] < least) & (sizes[first] + sizes[second] <= most)
    ).any()
    assert any("below min_size" in message for message in messages) == (sizes.min() < least)


@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_many_nodes_that_want_one_community_at_once(method, backend):
    part = gb.cluster(star(5000), max_size=100, method=method, backend=backend)
    assert np.bincount(part.labels)[:2].tolist() == [100, 1]


def test_a_large_graph_on_any_number_of_threads():
    graph = planted(60_000)[0]
    one, two = (gb.cluster(graph, max_size=200, backend="cpu", threads=n) for n in (1, 2))
    assert_same_result(one, two)
    assert_same_result(one, gb.cluster(graph, max_size=200, backend="numpy"))
    assert 190 <= np.bincount(one.labels).max() <= 200


def test_limits_that_do_not_bind_change_nothing(backend):
    graph, options = planted(40_000)[0], {"method": "leiden", "backend": backend}
    limited = gb.cluster(graph, min_size=1, max_size=graph.shape[0], **options)
    assert_same_result(limited, gb.cluster(graph, **options))


@pytest.mark.parametrize("pull", [0.5, 2.0])
def test_a_small_community_joins_its_best_neighbour(pull):
    edges = [*TRIANGLES, ("x", "y", 5), ("x", "a", 0.1), ("y", "e", pull)]
    choices = [set("defxy"), set("abc")], [set("abcxy"), set("def")]
    part = gb.cluster(edges, min_size=3)
    assert (
        part.communities()
        == max(choices, key=lambda own: gb.modularity(edges, own))
        == choices[pull < 1]
    )
    assert part.quality == gb.modularity(edges, part)
    assert part.levels[-2].max() == 2


def test_a_chain_of_small_communities_ends_connected():
    part = gb.cluster(path(3000), resolution=1e6, min_size=40)
    assert np.bincount(part.labels).min() >= 40
    assert np.count_nonzero(np.diff(part.labels)) == part.labels.max() > 20


@pytest.mark.parametrize("seed", range(10))
def test_four_groups_just_below_the_limit_become_two(seed):
    graph = blocks(0.8, 0.05, seed, np.arange(80) // 20)
    assert np.bincount(gb.cluster(graph, min_size=21, seed=seed).labels).tolist() == [40, 40]


def test_one_without_a_neighbour_is_named():
    with pytest.warns(gb.EvidenceWarning, match="'x', 'y', stay below min_size"):
        gb.cluster([*TRIANGLES, ("x", "y", 1)], min_size=3)


def test_starts_and_pins():
    club = nx.karate_club_graph()
    with pytest.warns(gb.EvidenceWarning, match="34 nodes .* start alone"):
        part = gb.cluster(club, initial=[0] * 34, max_size=5)
    assert np.bincount(part.labels).max() == 5
    part = gb.cluster(club, fixed={0: "a", 33: "a", 16: "a"}, max_size=4, method="leiden")
    assert (len(set(part.labels[[0, 33, 16]])), np.bincount(part.labels).max()) == (1, 4)
    with pytest.raises(gb.InputError, match="pins more than max_size"):
        gb.cluster(club, fixed=dict.fromkeys(range(3), "a"), max_size=2)
    with pytest.warns(gb.EvidenceWarning, match="below min_size"):
        part = gb.cluster(club, fixed={0: "a", 33: "b"}, min_size=34)
    assert (part.labels.max(), part.labels[0] == part.labels[33]) == (1, False)


def test_faint_edges_keep_to_the_limit():
    edges = [(0, 1, 1.0), (2, 3, 1.0), (4, 0, 1e-60)]
    assert np.bincount(gb.cluster(edges, max_size=2).labels).tolist() == [2, 2, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"min_size": 3, "max_size": 2},
        {"max_size": 0},
        {"max_size": 3, "polish": True},
        {"min_size": 3, "n_communities": 2},
    ],
)
def test_refusals(options):
    with pytest.raises(gb.InputError, match="_size"):
        gb.cluster(TRIANGLES, **options)
