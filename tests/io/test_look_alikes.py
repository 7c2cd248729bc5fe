"""Edges that look like something else, and weights that mean something else."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import gpu_bipolar as gb
from tests.features.test_node_data import VECTORS
from tests.internals import counts_of
from tests.io.test_cases import follow
from tests.samples import THIRDS, THIRDS_GRAPH, lines, same_partition

RATINGS = [
    (user, film, 4) for user in range(1, 7) for film in (1 + 2 * (user > 3), 2 + 2 * (user > 3))
]


@pytest.mark.parametrize(
    "names",
    [
        ("userId", "movieId"),
        ("product_id", "customer_id"),
        ("uid", "iid"),
        ("donor", "candidate_id"),
    ],
)
def test_two_kinds_of_node_with_the_same_numbers(write, names):
    path = write(lines([*names, "rating"], *RATINGS))
    for form in (path, pd.read_csv(path)):
        with pytest.warns(gb.EvidenceWarning, match="--format bipartite"):
            gb.read(form)
        assert counts_of(gb.read(form, format="bipartite")) == {"nodes": 10, "pairs": 12}


def test_two_kinds_of_node_that_only_their_numbers_tell(write):
    rows = np.random.default_rng(0).integers(1, [51, 201, 6], (1000, 3))
    for form in (write(lines(*rows, mark="::")), pd.DataFrame(rows)):
        with pytest.warns(gb.EvidenceWarning, match='up to 50 .* up to 200.*format="bipartite"'):
            gb.read(form)
    assert len(gb.read(write(lines(*rows)), format="edges").nodes) <= 200
    # A crawl has only reached the first nodes too, but it has no loops, or one for each.
    crawl = rows[rows[:, 0] != rows[:, 1]]
    loops = [(node, node, 1) for node in range(1, 51)]
    for one_kind in (crawl, [*crawl, *loops]):
        assert len(gb.read(write(lines(*one_kind))).nodes) <= 200


@pytest.mark.parametrize("format", ["auto", "bipartite"])
def test_a_first_line_with_the_sizes_of_two_sides(write, format):
    rows = [(a, b, 1 if (a < 3) == (b < 2) else -1) for a in range(6) for b in range(4)]
    with pytest.warns(gb.EvidenceWarning, match=r"first row \(6 4 24\)"):
        network = gb.read(write(lines((6, 4, 24), *rows, mark="\t")), format=format)
    assert counts_of(network) == {"nodes": 10, "pairs": 24}


@pytest.mark.parametrize("header", [[], [("similarity", "one", "other")]])
@pytest.mark.parametrize("name", [str, "gene{}".format])
def test_one_score_before_the_ends(write, header, name):
    rows = [(0.001 + at / 100, name(a), name(b)) for at, (a, b) in enumerate(THIRDS_GRAPH)]
    with pytest.raises(gb.InputError, match="unclear which columns hold the endpoints"):
        gb.read(write(lines(*header, *rows)))


@pytest.mark.parametrize(("first", "second"), [("{:03}", "{}"), ("user{}", "@user{}")])
def test_ends_in_two_spellings(write, first, second):
    rows = [(first.format(a), second.format(b)) for a, b in THIRDS_GRAPH]
    with pytest.warns(gb.EvidenceWarning, match="spelled in two ways"):
        gb.read(write(lines(*rows)))


@pytest.mark.parametrize("ends", [("unique_id_l", "unique_id_r"), ("one", "other")])
def test_scores_before_the_ends(write, ends):
    rows = [
        (5.1 + n, 0.9 + n / 100, *pair) for n, pair in enumerate(["ab", "bc", "ac", "de", "ef"])
    ]
    path = write(lines(["match_weight", "match_probability", *ends], *rows))
    with pytest.raises(gb.InputError, match="weight"):
        gb.read(path)
    if ends[0] == "one":
        network = follow(path)
    else:
        network = gb.read(path, weight="match_probability")
    assert network.nodes.tolist() == list("abcdef")


def test_layers_as_numerous_as_the_nodes(write):
    rng = np.random.default_rng(0)
    rows = [
        (a, layer, b, layer, rng.integers(1, 10))
        for layer in range(1, 9)
        for a, b in np.sort(rng.integers(1, 7, (7, 2)))
    ]
    network = follow(write(lines(*rows, mark=" ")))
    assert (len(network.nodes), network.details["weight"]) == (6, "#5")


def test_a_header_of_numbered_ids(write):
    network = gb.read(write("id_0,id_1\nk397q,k346q\nk346q,k2f5q\nk397q,k2f5q\n"))
    assert counts_of(network) == {"nodes": 3, "pairs": 3}


def test_rs_spelling_of_round_numbers(write):
    network = gb.read(write("from,to\n99998,99999\n99999,1e+05\n100000,99998\n"))
    assert network.nodes.tolist() == [99998, 99999, 100000]


def test_an_edge_index(tmp_path):
    index = np.array(nx.karate_club_graph().edges).T
    np.save(tmp_path / "index.npy", index)
    for form in (index, index.tolist(), tmp_path / "index.npy"):
        assert counts_of(gb.read(form, format="edges")) == {"nodes": 34, "pairs": 78}


def test_the_keys_of_a_multigraph():
    graph = nx.MultiGraph([(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5)])
    with pytest.warns(gb.EvidenceWarning, match="always 0"):
        assert gb.cluster(list(graph.edges)).labels.tolist() == [0, 0, 0, 1, 1, 1]
    graph.add_edge(0, 1)
    assert gb.cluster(graph.edges).labels.tolist() == [0, 0, 0, 1, 1, 1]
    with pytest.warns(gb.EvidenceWarning, match="mostly 0"):
        gb.read(list(graph.edges))


def test_a_relation_between_numbered_ends(write):
    rows = [(10, "red", 20), (20, "blue", 30), (30, "red", 10), (40, "blue", 50)]
    with pytest.warns(gb.EvidenceWarning, match="--source 1 --target 3"):
        gb.read(rows)
    assert follow(write(lines(*rows, *rows))).nodes.tolist() == [10, 20, 30, 40, 50]


def test_a_diagonal_that_outweighs_all_else():
    correlations = np.where(THIRDS[:, None] == THIRDS, 0.5, 0.05)
    np.fill_diagonal(correlations, 1 - 1e-16)
    with pytest.warns(gb.EvidenceWarning, match="the diagonal of graph holds"):
        gb.cluster(np.arctanh(correlations))


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock"])
def test_distances_as_the_graph(metric):
    distances = cdist(VECTORS, VECTORS, metric)
    with pytest.warns(gb.EvidenceWarning, match="looks like distances"):
        gb.cluster(distances)
    closeness = np.exp(-distances / np.median(distances)) - np.eye(30)
    assert same_partition(gb.cluster(closeness).labels, THIRDS)
