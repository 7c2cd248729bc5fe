"""Frames, graph objects and labels as users really pass them."""

import re

import igraph
import networkit
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpu_bipolar as gb
from tests.io.test_cases import pairs
from tests.samples import assert_same_result, same_partition

E = [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4), (3, 5), (4, 5)]
HALVES = [0, 0, 0, 1, 1, 1]
NAMED = pd.DataFrame([("abcdef"[u], "abcdef"[v]) for u, v in E], columns=["source", "target"])
KARATE = nx.karate_club_graph()


def test_cross_tables():
    crossed = pd.crosstab(NAMED.source, NAMED.target)
    assert pairs(crossed) == pairs(NAMED)
    numbers = pd.DataFrame(E, columns=["source", "target"])
    assert pairs(pd.crosstab(numbers.source, numbers.target)) == pairs(E)
    pivoted = pl.from_pandas(NAMED.assign(w=1)).pivot("target", index="source", values="w")
    for form in (pivoted, crossed.rename_axis(index=None, columns=None)):
        with pytest.warns(gb.EvidenceWarning, match="one side"):
            assert gb.cluster(form).communities() == [set("abc"), set("def")]
    visits = pd.crosstab(numbers.source.rename("person"), numbers.target.rename("event"))
    with pytest.raises(gb.InputError, match="same nodes or two kinds"):
        gb.read(visits)
    assert len(gb.read(visits, format="two-mode").nodes) == 10


def test_a_mask_in_any_container():
    mask = np.isin(range(6), [0, 5])
    expected = gb.cluster(E, initial=HALVES, fixed=mask)
    for form in (
        pd.Series(mask),
        pd.Series(mask)[::-1],
        pl.Series(mask),
        pa.array(mask),
        dict(enumerate(mask)),
        iter([0, 5]),
    ):
        assert_same_result(gb.cluster(E, initial=HALVES, fixed=form), expected)


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
def test_a_missing_label_means_unlabelled(missing, write):
    known = dict.fromkeys(KARATE, missing) | {0: "a", 33: "b"}
    file = write(
        "node,club\n"
        + "".join(f"{n},{c if isinstance(c, str) else ''}\n" for n, c in known.items())
    )
    for form in (known, pd.Series(known), list(known.values()), file):
        assert np.bincount(gb.cluster(KARATE, fixed=form).labels).tolist() == [14, 11, 5, 4]
        assert_same_result(gb.cluster(KARATE, initial=form), gb.cluster(KARATE))
        assert (
            gb.nmi(form, gb.cluster(KARATE)) == gb.sweep(KARATE, truth=form)["nmi"][0].as_py() == 1
        )
        with pytest.raises(gb.InputError, match="lacks 32 nodes"):
            gb.modularity(KARATE, form)


def test_a_sign_on_a_graph_object():
    graph = nx.Graph(E)
    graph.edges[2, 3].update(weight=5, sign=-1)
    assert gb.cluster(graph).labels.tolist() == HALVES
    assert pairs(graph)["2-3"] == -5


@pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, lambda c: list(zip(*c.values(), strict=True))]
)
def test_numbers_beside_text_are_the_nodes_of_the_csv(make, write):
    columns = {"source": [1, 2, 1, 3, 4, 5, 4], "target": list("23345xx")}
    assert_same_result(gb.cluster(make(columns)), gb.cluster(write(pd.DataFrame(columns).to_csv())))
    assert gb.read(make({"source": [1, 2], "target": ["2", "3"]})).nodes.tolist() == [1, 2, 3]


def test_node_data_of_networkx():
    assert gb.modularity(KARATE, KARATE.nodes(data="club")) == pytest.approx(0.391, abs=5e-4)


def in_networkit():
    return networkit.Partition(6, HALVES)


