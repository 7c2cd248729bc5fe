"""Tables about nodes, as people write them and in whatever holds them."""

import json
from collections import Counter
from datetime import date, timedelta
from itertools import combinations

import dask.dataframe as dd
import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import gpu_bipolar as gb
from gpu_bipolar._features.feature_space import FeatureSpace
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.roles.features import load_features
from tests.samples import HANDLES, THIRDS, THIRDS_GRAPH, lines, quiet, same_partition

NUMBERS = np.arange(30)
TEAMS = np.array(["red", "green", "blue"])[THIRDS]
GENRES = "folk", "jazz", "pop", "rock", "soul"
VECTORS = np.eye(3)[THIRDS] * 3 + np.random.default_rng(0).normal(size=(30, 3)).round(3) / 4
WORDS = [sorted({12 * (n // 10) + (n + step) % 12 for step in range(6)}) for n in range(30)]
COUNTS = np.array([np.isin(np.arange(36), words) for words in WORDS], float)


def read(given, nodes=NUMBERS, **options):
    return load_features(given, ReadOptions(), options.get("id_column"), nodes)


def one_column(cells, write=None):
    frame = pd.DataFrame({"id": range(len(cells)), "x": cells})
    (column,) = read(write(frame.to_csv(index=False)) if write else frame).columns
    return column


def dense(values):
    return values.toarray() if sparse.issparse(values) else values


@pytest.fixture(params=["file", "frame"])
def column(request, write):
    return lambda cells: one_column(cells, write if request.param == "file" else None)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["10%", "9.5 %", "-4%"], [10, 9.5, -4]),
        (["$1,200", "$35", "($7.50)", "-$2"], [1200, 35, -7.5, -2]),
        (["1.200,50 €", "3,10 €"], [1200.5, 3.1]),
        (["1.105,5", "2,5-", "7"], [1105.5, -2.5, 7]),
        (["12 kg", "7.5 kg"], [12, 7.5]),
        (["20", "unknown", "\\N", "#DIV/0!", "--", "23"], [20, *[np.nan] * 4, 23]),
        (["1 200 000", "15"], [1.2e6, 15]),
        (["950 €", "1.200 €", "12.000 €"], [950, 1200, 12000]),
        (["950", "1.5K", "3M"], [950, 1500, 3e6]),
        (["$2bn", "$1.25M"], [2e9, 1.25e6]),
        (["150cm", "182.5cm", "(null)", "undefined"], [150, 182.5, np.nan, np.nan]),
        (["9:30", "12:00:05 am", "1:00 pm"], [34200, 5, 46800]),
    ],
)
def test_numbers_as_people_type_them(column, cells, values):
    found = column(cells)
    assert found.kind == "numbers"
    np.testing.assert_array_equal(found.values[:, 0], values)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y"),
        *("%d %B %Y", "%b %d, %Y", "%A, %d %b %Y", "%Y-%m-%d %H:%M", "%m/%d/%Y %I:%M:%S %p"),
        *("%Y-%m-%dT%H:%M:%SZ", "%a %b %d %H:%M:%S +0000 %Y", "%c", "%Y-%m-%d %H:%M:%S,000"),
        *("%Y年%m月%d日", "%Y-%b-%d", "%B %d, %Y at %H:%M"),
    ],
)
def test_dates_in_the_usual_spellings(column, spelling):
    times = pd.to_datetime(["2015-01-21 00:30", "2016-03-02 13:05", "2014-12-30 12:00"])
    if ":" not in spelling:
        times = times.normalize()
    found = column([*times.strftime(spelling), "unknown"])
    assert found.kind == "dates"
    np.testing.assert_array_equal(found.values, one_column([*times, pd.NaT]).values)


def test_one_column_may_mix_spellings_of_dates(column):
    found = column(["2018-09-01", "Sept 1, 2018", "1st of September 2018", "09/2018", "0000-00-00"])
    np.testing.assert_array_equal(found.values[:, 0], [*[1535760000] * 4, np.nan])


