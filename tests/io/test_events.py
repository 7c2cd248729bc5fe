"""Tables of events as sources, and the rows of a period."""

import pickle
from datetime import UTC, date, datetime
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import gpu_bipolar as gb
from tests.internals import entries_of

EVENTS = {
    "account": ["a", "a", "b", "c", "d", "e", "f"],
    "device": ["x", "x", "x", "x", None, None, "y"],
    "card": [1, 2, 1, 3, 2, None, None],
}
SOURCES = {
    "device": {("a", "b"): 0.5, ("a", "c"): 0.5, ("b", "c"): 0.5},
    "card": {("a", "b"): 1.0, ("a", "d"): 1.0},
}
DAYS = ["2024-02-29T23:59:59", "2024-03-01T00:00:00", "2024-03-01T12:00:00", "2024-03-02T00:00:00"]
MOMENTS = pd.to_datetime(DAYS)
SECONDS = (MOMENTS - pd.Timestamp(0)) // pd.Timedelta("1s")
MARCH_FIRST = {"since": "2024-03-01", "until": "2024-03-02"}


def pairs_of(network):
    rows, columns, weights = entries_of(network)
    ends = zip(network.nodes[rows].tolist(), network.nodes[columns].tolist(), strict=True)
    return {(a, b): w for (a, b), w in zip(ends, weights.tolist(), strict=True) if a < b}


def saved(writer, name):
    def save(frame, folder):
        getattr(frame, writer)(folder / name)
        return folder / name

    return save


