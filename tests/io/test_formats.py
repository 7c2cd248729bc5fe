"""Other file formats, objects of other libraries, and the public data."""

import sys
from unittest import mock

import igraph
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import feather, parquet
from scipy import io, sparse

import gpu_bipolar as gb
from tests.internals import counts_of, entries_of
from tests.io.test_text_files import edges_of
from tests.samples import TRIANGLES, assert_same_result, quiet, whole

FRAME = pd.DataFrame(TRIANGLES, columns=["source", "target", "weight"])
GRAPH = nx.from_pandas_edgelist(FRAME, edge_attr=True)
SQUARE = nx.to_pandas_adjacency(GRAPH)
EXPECTED = gb.cluster(TRIANGLES)

OBJECTS = {
    "pandas": FRAME,
    "pandas, categorical": FRAME.astype({"source": "category", "target": object}),
    "pandas, other order": FRAME[["weight", "target", "source"]].set_axis(range(9, 2, -1)),
    "pandas, unnamed": pd.DataFrame(TRIANGLES),
    "polars": pl.DataFrame(FRAME.to_dict("list")),
    "polars, lazy": pl.LazyFrame(FRAME.to_dict("list")).cast({"source": pl.Categorical}),
    "arrow": pa.table(FRAME.to_dict("list")),
    "square": SQUARE,
    "square, columns reordered": SQUARE.iloc[:, ::-1],
    "square, polars": pl.DataFrame({"node": list(SQUARE), **SQUARE.to_dict("list")}),
    "networkx": GRAPH,
    "networkx, directed": GRAPH.to_directed(),
    "igraph": igraph.Graph.TupleList(TRIANGLES, weights=True),
}


@pytest.mark.parametrize("form", OBJECTS)
def test_objects_as_graph_and_as_source(form):
    assert_same_result(gb.cluster(OBJECTS[form]), EXPECTED)
    assert_same_result(gb.cluster(TRIANGLES, [OBJECTS[form]]), gb.cluster(TRIANGLES, [TRIANGLES]))


@pytest.mark.filterwarnings("ignore:the sources link 1 nodes")
def test_graph_objects_keep_their_nodes():
    graph = nx.MultiGraph([((1, 1), "b"), ("b", (1, 1))])
    graph.add_node(frozenset())
    part = gb.cluster(graph, symmetrize="mean")
    assert part.nodes.tolist() == list(graph)
    assert whole(part.matrix())[0].tolist() == [0, 2, 0]
    assert gb.cluster(graph, [np.ones((3, 3))]).nodes.tolist() == list(graph)
    assert gb.cluster(nx.grid_2d_graph(2, 2)).nodes[3] == (1, 1)


def test_ids_in_frames_are_unchanged():
    for ids in ([(1, 2), (3, 4)], [2**63 + 1, 2**63], [1, "1"], [0.5, 1.5]):
        assert set(
            gb.read(pd.DataFrame({"source": ids[:1], "target": ids[1:]}, dtype=object)).nodes
        ) == set(ids)
    with pytest.raises(gb.InputError, match="row 2: column target is empty"):
        gb.read(pd.DataFrame({"source": [1, 2], "target": [2, None]}))
    with pytest.raises(gb.InputError, match="row 1: column weight"):
        gb.read(FRAME.assign(weight=np.nan))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


WRITERS = {
    "parquet": lambda path: parquet.write_table(OBJECTS["arrow"], path),
    "arrow": lambda path: feather.write_feather(OBJECTS["arrow"], path),
    "xlsx": lambda path: workbook(
        path,
        notes=[["Collected in May"]],
        ties=[
            ["Our ties"],
            [],
            [None, "From", "To", "Weight"],
            *([None, *row] for row in TRIANGLES),
        ],
    ),
    "square.xlsx": lambda path: SQUARE.to_excel(path),
    "square.csv": lambda path: SQUARE.to_csv(path),
    "graphml": lambda path: nx.write_graphml(GRAPH, path),
    "igraph.graphml": lambda path: OBJECTS["igraph"].write_graphml(str(path)),
    "gexf": lambda path: nx.write_gexf(GRAPH, path),
    "gml": lambda path: nx.write_gml(GRAPH, path),
    "gml.gz": lambda path: nx.write_gml(GRAPH, path),
    "net": lambda path: nx.write_pajek(GRAPH, path),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_files_with_names(tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"ties.{ending}")
    assert_same_result(gb.cluster(path.rename(tmp_path / "no-ending")), EXPECTED)


@pytest.mark.parametrize("ending", ["mtx", "npz", "npy"])
def test_matrix_files(tmp_path, ending):
    matrix, path = sparse.csr_array(SQUARE.to_numpy()), tmp_path / f"ties.{ending}"
    {"mtx": io.mmwrite, "npz": sparse.save_npz, "npy": lambda to, m: np.save(to, m.toarray())}[
        ending
    ](path, matrix)
    part = gb.cluster(path)
    assert part.labels.tolist() == EXPECTED.labels.tolist()
    assert part.nodes[0] == (ending == "mtx")
    assert np.array_equal(whole(gb.cluster(matrix, path).matrix("F+")), matrix.toarray() / 3)


def test_sheets(tmp_path):
    path = workbook(tmp_path / "two.xlsx", one=[[1, 2.0]], two=[["a", "b", 1.234]])
    with pytest.raises(gb.InputError, match=r"one, two.*--sheet"):
        gb.read(path)
    assert edges_of(gb.read(path, sheet="ONE")) == [(1, 2, 1)]
    assert edges_of(gb.read(path, sheet="two")) == [("a", "b", 1.234)]


def test_pajek_with_arcs_edges_and_repeated_labels(write):
    network = gb.read(
        write('*Vertices 3\r\n1 "x"\r\n2 "x"\r\n*Arcs\r\n1 2 4\r\n*Edges\r\n2 3 5\r\n')
    )
    assert edges_of(network) == [(1, 2, 4), (2, 3, 5), (3, 2, 5)]


MTX = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MTX + f"{10**12} {10**12} 1\n1 2 1\n", "declares 1,000,000,000,000 nodes"),
        (MTX + f"3 3 {10**12}\n1 2 1\n", "entries in"),
        (MTX + "3 3 2\n1 2 1\n", "not valid Matrix Market"),
        (MTX + "3 3 1\n1 2 1,5\n", "plain real"),
        (MTX + "2 3 1\n1 2 1\n", "square"),
        (f"*Vertices {10**12}\n*Edges\n1 2\n", "declares"),
        ("*Vertices 2\n*Edges\n1 7\n", "not valid pajek"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "not valid gml"),
        ("graph [ node [ id 1 ] edge [ source 1 target 1 weight NaN ] ]", "NaN"),
        ("<graphml><graph><node", "not valid graphml"),
        ('<!DOCTYPE g [<!ENTITY a "aa">]><graphml></graphml>', "entities"),
        (b"PAR1 not really", "not a valid parquet"),
        (b"\x93NUMPY\x01\x00", "numpy.save"),
    ],
)
def test_refusals(write, text, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(write(text))


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[{}, {}], [{}, {}]]))
    with pytest.raises(gb.InputError, match="allow_pickle"):
        gb.read(tmp_path / "objects.npy")