def test_a_typo_among_dates_is_refused_with_its_line(write):
    with pytest.raises(gb.InputError, match=r"line 3: column x is 'soon'; write a date"):
        one_column(["2020-01-01", "soon", "2020-01-02", "2020-01-03"], write)


def test_time_zones(column):
    found = column(["2015-01-21T12:00:00+02:00", "2015-01-21T06:30:00-03:30", "2015-01-21T10:00Z"])
    assert len(set(found.values[:, 0])) == 1


@pytest.mark.parametrize(
    "cells",
    [
        ["a|b", "b", "c|a", "a|b|c"],
        ["a; b", "b", "c;a", "a; b; c"],
        ["a, b", "b", "c, a", "a, b, c"],
        ["['a', 'b']", "['b']", '["c","a"]', "['a' 'b' 'c']"],
        ["#a #b", "#b", "#c #a", "#a #b #c"],
        ["1,2", "2", "3,1", "1,2,3"],
        ["{a,b}", "{b}", '{"c, d",a}', '{a,b,"c, d"}'],
        ["('a', 'b')", "('b',)", "('c', 'a')", "('a', 'b', 'c')"],
        ['c("a", "b")', "b", 'c("c", "a")', 'c("a", "b", "c")'],
    ],
)
def test_lists_of_tags(column, cells):
    found = column(cells)
    assert found.kind == "tags"
    assert found.values.toarray().tolist() == [[1, 1, 0], [0, 1, 0], [1, 0, 1], [1, 1, 1]]


@pytest.mark.parametrize(
    "cells",
    [
        ["{'a': 1, 'b': 2.5}", "{}", '{"c": 3}', "{'a': 4}"],
        ["a:1 b:2.5", None, "c:3", "a:4"],
        ["b=2.5; a=1", None, "c=3", "a=4"],
    ],
)
def test_tags_with_counts(column, cells):
    found = column(cells)
    assert found.words == ["a", "b", "c"]
    assert found.values.toarray().tolist() == [[1, 2.5, 0], [0, 0, 0], [0, 0, 3], [4, 0, 0]]


def test_counts_of_words_in_dicts():
    bags = [dict.fromkeys((f"w{word:02}" for word in words), 2) for words in WORDS]
    maps = pa.array([list(bag.items()) for bag in bags], pa.map_(pa.string(), pa.int8()))
    for form in (dict(enumerate(bags)), pd.Series(map(Counter, bags)), pa.table({"bag": maps})):
        assert read(form).columns[0].values.toarray().tolist() == (2 * COUNTS).tolist()


def test_the_intervals_and_periods_of_pandas():
    months = pd.period_range("1970-01", periods=30, freq="M")
    bands, starts = read(pd.DataFrame({"band": pd.cut(THIRDS, 3), "month": months})).columns
    assert same_partition(bands.values, THIRDS)
    assert starts.values[:2, 0].tolist() == [0, 31 * 86400]


@pytest.mark.parametrize("ids", [NUMBERS + 100, HANDLES], ids=["numbers", "names"])
def test_other_layouts_of_one_table(write, tmp_path, ids):
    frame = pd.DataFrame(VECTORS, ids, ["x", "y", "z"]).sample(frac=1, random_state=0)
    named = frame.rename_axis("id").reset_index()
    parts = [write(named[at::2].to_csv(index=False), f"part-{at}.csv") for at in (0, 1)]
    forms = [
        frame.T,
        write(frame.T.to_csv(), "turned.csv"),
        write(frame.to_csv(sep="\t", index_label=False), "from-r.tsv"),
        frame.to_dict("split"),
        write(frame.to_json(orient="split"), "split.json"),
        write(named.to_json(orient="table", index=False), "table.json"),
        named.to_dict(),
        named.set_index("id").stack(),
        parts,
        tmp_path / "part-*.csv",
    ]
    for form in forms:
        found = read(form, ids)
        assert sorted(found.ids) == sorted(ids), form
        assert found.numbers().tolist() == frame.loc[found.ids].to_numpy().tolist(), form


def test_the_header_can_be_named_as_the_ids():
    found = read(pd.DataFrame(VECTORS, HANDLES, ["x", "y", "z"]).T, None, id_column="the header")
    assert found.numbers()[list(found.ids).index("user7")].tolist() == VECTORS[7].tolist()


