"""The compiled kernels between a file and the first level give NumPy's bits."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import gpu_bipolar as gb
from cpu_fallback.contracts.matrices import Blend, Formula
from cpu_fallback.cpp_kernels.backend import CppBackend
from cpu_fallback.cpp_kernels.edge_lists import IdTable
from cpu_fallback.numpy_kernels.backend import HOST
from cpu_fallback.rows import from_scipy
from gpu_bipolar._backends import reading
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.network import Pairs, join_pairs
from gpu_bipolar._inputs.edge_matrices import symmetric_matrix
from gpu_bipolar._inputs.symmetrise import KEEPING_RULES, RULES
from gpu_bipolar._io.tables.dictionary import text_order
from tests.samples import assert_same_result, quiet

CPP = CppBackend(3)


def matrices(seed, size, count):
    """Draw signed matrices with stored zeros, empty rows and one full row."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        rows = np.r_[rng.integers(size, size=2 * size), np.full(size, rng.integers(size))]
        columns = np.r_[rng.integers(size, size=2 * size), np.arange(size)]
        values = rng.choice([0.0, 0.25, -0.5, rng.random()], len(rows))
        yield from_scipy(sparse.csr_array((values, (rows, columns)), (size, size)))


def every_operation(xp, x):
    mixed = xp.sqrt(xp.maximum(-x[0], 0.0)) * 0.3 + xp.minimum(x[-1], x[0]) / 7.0
    return [x[0], xp.maximum(1.0 - mixed - 1.0, 0.0)], x[-1] - x[0]


@given(st.integers(0, 999), st.sampled_from([1, 5, 300, 3000]), st.integers(1, 8))
def test_merged_layers_give_the_same_level(seed, size, count):
    layers = list(matrices(seed, size, count))
    found = []
    for backend in (HOST, CPP):
        pairs = backend.combine(layers, Formula(every_operation, may_omit_graph=True))
        pairs = pairs._replace(outputs=[*pairs.outputs, np.empty(0)], may_overwrite=True)
        level = backend.quantise(pairs, Blend(2.0**30, 2.0**31, 2.0**29, 0.0))
        found.append((HOST.checksum(level), level.masses.tolist(), pairs.probe_fired))
    assert found[0] == found[1]


@given(st.integers(0, 999), st.sampled_from([1, 5, 300, 3000]))
def test_mirroring_passes_over_missing_values(seed, size):
    (matrix,) = matrices(seed, size, 1)
    rule = Formula(lambda xp, x: ([xp.fmin(x[0], x[1]) * 0.5 + xp.fmax(x[0], x[1])], None), np.nan)
    for ours, expected in zip(CPP.mirror(matrix, rule), HOST.mirror(matrix, rule), strict=True):
        assert np.array_equal(ours, expected)


@pytest.mark.parametrize("distinct", [1, 1000, 200_000])
def test_ids_of_any_size_are_numbered_in_order(distinct):
    rng = np.random.default_rng(0)
    ids = np.r_[rng.integers(-(2**63), 2**63 - 1, distinct), 0, -(2**63), 2**63 - 1]
    ids = np.r_[ids, np.arange(distinct) << 40]
    table = IdTable()
    for lengths in ([len(ids) // 2], [3 * len(ids), 0, 7], [5, 5]):  # as a job's inputs share it
        columns = [rng.choice(ids, length) for length in lengths]
        found, codes = CPP.number_integers(columns, table)
        assert np.array_equal(found, np.unique(np.concatenate(columns)))
        assert all(map(np.array_equal, map(found.take, codes), columns))


@pytest.mark.parametrize("start", ["", "https://example.org/"])
def test_many_texts_are_sorted_as_python_does(start):
    rng = np.random.default_rng(0)
    letters = np.array(["", "\0", "a", "b", "é", "語"], object)
    names = list({start + "".join(row) for row in rng.choice(letters, (200_000, 12))})
    order = text_order(pa.array(["", *names], pa.large_string())[1:])
    assert [names[at] for at in order] == sorted(names)


@pytest.mark.parametrize(
    ("size", "entries"), [(0, 0), (1, 9), (50, 0), (3000, 100_000), (5_000_000, 70_000)]
)
def test_entries_are_sorted_through_buckets(size, entries):
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(max(size, 1), size=(2, entries))
    rows[::3] = size - 1
    values = rng.random(entries)
    order = np.lexsort((columns, rows))
    offsets = np.searchsorted(rows[order], np.arange(size + 1))
    expected = offsets, columns[order], values[order]
    assert all(map(np.array_equal, CPP.sort_entries(rows, columns, values, size), expected))


@pytest.mark.parametrize("nodes", [30, 100_000], ids=["with repeats", "without"])
def test_files_give_the_same_result_with_compiled_readers(nodes, tmp_path):
    rng = np.random.default_rng(0)
    ids = rng.integers(2**62, size=nodes)
    paths = [tmp_path / "graph.parquet", tmp_path / "source.csv"]
    for path, save in zip(paths, (pd.DataFrame.to_parquet, pd.DataFrame.to_csv), strict=True):
        source, target = rng.choice(ids, (2, 3000))
        frame = pd.DataFrame({"source": source, "target": target, "weight": rng.random(3000)})
        save(frame, path, index=False)
    with quiet():
        part = gb.cluster(*paths, backend="cpu")
        expected = gb.cluster(*paths, backend="numpy")
    assert_same_result(part, expected)
    assert (part.matrix()[0] != expected.matrix()[0]).nnz == 0


@given(st.integers(0, 999), st.sampled_from(KEEPING_RULES), st.sampled_from([0, 40, 900]))
def test_a_symmetric_matrix_built_at_once_equals_the_mirrored_one(seed, rule, hub_degree):
    rng = np.random.default_rng(seed)
    size = 20_000
    # These ends escape the sample that estimates the repeats.
    ends = rng.integers(size, size=(2, 4000)) | 4
    ends[0, :hub_degree] = 4
    repeated = ends[:, rng.integers(12, size=60)]
    ends = np.c_[ends, repeated, repeated[::-1, :30], [[5, 5, 7], [5, 5, 7]]]
    weights = rng.random(ends.shape[1]) - 0.3
    weights[rng.integers(len(weights), size=4)] = [0.0, 5e-324, 1.0, -1.0]
    pairs = Pairs(*ends, weights)
    with reading.reading_for(Placement("cpu")):
        ours = symmetric_matrix(pairs, size, rule)
        listed_both_ways = join_pairs([pairs, Pairs(*ends[::-1], weights)])
        assert symmetric_matrix(listed_both_ways, size, rule) is None
    assert all(map(np.array_equal, ours, HOST.mirror(pairs.to_csr(size), RULES[rule])))
