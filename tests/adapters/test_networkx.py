"""The backend, called through NetworkX."""

import inspect
import os
import re

import networkx as nx
import numpy as np
import pytest

from tests.samples import python

CLUB = nx.karate_club_graph()
HAS_METRIC = "metric" in inspect.signature(nx.community.leiden_communities).parameters
OURS = {"backend": "gpu_bipolar"}
# These expect the very list that NetworkX's own shuffle gives for one seed.
ASSUME_ITS_ORDER = {
    "test_directed_partition",
    "test_karate_club_partition",
    "test_none_weight_param",
    "test_undirected_selfloops",
    # From NetworkX 3.7 on. Some expect its order of the communities, or its number of levels.
    "test_cpm_node_weights_on_G",
    "test_directed_selfloops",
    "test_directed_weights_matter",
    "test_expected_stable_across_code_changes_cpm",
    "test_petersen",
    "test_weights_matter",
}


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("weight", ["weight", "absent", None])
def test_it_maximises_networkxs_modularity(kind, weight, monkeypatch):
    from gpu_bipolar._networkx import backend

    graph, parts, cluster = (
        kind(nx.relabel_nodes(CLUB, lambda node: (node, "x"))),
        [],
        backend.cluster,
    )
    graph.add_edges_from([((0, "x"), (0, "x")), ((0, "x"), (1, "x")), ((1, "x"), "new")])
    graph.add_node(frozenset())
    monkeypatch.setattr(
        backend, "cluster", lambda *a, **k: parts.append(cluster(*a, **k)) or parts[0]
    )
    found = nx.community.louvain_communities(graph, weight, 1.2, seed=1, **OURS)
    assert parts[0].quality == pytest.approx(
        nx.community.modularity(graph, found, weight, 1.2), abs=1e-12
    )


@pytest.mark.filterwarnings("ignore:Note. conversions")
def test_a_cached_graph_serves_other_weights():
    # Before NetworkX 3.7, modularity is the only metric.
    options = {"seed": 0, **OURS} | ({"metric": "modularity"} if HAS_METRIC else {})
    graph = CLUB.copy()
    nx.set_edge_attributes(graph, {(0, 31): 100}, "weight")
    weighted = nx.community.leiden_communities(graph, **options)
    unweighted = nx.community.leiden_communities(graph, weight=None, **options)
    assert unweighted == nx.community.leiden_communities(CLUB.copy(), weight=None, **options)
    assert unweighted != weighted


def test_a_threshold_ends_the_levels():
    def levels(threshold):
        graph = nx.path_graph(200)
        return list(nx.community.louvain_partitions(graph, threshold=threshold, seed=0, **OURS))

    assert len(levels(0)) > len(levels(0.3)) == 2
    assert levels(0.3) == levels(0)[:2]


@pytest.mark.parametrize(
    "arguments",
    [{"weight": lambda *_: 1}, {"resolution": -1}, {"weight": "sign"}, {"weight": "name"}],
)
def test_what_it_cannot_honour_is_declined(arguments):
    graph = nx.Graph([(1, 2, {"sign": -1, "name": "a"}), (2, 3, {"sign": 3})])
    with pytest.raises(NotImplementedError):
        nx.community.louvain_partitions(graph, **arguments, **OURS)


@pytest.mark.slow
def test_importing_either_library_does_not_import_the_other():
    check = "import sys, {}; assert not {{{}}} & set(sys.modules)"
    python("-c", check.format("networkx", "'gpu_bipolar'"))
    others = "'networkx', 'sklearn', 'scanpy', 'anndata', 'jinja2', 'pandas'"
    python("-c", check.format("gpu_bipolar, gpu_bipolar.scanpy", others))


@pytest.mark.slow
def test_networkxs_own_tests(tmp_path):
    modules = [f"networkx.algorithms.community.tests.test_{way}" for way in ("louvain", "leiden")]
    environment = os.environ | {
        "NETWORKX_TEST_BACKEND": "gpu_bipolar",
        "NETWORKX_FALLBACK_TO_NX": "True",
    }
    done = python(
        "-m",
        "pytest",
        "-rf",
        "-p",
        "no:zarr",
        "--pyargs",
        *modules,
        env=environment,
        cwd=tmp_path,
        check=False,
    )
    assert set(re.findall(r"FAILED \S*::(\w+)", done.stdout)) <= ASSUME_ITS_ORDER
    assert int(re.search(r"(\d+) passed", done.stdout)[1]) >= 20


@pytest.mark.parametrize("seed", [np.random.RandomState(1), np.random.default_rng(1), None])
def test_any_seed_that_networkx_takes(seed):
    graph = nx.barbell_graph(5, 0)
    assert len(nx.community.louvain_communities(graph, seed=seed, **OURS)) == 2


@pytest.mark.skipif(not HAS_METRIC, reason="Leiden has `metric` from NetworkX 3.7 on")
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("metric", ["modularity", "cpm"])
def test_leiden_is_as_good_as_networkxs_by_either_metric(kind, metric):
    graph = kind(list(CLUB.edges))
    rate = nx.community.modularity if metric == "modularity" else nx.community.constant_potts_model
    resolution = 1 if metric == "modularity" else 0.1
    options = {"metric": metric, "resolution": resolution, "seed": 0}
    ours = nx.community.leiden_communities(graph, **options, **OURS)
    theirs = nx.community.leiden_communities(graph, **options)
    assert rate(graph, ours, resolution=resolution) >= 0.98 * rate(
        graph, theirs, resolution=resolution
    )
    with pytest.raises(NotImplementedError):
        nx.community.leiden_communities(graph, theta=0.5, **OURS)
