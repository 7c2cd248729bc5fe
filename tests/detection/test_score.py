"""The gains behind detect's score, merging by them, and the scales that it finds."""

import pickle

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.special import xlogy
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score, roc_auc_score

import gpu_bipolar as gb
from benchmarks.graphs import planted_with_sources
from benchmarks.labelled import is_placed_rightly, load_labelled
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._aggregation.edge_counts import count_edges
from gpu_bipolar._communities.merging import Links
from gpu_bipolar._detection.gains import Layers, NetGain
from gpu_bipolar._features.trait_model import TraitModel
from gpu_bipolar._inputs.multiplex import Traits
from tests.internals import multiplex_of
from tests.samples import TRUTH, assert_same_result, blocks, quiet, same_partition, words

TEAMS = np.arange(480) // 20
DEPARTMENTS = TEAMS // 6
NESTED = blocks(0.5, 0, truth=TEAMS).maximum(blocks(0.1, 0.004, 1, DEPARTMENTS))


def layers_of(graph, negative, traits=()):
    multiplex = multiplex_of(HOST, graph=graph, negative=negative)
    return Layers(multiplex.backend, count_edges(multiplex), dict(enumerate(traits, 1)))


def test_the_gain_is_the_log_likelihood_ratio_of_a_planted_partition():
    graph = blocks(0.3, 0.05).toarray()
    degrees = graph.sum(axis=1)
    chance = np.outer(degrees, degrees) / degrees.sum()
    cells = np.where(TRUTH[:, None] == TRUTH, TRUTH, 6).ravel()
    rates = np.bincount(cells, graph.ravel()) / np.bincount(cells, chance.ravel())
    means = chance.ravel() * rates[cells]
    ratio = xlogy(graph.ravel(), means / chance.ravel()) - means + chance.ravel()
    inside = blocks(0.3, 0, 1)
    gains = layers_of(graph, inside).gains(TRUTH.astype(np.int32))
    assert gains[0] == pytest.approx(ratio.sum() / 2)
    assert gains[1] == pytest.approx(-inside.nnz / 2 * 5 / 6, rel=0.01)


def test_the_loss_of_a_merge_is_the_change_of_the_gain():
    halves = (np.arange(240) % 12).astype(np.int32)
    graph, negative = blocks(0.3, 0.02), blocks(0.1, 0.05, 1)
    layers = layers_of(graph, negative, [TraitModel(Traits(words().astype(float), 0.5))])
    between = [[layer[halves == 0][:, halves == 6].sum() * 256] for layer in (graph, negative)]
    links = Links(np.array([0]), np.array([6]), np.array(between))
    merged = np.where(halves == 6, 0, halves - (halves > 6)).astype(np.int32)
    change = (layers.gains(halves) - layers.gains(merged)).sum()
    assert NetGain(layers, 0.0).costs(halves).losses(links) == pytest.approx([change])


def test_scales_run_from_coarse_to_fine_and_hold_both_levels():
    part = gb.detect(NESTED)
    counts = [scale.max() + 1 for scale in part.scales]
    assert counts == sorted(set(counts))
    assert 2 <= len(counts) <= 5
    assert sum(scale is part.labels for scale in part.scales) == 1
    for level in (TEAMS, DEPARTMENTS):
        assert max(gb.nmi(scale, level) for scale in part.scales) > 0.97
    assert gb.cluster(NESTED).scales is gb.cluster(NESTED).evidence is None


@pytest.mark.parametrize("ending", ["json", "parquet", "graphml", "csv", "tsv"])
def test_scales_and_evidence_are_saved(tmp_path, ending):
    found = gb.detect(NESTED)
    for part in (found, found.aligned_to(dict(enumerate(found.labels + 7)))):
        part.save(tmp_path / f"result.{ending}", details=True)
        again = gb.load(tmp_path / f"result.{ending}")
        assert np.array_equal(again.scales, part.scales)
        assert any(scale is again.labels for scale in again.scales)
        assert again.evidence == (None if ending in ("csv", "tsv") else part.evidence)
        assert_same_result(pickle.loads(pickle.dumps(part)), part)


def test_the_report_shows_the_scales_and_the_evidence(tmp_path):
    part = gb.detect(NESTED)
    part.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "These communities stand out from chance" in page
    for number, scale in enumerate(part.scales, 1):
        assert f"<tr><td>{number}</td><td>{scale.max() + 1}</td>" in page.partition("Scales")[2]


def test_memberships_given_as_a_measure_show_at_some_scale():
    teams = np.arange(900) // 10
    graph = blocks(0.05, 0.002, truth=teams % 6).maximum(blocks(0.15, 0, 1, teams))
    measure = gb.measures.Mobius([tuple(np.flatnonzero(teams == team)) for team in range(90)])
    part = gb.detect(graph, measure, backend="cpu")
    assert max(gb.nmi(scale, teams) for scale in part.scales) > 0.99


