"""Measures g(ν(S)), for an additive or pairwise ν."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Int64s, Integers
from cpu_fallback.contracts.games import CALLED_DISTORTION, POWER, THRESHOLD, Game
from cpu_fallback.numpy_kernels.shapley import distort
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import ValuesLike
from gpu_bipolar._common.operators import from_callable, parse_choice
from gpu_bipolar.measures._base import SLACK, Measure
from gpu_bipolar.measures._masses import Additive, Pairwise, TwoAdditive

# Origin: guesses, which bound the time and the memory of the exact values.
_MOST_WORK = 3e8  # quadrature nodes × distinct weights × total weight
_MOST_CELLS = 1 << 23
_ROUNDING = 1e-15

_QUOTA_SLACK = 1e-12  # so that 0.1 + 0.7 meets a quota of 0.8


class Vote:
    """Exact power in a weighted vote with whole weights, by counting coalitions.

    If each player is present with probability t, the total weight has the generating function
    Π(1 − t + t zʷ). Shapley values and differences are integrals over t of sums of its
    coefficients. The usual dynamic programme multiplies those polynomials. Here that is done at the
    roots of unity, where equal weights cost one power and a player is taken out by one division.
    """

    def __init__(self, weights: Int64s, quota: int) -> None:
        self._distinct, self.kinds, self._counts = np.unique(
            weights, return_inverse=True, return_counts=True
        )
        # Odd, so that no root is -1, where a factor could vanish.
        self._length = (int(weights.sum()) + 1) | 1
        self._quota = quota

    @property
    def is_countable(self) -> bool:
        cells = len(self._distinct) * self._length
        return (
            cells <= _MOST_CELLS
            and cells * len(self.kinds) / 4 <= _MOST_WORK
            and len(self.kinds) <= 20_000
        )

    def _terms(self) -> Iterator[tuple[float, NDArray[np.complex128], NDArray[np.complex128]]]:
        """Yield t, what each weight adds at each root, and that times the winning coalitions."""
        from scipy.special import roots_legendre

        length = self._length
        steps = np.arange(length // 2 + 1)  # the other roots are their conjugates
        rises = np.expm1(2j * np.pi * (np.outer(self._distinct, steps) % length) / length)
        winning = np.fft.rfft(np.arange(length) >= self._quota) * np.where(steps, 2, 1) / length
        for place, weight in zip(*roots_legendre(len(self.kinds) // 2 + 1), strict=True):
            t = (place + 1) / 2
            factors = 1 + t * rises
            # Most roots add nothing once there are many players.
            logs = self._counts @ np.log(factors.real**2 + factors.imag**2) / 2
            kept = logs > -80
            factors = factors[:, kept]
            whole = np.exp(logs[kept] + 1j * (self._counts @ np.angle(factors)))
            adds = rises[:, kept] / factors
            yield t, adds, adds * (whole * winning[kept] * weight / 2)

    def shapley(self) -> Floats:
        values = reduce(np.add, (wins.sum(axis=1).real for _, _, wins in self._terms()))
        return np.where(values > _ROUNDING, values, 0.0)[self.kinds]

    def differences(self) -> Floats:
        """Return the restricted D between kinds of weight."""
        values = reduce(np.add, (t * (wins @ adds.T).real for t, adds, wins in self._terms()))
        return np.where(np.abs(values) > _ROUNDING, (values + values.T) / 2, 0.0)


def as_vote(weights: Floats, share: float) -> Vote | None:
    """Return the vote with these weights and a quota of this share, if it can be counted."""
    if (weights != np.rint(weights)).any() or weights.sum() > 2**53:
        return None
    whole = weights.astype(np.int64)
    whole //= np.gcd.reduce(whole)
    vote = Vote(whole, math.ceil(share * int(whole.sum())))
    if not vote.is_countable:
        return None
    return vote


def _distortion(choice: str | Callable[[Floats], Floats]) -> dict[str, Any]:
    if callable(choice):
        operator = from_callable("distortion", choice)
        return {"kind": CALLED_DISTORTION, "function": lambda shares: operator.apply(np, [shares])}
    name, numbers = parse_choice("distortion", choice, ["power", "threshold"])
    if name == "power" and len(numbers) == 1 and numbers[0] > 0:
        return {"kind": POWER, "parameter": numbers[0]}
    if name == "threshold" and len(numbers) == 1 and 0 < numbers[0] <= 1:
        return {"kind": THRESHOLD, "parameter": numbers[0] * (1 - _QUOTA_SLACK)}
    raise InputError(
        f"distortion {choice!r}: write 'power:P' with P above 0, or 'threshold:Q' with the "
        "quota Q as a share of the total, above 0 and at most 1"
    )


class _Distorted(Measure):
    def __init__(self, inner: TwoAdditive, distortion: str | Callable[[Floats], Floats]) -> None:
        self.n = inner.n
        self._ids = inner._ids
        self._from_text = inner._from_text
        self._rules = inner._game()._replace(**_distortion(distortion))
        self._pairs = inner._pairs.copy()
        self._pairs.data = self._rules.masses
        if callable(distortion):
            self._check()
            shares = np.linspace(0, 1, 1025)
            values = distort(self._rules, shares * self._rules.total)
            falls = np.flatnonzero(np.diff(values) < -SLACK)
            if len(falls):
                raise InputError(
                    f"distortion falls between {shares[falls[0]]:g} and {shares[falls[0] + 1]:g}, "
                    "so the measure is not monotone; it must never fall"
                )

    def _values(self, coalitions: Bools) -> Floats:
        members = coalitions.astype(np.int64)
        inside = (members * (members @ self._pairs)).sum(axis=1) // 2
        return distort(self._rules, members @ self._rules.weights + inside)

    def _remainders(self) -> Floats:
        links = self._pairs.sum(axis=1)
        whole = self._rules.weights.sum() + links.sum() // 2
        return distort(self._rules, whole - self._rules.weights - links)

    def _game(self) -> Game:
        return self._rules


class DistortedAdditive(_Distorted):
    """μ(S) = g(Σ_{i∈S} w_i / Σ w).

    Parameters
    ----------
    weights : array, dict or pandas.Series
    distortion : str or callable
        g: "power:p" for x**p, "threshold:q" for a vote that is won from a share q on, or a
        rising function of an array with g(0) = 0 and g(1) = 1, which runs on the CPU.
        A vote with whole weights has exact values for thousands of players.
    nodes : sequence, optional

    Examples
    --------
    >>> vote = gb.measures.DistortedAdditive([2, 1, 1], "threshold:0.75")
    >>> gb.shapley(vote).values.round(3).tolist()
    [0.667, 0.167, 0.167]
    """

    def __init__(
        self,
        weights: ValuesLike,
        distortion: str | Callable[[Floats], Floats],
        *,
        nodes: ValuesLike = None,
    ) -> None:
        inner = Additive(weights, nodes=nodes)
        super().__init__(inner, distortion)
        self._weights = inner._singles
        self._countable = self._rules.kind == THRESHOLD and self._vote() is not None

    def _vote(self) -> Vote | None:
        return as_vote(self._weights, self._rules.parameter)

    def _shapley(self) -> Floats:
        return cast(Vote, self._vote()).shapley()

    def _differences(self, firsts: Integers, seconds: Integers) -> Floats:
        vote = cast(Vote, self._vote())
        return vote.differences()[vote.kinds[firsts], vote.kinds[seconds]]


class DistortedPairwise(_Distorted):
    """μ(S) = g(ν(S)), where ν is a `Pairwise` measure.

    Parameters
    ----------
    masses, weights, nodes
        As for `Pairwise`.
    distortion : str or callable
        As for `DistortedAdditive`.

    Examples
    --------
    >>> chain = gb.measures.DistortedPairwise([(0, 1), (1, 2)], "power:2")
    >>> chain([[True, True, False]]).tolist()
    [0.25]
    """

    def __init__(
        self,
        masses: sparse.csr_array,
        distortion: str | Callable[[Floats], Floats],
        weights: ValuesLike = None,
        *,
        nodes: ValuesLike = None,
    ) -> None:
        super().__init__(Pairwise(masses, weights, nodes=nodes), distortion)
