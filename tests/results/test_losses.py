"""Work that must not be lost at the end of a job, and costs that must stay in proportion."""

import io
import os
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from gpu_bipolar._features.feature_space import FeatureSpace
from gpu_bipolar._io.roles.features import from_matrix
from gpu_bipolar._results import aligning
from tests.samples import command, python, ring


@pytest.mark.parametrize("ending", ["json", "parquet", "graphml"])
def test_an_input_whose_name_is_not_utf8(write, tmp_path, ending):
    graph = write("a,b\nb,c\nc,a\n", os.fsdecode(b"caf\xe9.csv"))
    outputs = ["--summary", tmp_path / "summary.csv", "--report", tmp_path / "report.html"]
    command("cluster", graph, "-o", tmp_path / f"x.{ending}", *outputs)
    assert gb.load(tmp_path / f"x.{ending}").communities() == [set("abc")]


def test_a_name_that_csv_cannot_hold_is_refused_before_the_old_file_goes(tmp_path):
    part = gb.cluster([("a\0b", "c")])
    (tmp_path / "x.csv").write_text("old")
    with pytest.raises(gb.InputError, match="NUL"):
        part.save(tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text() == "old"
    part.save(tmp_path / "x.parquet")
    assert gb.load(tmp_path / "x.parquet").communities() == part.communities()


def test_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    sparse.save_npz(tmp_path / "ring.npz", ring(9))
    monkeypatch.setattr(sparse, "load_npz", exhausted)
    with pytest.raises(MemoryError):
        gb.read(tmp_path / "ring.npz")


def test_an_array_that_claims_a_huge_shape_is_damaged(write):
    header = io.BytesIO()
    facts = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, facts)
    with pytest.raises(gb.InputError, match="too short"):
        gb.read(write(header.getvalue(), "huge.npy"))


FORKED = """
import multiprocessing, numpy as np, gpu_bipolar as gb
from gpu_bipolar._features import nearest_neighbours
nearest_neighbours.EXACT_NODES = 100
points = np.random.default_rng(0).normal(size=(2000, 4))
gb.similarity(points, threads=2)
fork = multiprocessing.get_context("fork")
child = fork.Process(target=gb.similarity, args=[points], kwargs={"threads": 2}, daemon=True)
child.start()
child.join(120)
print(child.exitcode)
"""


@pytest.mark.slow
def test_the_approximate_search_works_after_a_fork():
    assert python("-c", FORKED).stdout == "0\n"


def wide_features(kind):
    if kind == "dense":
        return np.random.default_rng(0).normal(size=(34, 5000))
    rows = np.arange(68) // 2
    columns = (rows // 17 + 2 * (np.arange(68) % 2)) * 5_000_000
    return sparse.csr_array((np.ones(68), (rows, columns)), shape=(34, 1 << 24))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "hashed"])
def test_no_array_is_as_large_as_the_width_of_the_features_implies(kind):
    features = wide_features(kind)
    tracemalloc.start()
    try:
        space = FeatureSpace(from_matrix("features", features))
        width = max(space.vectors().shape[1], space.traits().counts.shape[1])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert width <= 20_000
    assert peak < 50e6  # one such array would take 134 MB or 200 MB


def test_aligning_a_chain_takes_few_rounds(monkeypatch):
    calls, is_first = [], aligning._is_first
    monkeypatch.setattr(aligning, "_is_first", lambda values: calls.append(0) or is_first(values))
    nodes = np.arange(40_000)
    part = gb.Partition(nodes // 2, nodes).aligned_to(gb.Partition((nodes + 1) // 2, nodes))
    assert len(calls) < 100
    assert len(np.unique(part.labels)) == 20_000
    assert len(part.births) < 4000
