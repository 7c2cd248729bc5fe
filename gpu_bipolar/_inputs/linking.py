"""From the pairs of `must_link` and `cannot_link` to rules, unless they contradict each other."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cpu_fallback.components import components
from cpu_fallback.contracts.arrays import Ids, Int32s, Integers
from cpu_fallback.numpy_kernels.backend import HOST
from gpu_bipolar._backends.reading import compiled_kernels
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.node_ids import plain
from gpu_bipolar._common.pair_rules import NO_PAIRS, NO_RULES, Apart, PairRules

_SEARCHED_PAIRS = 32  # contradictions among which the shortest chain is looked for
_SHOWN_NODES = 24


def linked_ends(network: Network, positions: Integers) -> Int32s:
    """Return as two rows of positions the pairs whose weight is above zero."""
    rows, columns, weights = network._pairs()
    if not (weights >= 0).all():
        wrong = np.flatnonzero(~(weights >= 0))[0]
        pair = plain(network.nodes[rows[wrong]]), plain(network.nodes[columns[wrong]])
        raise InputError(
            f"{network.name}: the weight of {pair!r} is {weights[wrong]:g}. Every pair with a "
            "weight above zero is a rule; remove the others"
        )
    if network.details.get("weight") == "#3" and weights.max(initial=0) > 1:
        warn(
            f"{network.name}: the third column was taken as weights, which a rule does not use. "
            "If the rows are groups of three nodes, list their pairs instead"
        )
    ends = positions.astype(np.int32).take([rows, columns])
    if weights.all():
        return ends
    if not network._is_matrix:
        warn(f"{network.name}: {np.count_nonzero(weights == 0):,} pairs weigh 0, and are no rule")
    return ends[:, weights > 0]


class _Chains:
    """Paths of must-links. Each pinned group is one more node, beyond the real ones."""

    def __init__(self, nodes: Ids, ends: Integers, size: int) -> None:
        self._nodes = nodes
        self._graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))

    def _search(self, start: int) -> tuple[Integers, Integers]:
        from scipy.sparse.csgraph import breadth_first_order

        return breadth_first_order(self._graph, start, directed=False)

    def between(self, first: int, second: int) -> list[int]:
        predecessors = self._search(second)[1]
        chain = [first]
        while chain[-1] != second:
            chain.append(int(predecessors[chain[-1]]))
        return chain

    def shortest(self, pairs: Integers, group_sizes: Integers) -> list[int]:
        """Return the shortest chain between the ends of a pair, trying those in small groups."""
        tried = pairs[:, np.argsort(group_sizes, kind="stable")[:_SEARCHED_PAIRS]]
        return min((self.between(*pair) for pair in tried.T.tolist()), key=len)

    def nearest(self, start: int, count: int) -> list[int]:
        order = self._search(start)[0]
        return order[order < len(self._nodes)][:count].tolist()

    def spelled(self, chain: list[int], mark: str = " – ") -> str:
        size = len(self._nodes)
        names = [repr(plain(self._nodes[at])) if at < size else "(pinned with)" for at in chain]
        if len(names) > _SHOWN_NODES:
            half = _SHOWN_NODES // 2
            names[half:-half] = [f"… {len(names) - _SHOWN_NODES:,} more …"]
        return mark.join(names)


def check_rules(
    rules: PairRules, must: Int32s, nodes: Ids, pins: Int32s | None, max_size: int | None
) -> None:
    """Refuse rules that cannot all hold. `pins` has two rows: pinned nodes, and their groups."""
    size = len(nodes)
    if not rules.are_given:
        return
    groups = rules.groups_among(size)
    extended = size
    if pins is not None and pins.size:
        pin_groups = np.unique(pins[1], return_inverse=True)[1]
        extended += int(pin_groups.max()) + 1
        must = np.hstack([must, [pins[0], size + pin_groups]])
        groups = components(extended, must)
    sizes = np.bincount(groups[:size])

    broken = rules.apart.broken(groups)
    if broken.size:
        chains = _Chains(nodes, must, extended)
        chain = chains.shortest(broken, sizes[groups[broken[0]]])
        if len(chain) == 1:
            raise InputError(
                f"cannot_link separates {chains.spelled(chain)} from itself; remove that"
            )
        linker = "must_link" if max(chain) < size else "must_link or fixed"
        raise InputError(
            f"cannot_link separates {chains.spelled([chain[0], chain[-1]], ' and ')}, but {linker} "
            f"joins them: {chains.spelled(chain)}. Remove one of these pairs; "
            f"{broken.shape[1]:,} of cannot_link's are contradicted in all"
        )

    by_group = size + np.argsort(groups[size:], kind="stable")
    meet = np.flatnonzero(np.diff(groups[by_group]) == 0)
    if len(meet):
        chains = _Chains(nodes, must, extended)
        pairs = np.array([by_group[meet], by_group[meet + 1]])
        chain = chains.shortest(pairs, sizes[groups[pairs[0]]])[1:-1]
        raise InputError(
            f"fixed pins {chains.spelled([chain[0], chain[-1]], ' and ')} apart, but must_link "
            f"joins them: {chains.spelled(chain)}. Remove a pair or a pin"
        )

    if max_size is not None and sizes.max(initial=0) > max_size:
        chains = _Chains(nodes, must, extended)
        members = chains.nearest(int(np.argmax(groups == sizes.argmax())), max_size + 1)
        raise InputError(
            f"must_link joins more than max_size = {max_size:,} nodes: "
            f"{chains.spelled(members, ', ')}. Remove a pair, or raise max_size"
        )


def rules_of(must: Int32s, cannot: Int32s, size: int) -> PairRules:
    groups = None
    if (must[0] != must[1]).any():
        with compiled_kernels() as kernels:
            groups = (kernels or HOST).connected([], np.zeros(size, np.int32), must)
    if groups is None and not cannot.size:
        return NO_RULES
    return PairRules(groups, Apart(cannot.astype(np.int64)))


def joined(parts: Sequence[Int32s]) -> Int32s:
    return np.hstack([NO_PAIRS, *parts])