def test_a_missing_parser_names_the_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "igraph", None)
    with pytest.raises(gb.InputError, match="`formats` extra"):
        gb.read(write("graph [ ]"))


@pytest.mark.parametrize(
    ("name", "nodes", "pairs"),
    [
        ("football.gml", 115, 613),
        ("soc-sign-bitcoinalpha.csv.gz", 3_783, 14_124),
        ("soc-sign-epinions.txt.gz", 131_828, 711_210),
        ("email-Enron.txt.gz", 36_692, 183_831),
        ("HU_edges.csv", 47_538, 222_887),
        ("formats/chesapeake.mtx", 39, 170),
        ("formats/Ragusa16.mtx", 24, 58),
        ("formats/C-elegans-frontal.txt", 131, 687),
        ("formats/out.convote", 219, 521),
        ("formats/asoiaf-book1-edges.csv", 187, 684),
        ("formats/lesmis.gml", 77, 254),
        ("formats/lesmis.graphml", 77, 254),
        ("formats/staticTest.gexf", 306, 2_148),
        ("formats/zachary.net", 34, 78),
        ("formats/karate.graph", 34, 78),
    ],
)
def test_public_files(data, name, nodes, pairs):
    assert counts_of(gb.read(data / name)) == {"nodes": nodes, "pairs": pairs}


@pytest.mark.parametrize(
    ("name", "nodes", "least"), [("politics_uk", 419, 0.91), ("sampson", 18, 0.8)]
)
def test_known_groups_are_found(data, name, nodes, least):
    folder = data / name
    sources = [sorted(folder.glob(f"{role}-*")) for role in ("positive", "negative")]
    with quiet():
        parts = [gb.cluster(folder / "graph.tsv", *sources, seed=seed) for seed in range(10)]
    assert len(parts[0].nodes) == nodes
    assert np.mean([gb.nmi(part, folder / "labels.tsv") for part in parts]) >= least


def test_a_public_file_with_two_layers(data):
    layers = gb.read_layers(data / "formats" / "Zachary.DAT")
    assert {name: counts_of(own)["pairs"] for name, own in layers.items()} == {
        "ZACHE": 78,
        "ZACHC": 78,
    }


@pytest.mark.slow
def test_epinions(data):
    network = gb.read(data / "soc-sign-epinions.txt.gz")
    assert (
        np.mean([gb.cluster(network, symmetrize="mean", seed=s).quality for s in range(5)]) >= 0.445
    )


@given(
    st.sampled_from([st.text("aé@.1 ", max_size=9), st.integers(-(2**63), 2**63 - 1)])
    .flatmap(lambda ids: st.lists(ids, min_size=1, max_size=30))
    .flatmap(lambda ids: st.lists(st.tuples(*[st.sampled_from(ids)] * 2), min_size=1, max_size=80))
)
def test_ids_are_numbered_alike_in_any_batches(rows):
    # Sliced chunks of uneven length, as filters and Parquet files leave them.
    sources, targets = (pa.array(ends * 2)[len(ends) :] for ends in zip(*rows, strict=True))
    table = pa.table({"source": pa.chunked_array([sources[:3], sources[3:]]), "target": targets})
    with mock.patch("gpu_bipolar._io.tables.dictionary._ROWS_PER_BATCH", 7):
        network = gb.read(table)
    assert network.nodes.tolist() == sorted({node for row in rows for node in row})
    ends = (network.nodes[codes].tolist() for codes in entries_of(network)[:2])
    assert list(zip(*ends, strict=True)) == rows
