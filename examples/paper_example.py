"""Example 1 of the paper, beside the partitions that it prints.

The paper's θ is ½A + ½F*. That formula gives the printed pairs as its first level, and then merges
them. It keeps the pairs if A and F* are first scaled to the same total weight, as by default.
"""

import warnings
from pathlib import Path

import gpu_bipolar as gb

OFFICE = Path(__file__).parent / "office"


def show(title: str, communities: list[set[int]]) -> None:
    print(f"{title:32}", *sorted(map(sorted, communities)))


def algorithm_3(*, balance: bool) -> gb.Partition:
    return gb.cluster(
        OFFICE / "graph.csv",
        positive=[OFFICE / "friends.csv", OFFICE / "partners.csv"],
        negative=[OFFICE / "enemies.csv", OFFICE / "rivals.csv"],
        positive_op="max",
        negative_op="max",
        bipolar_op="min",
        gamma=0.5,
        balance=balance,
    )


# No pair is in both a positive and a negative source. So under ψ = min the negative ones have no
# effect, and `cluster` would warn of that.
warnings.simplefilter("ignore", gb.EvidenceWarning)

show("Louvain, as printed", [{1, 2, 3, 4}, {5, 6, 7, 8}])
show("Louvain", gb.cluster(OFFICE / "graph.csv").communities())
show("Algorithm 3, as printed", [{1, 2}, {3, 4}, {5, 6}, {7, 8}])
show("Algorithm 3", algorithm_3(balance=True).communities())
show("Algorithm 3, without balance", algorithm_3(balance=False).communities())
