"""Tables that were once misread in silence, or refused. Each has its right value here."""

import json
from decimal import Decimal
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import gpu_bipolar as gb
from tests.internals import exit_code
from tests.io.test_text_files import edges_of
from tests.samples import HANDLES, THIRDS, THIRDS_GRAPH, TRIANGLES, lines, quiet, same_partition

NAMED_GRAPH = [(HANDLES[a], HANDLES[b]) for a, b in THIRDS_GRAPH]
TRUTH = dict(zip(HANDLES, THIRDS.tolist(), strict=True))
APART = [{"a", "b", "c"}, {"d", "e", "f"}]
KARATE = np.array(nx.karate_club_graph().edges).T


def told(match):
    return pytest.warns(gb.EvidenceWarning, match=match)


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        assert exit_code(*line.split()) == code, capfd.readouterr().err
        out = capfd.readouterr().out
        return json.loads(out) if "--json" in line else out

    return run


@pytest.mark.parametrize("title", ["label", "is_match", "sameAs"])
@pytest.mark.parametrize("flags", [(1, 0), (True, False), ("yes", "no"), (1, -1), (1.0, 0.0)])
def test_only_the_pairs_that_match_are_must_links(write, title, flags):
    pairs = pd.DataFrame({"left_id": ["a", "c"], "right_id": ["b", "d"], title: flags})
    scored = pairs.assign(score=0.5)
    files = write(pairs.to_csv(index=False)), write(scored.to_json(orient="records"), "p.json")
    graph = nx.from_pandas_edgelist(pairs, "left_id", "right_id", True)
    for form in (pairs, scored, *files, graph):
        with told("1 pairs weigh 0, and are no rule"):
            assert gb.cluster(TRIANGLES, must_link=form).communities() == APART
        with pytest.raises(gb.InputError, match=f"{title} marks some pairs as matches"):
            gb.cluster(TRIANGLES, cannot_link=form)


def test_pairs_that_all_do_not_match_are_cannot_links():
    pairs = pd.DataFrame({"id_1": ["a"], "id_2": ["b"], "is_match": 0})
    labels = gb.cluster(TRIANGLES, cannot_link=pairs).labels
    assert labels[0] != labels[1]


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("kind", ["follow", "block"]),
        ("op", ["add", "delete"]),
        ("whatever", ["ally", "rival"]),
        ("deleted", [False, True]),
        ("deleted", [None, "x"]),
        ("deleted", [np.nan, "x"]),
        ("edge_type", [3, 7]),
    ],
)
def test_a_column_of_kinds_is_told_once(write, title, cells):
    edges = pd.DataFrame({"source": np.arange(2000), "target": np.arange(2000) + 1, "weight": 2})
    edges[title] = [cells[at == 1] for at in range(2000)]  # A sample would miss the one row.
    graph = nx.from_pandas_edgelist(edges, edge_attr=True)
    for form in (edges, write(edges.to_csv(index=False)), graph):
        for weight in (None, "weight"):
            with quiet() as messages:
                gb.read(form, weight=weight)
            assert len(messages) == 1
            assert f"column {title} (" in messages[0]


def test_the_advice_on_kinds_keeps_them_apart(write):
    path = write("source,target,kind\na,b,follow\nb,c,block\nc,d,follow\n")
    with told("--layer kind"):
        gb.read(path)
    layers = gb.read_layers(path, layer="kind")
    assert edges_of(layers["block"]) == [("b", "c", 1)]
    part = gb.cluster(layers["block"], layers["follow"])  # They have one set of nodes.
    assert any("2 of its nodes are not in the graph" in note for note in part.notes)


def test_kinds_that_differ_only_between_parts_are_told(write):
    paths = [write(f"source,target,op\na,b,{op}\n", f"{op}.csv") for op in ("add", "delete")]
    frames = {"add": pd.read_csv(paths[0]), "delete": pd.read_csv(paths[1])}
    keyed = pd.concat({op: pd.concat([f, f])[["source", "target"]] for op, f in frames.items()})
    for form in (paths, keyed):
        with told("'add', 'delete'"):
            gb.read(form)


