"""Nodes without neighbours are left out of the late levels, and still end where they should."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import gpu_bipolar as gb
from gpu_bipolar._communities import driver, idle
from tests.samples import archipelago, assert_same_result

GRAPH = archipelago(500)
ISLANDS = connected_components(GRAPH)[1]
SIZES = np.bincount(ISLANDS)[ISLANDS]


@pytest.fixture
def packings(monkeypatch):
    """Let few nodes make a large level, and list the sizes of the packed ones."""
    sizes = []

    def packed(*arguments):
        if lean := idle.packed(*arguments):
            sizes.append(lean.stop.level.size)
        return lean

    monkeypatch.setattr(idle, "is_small", lambda level: level.size < 8)
    monkeypatch.setattr(driver, "packed", packed)
    return sizes


@pytest.mark.parametrize("method", ["louvain", "leiden"])
@pytest.mark.parametrize(
    "options",
    [{}, {"resolution": 0.01}, {"max_size": 12}, {"initial": ISLANDS, "fixed": [0, 1, 2, 3]}],
    ids="-".join,
)
def test_small_islands_are_communities(packings, method, options):
    part = gb.cluster(GRAPH, method=method, backend="numba", **options)
    assert packings
    assert_same_result(part, gb.cluster(GRAPH, method=method, backend="numpy", **options))
    resolution = options.get("resolution", 1)
    assert part.quality == pytest.approx(gb.modularity(GRAPH, part, resolution=resolution))
    assert np.array_equal(np.bincount(part.labels)[part.labels][SIZES < 5], SIZES[SIZES < 5])
    for finer, coarser in pairwise([*part.levels, ISLANDS]):
        assert len(set(zip(finer, coarser, strict=True))) == finer.max() + 1


@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_a_level_may_be_packed_again_and_resumed(packings, method, tmp_path):
    options = {"method": method, "objective": "cpm", "resolution": 1e-4, "checkpoint": tmp_path}
    part = gb.cluster(GRAPH, **options)
    assert packings[0] > packings[1]
    assert np.array_equal(np.bincount(part.labels)[part.labels], SIZES)
    assert_same_result(gb.cluster(GRAPH, **options), part)


def test_a_checkpoint_of_unpacked_levels_resumes(packings, monkeypatch, tmp_path):
    with monkeypatch.context() as earlier:
        earlier.setattr(driver, "packed", lambda *_: None)
        expected = gb.cluster(GRAPH, checkpoint=tmp_path)
    part = gb.cluster(GRAPH, checkpoint=tmp_path)
    assert packings
    assert part.quality == pytest.approx(gb.modularity(GRAPH, part))
    assert part.quality == pytest.approx(expected.quality, abs=0.002)
