// Contraction and quality. Each community has a table in global memory, from bounds[c] to
// bounds[c + 1], which all entries fill at once: one huge community takes no longer than many.

KERNEL count_outgoing(LEVEL_PARAMETERS, i64 entries, const int* labels, i64* counts) {
    FOR_WARPS(entry, entries) {
        i64 row = entry < entries ? row_of(ends, size, entry) : size;
        bool leaves = row < size && labels[row] != labels[neighbour_of(targets[entry])];
        if (int leaving = __popc(row_lanes(row) & __ballot_sync(ALL_LANES, leaves))) add(counts + labels[row], leaving);
    }
}

KERNEL size_tables(i64* counts, i64 count) {
    FOR_EACH(item, count) {
        i64 wanted = (counts[item] + 1) * 3 / 2;
        counts[item] = wanted < count ? wanted : count;
    }
}

KERNEL clear_tables(int* keys, i64* cells, i64 slots) {
    FOR_EACH(slot, slots) {
        keys[slot] = EMPTY;
        cells[slot] = 0;
    }
}

// The tables that begin from slot `low` to `high`.
struct Batch {
    const i64* bounds;
    i64 low, high;
    int* keys;
    i64 *cells, count;

    HELPER bool has(i64 community) const { return low <= bounds[community] && bounds[community] < high; }
    HELPER Table table(i64 community) const {
        i64 first = bounds[community];
        i64 room = bounds[community + 1] - first;
        return table_for(keys + (first - low), cells + (first - low), room, count);
    }
};
#define BATCH_PARAMETERS const i64 *bounds, i64 low, i64 high, int *keys, i64 *cells, i64 count
#define BATCH Batch{bounds, low, high, keys, cells, count}

KERNEL fill_tables(LEVEL_PARAMETERS, i64 entries, const int* labels, BATCH_PARAMETERS, i64 counting,
                   i64* lengths) {
    const Level level = LEVEL;
    const Batch batch = BATCH;
    auto link = [&](int from, int to, i64 weight, bool edge) {
        Table table = batch.table(from);
        if (table.insert(to, weight, edge, table.capacity) && counting) add(lengths + from, 1);
    };
    FOR_WARPS(entry, entries) {
        i64 row = entry < entries ? row_of(ends, size, entry) : size;
        i64 inside = 0;
        bool is_inside = false;
        bool is_edge = false;
        if (row < size && batch.has(labels[row])) {
            int target = level.target(entry);
            int from = labels[row];
            int to = labels[neighbour_of(target)];
            if (from == to) {
                inside = level.weight(entry);
                is_inside = true;
                is_edge = target >= 0;
            }
            else link(from, to, level.weight(entry), target >= 0);
        }
        // Most weight lies inside communities; summing it first spares most atomic operations.
        unsigned row_mask = row_lanes(row);
        unsigned insiders = __ballot_sync(ALL_LANES, is_inside);
        if (!insiders) continue;
        bool has_edge = __ballot_sync(ALL_LANES, is_edge) & row_mask;
        inside = lanes_sum(row_mask, inside);
        if (insiders & row_mask) link(labels[row], labels[row], inside, has_edge);
    }
}

// A warp packs each table into its row.
KERNEL pack_tables(BATCH_PARAMETERS, const i64* offsets, int* targets, i64* weights) {
    const Batch batch = BATCH;
    FOR_EACH(item, count * WARP) {
        if (!batch.has(item / WARP)) continue;
        const Table table = batch.table(item / WARP);
        i64 next = offsets[item / WARP];
        for (i64 slot = lane(); slot - lane() < table.capacity; slot += WARP) {
            int other = slot < table.capacity ? table.keys[slot] : EMPTY;
            unsigned used = __ballot_sync(ALL_LANES, other != EMPTY);
            if (other != EMPTY) {
                i64 place = next + __popc(used & ((1u << lane()) - 1));
                targets[place] = table.cells[slot] & EDGE ? other : ~other;
                weights[place] = table.cells[slot] >> 2;
            }
            next += __popc(used);
        }
    }
}

KERNEL loop_weight(LEVEL_PARAMETERS, i64 entries, i64* total) {
    const Level level = LEVEL;
    i64 sum = 0;
    FOR_EACH(entry, entries) {
        i64 row = neighbour_of(level.target(entry));
        if (starts[row] <= entry && entry < ends[row]) sum += level.weight(entry);
    }
    add_from_warp(total, sum);
}

KERNEL inside_weights(LEVEL_PARAMETERS, i64 entries, const int* labels, i64* inside) {
    const Level level = LEVEL;
    FOR_WARPS(entry, entries) {
        i64 row = entry < entries ? row_of(ends, size, entry) : size;
        bool is_inside = row < size && labels[row] == labels[neighbour_of(level.target(entry))];
        unsigned lanes = row_lanes(row);
        i64 weight = lanes_sum(lanes, is_inside ? level.weight(entry) : 0);
        if (lanes && row < size && weight) add(inside + row, weight);
    }
}

KERNEL checksum(LEVEL_PARAMETERS, i64 entries, i64* total) {
    const Level level = LEVEL;
    u64 sum = 0;
    FOR_EACH(entry, entries) {
        sum += scalar_rules::entry_checksum(row_of(ends, size, entry), level.target(entry), level.weight(entry));
    }
    add_from_warp(total, (i64)sum);
}