def test_row_numbers_dates_and_remarks_are_left_out_with_only_a_note(tmp_path):
    edges = pd.DataFrame(TRIANGLES, columns=["source", "target", "weight"]).reset_index()
    edges = edges.assign(day="2024-01-02", note=["seen", "seen", *"abcde"], Type="Undirected")
    part = gb.cluster(edges)
    assert part.notes == [
        "graph: source source, target target, weight weight; left out index, day, note, Type"
    ]
    part.save(path := tmp_path / "result.json")
    reading = json.loads(path.read_text())["provenance"]["readings"]["graph"]
    assert reading["unused_columns"] == ["index", "day", "note", "Type"]


@pytest.mark.parametrize("tables", [("crm", "web", "crm", "web"), ("crm", "web", "web", "crm")])
def test_equal_ids_in_two_tables_are_told(write, tables):
    header = "source_dataset_l", "unique_id_l", "source_dataset_r", "unique_id_r"
    path = write(lines(header, (tables[0], 1, tables[1], 2), (tables[2], 2, tables[3], 1)))
    for options in ({}, {"source": "unique_id_l", "target": "unique_id_r", "weight": "none"}):
        with told("source_dataset_l and source_dataset_r .* equal ids were taken as one node"):
            gb.read(path, **options)


def test_a_row_number_is_no_endpoint(write):
    path = write("_id,ltable_id,rtable_id,label\n0,10,21,1\n1,11,20,1\n2,12,22,1\n")
    assert edges_of(gb.read(path)) == [(10, 21, 1), (11, 20, 1), (12, 22, 1)]
    with told("ltable_id 1 and rtable_id 1 were taken as one node"):
        gb.read(write("_id,ltable_id,rtable_id,label\n0,1,2,1\n1,2,1,1\n"))


@pytest.mark.parametrize(
    "header",
    [
        "left_id,right_id",
        "l_id,r_id",
        "from_user_id,to_user_id",
        "user_id,friend_id",
        "cell_a,cell_b",
    ],
)
def test_paired_names_are_a_header(write, header):
    assert gb.read(write(f"{header}\nann,bo\ncy,di\n")).nodes.tolist() == ["ann", "bo", "cy", "di"]


def test_a_melted_frame_is_edges():
    wide = pd.DataFrame({"account": ["a", "b"], "phone": ["p", "q"], "mail": ["m", "m"]})
    expected = [("a", "m", 1), ("a", "p", 1), ("b", "m", 1), ("b", "q", 1)]
    assert edges_of(gb.read(wide.melt("account")[["account", "value"]])) == expected
    with told("column variable .'mail', 'phone'. was left out"):
        assert edges_of(gb.read(wide.melt("account"))) == expected


def test_weights_as_text_or_as_other_objects():
    edges = pd.DataFrame({"source": [1, 2], "target": [2, 3]})
    for cells in (["2.5", "3"], [2.5, "3"], [Decimal("2.5"), Decimal(3)]):
        with told("amount was taken as the weight"):
            assert edges_of(gb.read(edges.assign(amount=cells))) == [(1, 2, 2.5), (2, 3, 3)]


def test_a_dict_of_lists_may_be_columns_or_groups():
    groups = {"team": ["a", "b"], "cluster": ["c", "d"]}
    assert gb.measures.Memberships(groups).nodes.tolist() == list("abcd")
    assert gb.nmi(groups, {"a": 0, "b": 0, "c": 1, "d": 1}) == 1
    columns = {"account": list(HANDLES), "team": list("abc") * 10}
    assert gb.similarity(columns).details["columns"] == {"ids": "account", "categories": ["team"]}


def test_each_column_of_a_table_with_a_row_per_node_gives_groups():
    table = pd.DataFrame({"id": list("abc"), "chess": [0.5, 0.5, 0], "town": ["x", "y", "y"]})
    wide = pd.get_dummies(table, columns=["town"])
    graphs = [gb.associated_graph(gb.measures.Memberships(form)).matrix for form in (table, wide)]
    assert graphs[0][0, 1] > 0
    assert graphs[0].toarray().tolist() == graphs[1].toarray().tolist()


def test_a_result_is_no_source():
    with pytest.raises(gb.InputError, match=r"is a result.*Memberships"):
        gb.cluster(TRIANGLES, gb.cluster(TRIANGLES))


def test_verdicts_in_words_are_told():
    pairs = pd.DataFrame({"l_id": ["a", "c"], "r_id": ["b", "d"], "result": ["match", "distinct"]})
    with told("column result .'distinct', 'match'. was left out"):
        gb.cluster(TRIANGLES, must_link=pairs)