LABELS = {
    "lists": lambda: [[3, 4, 5], [0, 1, 2]],
    "tuples": lambda: ((0, 1, 2), (3, 4, 5)),
    "arrays": lambda: [np.arange(3), np.arange(3, 6)],
    "generator": lambda: nx.community.label_propagation_communities(nx.Graph(E[:3] + E[4:])),
    "pairs": lambda: list(enumerate("xxxyyy"))[::-1],
    "items": lambda: dict(enumerate(HALVES)).items(),
    "tuples as labels": lambda: [("x", 0)] * 3 + [("y", 0)] * 3,
    "label to nodes": lambda: {"x": [0, 1, 2], "y": [3, 4, 5]},
    "our frame": lambda: gb.cluster(E).to_frame()[::-1],
    "indexed frame": lambda: gb.cluster(E).to_frame()[::-1].set_index("node"),
    "cugraph's frame": lambda: pd.DataFrame({"partition": HALVES[::-1], "vertex": range(6)[::-1]}),
    "polars frame": lambda: pl.DataFrame({"who": range(6), "side": HALVES}),
    "arrow table": lambda: pa.table({"node": range(6), "community": HALVES}),
    "categories": lambda: pd.Categorical(list("xxxyyy")),
    "polars": lambda: pl.Series(HALVES),
    "igraph": lambda: igraph.Graph.from_networkx(nx.Graph(E[::-1][:1] + E)).community_multilevel(),
    "igraph's dendrogram": lambda: igraph.Graph(E).community_fastgreedy(),
    "networkit": in_networkit,
}


@pytest.mark.parametrize("form", LABELS)
def test_labels_in_any_form_anywhere(form):
    make = LABELS[form]
    assert gb.modularity(E, make()) == pytest.approx(5 / 14)
    assert gb.nmi(gb.cluster(E), make()) == gb.nmi(make(), dict(enumerate(HALVES))) == 1
    assert gb.cluster(E, initial=make(), resolution=0.5).labels.tolist() == HALVES
    if form not in ("categories", "polars"):  # a plain list names the nodes to pin
        assert gb.cluster(E, fixed=make(), resolution=9).labels.tolist() == HALVES


def test_communities_beside_an_array():
    assert (
        gb.nmi([{3, 4, 5}, {2, 0, 1}], HALVES)
        == gb.nmi([[0, 5], [1, 2, 3, 4]], [0, 1, 1, 1, 1, 0])
        == 1
    )
    with pytest.raises(gb.InputError, match="no order"):
        gb.nmi([{"a"}, {"b"}], [0, 1])


def test_labels_that_could_mean_two_things():
    with pytest.raises(gb.InputError, match="communities of two nodes, or pairs"):
        gb.cluster(E, initial=[(0, 1), (4, 5)])
    with pytest.raises(gb.InputError, match="may not overlap"):
        gb.modularity(E, [[0, 1, 2], [2, 3, 4, 5]])


def test_igraph_keeps_the_nodes_of_networkx():
    graph = nx.Graph()
    graph.add_nodes_from([0, 3, 1, 4, 2, 5])
    graph.add_edges_from(E)
    part = gb.cluster(graph, igraph.Graph.from_networkx(graph), gamma=0.2)
    assert same_partition(part.labels, part.nodes // 3)


@pytest.mark.parametrize("joined", [False, True])
def test_louvain_parts_a_start_that_is_in_pieces(joined):
    graph = (
        nx.ring_of_cliques(4, 8) if joined else nx.disjoint_union_all([nx.complete_graph(8)] * 4)
    )
    part = gb.cluster(graph, initial={node: node // 8 % 2 for node in graph})
    assert same_partition(part.labels, part.nodes // 8)
    assert joined or part.quality == pytest.approx(0.75)


def test_cpm_names_a_resolution_that_works():
    with pytest.warns(gb.EvidenceWarning, match="every node is alone") as caught:
        gb.cluster(E, objective="cpm")
    resolution = float(re.search(r"resolution=([\d.]+\d)", str(caught[0].message))[1])
    assert gb.cluster(E, objective="cpm", resolution=resolution).labels.tolist() == HALVES


@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_nodes_with_faint_edges_join_their_strongest_neighbour(backend, method):
    faint = [(6, 0, 1e-80), (6, 5, 1e-60), (7, 6, 1e-70), (7, 1, 1e-85), (8, 1, 1e-30)]
    part = gb.cluster([(*ends, 0.02) for ends in E] + faint, backend=backend, method=method)
    assert part.communities() == [{3, 4, 5, 6, 7}, {0, 1, 2, 8}]
    assert part.quality == pytest.approx(5 / 14)