def test_parts_must_have_the_same_columns(write):
    parts = [write("id,age\n0,20\n", "a.csv"), write("id,height\n1,180\n", "b.csv")]
    with pytest.raises(gb.InputError, match="same columns"):
        read(parts)
    with pytest.raises(gb.InputError, match=r"line 2 of .*b.csv: the id 0 is repeated"):
        read(
            [
                write("id,age\n0,40\n1,49\n2,53\n3,64\n4,70\n", "a.csv"),
                write("id,age\n0,21\n", "b.csv"),
            ]
        )


def test_a_list_of_addresses_is_data_and_is_not_opened():
    (found,) = read([f"file:///absent/{team}.csv" for team in TEAMS]).columns
    assert same_partition(found.values, THIRDS)


def test_rows_with_words():
    rows = list(zip(HANDLES, TEAMS.tolist(), strict=True))
    for form in (
        rows,
        zip(HANDLES, TEAMS, strict=True),
        dict(rows).items(),
        np.array(rows, object),
    ):
        found = read(form, HANDLES)
        (teams,) = found.columns
        assert dict(zip(found.ids, np.take(teams.words, teams.values), strict=True)) == dict(rows)


@pytest.mark.parametrize(
    "cells",
    [
        ["Paris, France", "Lyon, France", "Bonn, Germany"] * 2,
        ["1.2.3", "1.10.0", "2.0.1"] * 2,
        ["1st", "2nd", "3rd"] * 2,
        ["May", "June", "July"] * 2,
        ["2010-11", "2011-12", "2012-13"] * 2,
        ["5B", "6B", "7B"] * 2,
        ["16:9", "4:3", "1:1"] * 2,
        ["C", "C++", "C#", "A-", "A+"] * 2,
        ["New York", "New Jersey", "York", "San Jose", "San Diego", "West Virginia", "Virginia"]
        * 2,
        ["Europe/Paris", "Europe/Rome", "Asia/Tokyo", "Asia/Seoul", "America/Lima"] * 2,
    ],
)
def test_categories_that_look_like_something_else(column, cells):
    found = column(cells)
    assert (found.kind, found.words) == ("categories", sorted(set(cells)))


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["red", "RED", "blue", "blue"], "'RED' and 'red' look alike"),
        (["red", "red.", "blue", "blue"], "'red' and 'red.' look alike"),
        (["Zürich", "Zurich", "Bern", "Bern"], "'Zurich' and .* look alike"),
        (["New York", "new-york", "Bern", "Bern"], "'New York' and 'new-york' look alike"),
        *(
            ([mark.join(pair) for pair in combinations(GENRES, 2)] * 2, r"join them as a\|b")
            for mark in (" ", "/", " / ", " & ", "+")
        ),
        (["01/02/2015", "03/04/2015", "01/02/2015"], "day and month are unclear"),
        (["1. März 2020", "2. Mai 2020", "2. Mai 2020"], "unknown spelling"),
        (['{"town": "Leeds"}', '{"town": "York"}', "{}"], "holds records"),
        (["$5", "€5", "$5", "$6"], "mixes"),
        (["K", "1", "2", "K", "2"], "'K' among its numbers"),
        (["[0.5, 1.5]", "[0.5]", "[1.5, 1]"], "vectors of 1 to 2"),
    ],
)
def test_doubtful_columns_are_told(write, cells, cause):
    frame = pd.DataFrame({"id": range(len(cells)), "x": cells})
    for form in (frame, write(frame.to_csv(index=False))):
        with pytest.warns(gb.EvidenceWarning, match=cause):
            read(form)


