"""Follow the traders of Bitcoin Alpha month by month, from each month's ratings alone.

Give the path of soc-sign-bitcoinalpha.csv.gz, from the SNAP collection (Kumar et al. 2016).
Its columns are the rater, the rated, a rating from -10 to 10, and the time in seconds.
"""

import sys
import tempfile
from collections import Counter

import numpy as np

import gpu_bipolar as gb

ratings = np.loadtxt(sys.argv[1], np.int64, delimiter=",")
months = ratings[:, 3].astype("datetime64[s]").astype("datetime64[M]")

with tempfile.TemporaryDirectory() as state:
    for month in np.unique(months):
        edges = gb.read(ratings[months == month, :3], format="edges")
        if month == months.min():
            gb.cluster(edges, objective="signed", method="leiden", state=state, on_drift="rerun")
            continue
        part = gb.update(state, add=edges)
        assert part.events is not None
        events = Counter(part.events["event"].to_pylist())
        print(f"{month}: {len(part.nodes):,} traders, quality {part.quality:.3f}, {dict(events)}")
