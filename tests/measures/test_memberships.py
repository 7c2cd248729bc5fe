"""Measures on the memberships that people have, and published values."""

import warnings

import numpy as np
import pytest
from scipy import sparse

import gpu_bipolar as gb
from benchmarks.graphs import weak_with_groups
from tests.internals import exit_code

measures = gb.measures
GRAPH, TRUTH, GROUPS = weak_with_groups(2000, 3000)


def found(*positive, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.EvidenceWarning)
        return gb.cluster(GRAPH, list(positive), **options)


def test_the_security_council():
    council = measures.DistortedAdditive([7] * 5 + [1] * 10, f"threshold:{38.5 / 45}")
    assert gb.shapley(council).values == pytest.approx([421 / 2145] * 5 + [4 / 2145] * 10)


def test_the_eec_of_1958():
    council = measures.DistortedAdditive([4, 4, 4, 2, 2, 1], f"threshold:{11.5 / 17}")
    assert gb.shapley(council).values == pytest.approx([7 / 30] * 3 + [3 / 20] * 2 + [0])


def test_an_airport_game():
    costs = gb.shapley(measures.FacilityLocation([[8, 11, 13, 18]])).values * 18
    assert costs == pytest.approx([2, 3, 4, 9])


def test_a_large_majority_is_counted_exactly_and_never_sampled_with_zero_errors():
    majority = measures.DistortedAdditive(np.ones(5001), "threshold:0.5")
    exact = gb.shapley(majority)
    assert exact.method == "counting"
    assert exact.values == pytest.approx(1 / 5001)
    sampled = gb.shapley(majority, method="sample", samples=256)
    assert (np.abs(sampled.values - 1 / 5001) <= 1.96 * sampled.stderr).mean() >= 0.9


@pytest.mark.parametrize("players", [12, 30, 100])
def test_intervals_cover_on_voting_games(players):
    weights = np.random.default_rng(players).integers(1, 50, players)
    vote = measures.DistortedAdditive(weights, "threshold:0.6")
    exact = gb.shapley(vote).values
    runs = [gb.shapley(vote, method="sample", samples=512, seed=seed) for seed in range(20)]
    assert np.mean([np.abs(run.values - exact) <= 1.96 * run.stderr for run in runs]) >= 0.9


@pytest.mark.parametrize("removal", ["restrict", "renormalise"])
def test_closed_forms_equal_enumeration(removal):
    rng = np.random.default_rng(0)
    groups = [rng.choice(7, size, replace=False) for size in (1, 2, 3, 3, 5)]
    for measure in (
        measures.Coverage(groups, rng.random(5), nodes=range(7)),
        measures.FacilityLocation(rng.integers(4, size=(5, 7))),
    ):
        plain = measures.SetFunction(measure, 7)
        assert gb.shapley(measure).values == pytest.approx(gb.shapley(plain).values)
        own, theirs = (gb.associated_graph(m, removal=removal).matrix for m in (measure, plain))
        assert own.toarray() == pytest.approx(theirs.toarray(), abs=1e-12)


def test_a_large_group_leaves_the_small_ones_their_pairs(tune):
    tune(free_pairs=50_000)
    small = found(measures.Mobius(GROUPS))
    both = measures.Mobius(sparse.vstack([GROUPS, np.ones((1, 2000))], format="csr"))
    with pytest.warns(gb.EvidenceWarning, match="groups of 2,000 or more"):
        large = gb.cluster(GRAPH, both)
    assert gb.nmi(large.labels, TRUTH) > gb.nmi(small.labels, TRUTH) - 0.05 > 0.5


def test_a_heavy_group_does_not_silence_its_measure():
    masses, other = np.ones(3000), measures.Mobius(weak_with_groups(2000, 3000, seed=1)[2])
    even = found(measures.Mobius(GROUPS, masses), other)
    masses[0] = 1000
    heavy = found(measures.Mobius(GROUPS, masses), other)
    assert list(heavy.shares.values()) == pytest.approx(list(even.shares.values()), abs=0.08)
    assert any("far above the rest" in note for note in heavy.notes)


def test_a_source_with_no_say_is_reported():
    faint = (GROUPS.T @ GROUPS > 0) * 1e-5
    with pytest.warns(gb.EvidenceWarning, match="almost no influence"):
        part = gb.cluster(GRAPH, [GRAPH, faint])
    assert list(part.shares.values())[-1] < 1e-3


def test_a_negative_measure_that_changes_few_conflicts_is_reported():
    positive = measures.Mobius(GROUPS)
    negative = measures.Mobius(GROUPS[:2500], np.r_[np.full(5, 8.0), np.ones(2495)])
    with pytest.warns(gb.EvidenceWarning, match="almost no influence"):
        gb.cluster(GRAPH, positive, negative)


@pytest.mark.parametrize("header", ["member,committee", "customer,basket", "node,group"])
def test_two_columns_are_memberships(tmp_path, header):
    (path := tmp_path / "seats.csv").write_text(f"{header}\n1,10\n2,10\n2,20\n3,20\n")
    measure = measures.read("groups", path)
    assert gb.shapley(measure).values.tolist() == [0.25, 0.5, 0.25]


def test_unknown_columns_of_memberships_are_asked_for(tmp_path):
    (path := tmp_path / "seats.csv").write_text("foo,bar\n1,10\n2,10\n2,20\n3,20\n")
    with pytest.raises(gb.InputError, match="groups:"):
        measures.read("groups", path)
    assert gb.shapley(measures.read("groups:bar", path)).values.tolist() == [0.25, 0.5, 0.25]


@pytest.mark.parametrize("ending", ["csv", "parquet", "json"])
def test_a_written_f_counts_as_its_measure(tmp_path, ending):
    (path := tmp_path / "groups.csv").write_text("node,group\n1,a\n2,a\n2,b\n3,b\n4,b\n")
    written = tmp_path / f"f.{ending}"
    assert exit_code("shapley", f"groups={path}", "--associated", "-o", written) == 0
    ring = [(1, 2), (2, 3), (3, 4), (4, 1)]
    own, theirs = (
        gb.cluster(ring, [source]).matrix("F+")[0].toarray()
        for source in (measures.read("groups", path), written)
    )
    assert own == pytest.approx(theirs)


@pytest.mark.parametrize(
    "options",
    [
        {"positive_op": lambda a, b: np.where(a + b == 2, 1, np.abs(a - b))},
        {"negation": lambda x: np.where((x == 0) | (x == 1), 1 - x, x)},
    ],
)
def test_operators_must_be_monotone(options):
    pairs = [(1, 2, 0.5), (2, 3, 1.0)]
    with pytest.raises(gb.InputError, match=r"decreas|rise|increas|fall"):
        gb.cluster(pairs, [pairs, pairs], [pairs], **options)
