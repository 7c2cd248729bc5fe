"""Measures made of groups, such as baskets, committees or tags. Their F is sparse."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Set
from typing import Any, Self

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Int64s, Integers
from cpu_fallback.rows import offsets_of, pieces
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import ValuesLike
from gpu_bipolar._common.network import Pairs, check_sparse
from gpu_bipolar._common.tuning import current_tuning
from gpu_bipolar.measures._base import SLACK, Measure, finite_numbers, node_array
from gpu_bipolar.measures._masses import above_diagonal, positive_total


def incidence(groups: ValuesLike, nodes: ValuesLike) -> tuple[sparse.csr_array, Any]:
    """Return a 0/1 matrix with a row for each group, and the ids of its columns."""
    if sparse.issparse(groups):
        check_sparse("groups", groups)
        return sparse.csr_array(groups != 0).astype(float), nodes
    from gpu_bipolar._io.tables.ids import number_objects

    if hasattr(groups, "columns"):
        raise InputError("groups is a table; give it to Memberships, or to measures.read")
    groups = list(groups)
    if any(isinstance(group, str) or not hasattr(group, "__len__") for group in groups):
        raise InputError("each group must be a list, tuple or set of nodes")
    given = [] if nodes is None else node_array(nodes).tolist()
    members = node_array([node for group in groups for node in group]).tolist()
    ids, (columns, places) = number_objects("groups", [members, given])
    if nodes is not None:
        if len(ids) > len(set(given)):
            raise InputError(
                f"groups has {next(iter(set(members) - set(given)))!r}, and nodes lacks it"
            )
        order = np.empty(len(ids), np.int32)
        order[places] = np.arange(len(places))
        ids = node_array(given)
        columns = order[columns]
    rows = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    listed = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(groups), len(ids)))
    return listed.sign(), ids


def pair_budget(sizes: Integers) -> int:
    """Return the pairs into which groups of these sizes may be expanded."""
    return current_tuning().free_pairs + int(sizes.sum())


def largest_affordable(sizes: Integers, budget: int) -> int:
    """Return the size up to which all groups together have at most so many pairs."""
    counts = np.bincount(sizes)
    occurring = np.flatnonzero(counts)
    pairs = np.cumsum(counts[occurring] * (occurring * (occurring - 1.0) / 2))
    return int(occurring[pairs <= budget].max(initial=2))


def group_factors(
    groups: sparse.csr_array, shares: Floats
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return two matrices whose product gives each pair the shares of the groups that hold both."""
    entries = np.repeat(shares, np.diff(groups.indptr)), groups.indices, groups.indptr
    return groups.T.tocsr(), sparse.csr_array(entries, groups.shape)


