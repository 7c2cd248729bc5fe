"""Mixes of options that each have one right outcome."""

import copy

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from tests.samples import quiet, ring

BRIDGED = [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (2, 3)]
TWO_TRIANGLES = [{0, 1, 2}, {3, 4, 5}]
KARATE = list(nx.karate_club_graph().edges)


@pytest.mark.parametrize("weight", [1, 0.25])
@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_signed_modularity_of_equal_positive_weights(backend, method, weight):
    edges = [(*edge, weight) for edge in BRIDGED]
    part = gb.cluster(edges, objective="signed", method=method, backend=backend)
    assert (part.communities(), part.quality) == (TWO_TRIANGLES, pytest.approx(5 / 14))


def test_a_faint_edge_does_not_take_a_node_to_its_foes():
    edges = [*((*edge, 1) for edge in BRIDGED), (6, 0, 1e-30), (6, 1, -1), (6, 2, -1)]
    part = gb.cluster(edges)
    assert not any({6, 1} <= members or {6, 2} <= members for members in part.communities())
    assert part.quality == pytest.approx(gb.modularity(edges, part))


def test_louvain_splits_a_start_that_is_too_coarse():
    part = gb.cluster(KARATE, resolution=5, initial=gb.cluster(KARATE))
    assert part.quality > gb.cluster(KARATE, resolution=5).quality - 0.03


@pytest.mark.parametrize("seed", range(8))
def test_polish_with_a_count_is_connected_or_says_so(seed):
    path = nx.path_graph(60)
    with quiet() as warned:
        part = gb.cluster(path, method="leiden", polish=True, n_communities=8, seed=seed)
    connected = all(nx.is_connected(path.subgraph(members)) for members in part.communities())
    assert connected != any("not connected" in message for message in warned)


def test_merging_down_follows_the_objective():
    part = gb.cluster(nx.ring_of_cliques(30, 10), objective="cpm", n_communities=31)
    assert part.labels.max() == 30
    assert np.bincount(part.labels).max() <= 20


@pytest.mark.parametrize("find", [gb.cluster, gb.detect])
def test_an_isolated_node_is_one_of_the_count(find):
    graph = nx.Graph(KARATE)
    graph.add_node("alone")
    assert find(graph, n_communities=3).labels.max() == 2


def test_merging_along_a_long_path():
    size = 30_000
    path = sparse.eye_array(size, k=1)
    source = sparse.csr_array(([1.0, 1.0], ([0, size - 2], [1, size - 1])), (size, size))
    with quiet():
        part = gb.cluster(path, source, gamma=0, n_communities=2, backend="cpu")
    assert part.labels.max() == 1
    assert np.count_nonzero(np.diff(part.labels)) == 1


@pytest.mark.parametrize("graph", [np.zeros((6, 6)), -np.eye(6, k=3) - np.eye(6, k=-3)])
def test_a_source_counts_beside_a_graph_without_positive_weight(graph):
    part = gb.cluster(graph, np.kron(np.eye(2), 1 - np.eye(3)), candidates="all")
    assert part.communities() == TWO_TRIANGLES


def test_the_usual_density_does_not_cancel_around_a_background():
    graph = nx.karate_club_graph()
    options = {"bipolar_op": "mean", "objective": "cpm", "resolution": "auto"}
    part = gb.cluster(graph, [KARATE[:20]], [KARATE[-20:]], **options, gamma=0)
    assert part.resolution > 0.01
    assert part.labels.max() > 1


def test_sources_that_cancel_but_for_rounding_are_not_scaled_up():
    def source(weight):
        return [(*edge, weight) for edge in KARATE[::3]]

    with pytest.warns(gb.EvidenceWarning, match="cancel out"):
        part = gb.cluster(
            KARATE, [source(0.7), source(0.8), source(0.9)], source(0.8), bipolar_op="mean"
        )
    assert gb.modularity(KARATE, part) > 0.41


@pytest.mark.parametrize(
    ("edges", "rule"), [(BRIDGED, "min"), ([(0, 1, -1)], "max")], ids=["min", "max"]
)
def test_a_rule_that_erases_every_edge_is_named(edges, rule):
    with pytest.warns(gb.EvidenceWarning, match="no weight left.*symmetrize"):
        gb.cluster(edges, symmetrize=rule)


def test_one_source_as_edges_with_attributes():
    part = gb.cluster(BRIDGED, [(0, 1, {"weight": 1}), (3, 4, {"weight": 2})])
    assert list(part.shares) == ["graph", "positive[0]"]


def test_a_source_with_standard_errors_is_not_rescaled_in_silence():
    table = pd.DataFrame({"source": [0, 3], "target": [1, 4], "weight": 0.25, "stderr": 0.1})
    with quiet() as warned:
        gb.cluster(BRIDGED, table)
    assert any("column stderr" in message for message in warned)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_inputs(copied):
    part = gb.cluster(ring(9))
    twin = copied(part)
    assert twin.summary() == part.summary()
    assert (twin.labels is part.labels) == (copied is copy.copy)


def test_sources_that_gamma_leaves_no_say_are_named():
    with pytest.warns(gb.EvidenceWarning, match="gamma=1 .* no effect"):
        gb.cluster(BRIDGED, BRIDGED[:2], gamma=1)


def test_detect_with_a_count_and_no_ties():
    with pytest.warns(gb.EvidenceWarning, match="n_communities is 2, but there are 3"):
        gb.detect(np.zeros((3, 3)), n_communities=2)
