"""Fuzzy measures, against Definition 9 and Equation 1 by brute force."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpu_bipolar as gb
from cpu_fallback.contracts.rules import (
    exp2_in_parts,
    log2_of_parts,
    natural_log,
    ordered_sum,
)
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from gpu_bipolar import measures
from tests import reference
from tests.cuda.test_parity import SQUARE
from tests.samples import assert_same_result, dense, quiet, ring, whole

N = 6
W = np.array([0.3, 0.1, 0.25, 0.05, 0.0, 0.2])
PAIRS = dense(N, 0.6, 1)
MIXED = PAIRS - 0.04 * np.outer(W > 0.15, W > 0.15) * (1 - np.eye(N)) * (PAIRS == 0)
GROUPS = {(0, 1): 2.0, (1, 2, 3): 3.0, (0, 2, 4, 5): 1.0, (5,): 0.5, (0,): 1.0, (0, 5): -0.25}


def additive(S):
    return W[list(S)].sum() / W.sum()


def pairwise(S, masses=PAIRS):
    return (W[list(S)].sum() + masses[np.ix_(S, S)].sum() / 2) / (W.sum() + masses.sum() / 2)


def sugeno(densities):
    measure = measures.Sugeno(densities)
    return measure, lambda S: (np.prod(1 + measure.lam * densities[list(S)]) - 1) / measure.lam


def best(S):
    return max(W[list(S)], default=0) / W.max()


FAMILIES = {
    "additive": (measures.Additive(W), additive),
    "pairwise": (measures.Pairwise(sparse.csr_array(PAIRS), W), pairwise),
    "mixed pairwise": (measures.Pairwise(MIXED + np.diag(W)), lambda S: pairwise(S, MIXED)),
    "mobius": (
        measures.Mobius(GROUPS),
        lambda S: sum(m for T, m in GROUPS.items() if set(T) <= set(S)) / 7.25,
    ),
    "unanimity": (measures.Mobius([(0, 1)], nodes=range(N)), lambda S: float({0, 1} <= set(S))),
    "sugeno above": sugeno(W / 3),
    "sugeno below": sugeno(W * 2.5),
    "sugeno with a certain player": sugeno(W / W.max()),
    "power": (measures.DistortedAdditive(W, "power:1.7"), lambda S: additive(S) ** 1.7),
    "root": (measures.DistortedAdditive(W, "power:0.5"), lambda S: additive(S) ** 0.5),
    "vote": (
        measures.DistortedAdditive(W, "threshold:0.5"),
        lambda S: float(additive(S) > 0.5 - 1e-9),
    ),
    "called": (
        measures.DistortedAdditive(W, lambda x: np.sin(x * np.pi / 2)),
        lambda S: np.sin(additive(S) * np.pi / 2),
    ),
    "distorted pairwise": (
        measures.DistortedPairwise(MIXED, "power:2", W),
        lambda S: pairwise(S, MIXED) ** 2,
    ),
    "table": (
        measures.Table([best([k for k in range(N) if row >> k & 1]) for row in range(2**N)]),
        best,
    ),
    "function": (measures.SetFunction(lambda X: (X * W).max(axis=1) / W.max(), N), best),
}
each_family = pytest.mark.parametrize("family", FAMILIES)
each_removal = pytest.mark.parametrize("removal", ["restrict", "renormalise"])


@each_family
def test_exact_shapley_values(family):
    measure, value = FAMILIES[family]
    result = gb.shapley(measure)
    assert result.values == pytest.approx(
        list(reference.shapley(value, range(N)).values()), abs=1e-10
    )
    assert result.values.sum() == pytest.approx(1, abs=1e-10)
    assert not result.stderr.any()
    closed = isinstance(
        measure, measures.Additive | measures.Pairwise | measures.Mobius | measures.Sugeno
    )
    assert result.method == ("closed form" if closed else "enumeration")


@each_family
@each_removal
@pytest.mark.parametrize(("sign", "phi"), [("abs", "mean"), ("clip", "max"), ("abs", "min")])
def test_exact_associated_graphs(family, removal, sign, phi):
    measure, value = FAMILIES[family]
    D = reference.differences(value, N, removal)
    D = np.abs(D) if sign == "abs" else D.clip(0)
    expected = getattr(np, phi)([D, D.T], axis=0)
    with quiet():
        for same in (measure, measures.SetFunction(measure, N)):
            ours = gb.associated_graph(same, "exact", removal=removal, sign=sign, phi=phi)
            assert ours.matrix.toarray() == pytest.approx(expected, abs=1e-10)
        some = gb.associated_graph(measure, removal=removal, sign=sign, phi=phi, pairs=ring(N))
    assert some.matrix.toarray() == pytest.approx(expected * ring(N).toarray(), abs=1e-10)


@each_family
@each_removal
def test_the_sampler_converges_on_every_backend(family, removal):
    measure = FAMILIES[family][0]
    with quiet():
        exact = gb.associated_graph(measure, removal=removal).matrix.toarray()
        plain, compiled = (
            gb.associated_graph(measure, "sample", removal=removal, samples=3000, backend=name)
            for name in ("numpy", "cpu")
        )
    assert (np.abs(plain.matrix - exact) <= 4.5 * plain.stderr.toarray() + 1e-9).all()
    assert plain.stderr.max() < 0.03
    assert (plain.matrix != compiled.matrix).nnz == (plain.stderr != compiled.stderr).nnz == 0
    values = gb.shapley(measure, "sample", samples=3000)
    assert (np.abs(values.values - gb.shapley(measure).values) <= 4.5 * values.stderr + 1e-9).all()


@pytest.mark.parametrize("what", ["shapley", "restrict", "renormalise"])
def test_intervals_cover_the_truth_95_times_in_100(what):
    # With ten players, the budget would list every coalition, and the values be exact.
    players = 16 if what == "shapley" else 10
    measure = measures.DistortedAdditive(np.arange(1, players + 1), "power:4")

    def run(method, **more):
        if what == "shapley":
            result = gb.shapley(measure, method, **more)
            return result.values, result.stderr
        result = gb.associated_graph(measure, method, removal=what, **more)
        return (part.toarray()[np.triu_indices(10, 1)] for part in (result.matrix, result.stderr))

    truth, _ = run("exact")
    runs = (run("sample", samples=600, seed=seed) for seed in range(150))
    assert (
        0.93 < np.mean([np.abs(values - truth) < 1.96 * stderr for values, stderr in runs]) < 0.97
    )


LARGE = measures.DistortedAdditive(np.arange(1, 41), "power:3")


def test_samples_seeds_and_tolerance():
    first, again, other = (gb.shapley(LARGE, samples=1500, seed=seed) for seed in (1, 1, 2))
    assert (first.method, first.samples) == ("sample", 1500)
    assert np.array_equal(first.values, again.values)
    assert not np.array_equal(first.values, other.values)
    loose, tight = (gb.shapley(LARGE, tolerance=tolerance) for tolerance in (2e-3, 2e-5))
    assert loose.samples < tight.samples
    assert 1e-5 < tight.stderr.max() <= 2e-5
    with pytest.warns(gb.EvidenceWarning, match="missed the tolerance"):
        assert gb.shapley(LARGE, tolerance=1e-9, samples=100).samples == 100


def test_the_batch_size_changes_no_bit(backend, monkeypatch):
    whole_batches = gb.associated_graph(LARGE, samples=200, backend=backend).matrix
    monkeypatch.setattr(NumpyBackend, "free_memory", lambda _: 35_000)
    assert (
        gb.associated_graph(LARGE, samples=200, backend=backend).matrix != whole_batches
    ).nnz == 0


def test_one_permutation_serves_all_pairs():
    evaluated = []
    measure = measures.SetFunction(lambda X: evaluated.append(len(X)) or X.mean(axis=1) ** 3, 20)
    evaluated.clear()
    gb.associated_graph(measure, samples=100)
    assert sum(evaluated) == 100 * (1 + 20 + 190)
    evaluated.clear()
    gb.shapley(measure, samples=100)
    assert 90 * 19 < sum(evaluated) <= 100 * 19


@pytest.mark.parametrize("kind", ["vote", "coverage", "pairs"])
def test_pooled_values_beat_permutations_and_have_honest_errors(kind):
    rng = np.random.default_rng(0)
    measure = {
        "vote": measures.DistortedAdditive(rng.integers(1, 20, 16), "threshold:0.6"),
        "coverage": measures.Coverage([rng.choice(16, 4, replace=False) for _ in range(40)]),
        "pairs": measures.DistortedPairwise(dense(16, 0.4, 0), "threshold:0.3"),
    }[kind]
    truth = gb.shapley(measure).values

    def runs(**more):
        found = [gb.shapley(measure, "sample", samples=128, seed=s, **more) for s in range(30)]
        return np.array([(run.values - truth, run.stderr) for run in found]).swapaxes(0, 1)

    errors, stderr = runs()
    with pytest.warns(gb.EvidenceWarning, match="missed the tolerance"):
        of_permutations, _ = runs(tolerance=1e-12)
    assert np.linalg.norm(errors) < 0.8 * np.linalg.norm(of_permutations)
    assert 0.9 < np.mean(np.abs(errors) <= 1.96 * stderr) < 0.99
    assert np.abs(errors.sum(axis=1)).max() < 1e-12
    plain, compiled = (
        gb.shapley(measure, "sample", samples=64, backend=b) for b in ("numpy", "cpu")
    )
    assert np.array_equal(plain.values, compiled.values)


def test_a_trial_that_agrees_by_chance_does_not_bring_permutations_back():
    weights = np.random.default_rng(12).integers(1, 20, 12)
    vote = measures.DistortedAdditive(weights, "threshold:0.5")
    truth = gb.shapley(vote).values
    for seed in range(60):
        values = gb.shapley(vote, "sample", samples=256, seed=seed).values
        assert np.linalg.norm(values - truth) < 0.07 * np.linalg.norm(truth)


def test_permutations_are_kept_where_they_are_exact():
    weights = np.arange(1, 31) / 465
    square = gb.shapley(measures.DistortedAdditive(weights, "power:2"), samples=200)
    assert square.values == pytest.approx(weights, abs=1e-12)


def test_pooled_values_resume_without_evaluating_again(tmp_path):
    evaluated = []
    measure = measures.SetFunction(lambda X: evaluated.append(len(X)) or X[:, :5].any(axis=1), 20)
    first = gb.shapley(measure, samples=200, checkpoint=tmp_path)
    evaluated.clear()
    assert np.array_equal(
        gb.shapley(measure, samples=200, checkpoint=tmp_path).values, first.values
    )
    assert sum(evaluated) == 64  # by which the function is recognised


def test_noise_and_additivity_are_pointed_out():
    vote = measures.DistortedAdditive(np.ones(31), "threshold:0.5")
    with pytest.warns(gb.EvidenceWarning, match="not distinguishable"):
        gb.cluster(ring(31), vote, samples=200)
    for measure in (measures.Additive(W), measures.DistortedAdditive(np.arange(1, 30), "power:1")):
        with pytest.warns(gb.EvidenceWarning, match='removal="renormalise"'):
            assert gb.associated_graph(measure).matrix.nnz == 0


@pytest.mark.parametrize("total", [1e-6, 0.5, 1, 3, 400])
def test_sugeno_with_many_players(total):
    densities = np.random.default_rng(0).random(1000)
    measure = measures.Sugeno(densities * (total / densities.sum()))
    assert measure(np.ones((1, 1000))) == pytest.approx(1, abs=1e-10)
    assert gb.shapley(measure).values.sum() == pytest.approx(1, abs=1e-10)


def test_the_portable_logarithm_and_sum():
    values = np.exp(np.random.default_rng(0).normal(0, 9, 999))
    assert natural_log(values) == pytest.approx(np.log(values), abs=1e-9, rel=0)
    for count in (1, 256, 257, 999):
        assert ordered_sum(values[:count]) == pytest.approx(values[:count].sum(), rel=1e-13)


def test_the_portable_power():
    bases = np.concatenate([np.random.default_rng(0).random(999), [1e-18, 1 - 1e-16]])
    for exponent in (0.1, 1.7, 9.0):
        result, scale = exp2_in_parts(exponent * log2_of_parts(*np.frexp(bases)))
        assert np.ldexp(result, scale.astype(int)) == pytest.approx(
            bases**exponent, rel=1e-13, abs=0
        )


def test_too_large_a_request_is_refused_before_allocating():
    huge = measures.Sugeno(np.full(400_000, 1e-6))
    tracemalloc.start()
    with pytest.raises(gb.InputError, match='method="sample"'):
        gb.shapley(measures.DistortedAdditive(np.ones(42), "power:2"), "exact")
    with pytest.raises(gb.InputError, match="`pairs`"):
        gb.associated_graph(huge)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: measures.Table([0, 0.7, 0.2, 0.9]), "has 0 and 0.9"),
        (
            lambda: measures.Table([0, 0.7, 0.2, 0.5, 0, 0.7, 0.2, 1], nodes="abc"),
            r"\{'a'\}\) = 0.7 exceeds μ\(\{'a', 'b'\}\) = 0.5",
        ),
        (lambda: measures.Table([0, 0.5, 1]), r"2\*\*n"),
        (lambda: measures.Table({("a",): 0.1, ("a", "b"): 1}), r"0 values for \{'b'\}"),
        (lambda: measures.Additive({"a": 2, "b": -1}), r"exceeds μ\(\{'b'\}\)"),
        (lambda: measures.Additive([0, 0]), "positive total"),
        (lambda: measures.Additive([1, np.nan]), r"weights\[1\] is nan"),
        (lambda: measures.Additive([1, 2], nodes="aa"), "repeats 'a'"),
        (
            lambda: measures.Pairwise([("a", "b", -2)], {"a": 1, "b": 5}),
            r"\{'b'\}\) = 1.25 exceeds",
        ),
        (
            lambda: measures.Mobius({(0, 1): -1, **{(k,): 0.5 for k in range(500)}}),
            r"exceeds μ\(\{0, 1\}\)",
        ),
        (lambda: measures.Mobius([(0, 1)], nodes=[0]), "lacks"),
        (lambda: measures.Sugeno([0.5, 1.5]), r"density of \{1\} is 1.5"),
        (lambda: measures.Sugeno([0.5, 0]), "at least two"),
        (lambda: measures.DistortedAdditive(W, "threshold:2"), "quota"),
        (lambda: measures.DistortedAdditive(W, lambda x: x / 2), "has 0 and 0.5"),
        (lambda: measures.SetFunction(lambda X: X.sum(axis=1) % 2, 31), "not monotone"),
        (lambda: measures.SetFunction(lambda X: X.mean(), 3), "one value for each row"),
        (
            lambda: measures.SetFunction(lambda X: np.where(X[:, 0], np.nan, 0), 3),
            r"μ\(\{0\}\) is nan",
        ),
        (lambda: gb.cluster(ring(6), signed=LARGE), "`positive` or `negative`"),
        (lambda: gb.cluster(ring(6), LARGE), "shape"),
        (lambda: gb.shapley(W), "one measure"),
        (lambda: gb.associated_graph(LARGE, pairs=[(0, 99)]), "99"),
    ],
)
def test_bad_measures(make, cause):
    with pytest.raises(gb.InputError, match=cause):
        make()


def test_cluster_scales_each_f_and_mixes_it_with_matrices():
    graph, matrix = dense(N, 0.7, 5), dense(N, 0.5, 6)
    plus, minus = FAMILIES["mobius"][0], FAMILIES["sugeno above"][0]
    scaled = [F / F.max() for F in (gb.associated_graph(m).matrix.toarray() for m in (plus, minus))]
    part = gb.cluster(graph, [matrix, plus], minus)
    assert whole(part.matrix()) == pytest.approx(
        whole(gb.cluster(graph, [matrix, scaled[0]], scaled[1]).matrix())
    )
    assert_same_result(
        gb.cluster(graph, matrix, signed=measures.BipolarMeasure(positive=plus, negative=minus)),
        part,
    )
    assert_same_result(gb.cluster(graph, [matrix, gb.associated_graph(plus)], minus), part)


def test_players_align_by_id():
    measure = measures.Sugeno(pd.Series({"c": 0.4, "a": 0.2, "b": 0.0}))
    F = whole(gb.cluster([("a", "b"), ("b", "c"), ("c", "d")], measure).matrix("F+"))
    assert np.argwhere(F).tolist() == [[0, 2], [2, 0]]


def test_a_large_dense_measure_is_evaluated_on_stored_pairs():
    size = 30_000
    other = sparse.coo_array(([1.0], ([5], [900])), (size, size))
    measure = measures.Sugeno(np.full(size, 0.5 / size))
    with pytest.warns(gb.EvidenceWarning, match="only on the 30,001 pairs"):
        part = gb.cluster(ring(size), [measure, other], positive_op="max")
    assert part.matrix("F+")[0].nnz == 2 * 30_001


def test_a_device_function_without_a_gpu():
    shares = W / W.sum()
    with pytest.raises(gb.BackendError, match="fallback"):
        gb.shapley(measures.CudaFunction(SQUARE, N, data=shares), backend="numpy")
    measure = measures.CudaFunction(SQUARE, N, data=shares, fallback=lambda X: (X @ shares) ** 2)
    assert gb.shapley(measure, backend="numpy").values == pytest.approx(shares)


@pytest.mark.parametrize(
    ("kind", "text", "expected"),
    [
        ("additive", "node,weight\nb,3\na,1\n", [0.25, 0.75]),
        ("sugeno", "a;0,1\nb;0,3\n", [0.4, 0.6]),
        ("threshold:0.6", "Density\tName\n1\ta\n3\tb\n", [0, 1]),
        ("pairwise", "a,b,1\nb,c,3\n", [0.125, 0.5, 0.375]),
        ("groups", "members,weight\na; b,2\nb,2\n", [0.25, 0.75]),
        ("groups", "paper,author\n1,a\n1,b\n2,b\n", [0.25, 0.75]),
        ("groups", "members\na;b\nb\n", [0.25, 0.75]),
        ("table", "coalition,value\n,0\na,0.25\nb,0.5\na b,1\n", [0.375, 0.625]),
        ("table", '"{}",0\n"{1}",0.25\n"{2}",0.5\n"{1, 2}",1\n', [0.375, 0.625]),
    ],
)
def test_measures_from_files(write, kind, text, expected):
    assert gb.shapley(measures.read(kind, write(text))).values == pytest.approx(expected)


def test_faults_in_measure_files(write):
    with pytest.raises(gb.InputError, match="line 4: this node has a weight already"):
        measures.read("additive", write("node,weight\na,1\nb,2\na,3\n"))
    with pytest.raises(gb.InputError, match=r"edges.csv: the density of \{'b'\}"):
        measures.read("sugeno", write("a,0.1\nb,2\n"))


@pytest.mark.parametrize("players", [2, 3, 9, 40])
def test_pooled_values_are_the_same_on_both_cpu_backends(players):
    measure = gb.measures.DistortedAdditive(np.arange(1.0, players + 1), "power:1.7")
    first, second = (
        gb.shapley(measure, "sample", samples=300, backend=name) for name in ("numpy", "cpu")
    )
    assert np.array_equal(first.values, second.values)
    assert np.array_equal(first.stderr, second.stderr)