class Grouped(Measure):
    """A measure whose D_ij is a sum over the groups that hold both players."""

    _closed_form = True
    _BY_GROUP = ("_groups", "_sizes", "_masses")  # the attributes with a row for each group
    _groups: sparse.csr_array  # a row for each group, with ones
    _sizes: Int64s

    @abstractmethod
    def _pair_shares(self) -> Floats:
        """Return what each group adds to the D of every pair in it."""

    def _of_groups(self, kept: Bools) -> Self:
        """Return the part of this measure that some of its groups make."""
        part = copy.copy(self)
        for name in self._BY_GROUP:
            setattr(part, name, getattr(self, name)[kept])
        return part

    def _split(self) -> tuple[Self, Self]:
        """Separate the smallest groups, whose pairs are affordable, from the others."""
        small = self._sizes <= largest_affordable(self._sizes, pair_budget(self._sizes))
        return self._of_groups(small), self._of_groups(~small)

    def _shared(
        self, firsts: Integers, seconds: Integers, memberships: sparse.csr_array
    ) -> Iterator[tuple[slice, sparse.csr_array, sparse.csr_array]]:
        counts = np.diff(memberships.indptr)
        for start, end in pieces(offsets_of(counts[firsts] + counts[seconds] + 1), 1 << 20):
            yield slice(start, end), memberships[firsts[start:end]], memberships[seconds[start:end]]

    def _differences(self, firsts: Integers, seconds: Integers) -> Floats:
        differences = np.zeros(len(firsts))
        shares = self._pair_shares()
        for span, one, other in self._shared(firsts, seconds, self._groups.T.tocsr()):
            differences[span] = one.multiply(other) @ shares
        return differences

    def _sparse_pairs(self) -> int:
        return int(min((self._sizes * (self._sizes - 1.0)).sum(), self.n * (self.n - 1)) // 2)

    def _sparse_differences(self) -> Pairs:
        memberships, shares = group_factors(self._groups, self._pair_shares())
        return above_diagonal(memberships @ shares)

    def _in_parts(self, coalitions: Bools) -> list[Bools]:
        return np.array_split(coalitions, len(coalitions) * self._groups.nnz // (1 << 22) + 1)


def _lists_members(value: object) -> bool:
    return isinstance(value, list | tuple | Set | range) or np.ndim(np.asarray(value)) == 1


class _Weighted(Grouped):
    def __init__(
        self, groups: ValuesLike, masses: ValuesLike = None, *, nodes: ValuesLike = None
    ) -> None:
        if isinstance(groups, Mapping) and any(hasattr(v, "items") for v in groups.values()):
            raise InputError("groups holds grades of membership; give it to Memberships")
        if isinstance(groups, Mapping) and all(map(_lists_members, groups.values())):
            groups = list(groups.values())
        if isinstance(groups, Mapping):
            if masses is not None:
                raise InputError("groups carries its own masses; leave `masses` out")
            masses = list(groups.values())
        self._groups, nodes = incidence(groups, nodes)
        count, players = self._groups.shape
        super().__init__(players, nodes)
        masses = finite_numbers("masses", np.ones(count) if masses is None else masses)
        if len(masses) != count:
            raise InputError(f"masses has {len(masses):,} numbers for {count:,} groups")
        self._sizes = np.diff(self._groups.indptr).astype(np.int64)
        if not self._sizes.all():
            raise InputError(f"group {self._sizes.argmin()} is empty, but μ(∅) is 0; remove it")
        self._masses = masses / positive_total(masses.sum())

    def _shapley(self) -> Floats:
        return (self._masses / self._sizes) @ self._groups


class Mobius(_Weighted):
    """μ(S) = Σ_{T⊆S} m(T) / Σ m, for weighted groups T such as the authors of papers.

    Parameters
    ----------
    groups : list of groups, dict, or sparse (groups, players) matrix
        A dict is from a group to its mass, or from its name to its members.
    masses : array, optional
        m; 1 for each group by default.
    nodes : sequence, optional
        All players. By default, those in some group, sorted.

    Examples
    --------
    >>> papers = gb.measures.Mobius([("ann", "bo"), ("ann", "bo", "cy")], [2, 6])
    >>> gb.associated_graph(papers).matrix.toarray()[0].tolist()
    [0.0, 0.375, 0.25]
    """

    def __init__(
        self, groups: ValuesLike, masses: ValuesLike = None, *, nodes: ValuesLike = None
    ) -> None:
        super().__init__(groups, masses, nodes=nodes)
        if (self._masses < 0).any():
            self._check_negative_masses()

    def _check_negative_masses(self) -> None:
        own_or_negative = np.where((self._sizes == 1) | (self._masses < 0), self._masses, 0)
        at_risk = np.flatnonzero(own_or_negative @ self._groups < -SLACK)
        if not len(at_risk):
            return
        # Random chains seldom meet a small group, so the negative ones are tried first.
        for group in np.argsort(self._masses)[: min(np.count_nonzero(self._masses < 0), 64)]:
            whole = self._groups[[group]].toarray()[0] > 0
            for player in np.intersect1d(np.flatnonzero(whole), at_risk)[:8]:
                rest = whole & (np.arange(self.n) != player)
                if np.diff(self._values(np.array([rest, whole]))) < -SLACK:
                    raise self._not_monotone(rest, whole)
        self._check()

    def _values(self, coalitions: Bools) -> Floats:
        parts = self._in_parts(coalitions)
        return np.concatenate(
            [(part @ self._groups.T == self._sizes) @ self._masses for part in parts]
        )

    def _remainders(self) -> Floats:
        return 1 - self._masses @ self._groups

    def _pair_shares(self) -> Floats:
        return self._masses / self._sizes


class Coverage(_Weighted):
    """μ(S) = Σ_{T∩S≠∅} m(T) / Σ m: a group counts once any of its members is present.

    Members of a group stand in for each other, so D_ij = −Σ m(T) / (|T| (|T| − 1)) is negative.
    F takes its size, unless ``sign="clip"``.

    Parameters
    ----------
    groups, masses, nodes
        As for `Mobius`. No mass may be negative.

    Examples
    --------
    >>> skills = gb.measures.Coverage([("ann", "bo"), ("bo",)])
    >>> gb.shapley(skills).values.tolist()
    [0.25, 0.75]
    """

    def __init__(
        self, groups: ValuesLike, masses: ValuesLike = None, *, nodes: ValuesLike = None
    ) -> None:
        super().__init__(groups, masses, nodes=nodes)
        if self._masses.min() < 0:
            raise InputError(
                f"group {self._masses.argmin()} has a negative mass; covering it must not harm"
            )

    def _values(self, coalitions: Bools) -> Floats:
        parts = self._in_parts(coalitions)
        return np.concatenate([(part @ self._groups.T > 0) @ self._masses for part in parts])

    def _remainders(self) -> Floats:
        return 1 - (self._masses * (self._sizes == 1)) @ self._groups

    def _pair_shares(self) -> Floats:
        return -self._masses / np.maximum(self._sizes * (self._sizes - 1.0), 1)