@pytest.mark.slow
def test_the_search_has_no_upper_end():
    part = gb.detect(nx.ring_of_cliques(1500, 5), backend="cpu")
    assert same_partition(part.labels, part.nodes // 5)
    assert part.resolution > 50


@pytest.mark.slow
@pytest.mark.parametrize("told", [False, True])
def test_small_and_large_groups_of_one_large_network_are_found(told):
    graph, positive, negative, truth = planted_with_sources(50_000)
    count = truth.max() + 1
    part = gb.detect(
        graph, positive, negative, n_communities=int(count) if told else None, backend="cpu"
    )
    assert part.labels.max() + 1 == pytest.approx(count, rel=0 if told else 0.1)
    assert gb.nmi(part, truth) > 0.985


def test_backends_agree_at_the_pace_of_a_large_graph(tune):
    tune(quick_scan_work=0, fewest_weighed_pairs=1)
    features = np.random.default_rng(0).normal(size=(480, 3)) + DEPARTMENTS[:, None]
    first, second = (
        gb.detect(NESTED, features=features, n_communities=20, backend=backend)
        for backend in ("numpy", "cpu")
    )
    assert first.labels.max() == 19
    assert_same_result(first, second)


def test_faint_groups_are_not_cut_into_patches_of_noise():
    truth = np.arange(2000) % 4
    part = gb.detect(blocks(26 / 2000, 14 / 6000, truth=truth), backend="cpu")
    assert gb.nmi(part, truth) > 0.7


@pytest.mark.parametrize("size", [15, 30, 50])
@pytest.mark.parametrize(("count", "width"), [(2, 2), (2, 6), (4, 4)])
def test_blobs_are_found_from_features_alone(size, count, width):
    truth = np.arange(size * count) % count
    centres = 9 / np.sqrt(2) * np.eye(count, width)
    points = centres[truth] + np.random.default_rng(size).normal(size=(len(truth), width))
    part = gb.detect(sparse.csr_array((len(truth),) * 2), features=points, backend="cpu")
    assert same_partition(part.labels, truth)


@pytest.mark.slow
def test_digits_are_found_from_their_pixels():
    pixels, truth = load_digits(return_X_y=True)
    part = gb.detect(sparse.csr_array((len(truth),) * 2), features=pixels, backend="cpu")
    assert adjusted_mutual_info_score(truth, part.labels) > 0.8


def test_features_that_cut_across_clear_groups_are_set_aside():
    truth, other = np.arange(600) % 6, np.arange(600) // 100
    rng = np.random.default_rng(0)
    features = 3 * rng.normal(size=(6, 40))[other] + rng.normal(size=(600, 40))
    # A few edges follow the features, which therefore pass the screening.
    graph = blocks(0.1, 0.01, truth=truth).maximum(blocks(0.01, 0, 1, other))
    with pytest.warns(gb.EvidenceWarning, match="cut across clear ones"):
        part = gb.detect(graph, features=features, backend="cpu")
    assert gb.nmi(part, truth) > 0.95


def test_confidence_ranks_wrongly_placed_nodes_low():
    truth = np.arange(900) % 6
    part = gb.detect(blocks(0.055, 0.005, truth=truth), backend="cpu")
    assert roc_auc_score(is_placed_rightly(part.labels, truth), part.confidence) > 0.85
    assert 0 <= part.confidence.min() < part.confidence.max() <= 1


@pytest.mark.parametrize(("islands", "found"), [(1, 6), (2, 6), (5, 11)])
def test_only_a_few_islands_count_toward_a_given_number(islands, found):
    graph = sparse.block_diag([blocks(0.3, 0.02), sparse.csr_array((islands, islands))])
    with quiet() as warned:
        part = gb.detect(graph, n_communities=6, backend="cpu")
    assert part.labels.max() + 1 == found
    assert len(warned) == (found != 6)


def test_the_quality_on_a_signed_graph_is_signed_modularity():
    part = gb.detect(blocks(0.3, 0.01, truth=TEAMS) - blocks(0, 0.01, 1, TEAMS), backend="cpu")
    assert part.resolution != 1
    expected = gb.modularity(part.matrix()[0], part, resolution=part.resolution)
    assert (part.objective, part.quality) == ("signed", pytest.approx(expected))


@pytest.mark.parametrize("seed", range(3))
def test_a_large_sparse_group_is_not_cut_into_patches(seed):
    truth = np.repeat([0, 1, 2], [1600, 200, 200])
    graph = blocks(6 / np.bincount(truth)[truth], 1 / 2000, seed, truth)
    assert gb.compare(truth, gb.detect(graph, seed=seed, backend="cpu").labels).ami > 0.85


@pytest.mark.slow
def test_seeds_agree_on_the_scale_where_the_score_is_flat(data):
    graph = load_labelled(data / "harder" / "pubmed").graph
    resolutions = [gb.detect(graph, seed=seed, backend="cpu").resolution for seed in range(4)]
    assert max(resolutions) <= 2 * min(resolutions)


def test_a_given_number_is_not_met_by_a_giant_and_crumbs(data):
    graph, positive, *_ = load_labelled(data / "harder" / "prokaryotic")
    sizes = np.bincount(gb.detect(graph, positive, n_communities=4, backend="cpu").labels)
    assert sizes[0] < 2 / 3 * sizes.sum()
