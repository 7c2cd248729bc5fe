"""Find which records are one shop, from scored pairs and a few that someone has checked."""

from difflib import SequenceMatcher
from itertools import combinations

import gpu_bipolar as gb

# Made-up records of five shops.
RECORDS = [
    "Corner Bakery, 12 Mill Road",
    "Corner Bakery, 12 Mill Rd",
    "Corner Bakery, 48 Hill Road",
    "Harbour Books, 3 Quay Street",
    "The Old Bookshop, 3 Quay St",
    "Zinnia Florist, 77 Park Avenue",
    "Zinia Florists, 77 Park Ave",
    "Tilda's Hardware, 5 Station Square",
]


def chance_of_a_match(first: str, second: str) -> float:
    """Stand in for a trained model. It must score all pairs of an entity."""
    return SequenceMatcher(None, first, second).ratio() ** 2


scores = [(*pair, chance_of_a_match(*pair)) for pair in combinations(RECORDS, 2)]
part = gb.cluster(
    [row for row in scores if row[2] > 0.1],
    nodes=RECORDS,
    objective="cpm",
    resolution=0.5,
    method="leiden",
    must_link=[(RECORDS[3], RECORDS[4])],  # It had another name.
    cannot_link=[(RECORDS[0], RECORDS[2])],  # These are two branches.
)
for community in part.communities():
    print(" | ".join(sorted(community)))