def test_a_typo_among_numbers_is_refused_with_its_line(write):
    with pytest.raises(gb.InputError, match=r"line 4: column x is '2O'.*leave it empty"):
        one_column(["20", "21", "2O", "21"], write)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(dict(enumerate(WORDS))),
        lines(
            ["node_id", "feature_id", "value"], *((n, w, 1.0) for n in NUMBERS for w in WORDS[n])
        ),
        lines(["id", "word"], *((n, w) for n in NUMBERS[::-1] for w in WORDS[n])),
        lines(
            ["node_id", "feature"],
            *((n, ",".join(f"{count:.0f}" for count in COUNTS[n])) for n in NUMBERS),
            mark="\t",
        ),
    ],
    ids=["json", "long", "long without values", "packed"],
)
def test_counts_of_words(write, text):
    (found,) = read(write(text)).columns
    assert dense(found.values).tolist() == COUNTS.tolist()


@pytest.mark.parametrize("matrix", [COUNTS * (NUMBERS[:, None] % 3 + 1), np.maximum(VECTORS, -0.0)])
def test_svmlight_rows(tmp_path, matrix):
    path = str(tmp_path / "rows.svm")
    dump_svmlight_file(matrix[::-1], NUMBERS[::-1], path, comment="by id")
    for nodes in (NUMBERS, None):
        found = read(path, nodes)
        assert found.ids.tolist() == NUMBERS.tolist()
        assert dense(found.columns[0].values) == pytest.approx(matrix)
    assert read(path, NUMBERS + 25, id_column="id").ids.tolist() == NUMBERS.tolist()
    dump_svmlight_file(matrix, THIRDS, path, query_id=THIRDS)
    with pytest.warns(gb.EvidenceWarning, match="qid|taken as a class") as told:
        found = read(path)
    assert (found.ids, len(told)) == (None, 2)
    assert dense(found.columns[0].values) == pytest.approx(matrix)


def test_times_of_day_are_no_svmlight_rows(write):
    found = read(write("a 9:30 17:00\nb 8:00 12:15\n"), np.array(["a", "b"], object))
    assert (found.numbers() / 3600).tolist() == [[9.5, 17], [8, 12.25]]


def test_rows_of_tags_and_anndata_are_refused_with_the_way_out(write):
    with pytest.raises(gb.InputError, match=r"in one cell, as a\|b$"):
        read(write("0 pop rock\n1 pop folk\n2 jazz\n3 pop soul\n"))
    with pytest.raises(gb.InputError, match=r"adata\.obs, adata\.to_df"):
        read(pytest.importorskip("anndata").AnnData(VECTORS))


def test_fields_between_double_colons(write):
    found = read(
        write("".join(f"{n}::{TEAMS[n]}|old, new::{n % 7}\n" for n in NUMBERS)), None, id_column=1
    )
    assert [column.kind for column in found.columns] == ["tags", "numbers"]


def test_word2vec_text(write):
    rows = [(n, *VECTORS[n]) for n in NUMBERS[::-1]]
    found = read(write(lines((30, 3), *rows, mark=" ")), nodes=None)
    assert found.ids.tolist() == NUMBERS.tolist()
    assert found.numbers().tolist() == VECTORS.tolist()


def test_the_id_column_is_the_one_that_holds_the_graphs_ids(write):
    people = {"name": [f"Person {n}" for n in NUMBERS], "team": TEAMS, "handle": HANDLES}
    path = write(pd.DataFrame(people | {"followers": NUMBERS}).to_csv(index=False))
    part = gb.detect([(HANDLES[a], HANDLES[b]) for a, b in THIRDS_GRAPH], features=path)
    assert len(part.nodes) == 30
    understood = "ids from handle; numbers followers; categories team; left out name"
    assert any(note.endswith(understood) for note in part.notes)


@pytest.mark.parametrize("settled_by", ["the graph", "id_column", "a warning"])
def test_a_header_of_unknown_words(write, settled_by):
    path = write(lines(["person", "team"], *zip(HANDLES, TEAMS, strict=True)))
    nodes = HANDLES if settled_by == "the graph" else None
    with quiet() as warned:
        found = read(path, nodes, id_column="person" if settled_by == "id_column" else None)
    assert sorted(found.ids) == sorted(HANDLES)
    assert found.understood() == {"ids": "person", "categories": ["team"]}
    assert len(warned) == (settled_by == "a warning")


def test_a_first_row_that_only_looks_like_a_header(write):
    path = write(lines(("user0", "unknown"), *zip(HANDLES[1:], NUMBERS[1:], strict=True)))
    assert read(path, HANDLES).size == 30


