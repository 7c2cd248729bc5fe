"""`detect`, and its parts as options of `cluster`."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

import gpu_bipolar as gb
from benchmarks.graphs import planted, undirected
from benchmarks.labelled import load_labelled
from benchmarks.paper_models import draw_model
from tests.samples import (
    TRIANGLES,
    TRUTH,
    assert_same_result,
    blocks,
    dense,
    quiet,
    same_partition,
    whole,
    words,
)


def cliques(count, size):
    return nx.ring_of_cliques(count, size)


def test_it_chooses_a_resolution_past_the_limit_of_modularity():
    assert len(gb.cluster(cliques(40, 5)).communities()) < 30
    for part in (gb.detect(cliques(40, 5)), gb.cluster(cliques(40, 5), resolution="auto")):
        assert same_partition(part.labels, part.nodes // 5)
        assert f"resolution {part.resolution:.3g}, a clear choice" in part.notes[-1]
    assert_same_result(part, gb.cluster(cliques(40, 5), resolution=part.resolution))


def test_it_says_when_no_resolution_stands_out():
    with pytest.warns(gb.EvidenceWarning, match="do not stand out from chance"):
        part = gb.detect(dense(200, 0.05, 0))
    assert part.resolution == 1
    assert "no choice was clear" in part.notes[-1]


def test_a_source_places_nodes_that_the_graph_leaves_alone():
    known = sparse.diags_array((np.arange(240) < 150) * 1.0)
    graph, source = known @ blocks(0.4, 0.01) @ known, blocks(0.3, 0.01, 1)
    with pytest.warns(gb.EvidenceWarning, match='90 nodes .* candidates="all"'):
        assert gb.cluster(graph, source).labels.max() > 90
    for part in (gb.cluster(graph, source, candidates="all"), gb.detect(graph, source)):
        assert same_partition(part.labels, TRUTH)


@pytest.mark.parametrize("kind", ["counts", "embedding"])
def test_features_mend_a_weak_graph(kind):
    graph, rng = blocks(0.1, 0.025), np.random.default_rng(0)
    features = (
        words()
        if kind == "counts"
        else rng.normal(size=(6, 12))[TRUTH] + rng.normal(size=(240, 12))
    )
    part = gb.detect(graph, features=features, backend="cpu")
    with quiet():  # alone, the graph is too weak to stand out from chance
        alone = gb.detect(graph)
    assert gb.nmi(part, TRUTH) > gb.nmi(alone, TRUTH) + 0.4
    assert part.strengths["features"] > part.strengths["graph"] > 0


def test_useless_sources_and_features_are_set_aside():
    graph, rng = blocks(0.2, 0.03), np.random.default_rng(1)
    first, second, third = (undirected(*rng.integers(240, size=(2, 2000)), 240) for _ in range(3))
    with pytest.warns(gb.EvidenceWarning, match="set aside") as warned:
        part = gb.detect(graph, [first, second], third, features=rng.normal(size=(240, 20)))
    assert len(warned) == 4
    assert np.array_equal(part.labels, gb.detect(graph).labels)
    assert sum("set aside" in note for note in part.notes) == 4
    assert [name for name, value in part.strengths.items() if value] == ["graph"]


@pytest.mark.parametrize("seed", range(3))
def test_a_source_is_kept_if_only_its_groups_show_the_agreement(seed):
    rng, truth = np.random.default_rng(seed), np.arange(1000) // 25

    def layer(informed):
        rows, anyone = rng.integers(1000, size=(2, 5000))
        peers = 25 * truth[rows] + rng.integers(25, size=5000)
        return undirected(rows, np.where(rng.random(5000) < informed, peers, anyone), 1000)

    part = gb.detect(layer(0.04), layer(0.7), backend="cpu")
    assert not any("set aside" in note for note in part.notes)
    assert gb.nmi(part, truth) > 0.9


def test_sources_too_small_to_judge_still_count():
    circle = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)]
    assert gb.detect(circle, [(0, 5), (1, 2), (3, 4)]).labels.tolist() == [0, 1, 1, 2, 2, 0]


def test_a_correlation_matrix_is_thinned():
    rng = np.random.default_rng(0)
    series = (
        2 * rng.normal(size=300)
        + rng.normal(size=(6, 300))[TRUTH]
        + 2 * rng.normal(size=(240, 300))
    )
    part = gb.detect(np.corrcoef(series))
    assert same_partition(part.labels, TRUTH)
    assert any("thinned" in note for note in part.notes)
    assert part.quality == pytest.approx(
        gb.modularity(whole(part.matrix()), part, resolution=part.resolution)
    )


def test_sources_may_be_finer_than_the_graph():
    graph, positive, negative, truth = draw_model(1, 5, 7, "literal")
    assert gb.nmi(gb.detect(graph, positive, negative), truth) > 0.97


def test_sources_too_faint_for_any_run_still_divide_the_communities():
    graph, positive, negative, truth = draw_model(1, 5, 8, "literal", 1)
    part = gb.detect(graph, positive, negative)
    assert gb.nmi(part, truth) > 0.9  # the graph's own two groups have 0.67
    assert "divide these 2 communities further" in part.notes[-1]


@pytest.mark.parametrize("width", [2, 5, 50])
def test_a_neighbour_source_does_not_divide_without_end(width):
    truth, rng = np.arange(900) % 3, np.random.default_rng(0)
    points = 4 * np.eye(3, width)[truth] + rng.normal(size=(900, width))
    part = gb.detect(blocks(0.06, 0.004, truth=truth), gb.similarity(points))
    assert gb.nmi(part, truth) > 0.97


def test_features_of_something_else_do_not_overrule_a_clear_graph():
    rng = np.random.default_rng(0)
    other = rng.integers(4, size=240)
    features = (
        2 * rng.normal(size=(4, 60))[other]
        + 0.5 * rng.normal(size=(6, 60))[TRUTH]
        + rng.normal(size=(240, 60))
    )
    with quiet():
        part = gb.detect(blocks(0.3, 0.02), features=features)
    assert gb.nmi(part, TRUTH) > 0.95


@pytest.mark.parametrize("count", [1, 2, 5, 6, 9, 240])
@pytest.mark.parametrize(
    "find",
    [gb.detect, gb.cluster, partial(gb.cluster, method="leiden", polish=True, restarts=2)],
    ids=["detect", "cluster", "polish"],
)
def test_a_given_number_of_communities(find, count):
    part = find(blocks(0.3, 0.02), n_communities=count, backend="cpu")
    assert part.labels.max() + 1 == count
    assert count != 6 or same_partition(part.labels, TRUTH)


@pytest.mark.parametrize("find", [gb.detect, gb.cluster])
def test_a_count_that_cannot_be_met(find):
    with pytest.warns(gb.EvidenceWarning, match="n_communities is 2, but there are 3"):
        find([(0, 1), (2, 3), (4, 5)], n_communities=2)
    for count, cause in [(0, "from 1"), (2.5, "whole number"), (7, "only 6 nodes")]:
        with pytest.raises(gb.InputError, match=cause):
            find(TRIANGLES, n_communities=count)


def test_a_count_keeps_pins_apart_and_suits_other_objectives():
    part = gb.cluster(cliques(6, 5), n_communities=2, fixed={0: "a", 6: "b"})
    assert (part.labels.max(), part.labels[0] != part.labels[6]) == (1, True)
    for options in ({"n_communities": 6}, {"resolution": "auto"}):
        part = gb.cluster(cliques(6, 5), objective="cpm", **options)
        assert same_partition(part.labels, part.nodes // 5)


def test_options_that_clash_or_do_nothing():
    with pytest.raises(gb.InputError, match="one or the other"):
        gb.cluster(TRIANGLES, n_communities=2, resolution=2)
    for call in (partial(gb.sweep, TRIANGLES), partial(gb.modularity, TRIANGLES, [0] * 6)):
        with pytest.raises(gb.InputError, match="auto"):
            call(resolution="auto")
    with pytest.warns(gb.EvidenceWarning, match="candidates had no effect"):
        gb.cluster(TRIANGLES, candidates="all")
    with pytest.warns(gb.EvidenceWarning, match="id_column had no effect"):
        gb.detect(TRIANGLES, id_column="who")


@pytest.mark.parametrize(
    ("graph", "labels"),
    [
        (np.zeros((0, 0)), []),
        (np.zeros((1, 1)), [0]),
        (np.zeros((3, 3)), [0, 1, 2]),
        (np.eye(3), [0, 1, 2]),
        (np.eye(3) - 1, [0, 1, 2]),
        (1 - np.eye(5), [0] * 5),
        (1 - np.eye(150), [0] * 150),
        ([(0, 1)], [0, 0]),
        ([(0, n) for n in range(1, 9)], [0] * 9),
        (np.kron(np.eye(3), 1 - np.eye(4)), [0] * 4 + [1] * 4 + [2] * 4),
        ([(0, 1, 1), (2, 3, 1), (1, 2, -1)], [0, 0, 1, 1]),
    ],
)
def test_degenerate_graphs(backend, graph, labels):
    with quiet() as warned:
        part = gb.detect(graph, backend=backend)
    assert len(warned) == (len(labels) == 150)  # the others are too small to tell
    assert part.labels.tolist() == labels
    assert any(scale is part.labels for scale in part.scales)
    assert np.isfinite([part.evidence, *part.confidence]).all()
    assert np.isfinite(part.quality)
    assert len(part.memberships()) >= len(labels)


def test_features_alone_and_measures():
    assert gb.nmi(gb.detect(sparse.csr_array((240, 240)), features=words()), TRUTH) > 0.85
    groups = gb.measures.Mobius([tuple("abc"), tuple("def")])
    assert gb.detect(TRIANGLES, groups).communities() == [set("abc"), set("def")]


@pytest.mark.slow
@pytest.mark.parametrize("count", [None, 4])
def test_backends_and_threads_agree(count):
    inputs = blocks(0.1, 0.03), blocks(0.06, 0.02, 1), blocks(0.0, 0.02, 2)
    first, *others = (
        gb.detect(*inputs, features=words(), n_communities=count, seed=3, **where)
        for where in (
            {"backend": "numpy"},
            {"backend": "cpu", "threads": 1},
            {"backend": "cpu", "threads": 3},
        )
    )
    for other in others:
        assert_same_result(first, other)
        assert first.memberships() == other.memberships()


def test_a_large_graph_is_divided_better_than_by_leiden():
    graph, truth = planted(700_000)
    assert gb.nmi(gb.detect(graph), truth) > gb.nmi(gb.cluster(graph, method="leiden"), truth)


@pytest.mark.parametrize("ending", ["json", "parquet", "graphml"])
def test_memberships_show_overlap_and_are_saved(tmp_path, ending):
    graph = nx.disjoint_union(nx.complete_graph(8), nx.complete_graph(8))
    graph.add_edges_from((16, node) for node in (0, 1, 2, 8, 9, 10))
    part = gb.detect(graph)
    table = part.memberships().to_pandas()
    assert table.groupby("node").probability.sum().tolist() == [1] * 17
    assert table.groupby("node").community.first().tolist() == part.labels.tolist()
    assert table[table.probability < 1].node.tolist() == [16, 16]
    part.save(tmp_path / f"result.{ending}")
    again = gb.load(tmp_path / f"result.{ending}")
    assert (again.memberships(), again.resolution) == (part.memberships(), part.resolution)
    with pytest.raises(gb.InputError, match="no probabilities"):
        gb.cluster(graph).memberships()


def test_polish_after_leiden_keeps_what_a_source_joins():
    graph, source = blocks(0.04, 0.004), blocks(0.4, 0.01, 1)
    with quiet():
        before, after = (
            gb.cluster(graph, source, method="leiden", polish=p) for p in (False, True)
        )
    assert after.labels.max() <= before.labels.max()
    assert gb.nmi(after, TRUTH) > gb.nmi(before, TRUTH)


def test_the_rand_index_is_scikit_learns():
    first, second = np.random.default_rng(0).integers(4, size=(2, 50))
    assert gb.compare(first, second).ari == pytest.approx(adjusted_rand_score(first, second))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dblp", "stocks2016", "football"])
def test_real_groups_are_found_better_than_by_the_graph_alone(data, name):
    graph, positive, negative, features, truth = load_labelled(data / "labelled" / name)
    with quiet():
        found = gb.detect(graph, positive, negative, features=features), gb.cluster(graph)
    ours, alone = (adjusted_mutual_info_score(truth, part.labels) for part in found)
    assert ours > alone + 0.02


@pytest.mark.parametrize("size", [3, 4, 5])
@pytest.mark.parametrize("count", [2, 3, 6])
def test_a_chain_of_small_cliques_is_not_crumbled(size, count):
    edges = [(a, b) for a in range(size * count) for b in range(a // size * size, a)]
    edges += [(node - 1, node) for node in range(size, size * count, size)]
    assert gb.nmi(gb.detect(edges).labels, np.arange(size * count) // size) == pytest.approx(1)
