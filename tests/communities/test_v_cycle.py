"""Louvain above 64 nodes, which moves the nodes again on the way back from the last level."""

import logging
from functools import partial
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted, random_pairs, weighted
from tests.samples import assert_same_result, blocks

GRAPH = random_pairs(6000, 30_000, hubs=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"restarts": 2},
        {"min_size": 300},
        {"max_size": 200},
        {"must_link": [(0, 1), (1, 2)], "cannot_link": [(3, 4), (0, 5)]},
        {"fixed": {0: "a", 1: "a", 2: "b"}},
        {"objective": "cpm", "resolution": 0.002},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*stay below min_size")
def test_levels_nest_and_end_in_the_labels_whose_quality_is_reported(options):
    part = gb.cluster(GRAPH, **options)
    assert len(part.levels) > 1
    assert part.levels[-1] is part.labels
    for finer, coarser in pairwise(part.levels):
        assert len(set(zip(finer, coarser, strict=True))) == finer.max() + 1 > coarser.max() + 1
    objective = {"objective": part.objective, "resolution": part.resolution}
    assert part.quality == gb.modularity(GRAPH, part, **objective)


@pytest.mark.parametrize("seed", range(4))
def test_no_node_of_a_small_graph_can_gain(seed):
    graph = weighted(blocks(0.12, 0.03, seed))
    labels = gb.cluster(graph, seed=seed).labels
    members = np.eye(labels.max() + 1)[labels]
    strengths = graph.sum(axis=1)
    others = strengths @ members - strengths[:, None] * members
    links = graph @ members
    scores = links - strengths[:, None] * others / strengths.sum()
    staying = scores[np.arange(len(labels)), labels]
    assert (np.where(links > 0, scores, -np.inf).max(axis=1) <= staying + 1e-12).all()


def test_light_edges_join_although_the_first_sweep_passes_them_over():
    # The loops hold nearly all weight, so every edge is below the penalty floor.
    pairs = sparse.kron(sparse.eye_array(3000), [[0, 1e-3], [1e-3, 0]])
    part = gb.cluster(pairs + 0.1 * sparse.eye_array(6000))
    assert np.array_equal(part.labels, np.arange(6000) // 2)


def test_a_checkpoint_keeps_the_way_back_too(tmp_path, caplog):
    first = gb.cluster(GRAPH, checkpoint=tmp_path)
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        again = gb.cluster(GRAPH, checkpoint=tmp_path)
    assert "resumed cluster-again0" in caplog.text
    assert "moving" not in caplog.text
    assert_same_result(again, first)
    assert_same_result(gb.cluster(GRAPH), first)


@pytest.mark.parametrize("seed", range(4))
def test_networkx_gets_levels_of_rising_modularity_up_to_the_result(seed):
    graph = nx.from_scipy_sparse_array(planted(8000, mixing=0.7, seed=seed)[0])
    find = partial(nx.community.louvain_partitions, graph, seed=seed, backend="gpu_bipolar")
    levels = list(find())
    qualities = [nx.community.modularity(graph, level) for level in levels]
    assert qualities == sorted(qualities)
    assert levels[-1] == list(find(threshold=None))[-1]
