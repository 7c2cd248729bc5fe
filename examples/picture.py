"""Draw a network whose four groups the graph alone shows only as two."""

import sys

import numpy as np

import gpu_bipolar as gb

rng = np.random.default_rng(0)
groups = rng.permutation(np.repeat(np.arange(4), [70, 60, 50, 40]))


def ties(of: "np.typing.NDArray[np.int64]", inside: float, across: float) -> object:
    chance = np.where(of[:, None] == of, inside, across)
    upper = np.triu(rng.random(chance.shape) < chance, 1)
    return upper | upper.T


graph = ties(groups // 2, 0.3, 0.05)
friends = ties(groups, 0.35, 0.04)
rivals = ties(groups, 0.03, 0.2)
part = gb.cluster(graph, [friends], [rivals], gamma=0.25, objective="signed")
print(f"NMI: graph alone {gb.nmi(gb.cluster(graph), groups):.2f}, all {gb.nmi(part, groups):.2f}")
part.plot("matrices").savefig(sys.argv[1] if len(sys.argv) > 1 else "matrices.png")