FORMS = {
    "dict": lambda *_: EVENTS,
    "pandas": lambda frame, _: frame,
    "indexed": lambda frame, _: frame.set_index("account"),
    "categories": lambda frame, _: frame.astype("category"),
    "spelled": lambda frame, _: frame.astype(str),
    "polars": lambda *_: pl.DataFrame(EVENTS),
    "arrow": lambda *_: pa.table(EVENTS),
    "records": lambda frame, _: frame.to_dict("records"),
    "parts": lambda frame, _: [frame[:3], frame[3:]],
    "reversed": lambda frame, _: frame[::-1],
    "csv": saved("to_csv", "e.csv"),
    "parquet": saved("to_parquet", "e.parquet"),
    "json": saved("to_json", "e.json"),
    "xlsx": saved("to_excel", "e.xlsx"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_sources(form, tmp_path):
    given = FORMS[form](pd.DataFrame(EVENTS), tmp_path)
    sources = gb.projection(given, node="account", by=["device", "card"])
    assert {name: pairs_of(source) for name, source in sources.items()} == SOURCES
    assert all(source.nodes.tolist() == list("abcdef") for source in sources.values())
    assert sources["device"].details["missing_cells"] == 2


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_are_newmans_whatever_the_order_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    events = pd.DataFrame({"who": rng.integers(30, size=200), "what": rng.zipf(1.3, 200) % 40})
    expected = {}
    for _, holders in events.groupby("what")["who"]:
        for pair in combinations(sorted(set(holders)), 2):
            expected[pair] = expected.get(pair, 0) + 1 / (holders.nunique() - 1)
    found = pairs_of(gb.projection(events, "who", "what")["what"])
    assert found == pytest.approx(expected)
    shuffled = events.sample(frac=1, random_state=seed).astype({"what": str})
    assert pairs_of(gb.projection(shuffled, "who", "what")["what"]) == found


@pytest.mark.parametrize("mark", ["", " ", "NA", "null", "None", "nan", "-", "N/A", "unknown"])
def test_marks_for_a_missing_value_join_nobody(mark, write):
    path = write(f"user,phone\n1,{mark}\n2,{mark}\n3,007\n4,007\n5,7\n")
    for given in (path, {"user": [1, 2, 3, 4, 5], "phone": [mark, mark, "007", "007", "7"]}):
        source = gb.projection(given, "user", "phone")["phone"]
        assert (pairs_of(source), len(source.nodes)) == ({(3, 4): 1.0}, 5)


@pytest.mark.parametrize(
    "values",
    [
        [["x", "y"], ["y"], None],
        [(1, 2), (1, 2), (1, 3)],
        [0.5, 0.5, np.nan],
        [True, True, False],
        [b"x", b"x", b"y"],
        pd.to_datetime(["2024-01-01", "2024-01-01", None]),
        np.array([2**63 + 1, 2**63 + 1, 2**63 + 2], np.uint64),
    ],
)
def test_values_of_any_type(values):
    frame = pd.DataFrame({"node": [1, 2, 3], "value": values})
    sources = gb.projection(frame, "node", "value")
    assert pairs_of(sources["value"]) == {(1, 2): 1.0}
    assert len(gb.cluster(positive=sources).describe()["shared"][0]) == 1


def test_a_very_common_value_is_left_out_and_named():
    count = 200_000
    events = {"node": np.arange(count), "ip": np.maximum(np.arange(count) // 2, count // 4)}
    with pytest.warns(gb.EvidenceWarning, match=r"1 in all: 50000; the first has 100,002 nodes"):
        source = gb.projection(events, "node", "ip")["ip"]
    assert (len(source.nodes), len(entries_of(source)[0])) == (count, count // 2 - 2)
    with pytest.warns(gb.EvidenceWarning, match="more than 2 nodes share"):
        assert not pairs_of(gb.projection(EVENTS, "account", "device", max_shared=2)["device"])


def test_what_is_doubtful_in_a_table_is_told(write):
    with pytest.warns(gb.EvidenceWarning, match=r"no id in column user .*1 in all, from line 3"):
        gb.projection(write("user,mail\na,x\n,x\nb,x\n"), "user", "mail")
    with pytest.warns(gb.EvidenceWarning, match="'NA' in column user was taken as a node"):
        gb.projection(write("user,mail\na,x\nNA,x\na,y\n"), "user", "mail")
    with pytest.warns(gb.EvidenceWarning, match="look alike"):
        gb.projection(write("user,mail\na,x@y\nb,x@y\nc,X@y\n"), "user", "mail")
    with pytest.warns(gb.EvidenceWarning, match="joins nobody"):
        gb.projection(write("user,mail\na,x\nb,y\n"), "user", "mail")


@pytest.mark.parametrize(
    ("given", "by", "cause"),
    [
        (EVENTS, "phone", "no single column 'phone' for `by`. It has account, device, card"),
        (EVENTS, ["card", "card"], "distinct columns"),
        (EVENTS, "account", "distinct columns"),
        (EVENTS, [], "needs `node`"),
        (EVENTS, [("card", "device")], "combine them"),
        (nx.path_graph(3), "card", "is no table"),
    ],
)
def test_a_wrong_call_names_its_cause(given, by, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.projection(given, "account", by)


@pytest.mark.parametrize("find", [gb.detect, gb.cluster])
def test_views_name_the_shared_values(find, tmp_path):
    sources = gb.projection(EVENTS, "account", ["device", "card"])
    part = find(positive=sources, nodes=list("fedcba"))
    table = part.describe(sort_by="device").to_pylist()
    assert "device = x: " in " ".join(table[0]["shared"])
    assert table[-1]["shared"] == []
    by_source = {row["source"]: row for row in part.explain("b").sources}
    assert list(by_source) == ["device", "card"]
    assert by_source["device"]["own_values"][0][0] == "x"
    part.save(tmp_path / "r.json")
    again = gb.load(tmp_path / "r.json", positive=sources)
    assert again.describe().equals(part.describe())
    assert pickle.loads(pickle.dumps(part)).labels.tolist() == part.labels.tolist()
    assert pairs_of(pickle.loads(pickle.dumps(sources["card"]))) == SOURCES["card"]


def timed(times):
    return pd.DataFrame({"source": list("aceg"), "target": list("bdfh"), "when": times})


TIMES = {
    "naive": MOMENTS,
    "utc": MOMENTS.tz_localize("UTC"),
    "seconds": MOMENTS.as_unit("s"),
    "dates": MOMENTS.date,
    "text": DAYS,
    "offsets": MOMENTS.tz_localize("UTC").tz_convert("Asia/Tokyo").astype(str),
    "some offsets": [DAYS[0], "2024-02-29 19:00:00-05:00", DAYS[2] + "Z", "2024-03-02"],
    "written": MOMENTS.strftime("%d %b %Y %H:%M:%S"),
    "dotted": MOMENTS.strftime("%d.%m.%Y"),
    **{f"unix {unit}": SECONDS * unit for unit in (1, 1.0, 10**3, 10**6, 10**9)},
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "graph"])
def test_since_is_inclusive_and_until_is_not(kind, form, tmp_path):
    given = timed(TIMES[kind])
    if form == "graph":
        given = nx.from_pandas_edgelist(given, edge_attr=True)
    elif form == "csv":
        given.to_csv(given := tmp_path / "e.csv", index=False)
    elif form == "parquet":
        given.to_parquet(given := tmp_path / "e.parquet", row_group_size=1)
    assert pairs_of(gb.read(given, time="when", **MARCH_FIRST)) == {("c", "d"): 1, ("e", "f"): 1}


@pytest.mark.parametrize(
    "since",
    [
        date(2024, 3, 1),
        datetime(2024, 3, 1, tzinfo=UTC),
        np.datetime64("2024-03-01"),
        pd.Timestamp("2024-03-01 09:00", tz="Asia/Tokyo"),
        "2024-03-01T01:00+01:00",
        "20240301",
        int(SECONDS[1]),
    ],
)
def test_a_bound_in_any_form(since):
    assert gb.read(timed(MOMENTS), time="when", since=since).nodes.tolist() == list("cdefgh")


def test_plain_numbers_are_times_too():
    assert pairs_of(gb.read([(1, 2, 2019), (2, 3, 2020)], time=3, since=2020)) == {(2, 3): 1}
    years = timed([1, 2, 3, 4]).rename(columns={"when": "year"})
    assert gb.read(years, until=1.5).nodes.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("times", "options", "cause"),
    [
        (MOMENTS, {"since": "March"}, "since must be a number, or a time such as"),
        (MOMENTS, {"since": 2024}, "holds dates, and since is 2024"),
        (MOMENTS, {"since": "2024-03-02", "until": "2024-03-01"}, "must be before until"),
        (MOMENTS, {"since": "2024-03-01", "time": None}, "name the column of times"),
        ([1, 2, 3, 4], {"since": "2024-03-01"}, "no Unix times"),
        (["01/02/2024"] * 4, {"since": "2024-03-01"}, "either the day or the month"),
        ([*DAYS[:3], "soon"], {"since": "2024-03-01"}, "row 4: 'soon' is no time"),
    ],
)
def test_a_period_that_cannot_be_told_is_refused(times, options, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.read(timed(times), **{"time": "when"} | options)


@pytest.mark.parametrize(
    ("times", "options", "doubt"),
    [
        (MOMENTS.tz_localize("Asia/Tokyo"), MARCH_FIRST, "was taken as UTC"),
        ([None, *DAYS[1:]], MARCH_FIRST, r"no time in column when were left out \(1 in all"),
        (MOMENTS, {"since": "2025-01-01"}, "has no rows since 2025-01-01"),
        (MOMENTS, {}, "time had no effect"),
    ],
)
def test_what_is_doubtful_in_a_period_is_told(times, options, doubt):
    with pytest.warns(gb.EvidenceWarning, match=doubt):
        gb.read(timed(times), time="when", **options)


def damage(path, group, column):
    chunk = parquet.read_metadata(path).row_group(group).column(column)
    content = bytearray(path.read_bytes())
    start = chunk.dictionary_page_offset or chunk.data_page_offset
    content[start : start + chunk.total_compressed_size] = b"\xff" * chunk.total_compressed_size
    path.write_bytes(content)


@pytest.mark.parametrize("as_folder", [False, True])
def test_parquet_is_read_only_where_it_is_needed(as_folder, tmp_path):
    path = tmp_path / "e.parquet"
    timed(MOMENTS).assign(device="x", remark="long").to_parquet(path, row_group_size=1)
    for group, column in (0, 0), (3, 0), (1, 4):
        damage(path, group, column)
    given = tmp_path if as_folder else path
    sources = gb.projection(given, "source", "device", time="when", **MARCH_FIRST)
    assert pairs_of(sources["device"]) == {("c", "e"): 1}
    with pytest.raises(gb.InputError, match=r"[Pp]arquet"):
        gb.projection(given, "source", "device")


def test_folders_that_are_named_by_day_are_passed_over(tmp_path):
    timed(MOMENTS.strftime("%Y-%m-%d")).to_parquet(tmp_path, partition_cols=["when"])
    damage(next(tmp_path.glob("when=2024-02-29/*")), 0, 0)
    assert gb.read(tmp_path, time="when", **MARCH_FIRST).nodes.tolist() == list("cdef")


def test_an_error_names_the_row_of_the_whole_file(tmp_path):
    frame = timed(MOMENTS).assign(weight=[1, 1, 1, np.inf])
    frame.to_parquet(tmp_path / "e.parquet", row_group_size=1)
    with pytest.raises(gb.InputError, match="row 4"):
        gb.read(tmp_path / "e.parquet", time="when", since="2024-03-01")


def test_parts_outside_the_period_need_no_warning():
    parts = [timed(MOMENTS)[at : at + 1].assign(device="x") for at in range(4)]
    period = {"time": "when", **MARCH_FIRST}
    assert gb.projection(parts, "source", "device", **period)["device"].nodes.tolist() == ["c", "e"]
    assert gb.read(parts, **period).nodes.tolist() == list("cdef")


def test_layers_of_a_period():
    table = timed(MOMENTS).assign(kind=list("xxyz"))
    assert list(gb.read_layers(table, "kind", time="when", **MARCH_FIRST)) == ["x", "y"]
