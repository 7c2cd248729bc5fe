"""Files in the shapes that people have: each is read right, or refused with advice that works."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from scipy import sparse

import gpu_bipolar as gb
from tests.internals import counts_of
from tests.io.test_text_files import edges_of
from tests.samples import quiet

CASES = Path(__file__).parent / "cases"
EXPECTED = list(csv.DictReader((CASES / "expected.csv").read_text().splitlines()))


def advice(error):
    """Give the options that a refusal names first."""
    words = shlex.split(re.search(r"(--\w+ [\w-]+ ?)+", str(error))[0])
    return {flag[2:]: value for flag, value in zip(words[::2], words[1::2], strict=True)}


def follow(path):
    with pytest.raises(gb.InputError) as refusal:
        gb.read(path)
    return gb.read(path, **advice(refusal.value))


def pairs(network):
    """Give the undirected pairs as `cluster` sees them."""
    part = gb.cluster(network)
    upper, nodes = sparse.triu(part.matrix()[0], format="coo"), part.nodes.tolist()
    ends = zip(upper.row, upper.col, upper.data.tolist(), strict=True)
    return {"-".join(sorted((str(nodes[a]), str(nodes[b])))): weight for a, b, weight in ends}


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["file"])
def test_cases(case):
    with quiet():
        try:
            network = gb.read(CASES / case["file"])
        except gb.InputError:
            assert case["outcome"] == "either"
            network = follow(CASES / case["file"])
    assert counts_of(network) == {"nodes": int(case["nodes"]), "pairs": int(case["pairs"])}
    assert not case["weight"] or sum(pairs(network).values()) == float(case["weight"])


PATH = {"a-b": 1, "b-c": 1}
WEIGHTED = {"a-b": 2, "b-c": 3}
ABC = '*Vertices 3\n1 "a" 0.1 0.2\n2 b\n3 "c"\n'
GEXF = (
    '<gexf><graph><attributes class="edge"><attribute id="0" title="{}"/></attributes>'
    '<nodes><node id="a"/></nodes><edges>{}</edges></graph></gexf>'
)
VALUED = (
    '<edge source="{}" target="{}"><attvalues><attvalue for="0" value="{}"/></attvalues></edge>'
)
MEANINGS = {
    "pajek lists": (ABC + "*Edgeslist\n2 1 3\n", PATH),
    "pajek drawing options": (ABC + '*Arcs\n1 2 2 c Blue l "x y"\n*Edges\n2 3 3 [1-5]\n', WEIGHTED),
    "pajek without weights": (ABC + "*Edges\n1 2 c Red\n% note\n2 3\n", PATH),
    "pajek two-mode": ('*Vertices 3 1\n1 "b"\n2 "a"\n3 "c"\n*Matrix\n2 3\n', WEIGHTED),
    "dl full": ("dl n=3\nlabels:\na,b,c\ndata:\n0 2 0\n2 0 3\n0 3 0\n", WEIGHTED),
    "dl embedded": (
        "DL N = 3\nlabels embedded\ndata:\n a b c\na 0 2 0\nb 2 0 3\nc 0 3 0\n",
        WEIGHTED,
    ),
    "dl lower": (
        "dl n=3 format=lowerhalf diagonal=absent\nlabels:\na b c\ndata:\n2\n0 3\n",
        WEIGHTED,
    ),
    "dl upper": ("dl n=3 format=upperhalf\nlabels:\na\nb\nc\ndata:\n0 2 0\n0 3\n0\n", WEIGHTED),
    "dl nodelist": ("dl n=3, format=nodelist1\nlabels:\na,b,c\ndata:\n2 1 3\n", PATH),
    "dl two-mode": ("dl nr=1 nc=2\nrow labels:\nb\ncolumn labels:\na c\ndata:\n2 3\n", WEIGHTED),
    "dot": (
        '/* x */ strict digraph "G" { edge [weight=3]; b -> {c}; a -> b:p [weight=2] }',
        WEIGHTED,
    ),
    "old d3": (
        '{"nodes":[{"name":"a"},{"name":"b"},{"name":"c"}],'
        '"links":[{"source":0,"target":1,"value":2},'
        '{"source":1,"target":2,"value":3}]}',
        WEIGHTED,
    ),
    "cytoscape": (
        '{"elements":{"edges":[{"data":{"source":"a","target":"b"}},'
        '{"data":{"source":"b","target":"c"}}]}}',
        PATH,
    ),
    "json rows": ('[["a","b",2],["b","c",3]]', WEIGHTED),
    "metis weights": ("% x\n4 2 011\n7 2 2\n7 1 2 3 3\n7 2 3\n7\n", {"1-2": 2, "2-3": 3}),
    "metis lone node": ("4 2\n\n3\n2 4\n3\n", {"2-3": 1, "3-4": 1}),
    "multinet": (
        "#TYPE multiplex\n#EDGE ATTRIBUTES\nweight,NUMERIC\n#EDGES\na,b,x,2\nb,c,x,3\n",
        WEIGHTED,
    ),
    "sif without its name": ("a pp b\nb pp c\nc pp b\n", PATH),
    "gexf attribute": (
        GEXF.format("Weight", VALUED.format("a", "b", 2) + VALUED.format("b", "c", 3)),
        WEIGHTED,
    ),
    "gml words": (
        "graph [ node [ id a ] node [ id b x [ y z ] ] node [ id c ] "
        "edge [ source a target b ] edge [ source b target c ] ]",
        PATH,
    ),
    "gml, no-break spaces": (
        "graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 value\xa05 ] ]",
        {"1-2": 5},
    ),
    "neo4j in capitals": (":START_ID(P),SINCE:INT,:END_ID(P)\na,2001,b\nb,2002,c\n", PATH),
    "numpy scalars": (
        "a,b,{'weight': np.float64(2.0), 'on': 'x, y'}\nb,c,{'weight': 3}\n",
        WEIGHTED,
    ),
    "signs": ("from,to,weight,sign\na,b,2,+\nb,c,3,-\n", {"a-b": 2, "b-c": -3}),
    "dates": ("a,b,2024-01-01\nb,c,2024-01-02\n", PATH),
    "names that R mangled": ('"","X1a","b.c"\n"1a",0,2\n"b c",2,0\n', {"1a-b c": 2}),
    "labelled two-mode": (",a,c,x,y\nb,2,3,0,0\nd,0,0,0,0\n", WEIGHTED),
    "a weighted path": (
        "1 2 3\n2 3 1\n3 4 2\n4 5 4\n5 6 1\n",
        {"1-2": 3, "2-3": 1, "3-4": 2, "4-5": 4, "5-6": 1},
    ),
    "a star": ("0 1 1\n0 2 1\n0 3 2\n0 4 1\n", {"0-1": 1, "0-2": 1, "0-3": 2, "0-4": 1}),
}


@pytest.mark.parametrize("form", MEANINGS)
def test_what_a_format_means(write, form):
    text, expected = MEANINGS[form]
    assert pairs(gb.read(write(text, "no-ending"))) == expected


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        ("3 4\n1 2\n2 3\n2 1\n3 2\n", "counts the nodes and edges", {"1-2": 1, "2-3": 1}),
        ("x,b,c\na,2,0\nb,0,3\n", "on one side of the matrix only", {"a-b": 1, "b-c": 1.5}),
        (",a,b\na,0,NA\nb,4,0\n", "1 cells are marked as missing", {"a-b": 2}),
        ("a b 2 -1\nb c 3 1\n", "looks like signs", WEIGHTED),
        ("source,target,third\na,b,c\nb,c,a\n", "names nodes too", PATH),
        (ABC + "*Intra\n1 1 2 2\n1 2 3 3\n*Inter\n1 1 2 1\n", "Inter links", WEIGHTED),
        (
            GEXF.format("calls", VALUED.format("a", "b", 2)),
            "numbers in calls are unused",
            {"a-b": 1},
        ),
    ],
)
def test_nothing_is_dropped_unreported(write, text, warning, expected):
    with pytest.warns(gb.EvidenceWarning, match=warning):
        assert pairs(gb.read(write(text))) == expected


@pytest.mark.parametrize(
    ("text", "nodes", "count"),
    [
        ("1,11,12\n2,11,13\n3,12,13\n4,13,14\n5,14,11\n", 4, 5),
        ("12:00,a,x\n12:05,b,x\n12:09,b,y\n", 4, 3),
        ("time,who,whom\n5,a,x\n3,b,x\n4,b,y\n", 4, 3),
        ("a\tlikes\tb\t2\nb\tlikes\tc\t1\nc\thates\td\t1\nd\tlikes\ta\t5\n", 4, 4),
        ("".join(f"{n} {(n + 1) % 7} {(n + 2) % 7} {(n + 3) % 7}\n" for n in range(7)), 7, 21),
        ("name,x,y,z\nann,1,0,0\nbo,0,1,1\n", 5, 3),
        ("0.5 0.1 0.2 0.7\n0.3 0.9 0.4 0.2\n", 6, 8),
    ],
    ids=["row numbers", "clock", "named", "triples", "neighbours", "affiliations", "fractions"],
)
def test_the_advice_of_a_refusal_leads_to_the_graph(write, text, nodes, count):
    assert counts_of(follow(write(text))) == {"nodes": nodes, "pairs": count}


@pytest.mark.parametrize("name", ["pathway.sif", "trees.adjlist", "trees.graph", "trees.dl"])
def test_no_weight_never_changes_the_ends(name):
    with quiet():
        assert counts_of(gb.read(CASES / name, weight="none")) == {"nodes": 6, "pairs": 7}


@pytest.mark.parametrize(
    ("name", "options", "sizes"),
    [
        ("intra.net", {}, {"1": 4, "2": 3}),
        ("trees.mpx", {}, {"shade": 4, "roots": 3}),
        ("pathway.sif", {}, {"pp": 5, "pd": 2}),
        ("relations.net", {}, {"likes": 7}),
        ("layer-first.edges", {"layer": 1}, {"1": 4, "2": 3}),
        ("node-layer.edges", {"layer": 2, "weight": 5}, {"1": 4, "2": 3}),
    ],
)
def test_layered_files(name, options, sizes):
    layers = gb.read_layers(CASES / name, **options)
    assert {name: counts_of(layer)["pairs"] for name, layer in layers.items()} == sizes


def test_two_kinds_of_node_stay_apart():
    assert edges_of(gb.read([(1, 1), (1, 2)], format="bipartite")) == [
        ("row 1", "column 1", 1),
        ("row 1", "column 2", 1),
    ]
    assert pairs(gb.read(np.array([[0, 2], [3, 0]]), format="two-mode")) == {
        "column 1-row 0": 2,
        "column 0-row 1": 3,
    }


def test_matlab_variables(tmp_path):
    path, ring = tmp_path / "x.mat", sparse.csc_array(np.roll(np.eye(3), 1, axis=1))
    scipy.io.savemat(path, {"Problem": {"A": ring, "id": 7}, "info": np.ones((3, 7))})
    assert pairs(gb.read(path)) == {"1-2": 0.5, "2-3": 0.5, "1-3": 0.5}
    assert gb.read(path).details["unused_variables"] == ["info"]
    scipy.io.savemat(path, {"likes": ring, "hates": 2 * ring})
    with pytest.raises(gb.InputError, match=r"likes, hates.*--sheet"):
        gb.read(path)
    assert pairs(gb.read(path, sheet="hates"))["1-2"] == 1


NESTED = 5000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<gexf><graph>" + '<nodes><node id="a">' * NESTED, "100 levels"),
        ('{"links":' + "[" * 100_000, "100 levels"),
        ("graph { " + "{" * NESTED + "}" * NESTED + "}", "100 levels"),
        ("graph [ " + "".join(f"x{n} [ " for n in range(NESTED)), "100 levels"),
        ("1 2\n" * 1000 + "3 " + "4" * 17_000_000 + "\n1 2\n", "16 MiB"),
        ("*Vertices 2\n" + "".join(f"*Edges :{n}\n1 2\n" for n in range(2000)), "limit is 1,000"),
        ("graph [ ]\ngraph [ ]", "several graphs"),
        ("graph { a -- b } graph { c -- d }", "one graph"),
        (ABC + "*Edges\n1 2\n*Network other\n" + ABC, "2 networks"),
        (ABC + "*States\n1 1\n", r"\*states is not supported"),
        ("<graphml><graph><hyperedge/></graph></graphml>", "hyperedges"),
    ],
    ids=lambda value: value[:12],
)
def test_limits_and_what_would_be_lost(write, text, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.read(write(text))


def test_many_sections_and_many_attribute_names(write):
    assert pairs(gb.read(write("*Vertices 2\n" + "*Edges\n1 2\n" * 5000))) == {"1-2": 5000}
    nodes = "".join(f"node [ id {n} own{n} 1 ]\n" for n in range(8000))
    assert len(gb.read(write(f"graph [ {nodes} edge [ source 0 target 1 ] ]")).nodes) == 8000


def test_a_workbook_with_one_cell_far_away(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["a", "b"])
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(gb.InputError, match="limit"):
        gb.read(tmp_path / "far.xlsx")
