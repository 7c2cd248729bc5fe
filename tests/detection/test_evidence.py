"""What detect sets aside, and when it says that there is nothing to find."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import random_pairs, weighted
from benchmarks.labelled import load_labelled
from tests.samples import (
    EXAMPLE_GRAPH,
    EXAMPLE_NEGATIVE,
    EXAMPLE_POSITIVE,
    TRUTH,
    assert_same_result,
    blocks,
    quiet,
    same_partition,
)

RANDOM = {
    "plain": lambda seed: random_pairs(400, 2000, seed),
    "sparse": lambda seed: random_pairs(600, 700, seed),
    "dense": lambda seed: random_pairs(150, 4000, seed),
    "hubs": lambda seed: random_pairs(600, 2500, seed, hubs=True),
    "preferential": lambda seed: nx.barabasi_albert_graph(400, 3, seed),
    "heavy weights": lambda seed: weighted(random_pairs(400, 2000, seed)).power(-1.0),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", RANDOM)
def test_random_graphs_get_the_warning(kind, seed):
    with pytest.warns(gb.EvidenceWarning, match="do not stand out from chance"):
        part = gb.detect(RANDOM[kind](seed), seed=seed, backend="cpu")
    assert part.evidence <= 0
    assert len(part.warnings) == 1


@pytest.mark.slow
def test_repeating_a_random_graph_as_a_source_is_no_evidence():
    graph = random_pairs(400, 2000)
    with quiet():
        parts = [gb.detect(graph, [graph, graph], backend=name) for name in ("numpy", "cpu")]
    assert parts[0].evidence < 0
    assert_same_result(*parts)


def test_random_features_are_no_evidence():
    features = np.random.default_rng(0).normal(size=(300, 40))
    with pytest.warns(gb.EvidenceWarning, match="do not stand out from chance"):
        gb.detect(sparse.csr_array((300, 300)), features=features, backend="cpu")


def test_faint_groups_pass_by_their_hidden_ties():
    part = gb.detect(blocks(0.1, 0.012), backend="cpu")
    assert 0 < part.evidence < 0.5


def test_a_graph_too_small_to_tell_gets_a_note():
    part = gb.detect(random_pairs(25, 60))
    assert part.evidence <= 0
    assert any("too few edges to tell" in note for note in part.notes)


@pytest.mark.slow
def test_a_sparse_real_network_passes(data):
    assert gb.detect(data / "soc-sign-bitcoinalpha.csv.gz", backend="cpu").evidence > 0


@pytest.mark.parametrize("pairs", [0, 600])
def test_a_clear_source_is_kept_beside_a_faint_or_empty_graph(pairs):
    sources = {"clear": blocks(0.3, 0.02), "noise": random_pairs(240, 1000, 3)}
    with pytest.warns(gb.EvidenceWarning, match="noise: set aside") as warned:
        part = gb.detect(random_pairs(240, pairs), sources, backend="cpu")
    assert len(warned) == 1
    assert same_partition(part.labels, TRUTH)


@pytest.mark.parametrize("seed", range(3))
def test_clear_features_are_kept_beside_a_faint_graph(seed):
    truth = np.arange(150) % 3
    points = 7 * np.eye(3, 4)[truth] + np.random.default_rng(seed).normal(size=(150, 4))
    part = gb.detect(random_pairs(150, 400, seed), features=points, backend="cpu")
    assert same_partition(part.labels, truth)
    assert "graph: it shows no communities, so it counts only in polish" in part.notes


@pytest.mark.parametrize("loop", [1, 1e6])
def test_loops_are_not_taken_for_agreement(loop):
    graph = blocks(0.25, 0.02)
    loops = loop * sparse.eye_array(240)
    noise = [random_pairs(240, 2000, seed) + loops for seed in (1, 2)]
    with pytest.warns(gb.EvidenceWarning, match="set aside") as warned:
        part = gb.detect(graph + loops, noise, backend="cpu")
    assert len(warned) == 2
    assert "graph: its 240 loops were left out" in part.notes
    assert np.array_equal(part.labels, gb.detect(graph).labels)


@pytest.mark.parametrize("density", [0.1, 0.3])
def test_a_negative_source_inside_the_communities_divides_them(density):
    truth = np.arange(240) // 60
    rivals = blocks(density, 0, 1, truth // 2).multiply(truth[:, None] != truth)
    part = gb.detect(blocks(0.3, 0.01, truth=truth // 2), negative=[rivals], backend="cpu")
    assert same_partition(part.labels, truth)
    assert part.strengths["negative[0]"] < 0


def test_the_unlike_postcodes_of_chicago_count(data):
    graph, positive, negative, _, _ = load_labelled(data / "labelled" / "chicago")
    first, second = negative[0].nonzero()

    def together(*sources):
        labels = gb.detect(graph, *sources).labels
        return np.count_nonzero(labels[first] == labels[second])

    # The positive sources already separate most of those pairs, and the postcodes more of them.
    assert together(positive, negative) < together(positive, None) < together(None, None) / 2
    assert together(None, negative) < together(None, None)


@pytest.mark.parametrize("seed", range(10))
def test_two_clouds_are_kept_beside_a_graph_that_barely_shows_them(seed):
    truth = np.arange(100) // 50
    points = np.random.default_rng(seed).normal(size=(100, 5)) + 9 * np.eye(5)[0] * truth[:, None]
    part = gb.detect(blocks(0.06, 0.02, seed, truth), features=points, backend="cpu")
    assert gb.compare(truth, part.labels).ari > 0.95  # The graph may pull one node across.


def test_the_small_sources_of_the_papers_example_are_kept():
    part = gb.detect(EXAMPLE_GRAPH, EXAMPLE_POSITIVE, EXAMPLE_NEGATIVE)
    assert part.communities() == [{1, 2}, {3, 4}, {5, 6}, {7, 8}]
    assert not part.warnings


def test_the_warning_claims_nothing_about_rewired_networks(tmp_path):
    with pytest.warns(gb.EvidenceWarning, match="which can miss weak ones") as warned:
        part = gb.detect(random_pairs(400, 2000), backend="cpu")
    part.report(tmp_path / "report.html")
    assert "same degrees" not in str(warned[0].message) + (tmp_path / "report.html").read_text()
