"""Follow the communities of a changing network, under ids that stay put."""

from itertools import combinations

import gpu_bipolar as gb

# Who works with whom, as made-up teams in three months.
MONTHS = {
    "January": ["abcd", "efgh", "ijk"],
    "February": ["abc", "defgh", "ijk", "xyz"],
    "March": ["abcij", "defgh", "xyz"],
}

part = None
for month, teams in MONTHS.items():
    edges = [pair for team in teams for pair in combinations(team, 2)]
    # The first month has no earlier result, so it is a new run.
    part = gb.cluster(edges, method="leiden", update=part)
    if part.moved is not None:
        print(f"{month}: born {part.births}, gone {part.deaths}, moved {part.moved.tolist()}")
