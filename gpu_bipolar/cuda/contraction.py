"""The launches of a contraction."""

from cpu_fallback.contracts.arrays import ArrayModule, Int32s, Int64s
from cpu_fallback.contracts.matrices import Level
from gpu_bipolar.cuda.launch import WARP, Kernels, accumulated, joined, level_arguments
from gpu_bipolar.cuda.values import Coded

# Origin: chosen for memory; no GPU has been timed.
_ENTRIES_PER_SLOT = 3  # so the tables of a batch take a third of the bytes of a weighted level
_CODED_ENTRIES_PER_SLOT = 6  # so three unweighted layers stay within 24 bytes per edge
_FEWEST_SLOTS = 1 << 12
_UNCOUNTED_SLOTS = 1 << 15  # so many are allocated without waiting to learn how many are needed


def contract(
    cupy: ArrayModule, kernels: Kernels, level: Level, labels: Int32s, masses: Int64s
) -> Level:
    """Fill a table for each community, and pack the tables into rows.

    If the tables would be large, the communities take turns in batches.
    """
    count = len(masses)
    entries = len(level.targets)
    rows = level_arguments(level), entries, labels
    bounds = cupy.zeros(count + 1, "int64")
    lengths = cupy.zeros(count + 1, "int64")
    kernels.launch("count_outgoing", entries, rows, bounds[1:])
    kernels.launch("size_tables", count, bounds[1:], count)
    bounds = accumulated(cupy, bounds)
    divisor = _CODED_ENTRIES_PER_SLOT if isinstance(level.weights, Coded) else _ENTRIES_PER_SLOT
    room = max(entries // divisor, count, _FEWEST_SLOTS)
    slots = min(count * count, 3 * (entries + count) // 2)  # at most
    if slots <= _UNCOUNTED_SLOTS:
        room = max(room, slots)
    elif slots > room:
        slots = int(bounds[-1])
    # The last table of a batch may run over by as many slots as there are communities.
    held = min(slots, room + count)
    tables = cupy.empty(held, "int32"), cupy.empty(held, "int64")
    if slots == held:
        batches = [(0, slots)]
    else:
        batches = [(at, at + room) for at in range(0, slots, room)]

    targets = []
    weights = []
    stored = 0
    for batch in batches:
        kernels.launch("clear_tables", held, tables, held)
        kernels.launch("fill_tables", entries, rows, bounds, batch, tables, count, lengths[1:])
        offsets = accumulated(cupy, lengths)
        first, stored = stored, int(offsets[-1])
        targets.append(cupy.empty(stored - first, "int32"))
        weights.append(cupy.empty(stored - first, "int64"))
        packed = offsets, first, targets[-1], weights[-1]
        kernels.launch("pack_tables", count * WARP, bounds, batch, tables, count, packed)
    del tables, packed
    return Level(offsets[:-1], offsets[1:], joined(cupy, targets), joined(cupy, weights), masses)
