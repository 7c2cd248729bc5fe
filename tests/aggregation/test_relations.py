"""Lines 5 to 9 of Algorithm 3, against the dense formulas."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_bipolar as gb
from gpu_bipolar._common.operators import aggregation, negation
from tests import reference
from tests.samples import (
    EXAMPLE_GRAPH,
    EXAMPLE_NEGATIVE,
    EXAMPLE_POSITIVE,
    assert_same_result,
    dense,
    quiet,
    ring,
    whole,
)

A = 3 * dense(30, 0.2, 0)
PLUS, MINUS = ([dense(30, 0.5, seed, loops=True) for seed in seeds] for seeds in ((1, 2), (3, 4)))
DENSE = {"min": np.min, "mean": np.mean, "max": np.max}


@pytest.mark.parametrize("balance", [True, False])
@pytest.mark.parametrize("notion", list(product(DENSE, repeat=3)), ids="-".join)
def test_the_27_notions_of_group(backend, notion, balance):
    plus, minus, psi = (DENSE[name] for name in notion)
    star = psi([1 - minus(MINUS, axis=0), plus(PLUS, axis=0)], axis=0)
    M = reference.mix(A, star, psi([1, 0]), 0.3, balance)
    names = dict(zip(("positive_op", "negative_op", "bipolar_op"), notion, strict=True))
    part = gb.cluster(A, PLUS, MINUS, gamma=0.3, balance=balance, backend=backend, **names)
    assert whole(part.matrix("M")) == pytest.approx(M, abs=1e-12)
    assert whole(part.matrix("F+")) == pytest.approx(plus(PLUS, axis=0), abs=1e-15)
    assert whole(part.matrix("F-")) == pytest.approx(minus(MINUS, axis=0), abs=1e-15)
    assert part.quality == pytest.approx(reference.modularity(M, part.labels), abs=1e-12)
    assert part.labels.tolist() == gb.duo_louvain(A, M, backend=backend).labels.tolist()


def test_a_background_needs_no_dense_array():
    size = 300_000
    graph = ring(size)
    part = gb.cluster(graph, graph, graph[::-1, ::-1] * 0.5, bipolar_op="mean")
    assert part.matrix("M")[1] > 0
    assert 100 < part.labels.max() < size / 10


TWO_GROUPS, FOUR_PAIRS = [{1, 2, 3, 4}, {5, 6, 7, 8}], [{1, 2}, {3, 4}, {5, 6}, {7, 8}]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore:the negative evidence changed no entry")
def test_example_1(seed):
    def run(**options):
        return gb.cluster(
            EXAMPLE_GRAPH,
            EXAMPLE_POSITIVE,
            EXAMPLE_NEGATIVE,
            positive_op="max",
            negative_op="max",
            seed=seed,
            **options,
        )

    literal = run(balance=False)
    assert literal.communities() == TWO_GROUPS
    assert literal.quality == pytest.approx(0.423, abs=5e-4)
    assert literal.levels[0].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert gb.modularity(literal.matrix()[0], literal.levels[0]) == pytest.approx(0.364, abs=5e-4)
    assert run(balance=False, gamma=0.361).communities() == FOUR_PAIRS
    assert run(balance=False, gamma=0.362).communities() == TWO_GROUPS
    assert run().communities() == FOUR_PAIRS
    assert gb.cluster(EXAMPLE_GRAPH, seed=seed).communities() == TWO_GROUPS


@given(st.lists(st.floats(0, 1), min_size=1, max_size=11))
def test_operators(values):
    x, weights = np.array(values), np.arange(len(values), 0, -1)
    listed = ",".join(map(str, weights))
    expected = {
        "min": x.min(),
        "max": x.max(),
        "mean": x.mean(),
        "median": np.median(x),
        "product": x.prod(),
        "probabilistic_sum": 1 - (1 - x).prod(),
        "lukasiewicz": max(0, x.sum() - len(x) + 1),
        "bounded_sum": min(1, x.sum()),
        f"weighted_mean:{listed}": np.average(x, weights=weights),
        f"owa:{listed}": np.average(np.sort(x)[::-1], weights=weights),
    }
    for name, value in expected.items():
        assert aggregation("op", name, len(x)).at(*x) == pytest.approx(value, abs=1e-12)
    assert aggregation("op", np.maximum, len(x)).at(*x) == x.max()


@given(st.floats(0, 0.999), st.sampled_from([0.3, 1, 2, 3.7]))
def test_negations(x, parameter):
    assert negation("standard").at(x) == 1 - x
    assert negation(f"sugeno:{parameter}").at(x) == pytest.approx((1 - x) / (1 + parameter * x))
    assert negation(f"yager:{parameter}").at(x) == pytest.approx(
        (1 - x**parameter) ** (1 / parameter), abs=1e-11
    )
    assert [negation(f"yager:{parameter}").at(end) for end in (0, 1)] == [1, 0]


def test_callables_equal_the_named_operators(backend):
    named = gb.cluster(
        A, PLUS, MINUS, bipolar_op="weighted_mean:1,3", balance=False, backend=backend
    )
    called = gb.cluster(
        A,
        PLUS,
        MINUS,
        positive_op=lambda *sources: sum(sources) / len(sources),
        bipolar_op=lambda negated, positive: (negated + 3 * positive) / 4,
        negation=lambda x: 1 - x,
        theta=lambda a, f: (a + f) / 2,
        backend=backend,
    )
    assert whole(called.matrix()) == pytest.approx(whole(named.matrix()), abs=1e-14)
    assert called.labels.tolist() == named.labels.tolist()


def test_sources_within_the_unit_interval_stand_and_larger_ones_are_scaled():
    for factor, expected in ((0.5, PLUS[0] * 0.5), (40, PLUS[0] / PLUS[0].max())):
        assert whole(gb.cluster(A, PLUS[0] * factor).matrix("F+")) == pytest.approx(expected)


def test_missing_sides():
    assert whole(gb.cluster(A, PLUS[0]).matrix()) == pytest.approx(reference.mix(A, PLUS[0]))
    star = np.minimum(1 - MINUS[0], A / A.max())
    assert whole(gb.cluster(A, negative=MINUS[0]).matrix()) == pytest.approx(reference.mix(A, star))


def test_a_signed_source_is_its_two_sides():
    source = dense(30, 0.4, 9, signed=True) * 5
    apart = gb.cluster(A, source.clip(0), (-source).clip(0), bipolar_op="mean")
    assert_same_result(gb.cluster(A, signed=source, bipolar_op="mean"), apart)


def test_the_signed_objective_with_sources(backend):
    part = gb.cluster(A, PLUS[0], MINUS[0], objective="signed", gamma=0.25, backend=backend)
    plus, minus = reference.mix(A, PLUS[0], gamma=0.25), 0.75 * MINUS[0] * A.sum() / MINUS[0].sum()
    assert whole(part.matrix()) == pytest.approx(plus - minus)
    assert part.quality == pytest.approx(reference.signed_modularity(plus, minus, part.labels))


def test_resolution_leaves_the_background_alone():
    part = gb.cluster(A, PLUS, MINUS, bipolar_op="mean", resolution=2)
    stored, background = part.matrix()
    M, together = whole((stored, background)), np.equal.outer(part.labels, part.labels)
    expected = reference.modularity(M, part.labels, 2) + background * together.sum() / M.sum()
    assert part.quality == pytest.approx(expected, abs=1e-12)


def test_cpm(backend):
    part = gb.cluster(A, objective="cpm", resolution=0.4, backend=backend)
    together = np.equal.outer(part.labels, part.labels) & ~np.eye(30, dtype=bool)
    assert part.quality == pytest.approx(((A - 0.4) * together).sum())
    assert part.quality > 0


def test_negative_evidence_without_effect_is_pointed_out():
    with pytest.warns(
        gb.EvidenceWarning, match='objective="signed" or bipolar_op="mean"'
    ) as caught:
        gb.cluster([(1, 2), (2, 3)], negative=[(1, 3)])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ({"gamma": 0.1}, "gamma"),
        ({"positive": PLUS, "bipolar_op": "max"}, "bipolar_op"),
        ({"negative": MINUS, "positive_op": "max"}, "positive_op"),
        ({"negative": MINUS, "objective": "signed", "negation": "yager:2"}, "negation"),
        ({"positive": PLUS, "samples": 100}, "samples"),
    ],
)
def test_no_option_is_silently_ignored(options, unused):
    with quiet() as messages:
        gb.cluster(A, **options)
    assert [message.split(":")[0] for message in messages] == [f"{unused} had no effect"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gamma": 1.5}, "gamma must be a number from 0 to 1"),
        ({"gamma": float("nan")}, "gamma"),
        ({"resolution": -1}, "resolution"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"threads": 0}, "threads"),
        ({"balance": "no"}, "True or False"),
        ({"backend": "gpu"}, "choose from auto, cuda"),
        ({"backend": "numpy", "device": 0}, "device"),
        ({"client": "tcp://127.0.0.1:1"}, "Client"),
        ({"method": "lieden"}, "Did you mean 'leiden'"),
        ({"positive_op": "avg"}, "unknown positive_op 'avg'"),
        ({"positive_op": "owa:1,2,3"}, "3 weights for 2"),
        ({"positive_op": "owa:1,-2"}, "not negative"),
        ({"positive_op": "min:1"}, "takes no weights"),
        ({"positive_op": lambda a, b: a + b + 1}, "from 0 to 1"),
        ({"positive_op": lambda a, b: 0.5}, "element by element"),
        ({"positive_op": lambda a: a}, "2 NumPy arrays"),
        ({"negation": "sugeno:-1"}, "above -1"),
        ({"negation": lambda x: x}, "send 0 to 1"),
        ({"theta": np.add, "gamma": 0.2}, "one or the other"),
        ({"theta": np.subtract}, "theta"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(A, PLUS, MINUS, **options)
