"""Small components have no neighbour on the late levels, and still end where they should."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import gpu_bipolar as gb
from tests.samples import archipelago, assert_same_result

GRAPH = archipelago(500)
ISLANDS = connected_components(GRAPH)[1]
SIZES = np.bincount(ISLANDS)[ISLANDS]


@pytest.mark.parametrize("method", ["louvain", "leiden"])
@pytest.mark.parametrize(
    "options",
    [{}, {"resolution": 0.01}, {"max_size": 12}, {"initial": ISLANDS, "fixed": [0, 1, 2, 3]}],
    ids="-".join,
)
def test_small_islands_are_communities(method, options):
    part = gb.cluster(GRAPH, method=method, backend="cpu", **options)
    assert_same_result(part, gb.cluster(GRAPH, method=method, backend="numpy", **options))
    resolution = options.get("resolution", 1)
    assert part.quality == pytest.approx(gb.modularity(GRAPH, part, resolution=resolution))
    assert np.array_equal(np.bincount(part.labels)[part.labels][SIZES < 5], SIZES[SIZES < 5])
    for finer, coarser in pairwise([*part.levels, ISLANDS]):
        assert len(set(zip(finer, coarser, strict=True))) == finer.max() + 1


@pytest.mark.parametrize("method", ["louvain", "leiden"])
def test_whole_components_are_found_and_resumed(method, tmp_path):
    options = {"method": method, "objective": "cpm", "resolution": 1e-4, "checkpoint": tmp_path}
    part = gb.cluster(GRAPH, **options)
    assert np.array_equal(np.bincount(part.labels)[part.labels], SIZES)
    assert_same_result(gb.cluster(GRAPH, **options), part)


def test_a_kept_level_of_another_size_is_computed_again(tmp_path):
    # Release 09a3acc merged the nodes without neighbours, so its later levels were smaller.
    expected = gb.cluster(GRAPH, checkpoint=tmp_path)
    (path,) = tmp_path.glob("cluster-level1-*.npz")
    stored = dict(np.load(path))
    stored["arr_0"] = stored["arr_0"][:10]
    np.savez(path, **stored)
    assert_same_result(gb.cluster(GRAPH, checkpoint=tmp_path), expected)
