"""What all measures share: players, evaluation and checks."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Integers
from cpu_fallback.contracts.games import CALLED_ON_SETS, Game
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import ValuesLike, off_device
from gpu_bipolar._common.labels import encode
from gpu_bipolar._common.network import Pairs
from gpu_bipolar._common.node_ids import examples, find, object_array, plain
from gpu_bipolar._common.public_names import PublicType

SLACK = 1e-9  # rounding that a check forgives
_CELLS = 1 << 22  # of a batch of coalitions
_CHECKED_EXACTLY = 12  # players
_CHAINS = 16


def node_array(nodes: ValuesLike) -> Ids:
    nodes = off_device(nodes)
    if isinstance(nodes, np.ndarray) and nodes.dtype.kind == "i":
        return nodes.astype(np.int64)
    return object_array(nodes.tolist() if hasattr(nodes, "tolist") else list(map(plain, nodes)))


def spell(ids: Ids) -> str:
    shown = ", ".join(repr(plain(node)) for node in ids[:12])
    return "{" + shown + (f", … {len(ids):,} players" if len(ids) > 12 else "") + "}"


def finite_numbers(name: str, values: ValuesLike) -> Floats:
    try:
        numbers = np.array(off_device(values), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers ({error})") from error
    if numbers.ndim != 1 or not len(numbers):
        raise InputError(f"{name} has shape {numbers.shape}; give a list with at least one number")
    wrong = np.flatnonzero(~np.isfinite(numbers))
    if len(wrong):
        raise InputError(f"{name}[{wrong[0]}] is {numbers[wrong[0]]}; give a finite number")
    return numbers


def by_player(name: str, values: ValuesLike, nodes: ValuesLike) -> tuple[Floats, Any]:
    """Split a dict or a pandas Series into numbers and ids."""
    values = off_device(values)
    if isinstance(values, Mapping) or (hasattr(values, "index") and hasattr(values, "items")):
        if nodes is not None:
            raise InputError(f"{name} carries its own node ids; leave `nodes` out")
        nodes = list(values.keys())
        values = [value for _, value in values.items()]
    return finite_numbers(name, values), nodes


class Measure(metaclass=PublicType):
    """A fuzzy measure. Use one of its subclasses.

    Call it on a boolean (batch, n) array, a row for each coalition, to get their values.

    Attributes
    ----------
    n : int
        The number of players.
    nodes : numpy.ndarray
        Their ids; 0…n-1 if none were given, and then they follow the graph's order.

    Examples
    --------
    >>> gb.measures.Additive([1, 3])([[True, False], [True, True]]).tolist()
    [0.25, 1.0]
    """

    _closed_form = False
    _countable = False  # it has exact values too, which may cost more than enumeration
    _from_text = False
    _name: str | None = None
    _origin: str | None = None  # the call that read it from a file

    def __init__(self, n: int, nodes: ValuesLike) -> None:
        self.n = n
        self._ids = None if nodes is None else node_array(nodes)
        if self._ids is not None:
            if len(self._ids) != n:
                raise InputError(f"nodes has {len(self._ids):,} ids for {n:,} players")
            codes = encode("nodes", self._ids)
            repeated = self._ids[np.bincount(codes)[codes] > 1]
            if len(repeated):
                raise InputError(f"nodes repeats {examples(repeated[:1])}; list each player once")

    @property
    def nodes(self) -> Ids:
        if self._ids is None:
            return np.arange(self.n)
        return self._ids

    def _for_graph(self, nodes: Ids) -> "Measure":
        """Settle, by the ids of a graph, what the data left open."""
        return self

    def __repr__(self) -> str:
        return f"<{type(self).__name__} measure of {self.n:,} players>"

    def __getstate__(self) -> dict[str, object]:
        """Keep private classes out of pickles."""
        rules = self.__dict__.get("_rules")
        return self.__dict__ | ({"_rules": rules._asdict()} if rules else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        rules = state.get("_rules")
        if isinstance(rules, dict):
            self.__dict__["_rules"] = Game(**rules)

    def __call__(self, coalitions: ValuesLike) -> Floats:
        members = np.asarray(coalitions, bool)
        if members.ndim != 2 or members.shape[1] != self.n:
            raise InputError(f"coalitions has shape {members.shape}; it must be (batch, {self.n})")
        return self._values(members)

    @abstractmethod
    def _values(self, coalitions: Bools) -> Floats: ...

    def _placed(self, placement: Placement) -> "Measure":
        """Return the form of this measure that can run where a job does."""
        return self

    def _game(self) -> Game:
        return Game(self.n, CALLED_ON_SETS, function=self._values)

    def _shapley(self) -> Floats:
        """Return the Shapley values, if there is a closed form."""
        raise NotImplementedError

    def _differences(self, firsts: Integers, seconds: Integers) -> Floats:
        """Return the restricted D on some pairs, if there is a closed form."""
        raise NotImplementedError

    def _sparse_pairs(self) -> int | None:
        """Return a bound on the pairs where the restricted D is not zero; None if it is dense."""
        return None

    def _sparse_differences(self) -> Pairs:
        """Return the restricted D above the diagonal, sorted, if it is sparse."""
        raise NotImplementedError

    def _batches(self, count: int) -> list[Integers]:
        return np.array_split(np.arange(count), min(count * self.n // _CELLS + 1, count))

    def _remainders(self) -> Floats:
        """Return μ of all players but one, for each."""
        players = np.arange(self.n)
        return np.concatenate([self._values(b[:, None] != players) for b in self._batches(self.n)])

    def _table(self) -> Floats:
        """Return all values, checked. Bit k of a position says whether player k is in."""
        bits = np.arange(self.n)
        parts = [self._values(b[:, None] >> bits & 1 == 1) for b in self._batches(1 << self.n)]
        return self._checked_table(np.concatenate(parts))

    def _positions(self, name: str, ids: Ids, from_text: bool = False) -> Integers:
        positions = find(ids, self.nodes, by_spelling=from_text or self._from_text)
        if (positions < 0).any():
            raise InputError(f"{name} names {examples(ids[positions < 0])}, which are not players")
        return positions

    def _spell(self, members: Bools) -> str:
        return spell(self.nodes[members])

    def _finite(self, coalitions: Bools, values: Floats) -> Floats:
        wrong = np.flatnonzero(~np.isfinite(values))
        if len(wrong):
            coalition = self._spell(coalitions[wrong[0]])
            raise InputError(f"μ({coalition}) is {values[wrong[0]]}; it must be a finite number")
        return values

    def _not_monotone(self, smaller: Bools, larger: Bools) -> InputError:
        low, high = self._values(np.array([smaller, larger]))
        return InputError(
            f"the measure is not monotone: μ({self._spell(smaller)}) = {low:.6g} exceeds "
            f"μ({self._spell(larger)}) = {high:.6g}. Adding players must never lower the value"
        )

    def _check_ends(self, empty: float, full: float) -> None:
        if abs(empty) > SLACK or abs(full - 1) > SLACK:
            raise InputError(
                f"a fuzzy measure has μ(∅) = 0 and μ(all players) = 1, but this has {empty:.10g} "
                f"and {full:.10g}; subtract the first and divide by their difference"
            )

    def _checked_table(self, table: Floats) -> Floats:
        self._check_ends(table[0], table[-1])
        for player in range(self.n):
            halves = table.reshape(-1, 2, 1 << player)
            falls = np.argwhere(halves[:, 0] > halves[:, 1] + SLACK)
            if len(falls):
                position = falls[0, 0] << (player + 1) | falls[0, 1]
                smaller = position >> np.arange(self.n) & 1 == 1
                raise self._not_monotone(smaller, smaller | (np.arange(self.n) == player))
        return table

    def _check(self) -> None:
        """Check the ends and monotonicity: all of it for few players, else on random chains."""
        if self.n <= _CHECKED_EXACTLY:
            self._table()
            return
        rng = np.random.default_rng(0)
        steps = min(self.n, max(_CELLS // self.n, 4))
        for _ in range(_CHAINS if steps == self.n else 2):
            cuts = np.linspace(0, self.n, steps + 1).round()
            chain = rng.permutation(self.n) < cuts[:, None]
            values = self._values(chain)
            self._check_ends(values[0], values[-1])
            falls = np.flatnonzero(np.diff(values) < -SLACK)
            if len(falls):
                raise self._not_monotone(chain[falls[0]], chain[falls[0] + 1])


@dataclass(frozen=True, kw_only=True)
class BipolarMeasure(metaclass=PublicType):
    """A pair (μ⁻, μ⁺) of measures. Pass it to `cluster` in ``signed``.

    Parameters
    ----------
    positive, negative : Measure

    Examples
    --------
    >>> allies, rivals = gb.measures.Pairwise([(1, 2)]), gb.measures.Pairwise([(2, 3)])
    >>> both = gb.measures.BipolarMeasure(positive=allies, negative=rivals)
    >>> gb.cluster([(1, 2), (2, 3)], signed=[both], objective="signed").communities()
    [{1, 2}, {3}]
    """

    positive: Measure
    negative: Measure

    def __post_init__(self) -> None:
        if not (isinstance(self.positive, Measure) and isinstance(self.negative, Measure)):
            raise InputError("both sides of a BipolarMeasure must be measures from gb.measures")
