"""The births, deaths, splits and merges of communities since an earlier result."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.rows import best_of_rows
from gpu_bipolar._common.labels import Contingency
from gpu_bipolar._results.record import Lineage, Record

if TYPE_CHECKING:
    import pyarrow as pa


def _main_partners(own: Integers, others: Integers, sizes: Mapping[int, int]) -> list[list[int]]:
    """Pair each community in `sizes` with the other one that has at least half of that size."""
    is_wanted = np.isin(own, list(sizes))
    if not is_wanted.any():
        return []
    ids, codes = np.unique([own[is_wanted], others[is_wanted]], return_inverse=True)
    table = Contingency.of(*codes.reshape(2, -1))
    best = best_of_rows(table.rows, table.counts.astype(float))
    found = zip(
        ids[table.rows[best]].tolist(),
        ids[table.columns[best]].tolist(),
        table.counts[best],
        strict=True,
    )
    return [
        [partner, community]
        for community, partner, shared in found
        if 2 * shared >= sizes[community]
    ]


def lineage_of(
    origins: Integers, targets: Integers, births: Mapping[int, int], deaths: Sequence[int]
) -> Lineage:
    """Find the splits and merges, from the ids of the nodes that moved and the new ids' sizes."""
    ended, sizes = np.unique(origins[np.isin(origins, deaths)], return_counts=True)
    return {
        "split": _main_partners(targets, origins, births),
        "merge": _main_partners(origins, targets, dict(zip(ended.tolist(), sizes, strict=True))),
    }


def events_of(part: Record) -> "pa.Table | None":
    import pyarrow as pa

    if part.births is None or part.deaths is None:
        return None
    involved: dict[tuple[str, int], list[int]] = {("birth", born): [] for born in part.births}
    involved |= {("death", ended): [] for ended in part.deaths}
    for event, pairs in (part._lineage or {}).items():
        for community, other in sorted(pairs):
            involved.setdefault((event, community), []).append(other)
    return pa.table(
        {
            "event": pa.array([event for event, _ in involved], pa.string()),
            "community": pa.array([community for _, community in involved], pa.int64()),
            "others": pa.array(involved.values(), pa.list_(pa.int64())),
        }
    )
