"""The directed and the bipartite objective."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import gpu_bipolar as gb
from tests.samples import assert_same_result, command, dense, same_partition

WOMEN = nx.davis_southern_women_graph()
ATTENDED = nx.bipartite.biadjacency_matrix(WOMEN, WOMEN.graph["top"], WOMEN.graph["bottom"])
VISITS = [(woman, event) for woman in WOMEN.graph["top"] for event in WOMEN[woman]]


def arcs(seed, size=70, kind=nx.DiGraph):
    rng, graph = np.random.default_rng(seed), kind()
    graph.add_nodes_from(range(size))
    ends = rng.integers(size, size=(2, 4 * size)).tolist()  # with loops and repeats
    graph.add_weighted_edges_from(zip(*ends, rng.random(4 * size), strict=True))
    return graph


def barber(matrix, labels):
    rows, columns = np.split(labels, [len(matrix)])
    surplus = matrix - np.outer(matrix.sum(1), matrix.sum(0)) / matrix.sum()
    return surplus[rows[:, None] == columns].sum() / matrix.sum()


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("options", [{}, {"method": "leiden", "restarts": 2, "resolution": 1.4}])
def test_directed_quality_is_networkxs(kind, options, backend):
    graph = arcs(0, kind=kind)
    part = gb.cluster(graph, objective="directed", backend=backend, **options)
    expected = nx.community.modularity(graph, part.communities(), resolution=part.resolution)
    assert part.quality == pytest.approx(expected, abs=1e-12)
    rated = gb.modularity(graph, part, objective="directed", resolution=part.resolution)
    assert rated == pytest.approx(expected, abs=1e-12)
    assert_same_result(part, gb.cluster(graph, objective="directed", backend="numpy", **options))


def test_one_heavy_arc_does_not_blur_the_others():
    graph = arcs(5, 2000)
    graph.add_edge(0, 1, weight=1e4)
    part = gb.cluster(graph, objective="directed")
    assert part.quality == pytest.approx(
        nx.community.modularity(graph, part.communities()), abs=1e-13
    )


def test_every_form_of_a_directed_graph_gives_one_result():
    graph = arcs(1)
    matrix, expected = nx.to_scipy_sparse_array(graph), gb.cluster(graph, objective="directed")
    forms = matrix, matrix.tocsc(), matrix.toarray(), nx.to_pandas_edgelist(graph)
    for form in (*forms, igraph.Graph.from_networkx(graph)):
        assert_same_result(gb.cluster(form, objective="directed"), expected)
    assert_same_result(gb.duo_louvain(graph, graph, objective="directed"), expected)


def test_sources_join_a_directed_graph_in_both_directions():
    graph, source = nx.to_numpy_array(arcs(2)), dense(70, 0.1, 0)
    part = gb.cluster(graph, source, objective="directed", gamma=0.3)
    mixed = 0.3 * graph + 0.7 * source * graph.sum() / source.sum()
    expected = nx.community.modularity(nx.DiGraph(mixed), part.communities())
    assert part.quality == pytest.approx(expected, abs=1e-12)


def test_what_the_directed_objective_cannot_take():
    graph, options = arcs(3), {"objective": "directed"}
    with pytest.raises(gb.InputError, match="negative source"):
        gb.cluster([(1, 2, 2.0), (2, 1, -1.0)], **options)
    with pytest.raises(gb.InputError, match="where no source speaks"):
        gb.cluster(graph, graph, arcs(4), bipolar_op="mean", **options)
    with pytest.raises(gb.InputError, match="theta"):
        gb.cluster(graph, graph, theta=np.maximum, **options)
    with pytest.warns(gb.EvidenceWarning, match="symmetrize had no effect"):
        gb.cluster(graph, symmetrize="max", **options)
    with pytest.warns(gb.EvidenceWarning, match="is undirected"):
        part = gb.cluster(WOMEN, **options)
    assert part.quality == pytest.approx(nx.community.modularity(WOMEN, part.communities()))


def test_the_southern_women(backend):
    part = gb.cluster(
        ATTENDED, objective="bipartite", method="leiden", restarts=10, backend=backend
    )
    assert part.quality == pytest.approx(barber(ATTENDED.toarray(), part.labels), abs=1e-12)
    assert part.quality >= 0.3455
    assert part.sides.tolist() == [0] * 18 + [1] * 14


def test_every_form_of_two_modes_has_the_same_quality(tmp_path, write):
    women, events = WOMEN.graph["top"], WOMEN.graph["bottom"]
    labels = np.random.default_rng(0).integers(3, size=32)
    expected = pytest.approx(barber(ATTENDED.toarray(), labels), abs=1e-12)
    io.mmwrite(tmp_path / "a.mtx", ATTENDED)
    sparse.save_npz(tmp_path / "a.npz", ATTENDED)
    numbered = "".join(f"{a + 1} {b + 19}\n" for a, b in zip(*ATTENDED.nonzero(), strict=True))
    by_place = [ATTENDED, ATTENDED.toarray(), ATTENDED.toarray().tolist(), tmp_path / "a.mtx"]
    by_place += [tmp_path / "a.npz", write(f"*Vertices 32 18\n*Edges\n{numbered}", "a.net")]
    by_place += [gb.read(np.column_stack(ATTENDED.nonzero()), format="bipartite")]
    for form in by_place:
        assert gb.modularity(form, labels, objective="bipartite") == expected
        assert gb.cluster(form, objective="bipartite").sides.tolist() == [0] * 18 + [1] * 14
    mixed = [pair[:: 1 if at % 3 else -1] for at, pair in enumerate(VISITS)]
    by_name = [WOMEN, VISITS, mixed, nx.Graph(VISITS), igraph.Graph.from_networkx(WOMEN)]
    for form in (*by_name, pd.DataFrame(ATTENDED.toarray(), women, events)):
        named = dict(zip(women + events, labels, strict=True))
        assert gb.modularity(form, named, objective="bipartite") == expected
        part = gb.cluster(form, objective="bipartite")
        assert same_partition(part.sides, [node in events for node in part.nodes])


def test_sides_are_saved_and_printed(tmp_path, write):
    part = gb.cluster(VISITS, objective="bipartite")
    for ending in ("csv", "json", "parquet", "graphml"):
        part.save(tmp_path / f"a.{ending}")
        assert gb.load(tmp_path / f"a.{ending}").sides.tolist() == part.sides.tolist()
    printed = command("cluster", write("user,item\na,x\nb,y\n"), "--objective", "bipartite").stdout
    assert printed.split() == ["node,community,side", "a,0,0", "b,1,0", "x,0,1", "y,1,1"]


def test_a_source_within_one_side_moves_its_nodes():
    edges = [("a", "x"), ("b", "x"), ("b", "y", 1.2), ("c", "y")]
    edges = [(*edge, 1.0)[:3] for edge in edges]
    assert {"a", "x"} in gb.cluster(edges, objective="bipartite").communities()
    assert {"a", "b", "x"} in gb.cluster(
        edges, [[("a", "b")]], objective="bipartite", gamma=0.8
    ).communities()


def test_graphs_that_are_not_clearly_bipartite():
    with pytest.raises(gb.InputError, match=r'odd length.*format="bipartite"'):
        gb.cluster([(1, 1), (1, 2), (2, 2)], objective="bipartite")
    with pytest.raises(gb.InputError, match='format="edges"'):
        gb.cluster(np.array([[0, 5], [1, 6], [2, 7]]), objective="bipartite")
    marked = WOMEN.copy()
    marked.add_edge("E1", "E2")
    with pytest.raises(gb.InputError, match=r"\('E1', 'E2'\) joins two nodes of one side"):
        gb.cluster(marked, objective="bipartite")
    with pytest.warns(gb.EvidenceWarning, match="2 pieces"):
        gb.cluster(nx.Graph([(1, 2), (3, 4)]), objective="bipartite")


@pytest.mark.parametrize("objective", ["directed", "bipartite"])
@pytest.mark.parametrize("size", [0, 3])
def test_no_edges(objective, size):
    part = gb.cluster(np.zeros((size, size)), objective=objective)
    assert (part.labels.tolist(), part.quality) == (list(range(size)), 0)
