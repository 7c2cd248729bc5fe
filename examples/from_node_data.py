"""From node data to fuzzy measures to communities.

Twelve researchers sit around a ring of offices, so the graph alone could be cut anywhere.
Two kinds of data say more: who wrote papers together, and how much of each of two scarce
instruments each researcher books.
"""

import gpu_bipolar as gb

people = [f"r{number:02}" for number in range(1, 13)]
corridor = list(zip(people, people[1:] + people[:1], strict=True))

# A paper has value only when all its authors are present: a Möbius mass on that group.
papers = gb.measures.Mobius(
    {
        ("r02", "r03", "r04"): 3,
        ("r03", "r05"): 2,
        ("r06", "r07", "r08", "r09"): 4,
        ("r07", "r09"): 1,
        ("r10", "r11", "r12"): 2,
        ("r12", "r01"): 2,
    }
)

# Congestion grows with the square of a group's bookings, so heavy users are best kept apart.
bookings = {
    "microscope": {"r01": 9, "r02": 8, "r03": 1, "r09": 7, "r10": 1},
    "cold room": {"r05": 6, "r06": 7, "r07": 1, "r10": 5},
}
congestion = {
    name: gb.measures.DistortedAdditive(hours, "power:2") for name, hours in bookings.items()
}

values = gb.shapley(papers)
print("largest share of the papers:", values.nodes[values.values.argmax()])

part = gb.cluster(corridor, {"papers": papers}, congestion, negative_op="max", objective="signed")
for community in part.communities():
    print(*sorted(community))
