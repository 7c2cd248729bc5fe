"""One graph in every format and as every kind of object; and damaged files of each format."""

import json
import os
from contextlib import suppress

import igraph
import networkit
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import gpu_bipolar as gb
from tests.internals import entries_of
from tests.io.test_cases import CASES, EXPECTED, MEANINGS, pairs
from tests.samples import TRIANGLES, quiet


def frame(graph):
    return nx.to_pandas_edgelist(graph)[["source", "target", "weight"]]


def text(lines):
    return lambda graph, path: path.write_text("\n".join(lines(graph)) + "\n")


def rows(graph, pattern):
    return [pattern.format(*edge) for edge in graph.edges(data="weight")]


def networkit_graph(graph):
    own = networkit.Graph(len(graph) + 1, weighted=True)
    for edge in graph.edges(data="weight"):
        own.addEdge(*edge)
    own.removeNode(0)
    return own


def matrix(graph):
    return nx.to_scipy_sparse_array(graph, sorted(graph), dtype=float)


WRITERS = {
    "csv": lambda graph, path: frame(graph).to_csv(path),
    "parquet": lambda graph, path: frame(graph).to_parquet(path),
    "arrow": lambda graph, path: frame(graph).to_feather(path),
    "xlsx": lambda graph, path: frame(graph).to_excel(path, index=False),
    "square.csv": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
    "edgelist": nx.write_edgelist,
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "net": nx.write_pajek,
    "dot": nx.nx_agraph.write_dot,
    "json": text(lambda graph: [json.dumps(nx.node_link_data(graph))]),
    "adjacency.json": text(lambda graph: [json.dumps(nx.adjacency_data(graph))]),
    "cytoscape.json": text(lambda graph: [json.dumps(nx.cytoscape_data(graph))]),
    "dl": text(
        lambda g: [
            f"dl n={len(g)} format=edgelist1",
            "labels embedded",
            "data:",
            *rows(g, "{} {} {}"),
        ]
    ),
    "mpx": text(
        lambda g: ["#EDGE ATTRIBUTES", "weight,NUMERIC", "#EDGES", *rows(g, "{},{},one,{}")]
    ),
}
UNWEIGHTED = {"adjlist": nx.write_adjlist, "sif": text(lambda graph: rows(graph, "{} pp {}"))}
NUMBERED = {
    "mtx": lambda graph, path: scipy.io.mmwrite(path, matrix(graph)),
    "mat": lambda graph, path: scipy.io.savemat(path, {"A": matrix(graph)}),
    "metis": text(
        lambda g: [
            f"{len(g)} {g.size()} 1",
            *(" ".join(f"{v} {own['weight']}" for v, own in g[u].items()) for u in sorted(g)),
        ]
    ),
}
OBJECTS = {
    "networkx": lambda graph: graph,
    "edge view": lambda graph: graph.edges(data=True),
    "generator": lambda graph: iter(graph.edges(data="weight")),
    "records": lambda graph: frame(graph).to_dict("records"),
    "named tuples": lambda graph: list(frame(graph).itertuples()),
    "igraph": igraph.Graph.from_networkx,
    "pandas": frame,
    "pandas, ends in the index": lambda graph: frame(graph).set_index(["source", "target"]),
    "pandas, grouped": lambda graph: frame(graph).groupby(["source", "target"]).weight.sum(),
    "pandas, pivoted": lambda graph: frame(graph.to_directed()).pivot(
        index="source", columns="target", values="weight"
    ),
    "pandas, square": nx.to_pandas_adjacency,
    "polars": lambda graph: pl.from_pandas(frame(graph)),
    "arrow": lambda graph: pa.Table.from_pandas(frame(graph)),
}
EDGES = st.dictionaries(
    st.tuples(st.integers(0, 8), st.integers(0, 8)).filter(lambda ends: ends[0] < ends[1]),
    st.sampled_from([1.0, 2.0, 0.25, 7.5, -3.0]),
    min_size=1,
    max_size=20,
)


