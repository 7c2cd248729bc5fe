// Contraction and quality. Each community has a table in global memory, from bounds[c] to
// bounds[c + 1], which all entries fill at once: one huge community takes no longer than many.

KERNEL sum_masses(const i64* masses, i64 width, const int* labels, i64 size, i64* totals) {
    FOR_EACH(item, size * width) {
        i64 mass = masses[item];
        if (mass) add(totals + labels[item / width] * width + item % width, mass);
    }
}

KERNEL census(const int* labels, i64 size, i64 count, int* found) {
    FOR_EACH(node, size) {
        atomicAdd(found + labels[node], 1);
        atomicMin(found + count + labels[node], (int)node);
    }
}

HELPER void link(const i64* bounds, int* keys, i64* cells, i64 count, i64* lengths, int from,
                 int to, i64 weight, bool edge) {
    i64 first = bounds[from];
    Table table = table_for(keys + first, cells + first, bounds[from + 1] - first, count);
    if (table.insert(to, weight, edge, table.capacity)) add(lengths + from, 1);
}

KERNEL fill_tables(LEVEL_PARAMETERS, i64 entries, const int* labels, i64 count, const i64* bounds,
                   int* keys, i64* cells, i64* lengths) {
    const Level level = LEVEL;
    FOR_WARPS(entry, entries) {
        i64 row = size, inside = 0, inside_marks = 0;
        if (entry < entries) {
            row = row_of(ends, size, entry);
            int target = level.target(entry), from = labels[row], to = labels[neighbour_of(target)];
            if (from == to) inside = level.weight(entry), inside_marks = target >= 0 ? WARP + 1 : 1;
            else link(bounds, keys, cells, count, lengths, from, to, level.weight(entry), target >= 0);
        }
        // Most weight lies inside communities; summing it first spares most atomic operations.
        // The marks pass WARP only if one of the entries is an edge.
        inside = row_sum(row, inside);
        inside_marks = row_sum(row, inside_marks);
        if (inside_marks) {
            link(bounds, keys, cells, count, lengths, labels[row], labels[row], inside, inside_marks > WARP);
        }
    }
}

// A warp packs each table into its row.
KERNEL pack_tables(const i64* bounds, const int* keys, const i64* cells, i64 count,
                   const i64* offsets, int* targets, i64* weights) {
    FOR_EACH(item, count * WARP) {
        i64 community = item / WARP, next = offsets[community], end = bounds[community + 1];
        for (i64 slot = bounds[community] + lane(); slot - lane() < end; slot += WARP) {
            int other = slot < end ? keys[slot] : EMPTY;
            unsigned used = __ballot_sync(ALL_LANES, other != EMPTY);
            if (other != EMPTY) {
                i64 place = next + __popc(used & ((1u << lane()) - 1));
                targets[place] = cells[slot] & EDGE ? other : ~other;
                weights[place] = cells[slot] >> 2;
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

KERNEL checksum(LEVEL_PARAMETERS, i64 entries, i64* total) {
    const Level level = LEVEL;
    u64 sum = 0;
    FOR_EACH(entry, entries) {
        int target = level.target(entry);
        u64 pair = (u64)row_of(ends, size, entry) << 32 | (u64)neighbour_of(target) << 1 | (target >= 0);
        sum += mix(mix(pair) + (u64)level.weight(entry));
    }
    add_from_warp(total, (i64)sum);
}
