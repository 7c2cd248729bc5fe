"""Follow the communities of a changing network, under ids that stay put."""

from itertools import combinations

import gpu_bipolar as gb

# Who works with whom, as made-up teams in three months.
MONTHS = {
    "January": ["abcd", "efgh", "ijk"],
    "February": ["abc", "defgh", "ijk", "xyz"],
    "March": ["abcij", "defgh", "xyz"],
}

earlier = None
for month, teams in MONTHS.items():
    edges = [pair for team in teams for pair in combinations(team, 2)]
    present = set("".join(teams))
    if earlier is None:
        part = gb.cluster(edges, method="leiden")
    else:
        # Starting from the last result keeps what has not changed.
        known = dict(zip(earlier.nodes.tolist(), earlier.labels.tolist(), strict=True))
        start = {node: label for node, label in known.items() if node in present}
        part = gb.cluster(edges, method="leiden", initial=start).aligned_to(earlier)
        assert part.moved is not None
        print(f"{month}: born {part.births}, gone {part.deaths}, moved {part.moved.tolist()}")
    earlier = part
