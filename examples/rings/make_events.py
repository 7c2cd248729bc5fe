"""Write events.parquet: a made-up month of payments, with ten rings among 4,000 accounts."""

import numpy as np
import pyarrow as pa
from pyarrow import parquet

ACCOUNTS, EVENTS, RINGS, RING_SIZE = 4000, 24_000, 10, 12
rng = np.random.default_rng(0)
account = rng.integers(ACCOUNTS, size=EVENTS)
ring = account // RING_SIZE  # The first accounts form the rings.
home = rng.permutation(ACCOUNTS)[account] // 3
usual = {
    "device": np.char.mod("phone-%d", account),
    "card": np.char.mod("card-%d", account),
    "ip": np.char.mod("home-%d", home),
}

columns = {"account": np.char.mod("a%04d", account)}
for name, values in usual.items():
    # A member of a ring uses one of its three devices, cards or addresses half of the time.
    pooled = np.char.mod("shared-%d", 3 * ring + rng.integers(3, size=EVENTS))
    columns[name] = np.where((ring < RINGS) & (rng.random(EVENTS) < 0.5), pooled, values)
cafes = np.char.mod("cafe-%d", rng.integers(200, size=EVENTS))
columns["ip"] = np.where(rng.random(EVENTS) < 0.3, cafes, columns["ip"])
seconds = np.sort(rng.integers(31 * 24 * 3600, size=EVENTS))
times = {"time": np.datetime64("2024-03-01T00:00:00") + seconds}
parquet.write_table(pa.table(columns | times), "events.parquet", row_group_size=2000)
