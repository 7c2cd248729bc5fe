"""Ids that stay put between runs."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_bipolar as gb
from tests.samples import TRIANGLES, same_partition


def result(*groups):
    nodes = np.array([node for group in groups for node in group], object)
    return gb.Partition(np.repeat(np.arange(len(groups)), list(map(len, groups))), nodes)


def ids(part):
    return dict(zip(part.nodes.tolist(), part.labels.tolist(), strict=True))


def test_splits_mergers_and_newcomers():
    earlier = result("abcde", "fgh", "ij", "k")
    part = result("fghij", "abc", "de", "xy").aligned_to(earlier)
    assert [ids(part)[node] for node in "fadx"] == [1, 0, 4, 5]
    assert (part.births, part.deaths, sorted(part.moved)) == ([4, 5], [2, 3], list("deij"))
    assert part.communities() == [set("fghij"), set("abc"), set("de"), set("xy")]
    assert "4 communities" in repr(part)
    assert earlier.births is earlier.moved is None


def test_a_slight_overlap_is_no_match():
    part = result("adg", "beh", "cfi").aligned_to(result("abc", "def", "ghi"))
    assert (part.births, part.deaths) == ([3, 4, 5], [0, 1, 2])


def test_the_id_of_a_dead_community_is_not_used_again(tmp_path):
    result("ab").aligned_to(result("ab", "c")).save(tmp_path / "second.json")
    assert result("ab", "z").aligned_to(tmp_path / "second.json").births == [2]


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=40))
def test_the_communities_stay_the_same(pairs):
    now, then = np.array(pairs).T
    part = gb.Partition(np.unique(now, return_inverse=True)[1], np.arange(len(now)))
    aligned = part.aligned_to(dict(enumerate(then * 10**12)))
    assert same_partition(aligned.labels, now)
    assert aligned.moved.tolist() == np.flatnonzero(aligned.labels != then * 10**12).tolist()
    assert set(aligned.labels) == set(then * 10**12) - set(aligned.deaths) | set(aligned.births)
    assert np.array_equal(part.aligned_to(aligned).labels, aligned.labels)


@pytest.mark.parametrize("ending", ["csv", "tsv", "json", "parquet", "graphml"])
def test_the_ids_survive_saving_and_every_view(tmp_path, ending):
    names = dict(zip("abcdef", [10**12] * 3 + [7] * 3, strict=True))
    part = gb.detect(TRIANGLES).aligned_to(names)
    part.save(path := tmp_path / f"part.{ending}")
    assert ids(gb.load(path)) == ids(pickle.loads(pickle.dumps(part))) == names
    assert ids(gb.cluster(TRIANGLES, initial=path).aligned_to(path)) == names
    assert gb.nmi(part, path) == gb.nmi(part, gb.cluster(TRIANGLES, initial=part)) == 1
    for table in (part.summary(), part.memberships()):
        assert set(table["community"].to_pylist()) == {7, 10**12}
    assert part.levels[-1] is part.labels
    assert part.plot("matrices").axes


def test_any_table_keeps_its_own_numbers(write):
    table = write("name;group\na;40\nb;40\nc;\nd;9\ne;9\nf;9\n")
    assert gb.cluster(TRIANGLES).aligned_to(table).labels.tolist() == [40] * 3 + [9] * 3


def test_refusals(write):
    with pytest.raises(gb.InputError, match="cannot serve as ids"):
        result("ab").aligned_to(write("node,community\na,left\nb,3\n"))
    with pytest.raises(gb.InputError, match="share no node"):
        result("ab").aligned_to(result("xy"))
    with pytest.raises(gb.InputError, match="whole number"):
        result("ab").aligned_to({"a": "left"})
