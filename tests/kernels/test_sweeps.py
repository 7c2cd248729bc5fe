"""The C++ sweeps and contraction give NumPy's bits, on each kind of level and on many threads."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import planted, weighted
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import ACTIVE, UNLIMITED, Moves, Sweep
from cpu_fallback.cpp_kernels.backend import CppBackend
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._backends.self_check import random_layer
from tests.samples import assert_same_result

CPP = CppBackend(3)
# Few distinct weights make equal scores common. The last kind has sums that doubles must round.
WEIGHTS = {
    "uniform": lambda rng, count: np.array([3 << 20]),
    "small": lambda rng, count: rng.integers(1, 3, count) << 30,
    "with zeros": lambda rng, count: rng.integers(3, size=count) << 30,
    "signed": lambda rng, count: rng.integers(-2, 3, count) << 30,
    "real": lambda rng, count: rng.integers(1, 2**40, count),
    "real and signed": lambda rng, count: rng.integers(-(2**39), 2**40, count),
    "nearly equal": lambda rng, count: rng.integers(2, size=count) + 2**40,
    "a few huge": lambda rng, count: rng.integers(1, 4, count) + (np.arange(count) < 9) * 2**54,
}


def random_level(rng, size, kind, width, has_flags):
    pattern = random_layer(size, rng.integers(99), (size // 2, size // 8))
    offsets = (pattern := pattern + pattern.T).indptr.astype(np.int64)
    targets = pattern.indices.astype(np.int32)
    if has_flags and kind != "uniform":
        targets = np.where(rng.random(len(targets)) < 0.3, ~targets, targets)
    masses = rng.integers(4, size=(size, width))
    masses[:, 1:] -= 1
    return Level(offsets[:-1], offsets[1:], targets, WEIGHTS[kind](rng, len(targets)), masses)


@settings(max_examples=250)
@given(
    seed=st.integers(0, 9999),
    size=st.sampled_from([9, 70, 400]),
    kind=st.sampled_from(list(WEIGHTS)),
    width=st.sampled_from([1, 2]),
    flags=st.tuples(*[st.booleans()] * 5),
    pull=st.sampled_from([0.0, 1e-3, 0.2]),
    limit=st.sampled_from(["none", "size", "parents"]),
)
def test_every_kind_of_level(seed, size, kind, width, flags, pull, limit):
    has_flags, may_leave, reviewed, near_ids, has_floor = flags
    rng = np.random.default_rng(seed)
    level = random_level(rng, size, kind, width, has_flags)
    weight = float(np.median(np.abs(level.weights))) or 1.0
    start = rng.integers(rng.choice([3, size]), size=size, dtype=np.int32)
    parents = np.empty(0, np.int32)
    if limit == "parents":
        parents, start = start % 3, np.arange(size, dtype=np.int32)
        may_leave, reviewed = False, True
    form = pull * weight, 0.1 * pull * weight * (width - 1), -pull * weight * (width - 1)
    floor = weight / 16 if has_floor else -np.inf
    found = []
    for backend in (HOST, CPP):
        totals = backend.sum_masses(level.masses, start, 2 * size)
        sizes = room = UNLIMITED
        if limit == "size":
            sizes, room = np.ones(size, np.int64), 5 - np.bincount(start, minlength=2 * size)
        moves = Moves(start.copy(), totals, np.full(size, ACTIVE, np.uint8), parents, sizes, room)
        sweeps = [
            Sweep(key, 2, *form, 0.25, may_leave, reviewed, floor, near_ids) for key in (1, 2)
        ]
        tallies = [backend.sweeper(level).run(moves, sweep) for sweep in sweeps]
        labels, count = backend.renumber(moves.labels, 2 * size)
        coarse = backend.contract(level, labels, count)
        inside = backend.inside_weights(level, labels)
        sums = HOST.checksum(coarse), backend.loop_weight(coarse)
        found.append([tallies, *moves, labels, coarse.masses, inside, *sums])
    for expected, ours in zip(*found, strict=True):
        assert np.array_equal(ours, expected)


GRAPH = planted(40_000)[0]
ENEMIES = planted(40_000, mixing=1, layer=1)[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "leiden"},
        {"max_size": 50},
        {"negative": ENEMIES, "objective": "signed", "method": "leiden"},
        {"positive": weighted(ENEMIES), "gamma": 0.7, "polish": True},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.filterwarnings("ignore:.*leaves apart")
def test_threads_share_whole_runs(options):
    rows = np.column_stack(sparse.triu(GRAPH).nonzero())
    graph = GRAPH if options else gb.read(rows << 32, format="edges")
    one, many = (gb.cluster(graph, backend="cpu", threads=count, **options) for count in (1, 5))
    assert_same_result(one, many)