@pytest.mark.parametrize("nodes", [None, HANDLES])
def test_embeddings_go_by_their_index(write, nodes):
    frame = pd.DataFrame(VECTORS, HANDLES)
    for form in (frame, write(frame.to_csv()), write(frame.to_csv(index_label="id"), "named.csv")):
        found = read(form, nodes)
        assert found.numbers().tolist() == frame.loc[found.ids].to_numpy().tolist()


@pytest.mark.parametrize("nodes", [None, NUMBERS])
@pytest.mark.parametrize("name", ["node_id", "userId"])
def test_an_index_left_over_from_sorting(write, nodes, name):
    frame = pd.DataFrame({name: NUMBERS[::-1], "team": TEAMS[::-1]}).sort_values("team")
    assert same_partition(read(frame, nodes).columns[0].values, THIRDS)
    for saved in (frame, frame.reset_index(drop=True)):
        (found,) = read(write(saved.to_csv()), nodes).columns
        assert same_partition(found.values, THIRDS)


def test_further_ids_are_no_measurements():
    frame = pd.DataFrame({"id": NUMBERS, "badge_id": NUMBERS + 500, "team_id": THIRDS})
    understood = read(frame).understood()
    assert understood == {"ids": "id", "categories": ["team_id"], "left_out": ["badge_id"]}


def test_two_columns_that_could_hold_the_ids_are_refused():
    frame = pd.DataFrame({"team": TEAMS, "mentor": np.roll(HANDLES, 1), "pupil": HANDLES})
    with pytest.raises(gb.InputError, match=r"mentor, pupil could hold.*--id-column"):
        read(frame, HANDLES)


def test_odd_first_cells_and_columns():
    vectors = [None, *VECTORS[1:]]
    for first in (None, vectors, [["a"], ["a", "b"], []] * 10):
        table = pd.DataFrame({"first": first, "vector": vectors, "team": TEAMS})
        for form in (table, pa.Table.from_pandas(table)):
            found = read(form)
            assert found.ids is None
            np.testing.assert_array_equal(found.columns[-2].values, [[np.nan] * 3, *VECTORS[1:]])
            assert len(gb.similarity(form).nodes) == 30


def test_tags_beside_numbers_weigh_as_one_column():
    tags = [[f"{team}{(n + step) % 9}" for step in range(4)] for n, team in enumerate(TEAMS)]
    noise = np.random.default_rng(0).normal(size=30)
    space = FeatureSpace(read(pd.DataFrame({"noise": noise, "tags": tags})))
    assert space._scores.var(axis=0).sum() == pytest.approx(2, abs=1e-5)
    assert space.traits().counts.shape == (30, 4 + 27)


def random_table(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(25, 40))
    ids = rng.choice(1000, size, replace=False).tolist()
    if seed % 2:
        ids = [f"u{number}" for number in ids]

    def with_gaps(values):
        return [None if rng.random() < 0.1 else value for value in values]

    days = rng.integers(900, size=size).tolist()
    columns = {
        "height": with_gaps(rng.normal(size=size).round(3).tolist()),
        "town": with_gaps(rng.choice(["Ely", "Rye", "Ayr"], size).tolist()),
        "share": with_gaps(f"{share}%" for share in rng.integers(100, size=size)),
        "joined": [str(date(2015, 1, 1) + timedelta(count)) for count in days],
        "tags": ["|".join(rng.choice(list("abcde"), 2, replace=False)) for _ in ids],
    }
    return ids, {name: columns[name] for name in rng.permutation(list(columns))[: 2 + seed % 4]}


