"""A GPU reads a Parquet table as the host would, and holds little while it does."""

import gc

import numpy as np
import pandas as pd
import pytest

import gpu_bipolar as gb
from benchmarks.graphs import planted
from gpu_bipolar.cuda import staging
from tests.cuda.test_input import ENDS, ONCE, RNG, TABLES, table
from tests.samples import assert_same_result, quiet, whole

COMPLETE = np.array(np.triu_indices(20, 1))
ON_HOST = {
    "ids beyond the sign bit": TABLES["ids beyond the sign bit"],
    "a guessed weight": TABLES["a guessed weight"],
    "text ids": TABLES["text ids"],
    "signs in words": table(weight=RNG.random(160), sign=RNG.choice(["+", "-"], 160)),
    "a null in an unused column": table(year=pd.array([None, *range(159)], "Int64")),
    "fractions as ids": table(ENDS / 4),
}
ON_GPU = {name: columns for name, columns in TABLES.items() if name not in ON_HOST} | {
    "equal weights and loops": table(np.hstack([ONCE, [[3], [3]]]), weight=2.5),
    "times and categories": table(
        time=pd.date_range("2020", periods=160), layer=pd.Categorical(["a", "b"] * 80)
    ),
    "two kinds of node": {"a": RNG.integers(20, size=900), "b": RNG.integers(60, size=900)},
    "distances": table(COMPLETE, weight=np.abs(COMPLETE[0] - COMPLETE[1])),
}


@pytest.fixture
def save(tmp_path):
    def save(columns, name="edges.parquet"):
        pd.DataFrame(columns).to_parquet(tmp_path / name, row_group_size=70)
        return tmp_path / name

    return save


def was_read_on_gpu(part):
    layers = part._inputs[0].layers
    return all(
        layer.pending is not None and layer.pending.data.layout == "rows" for layer in layers
    )


def assert_as_on_host(*inputs, find=gb.cluster, **options):
    with quiet() as said:
        part = find(*inputs, backend="cuda", **options)
    with quiet() as said_on_host:
        expected = find(*inputs, backend="numpy", **options)
    assert_same_result(part, expected)
    assert (said, part.notes) == (said_on_host, expected.notes)
    assert np.array_equal(whole(part.matrix()), whole(expected.matrix()))
    return part


@pytest.mark.parametrize("name", ON_GPU | ON_HOST)
def test_tables(cupy, save, monkeypatch, name):
    monkeypatch.setattr(staging, "CHUNK_BYTES", 128)
    part = assert_as_on_host(save((ON_GPU | ON_HOST)[name]))
    assert was_read_on_gpu(part) == (name in ON_GPU)


@pytest.mark.parametrize("rule", ["auto", "mean", "sum", "min"])
def test_sources_with_other_nodes(cupy, save, rule):
    tables = table(ONCE * 7), table(ENDS[:, :90] * 7 + 14), table(ENDS[::-1] * 7)
    paths = [save(columns, f"{number}.parquet") for number, columns in enumerate(tables)]
    assert was_read_on_gpu(assert_as_on_host(*paths, symmetrize=rule))


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "directed"},
        {"objective": "bipartite"},
        {"find": gb.detect},
        {"nodes": range(50)},
    ],
    ids=["directed", "bipartite", "detect", "nodes"],
)
def test_other_jobs(cupy, save, options):
    ends = ENDS + np.array([[0], [40 * (options.get("objective") == "bipartite")]])
    assert_as_on_host(save(table(ends)), **options)


def test_a_folder_with_keys_in_its_names(cupy, tmp_path):
    frame = pd.DataFrame(table(day=RNG.choice(["mon", "tue"], 160)))
    frame.to_parquet(tmp_path, partition_cols=["day"], index=False)
    assert was_read_on_gpu(assert_as_on_host(tmp_path))


@pytest.mark.parametrize(
    "source",
    [
        table(weight=np.r_[np.nan, np.ones(159)]),
        table(weight=np.r_[-1, np.ones(159)]),
        {"src": pd.array([None, 1, 2, 3], "Int64"), "dst": [1, 2, 3, 4]},
    ],
    ids=["NaN", "negative", "null id"],
)
def test_bad_tables_get_the_hosts_errors(cupy, save, source):
    messages = []
    for backend in ("cuda", "numpy"):
        with quiet(), pytest.raises(gb.InputError) as caught:
            gb.cluster(save(table(), "graph.parquet"), save(source), backend=backend)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_the_cpu_resumes_a_checkpoint_of_the_gpu(cupy, save, tmp_path):
    path, folder = save(table()), tmp_path / "kept"
    with quiet():
        part = gb.detect(path, backend="cuda", checkpoint=folder)
        files = sorted(folder.rglob("*"))
        assert_same_result(gb.detect(path, backend="numpy", checkpoint=folder), part)
    assert sorted(folder.rglob("*")) == files


def test_a_result_holds_no_memory_of_the_device(pretend, cupy, save):
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    used = pretend.used
    part = gb.cluster(save(table(ONCE)), backend="cuda")
    assert (was_read_on_gpu(part), pretend.used, pretend.pinned) == (True, used, 0)


@pytest.mark.parametrize("form", ["Parquet", "frame", "matrix"])
def test_pinned_memory_does_not_grow_with_the_input(pretend, tmp_path, monkeypatch, form):
    monkeypatch.setattr(staging, "CHUNK_BYTES", 4096)
    peaks = []
    for edges in (200, 6000, 24_000):  # The first loads the kernels.
        given = planted(edges)[0]
        if form != "matrix":
            given = pd.DataFrame(table(np.array(given.nonzero(), np.int64) << 40))
        if form == "Parquet":
            given.to_parquet(given := tmp_path / "edges.parquet")
        pretend.pinned_peak = 0
        gb.cluster(given, backend="cuda")
        peaks.append(pretend.pinned_peak)
    assert max(peaks[1:]) <= 8 * staging.CHUNK_BYTES


@pytest.mark.parametrize("dtype", ["u1", "i4", ">i8", "f8", "?"])
def test_an_upload_in_chunks_keeps_every_value(cupy, monkeypatch, dtype):
    monkeypatch.setattr(staging, "CHUNK_BYTES", 64)
    array = RNG.integers(100, size=(37, 9)).astype(dtype)
    for view in (array, array.T, array[::2, 1:], array.ravel()[::3]):
        assert np.array_equal(staging.to_device(cupy, view).get(), view)