def test_tables_in_json(write):
    columns = '{"title": "x", "source": [1, 2], "target": [2, 3], "weight": [2, null]}'
    assert edges_of(gb.read(write(columns))) == [(1, 2, 2), (2, 3, 1)]
    one_line = write('{"source": 1, "target": 1}\n')
    assert edges_of(gb.read(one_line)) == [(1, 1, 1)]
    assert edges_of(gb.read(one_line, format="bipartite")) == [("row 1", "column 1", 1)]


def test_an_index_may_hold_endpoints():
    rows = pd.DataFrame({"account": list("aabb"), "device": list("xyxz"), "count": [1, 2, 3, 4]})
    grouped = rows.assign(last="2024-01-01").groupby(["account", "device"]).first()
    for form in (rows.set_index("account"), grouped, grouped["count"]):
        assert edges_of(gb.read(form)) == edges_of(gb.read(rows))


def test_a_blank_weight_names_the_option(write):
    path = write("source,target,amount\na,b,5\nb,c,\n")
    with quiet(), pytest.raises(gb.InputError, match=r"line 3.*or none, with `weight` \(--weight"):
        gb.read(path)
    assert edges_of(gb.read(path, weight="none")) == [("a", "b", 1), ("b", "c", 1)]


@pytest.mark.parametrize("options", [{}, {"source": "_start", "target": "_end"}])
def test_the_export_of_neo4j(write, options):
    nodes = [(at, ":Person", f"P{at}", 30 + at, "", "", "") for at in range(4)]
    edges = [("", "", "", "", 0, 1, "KNOWS"), ("", "", "", "", 1, 2, "KNOWS")]
    path = write(
        lines(("_id", "_labels", "name", "age", "_start", "_end", "_type"), *nodes, *edges)
    )
    for form in (path, pd.read_csv(path)):
        network = gb.read(form, **options)
        assert network.nodes.tolist() == [0, 1, 2, 3]
        assert edges_of(network) == [(0, 1, 1), (1, 2, 1)]


@pytest.mark.parametrize("form", ["%d", "%.18e"])
def test_two_lines_are_an_edge_index(tmp_path, form):
    np.savetxt(path := tmp_path / "edges.txt", KARATE, form)
    with told("two rows were taken as the sources and the targets"):
        assert len(gb.read(path).nodes) == 34
    assert len(edges_of(gb.read(path, format="edges"))) == 78


class Tensor:
    """What is used of a tensor of PyTorch."""

    def __init__(self, values):
        self._values = np.asarray(values)
        self.shape = self._values.shape

    def detach(self):
        return self

    cpu = detach

    def numpy(self):
        return self._values


class Data:
    edge_index = Tensor(KARATE)
    edge_weight = Tensor(np.full(78, 2.5, np.float32))
    num_nodes = 35


def test_the_objects_of_pytorch_geometric():
    assert len(edges_of(gb.read(Tensor(KARATE)))) == 78
    network = gb.read(Data())
    assert len(network.nodes) == 35
    assert {weight for *_, weight in edges_of(network)} == {2.5}


def test_anndata_is_its_graph_of_neighbours():
    import anndata

    cells = anndata.AnnData(obs=pd.DataFrame(index=HANDLES))
    cells.obsp["connectivities"] = nx.to_scipy_sparse_array(nx.Graph(THIRDS_GRAPH), range(30))
    assert gb.nmi(gb.detect(cells), TRUTH) == 1
    assert gb.sweep(cells, resolution=[1.0], truth=TRUTH)["nmi"].to_pylist() == [1]


@pytest.mark.parametrize("diagonal", [20, 100])
def test_a_large_diagonal_is_told(backend, diagonal):
    counts = np.where(THIRDS[:, None] == THIRDS, 3, 1) + (diagonal - 3) * np.eye(30)
    with told("the diagonal of graph holds"):
        gb.cluster(counts, backend=backend)
    assert same_partition(gb.cluster(counts - diagonal * np.eye(30)).labels, THIRDS)


def test_a_spreadsheets_error_among_numbers_is_told(write):
    with told("whole numbers, except for '#DIV/0!'"):
        gb.read(write(lines(*THIRDS_GRAPH, (3, "#DIV/0!"))))