def forms_of(ids, columns, folder):
    """Give the table in every holder, each with its rows in another order."""
    whole = pd.DataFrame(columns | {"who_id": ids})
    frames = (whole.sample(frac=1, random_state=number) for number in range(99))

    def by_node():
        records = pa.Table.from_pandas(next(frames), preserve_index=False).to_pylist()
        return {record.pop("who_id"): record for record in records}

    graph = nx.Graph()
    for node, record in by_node().items():
        graph.add_node(node, **{key: cell for key, cell in record.items() if cell is not None})
    next(frames).to_csv(folder / "plain.csv", index=False, na_rep="\\N")
    next(frames).to_csv(folder / "saved.csv")
    next(frames).to_parquet(folder / "table.parquet")
    next(frames).to_excel(folder / "table.xlsx", index=False)
    next(frames).to_json(folder / "records.json", orient="records")
    next(frames).to_json(folder / "lines.jsonl", orient="records", lines=True)
    nx.write_graphml(graph, folder / "graph.graphml")
    nx.write_gexf(graph, folder / "graph.gexf")
    nx.write_gml(graph, folder / "graph.gml")
    return [
        *sorted(folder.iterdir()),
        next(frames),
        next(frames).set_index("who_id"),
        next(frames).set_index("who_id").rename_axis(None),
        pl.from_pandas(next(frames)),
        pl.from_pandas(next(frames)).lazy(),
        pa.Table.from_pandas(next(frames)),
        dd.from_pandas(next(frames), 3),
        dd.from_pandas(next(frames).set_index("who_id"), 3),
        xr.Dataset.from_dataframe(next(frames).set_index("who_id")),
        next(frames).to_dict("list"),
        next(frames).to_dict("records"),
        next(frames).set_index("who_id").to_dict(),
        by_node(),
        graph,
        graph.nodes(data=True),
        igraph.Graph.from_networkx(graph),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_every_form_gives_the_same_features(tmp_path, seed):
    ids, columns = random_table(seed)
    nodes = np.array(sorted(ids), object if seed % 2 else int)

    def cosines(form):
        with quiet():
            features = read(form, nodes)
        assert features.ids.tolist() == nodes.tolist()
        vectors = FeatureSpace(features).vectors()
        return vectors @ vectors.T

    expected = cosines(pd.DataFrame(columns, ids))
    for form in forms_of(ids, columns, tmp_path):
        np.testing.assert_allclose(cosines(form), expected, atol=1e-5, err_msg=repr(form))


@pytest.mark.parametrize("transposed", [False, True])
def test_a_labelled_array(transposed):
    array = xr.DataArray(VECTORS, {"cell": HANDLES}, ["cell", "gene"])
    found = read(array.T if transposed else array, HANDLES)
    assert found.numbers().tolist() == array.sel(cell=found.ids).values.tolist()


def test_a_dict_of_vectors_keeps_its_order():
    assert gb.similarity({"b": [1], "a": [2], "c": [4]}).nodes.tolist() == ["b", "a", "c"]


@pytest.mark.parametrize("find", [gb.cluster, gb.detect])
def test_nodes_without_an_edge_appear_in_the_order_given(write, find):
    listed = [31, *range(29, -1, -1), 30]
    table = pd.DataFrame({"size": 1.5, "record_id": listed})
    one_a_line = write(lines(*zip(listed)), "nodes.txt")
    for nodes in (listed, np.array(listed), table, table.record_id, one_a_line):
        part = find(THIRDS_GRAPH, nodes=nodes)
        assert part.nodes.tolist() == listed
        assert same_partition(part.labels, [3, *THIRDS[::-1], 4])


def test_nodes_name_the_rows_of_a_matrix_and_order_bare_features():
    assert gb.cluster(np.ones((2, 2)), nodes=["b", "a"]).nodes.tolist() == ["b", "a"]
    edges = [(HANDLES[a], HANDLES[b]) for a, b in THIRDS_GRAPH]
    assert same_partition(gb.detect(edges, nodes=HANDLES, features=VECTORS).labels, THIRDS)


def test_bad_lists_of_nodes():
    for nodes, cause in [([1, 1], "repeated"), (["x"], "shares no id"), (3, "list of ids")]:
        with pytest.raises(gb.InputError, match=cause):
            gb.cluster(THIRDS_GRAPH, nodes=nodes)
    with pytest.warns(gb.EvidenceWarning, match="lacks 1 nodes"):
        assert gb.cluster(THIRDS_GRAPH, nodes=range(1, 30)).nodes[-1] == 0
