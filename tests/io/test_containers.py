"""Every container in every role gives what the plain table gives, and a clean one no warning."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset

import gpu_bipolar as gb
from tests.samples import THIRDS, THIRDS_GRAPH, quiet


class Stream:
    """A table of some other library, which offers only Arrow's interface."""

    def __init__(self, frame):
        self._table = pa.Table.from_pandas(frame, preserve_index=False)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._table.__arrow_c_stream__(requested_schema)


def shuffled(frame):
    return frame.sample(frac=1, random_state=1)


def filtered(frame):
    return pd.concat([frame, frame], ignore_index=True).iloc[len(frame) :]


def concatenated(frame, **more):
    return pd.concat([frame[:7], frame[7:].reset_index(drop=True)], **more)


def saved(method, name, prepare=lambda frame: frame, **options):
    def save(frame, folder):
        getattr(prepare(frame), method)(folder / name, **options)
        return folder / name

    return save


def in_memory(convert):
    return lambda frame, _: convert(frame)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


CONTAINERS = {
    "pandas": in_memory(lambda frame: frame),
    "sorted": in_memory(shuffled),
    "filtered": in_memory(filtered),
    "concatenated": in_memory(concatenated),
    "concatenated with keys": in_memory(lambda frame: concatenated(frame, keys=[0, 1])),
    "sorted, with its old index": in_memory(lambda frame: shuffled(frame).reset_index()),
    "MultiIndex": in_memory(pd.MultiIndex.from_frame),
    "polars": in_memory(pl.from_pandas),
    "lazy": in_memory(lambda frame: pl.from_pandas(frame).lazy()),
    "arrow": in_memory(arrow),
    "arrow of sorted": in_memory(lambda frame: pa.table(shuffled(frame))),
    "dataset": in_memory(lambda frame: dataset.dataset(arrow(frame))),
    "reader": in_memory(lambda frame: arrow(frame).to_reader(7)),
    "stream": in_memory(Stream),
    "duckdb": in_memory(lambda frame: duckdb.from_arrow(arrow(frame))),
    "dict of lists": in_memory(lambda frame: frame.to_dict("list")),
    "dict of arrays": in_memory(lambda frame: {key: frame[key].to_numpy() for key in frame}),
    "records": in_memory(lambda frame: frame.to_dict("records")),
    "record array": in_memory(lambda frame: frame.to_records(index=False)),
    "csv": saved("to_csv", "t.csv", index=False),
    "csv of sorted": saved("to_csv", "t.csv", shuffled),
    "json": saved("to_json", "t.json", orient="records"),
    "json by column": saved("to_json", "t.json", shuffled),
    "json split": saved("to_json", "t.json", shuffled, orient="split"),
    "json lines": saved("to_json", "t.jsonl.gz", orient="records", lines=True),
    "parquet": saved("to_parquet", "t.parquet"),
    "parquet of sorted": saved("to_parquet", "t.parquet", shuffled),
}


class Case:
    """One network of three groups, with a table for each role."""

    def __init__(self, ids, node):
        self.ids = ids
        self.edges = [(ids[a], ids[b]) for a, b in THIRDS_GRAPH]
        self.truth = dict(zip(ids, THIRDS.tolist(), strict=True))
        teams = np.array(["red", "green", "blue"])[THIRDS]
        ends = [node, "peer"] if node == "account" else ["source", "target"]
        pairs = [(ids[at], ids[at + 10]) for at in range(10)]
        devices = [(it, f"d{THIRDS[at]}{n}") for at, it in enumerate(ids) for n in range(2)]
        self.tables = {
            "graph": pd.DataFrame(self.edges, columns=ends).assign(weight=1.5),
            "pairs": pd.DataFrame(pairs, columns=ends),
            "features": pd.DataFrame({node: ids, "team": teams, "height": THIRDS + 0.5}),
            "labels": pd.DataFrame({node: ids, "team": teams}),
            "memberships": pd.DataFrame(devices, columns=[node, "device"]),
        }

    def outcome(self, role, given):
        if role == "graph":
            part = gb.cluster(given)
            return part.communities(), part.matrix()[0].sum(), round(part.quality, 9)
        if role == "pairs":
            return gb.cluster(self.edges, must_link=given).communities()
        if role == "features":
            part = gb.detect(self.edges, features=given)
            return part.communities(), part.describe()["traits"].to_pylist()
        if role == "labels":
            found = gb.compare(given, self.truth)
            return found.ami, len(found.only_second)
        graph = gb.associated_graph(gb.measures.Memberships(given))
        return graph.nodes.tolist(), graph.matrix.toarray().round(9).tolist()