def test_graphology_and_vosviewer(write):
    teams = [{"key": node, "attributes": {"team": f"t{TRUTH[node]}"}} for node in HANDLES]
    edges = [{"source": a, "target": b, "attributes": {"weight": 2}} for a, b in NAMED_GRAPH]
    graphology = write(json.dumps({"attributes": {}, "nodes": teams, "edges": edges}), "g.json")
    items = [{"id": at, "label": HANDLES[at], "cluster": at // 10} for at in range(30)]
    links = [{"source_id": a, "target_id": b, "strength": 2} for a, b in THIRDS_GRAPH]
    vosviewer = write(json.dumps({"network": {"items": items, "links": links}}), "v.json")
    for path in (graphology, vosviewer):
        assert {weight for *_, weight in edges_of(gb.read(path))} == {2}
        assert gb.nmi(gb.cluster(path), path) == 1
    assert gb.similarity(graphology).details["columns"] == {
        "ids": "the keys",
        "categories": ["team"],
    }


def test_ids_that_are_spelled_as_floats(tmp_path, write):
    graph = nx.Graph((float(a), float(b)) for a, b in THIRDS_GRAPH)
    nx.set_node_attributes(graph, {node: f"t{node // 10}" for node in graph}, "team")
    nx.write_gexf(graph, path := tmp_path / "graph.gexf")
    table = write(lines(("id", "team"), *graph.nodes(data="team")))
    for attributes in (path, table):
        part = gb.detect(path, features=attributes)
        assert len(part.nodes) == 30
        assert gb.nmi(part, attributes) == 1


@pytest.mark.parametrize("blank", [None, "", "NA"])
def test_rows_without_an_id_are_left_out(write, blank):
    table = pd.DataFrame(
        {"id": [*HANDLES, blank, blank], "team": [*np.repeat(list("abc"), 10), "a", "b"]}
    )
    for form in (table, write(table.to_csv(index=False))):
        with told("rows with no id in column id were left out .2 in all"):
            assert len(gb.detect(NAMED_GRAPH, features=form).nodes) == 30
        with told("rows with no id"):
            assert not len(gb.compare(TRUTH, form).only_second)


def test_rising_whole_numbers_are_a_vector():
    rng = np.random.default_rng(0)
    rising = np.cumsum(rng.integers(1, 9, (30, 6)) + 20 * np.eye(6, dtype=int)[2 * THIRDS], axis=1)
    as_dict = gb.similarity(dict(enumerate(rising.tolist())))
    assert edges_of(as_dict) == edges_of(gb.similarity(rising))


def test_numbers_that_a_frame_keeps_as_text_are_told():
    table = pd.DataFrame({"id": HANDLES, "age": (20 + 10 * THIRDS).astype(str)})
    with told("column age holds numbers as text"):
        gb.similarity(table)
    assert gb.similarity(table.astype({"age": "category"})).details["columns"]["categories"]


@pytest.mark.parametrize(
    "title", ["seurat_clusters", "leiden_0.5", "leiden_res_1", "louvainCommunity"]
)
def test_the_clusters_are_the_labels(write, cli, title):
    cells = {"cell": HANDLES, "orig.ident": ["s1", "s2"] * 15, "nCount_RNA": np.arange(30) * 7}
    table = pd.DataFrame(cells | {title: THIRDS})
    assert gb.nmi(TRUTH, table) == gb.nmi(write(table.to_csv(index=False)), TRUTH) == 1
    assert cli("info edges.csv --json")["labels"] == {"ids": "cell", "labels": title}


@pytest.mark.parametrize("title", ["cluster_size", "communityScore", "n_clusters"])
def test_a_fact_about_the_clusters_is_not_the_labels(title):
    table = pd.DataFrame({"id": HANDLES, "team": THIRDS, title: [10, 20] * 15})
    assert gb.nmi(TRUTH, table.rename(columns={"team": "cluster"})) == 1
    with told("column team was taken as the labels"):
        assert gb.nmi(TRUTH, table) == 1


@pytest.mark.parametrize("mark", [" ", ","])
def test_the_tree_of_infomap(write, mark):
    head = "# path flow name node_id\n" if mark == " " else "path,flow,name,node_id\n"
    rows = [(f"{n // 10 + 1}:1:{n % 10 + 1}", 0.03 + n / 1e3, f'"user{n}"', n) for n in range(30)]
    path = write(head + lines(*rows, mark=mark) + "*Links root 0 0 3 3\n1 2 0.1\n", "out.ftree")
    assert gb.nmi(TRUTH, path) == gb.nmi(dict(enumerate(THIRDS)), path) == 1


def test_the_json_of_infomap(write):
    nodes = [{"path": [n // 10, n], "name": f"user{n}", "flow": n / 99, "id": n} for n in range(30)]
    assert gb.nmi(TRUTH, write(json.dumps({"codelength": 4.2, "nodes": nodes}))) == 1


def test_the_clu_of_infomap(tmp_path, write):
    nx.write_pajek(graph := nx.Graph(NAMED_GRAPH), path := tmp_path / "graph.net")
    rows = [(at + 1, TRUTH[node] + 1, 0.03) for at, node in enumerate(graph)][::-1]
    modules = write("# v2.8\n# node_id module flow\n" + lines(*rows, mark=" "), "out.clu")
    assert gb.modularity(path, modules) == gb.modularity(path, TRUTH)
    with told("vertex numbers, which were taken as places"):
        gb.modularity(NAMED_GRAPH, modules)


def test_pins_that_could_go_by_node_or_by_label_are_told():
    with told(r"read as a dict from label to nodes.*\{0: 1\}"):
        gb.cluster(THIRDS_GRAPH, fixed={0: [1], 5: [2]})
    labels = gb.cluster(THIRDS_GRAPH, fixed={0: 1, 5: 2}).labels
    assert labels[0] != labels[5]


RUSSIAN = [("Иван", "Анна"), ("Анна", "Пётр"), ("Ольга", "Юрий")]


@pytest.mark.parametrize("graph", ["edges.csv", "edges.parquet"])
@pytest.mark.parametrize("flag", ["--initial", "--fixed", "--update", "--aligned-to"])
def test_the_flags_reach_files_of_labels(write, cli, graph, flag):
    edges = pd.DataFrame(RUSSIAN, columns=["source", "target"])
    edges.to_csv("edges.csv", sep=":", encoding="cp1251", index=False)
    edges.to_parquet("edges.parquet")
    labels = ("Иван", 0), ("Анна", 0), ("Пётр", 0), ("Ольга", 1), ("Юрий", 1)
    write(lines(*labels, mark=":").encode("cp1251"), "labels.csv")
    call = f"cluster {graph} --encoding cp1251 --delimiter : {flag}"
    assert cli(f"{call} labels.csv --json")["warnings"] == []
    for result in ("result.csv", "result.parquet"):  # They are ours, so the flags pass them by.
        cli(f"{call} labels.csv -o {result}")
        assert cli(f"{call} {result} --json")["communities"] == 2
    assert cli("compare labels.csv result.csv --encoding cp1251 --delimiter : --json")["ami"] == 1


def test_the_flags_reach_files_of_pairs(write, cli):
    write(lines(("from", "to", "score"), *TRIANGLES))
    write("from,to,p,q\nc,d,0.1,0.2\n", "doubtful.csv")
    write("c,d,sure\n", "noted.csv")
    write("c,d\n", "plain.csv")
    cli("cluster edges.csv --must-link doubtful.csv", code=2)
    for pairs, flags in [
        ("doubtful.csv", "--weight none"),
        ("noted.csv", "--weight none"),
        ("plain.csv", "--weight score"),
        ("plain.csv", "--source from --target to --weight 3"),
    ]:
        found = cli(f"cluster edges.csv --must-link {pairs} {flags} --json")
        assert found["columns"]["community"][2] == found["columns"]["community"][3]


def test_the_call_that_repeats_a_run_has_only_the_flags_that_each_file_took(write, cli):
    pd.DataFrame(TRIANGLES, columns=["from", "to", "score"]).to_parquet("edges.parquet")
    write("c;d\n", "pairs.csv")
    cli("cluster edges.parquet --must-link pairs.csv --weight score --delimiter ; -o out.json")
    code = json.loads(Path("out.json").read_text())["provenance"]["code"]
    assert eval(code).labels.tolist() == gb.load("out.json").labels.tolist()


def test_a_flag_that_no_file_takes_is_told(write, cli):
    write(lines(*TRIANGLES))
    found = cli("cluster edges.csv --positive edges.csv --sheet one --json")
    assert found["warnings"] == ["sheet had no effect: it applies to none of the files"]


def test_a_job_gives_a_file_of_labels_its_own_options(write, cli):
    write(lines(*RUSSIAN))
    write("Иван;0\nАнна;1\n".encode("cp1251"), "pins.csv")
    write('graph = "edges.csv"\nfixed = {path = "pins.csv", encoding = "cp1251"}', "job.toml")
    assert cli("run job.toml --json")["communities"] == 3
