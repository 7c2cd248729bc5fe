"""Connected parts by union-find. A root is the first node of its part."""

from cpu_fallback.contracts.arrays import Int32s
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.numba_kernels.support import helper, index, kernel


@helper
def _root(parents: Int32s, node: int) -> int:
    while parents[index(node)] != node:
        parents[index(node)] = parents[index(parents[index(node)])]
        node = parents[index(node)]
    return node


@helper
def _unite(parents: Int32s, first: int, second: int) -> None:
    first = _root(parents, first)
    second = _root(parents, second)
    parents[index(max(first, second))] = min(first, second)


@kernel
def unite_links(parents: Int32s, firsts: Int32s, seconds: Int32s) -> None:
    for link in range(len(firsts)):
        _unite(parents, firsts[link], seconds[link])


@kernel
def unite_inside(parents: Int32s, level: Level, labels: Int32s, nodes: Int32s, most: int) -> None:
    """Follow up to `most` edges from each of some nodes into its own community."""
    for node in nodes:
        home = labels[index(node)]
        followed = 0
        for entry in range(level.starts[index(node)], level.ends[index(node)]):
            target = level.targets[index(entry)]
            if target >= 0 and labels[index(target)] == home:
                _unite(parents, node, target)
                followed += 1
                if followed == most:
                    break


@kernel
def number_parts(parents: Int32s, parts: Int32s) -> None:
    """Number the parts by their first nodes. A node's parent comes before it."""
    count = 0
    for node in range(len(parents)):
        if parents[node] == node:
            parts[node] = count
            count += 1
        else:
            parts[node] = parts[index(parents[node])]