CASES = {
    "named": Case([f"u{number}" for number in range(30)], "id"),
    "words": Case([f"u{number}" for number in range(30)], "account"),
    "numbers": Case(list(range(29, -1, -1)), "user_id"),
}
ROLES = list(CASES["named"].tables)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("role", ROLES)
def test_every_container_in_every_role(tmp_path, role, case):
    case = CASES[case]
    table = case.tables[role]
    expected = case.outcome(role, table)
    wrong = {}
    for name, container in CONTAINERS.items():
        try:
            if case.outcome(role, container(table, tmp_path)) != expected:
                wrong[name] = "differs"
        except (gb.InputError, gb.EvidenceWarning) as error:
            wrong[name] = str(error)
    assert not wrong


def test_the_plain_tables_give_the_right_values():
    case = CASES["words"]
    found = {role: case.outcome(role, table) for role, table in case.tables.items()}
    thirds = [set(case.ids[start : start + 10]) for start in (0, 10, 20)]
    assert sorted(found["graph"][0], key=min) == sorted(found["features"][0], key=min) == thirds
    assert found["pairs"] == [thirds[0] | thirds[1], thirds[2]]
    assert found["labels"] == (1, 0)
    nodes, matrix = found["memberships"]
    groups = np.array([case.truth[node] for node in nodes])
    assert np.array_equal(np.array(matrix) + np.eye(30) > 0, groups[:, None] == groups)


def irrelevant_column(rng, size):
    return [
        ("row", np.arange(size)),
        ("seen", pd.date_range("2024-01-01", periods=size).astype(str)),
        ("remark", [f"note number {number}" for number in rng.permutation(size)]),
        ("noise", rng.random(size).round(3)),
        ("colour_name", rng.choice(["teal", "pink"], size)),
        ("checked", rng.random(size) < 0.5),
    ][rng.integers(6)]


@pytest.mark.parametrize("role", ROLES)
def test_order_and_irrelevant_columns_change_nothing_or_are_told(tmp_path, role):
    rng = np.random.default_rng(38)
    silent = 0
    for _ in range(40):
        case = CASES[rng.choice(["named", "numbers"])]
        table = case.tables[role]
        expected = case.outcome(role, table)
        if role != "features":  # There, every column counts.
            title, cells = irrelevant_column(rng, len(table))
            table = table.assign(**{title: cells})
        table = table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]
        container = rng.choice(["pandas", "polars", "csv", "json lines", "parquet"])
        try:
            with quiet() as told:
                found = case.outcome(role, CONTAINERS[container](table, tmp_path))
        except gb.InputError:
            continue
        if role == "features":  # The traits come in the order of the columns.
            found, expected = found[0], expected[0]
        assert told or found == expected, (container, table.head())
        silent += not told
    assert silent >= 15


def test_a_result_is_a_table_for_arrow_and_polars():
    part = gb.cluster([("a", "b"), ("c", "d")], restarts=2)
    expected = part.to_frame().to_dict("list")
    assert pa.table(part).to_pydict() == pl.DataFrame(part).to_dict(as_series=False) == expected
    assert list(expected) == ["node", "community", "stability"]


def test_a_stream_gives_pins_once_and_is_told_the_second_time():
    case = CASES["words"]
    stream = arrow(case.tables["labels"]).to_reader()
    assert gb.nmi(gb.cluster(case.edges, fixed=stream, resolution=0.001), case.truth) == 1
    with pytest.warns(gb.EvidenceWarning, match="If it was read before"):
        gb.read(stream)