@pytest.mark.slow
@settings(max_examples=20, phases=[Phase.generate])  # shrinking would write thousands of files
@given(EDGES, st.booleans())
def test_every_format_and_object_gives_the_same_network(tmp_path_factory, edges, numbered):
    graph = nx.Graph((*ends, {"weight": weight}) for ends, weight in edges.items())
    names = (place + 1 if numbered else f"Zoë{place}" for place in range(len(graph)))
    graph = nx.relabel_nodes(graph, dict(zip(graph, names, strict=True)))
    expected, folder = pairs(list(graph.edges(data="weight"))), tmp_path_factory.mktemp("graph")
    given = {name: make(graph) for name, make in OBJECTS.items()}
    given |= {"networkit": networkit_graph(graph)} if numbered else {}
    for ending, write in (WRITERS | UNWEIGHTED | (NUMBERED if numbered else {})).items():
        write(graph, path := folder / f"graph.{ending}")
        given[ending] = path
    for name, form in given.items():
        network = gb.read(form)
        assert set(network.nodes.tolist()) == set(graph), name
        assert pairs(network) == (dict.fromkeys(expected, 1) if name in UNWEIGHTED else expected), (
            name
        )


@pytest.mark.parametrize("name", ["weights", "rating", "Score"])
def test_objects_follow_the_tables_rules_for_weights_and_signs(name):
    table = pd.DataFrame(TRIANGLES, columns=["source", "target", name]).assign(
        sign=[1, 1, 1, -1, 1, 1, 1]
    )
    graph = nx.from_pandas_edgelist(table, edge_attr=True)
    assert pairs(table)["c-d"] == -0.25
    assert pairs(graph) == pairs(igraph.Graph.from_networkx(graph)) == pairs(table)


SAMPLES = [(CASES / case["file"]).read_bytes() for case in EXPECTED]
SAMPLES += [own.encode() for own, _ in MEANINGS.values()]
SCRAPS = [
    b"",
    b"\n",
    b" ",
    b"\t",
    b",",
    b'"',
    b"0",
    b"-1",
    b"9" * 12,
    b"1e999",
    b"NA",
    b"\xc3\xa9",
    b"[",
    b"]",
    b"{",
    b"}",
    b"*",
    b"#",
    b"%",
    b":",
    b"null",
    b"!",
]


def damaged(rng):
    content = SAMPLES[rng.integers(len(SAMPLES))]
    for _ in range(rng.integers(1, 4)):
        start, other = rng.integers(len(content) + 1, size=2)
        scrap = (
            SCRAPS[rng.integers(len(SCRAPS))] if rng.random() < 0.8 else content[other : other + 20]
        )
        content = (
            content[:start]
            + scrap
            + content[start + rng.choice([0, 1, 3, 15, 1000], p=[0.3, 0.3, 0.2, 0.15, 0.05]) :]
        )
    return content


@pytest.mark.slow
def test_damaged_files_end_in_a_network_or_an_input_error(write):
    """GPU_BIPOLAR_FUZZ sets the number of files, for a longer run."""
    rng, read = np.random.default_rng(0), 0
    formats = ["auto"] * 12 + [
        "edges",
        "matrix",
        "two-mode",
        "adjlist",
        "metis",
        "dl",
        "sif",
        "multinet",
        "pajek",
        "json",
    ]
    for _ in range(count := int(os.environ.get("GPU_BIPOLAR_FUZZ", 1000))):
        path, reader = write(damaged(rng)), gb.read if rng.random() < 0.85 else gb.read_layers
        with quiet(), suppress(gb.InputError):
            found = reader(path, format=str(rng.choice(formats)))
            for network in found.values() if isinstance(found, dict) else [found]:
                ends = np.concatenate(entries_of(network)[:2])
                assert ((ends >= 0) & (ends < len(network.nodes))).all()
                assert len(set(network.nodes.tolist())) == len(network.nodes)
            read += 1
    assert 0.1 * count < read < 0.9 * count
