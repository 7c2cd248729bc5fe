// Passes over the entries of a matrix.

// findings[0] counts entries out of order or range; findings[1] is 0 if X equals X'.
KERNEL inspect(const i64* offsets, const int* indices, const double* values, i64 value_mask,
               i64 size, i64* findings) {
    i64 entries = offsets[size];
    i64 disorder = 0;
    u64 checksum = 0;
    FOR_EACH(entry, entries) {
        i64 row = row_of(offsets + 1, size, entry);
        i64 column = indices[entry];
        disorder += column >= size || column <= (entry > offsets[row] ? indices[entry - 1] : -1);
        u64 pair = row < column ? (u64)row << 32 | column : (u64)column << 32 | row;
        u64 noise = mix(mix(pair) + (u64)__double_as_longlong(values[entry & value_mask]) * GOLDEN);
        checksum += column > row ? noise : column < row ? 0 - noise : 0;
    }
    add_from_warp(findings, disorder);
    add_from_warp(findings + 1, (i64)checksum);
}

// Without a list of entries, it takes all in order.
KERNEL rows_of_entries(const i64* offsets, i64 size, const i64* entries, i64 is_listed, i64 count,
                       int* rows) {
    FOR_EACH(item, count) rows[item] = (int)row_of(offsets + 1, size, is_listed ? entries[item] : item);
}

KERNEL limb_sums(const double* values, const u8* codes, i64 count, double scale, i64* sums) {
    i64 positive_high = 0;
    i64 positive_low = 0;
    i64 negative_high = 0;
    i64 negative_low = 0;
    FOR_EACH(entry, count) {
        double value = values[place_of(codes, entry)];
        double scaled = fabs(value * scale);
        i64 high = (i64)scaled;
        i64 low = (i64)((scaled - (double)high) * LIMB);
        if (value < 0) {
            negative_high += high;
            negative_low += low;
        } else {
            positive_high += high;
            positive_low += low;
        }
    }
    add_from_warp(sums, positive_high);
    add_from_warp(sums + 1, positive_low);
    add_from_warp(sums + 2, negative_high);
    add_from_warp(sums + 3, negative_low);
}

// Applies theta, rounds, flags the edges of A and sums both strengths, in one pass.
// `targets` is null if all pairs are edges. It and `weights` may be the memory of an input.
KERNEL quantise(const i64* offsets, const int* indices, i64 size, const u8* codes, const double* graph,
                const double* positive, i64 has_positive, const double* negative, i64 has_negative,
                double attract, double positive_factor, double repel, double negative_factor,
                i64 widen, int* targets, i64* weights, i64* masses) {
    i64 entries = offsets[size];
    FOR_WARPS(entry, entries) {
        i64 row = size;
        i64 plus = 0;
        i64 minus = 0;
        if (entry < entries) {
            row = row_of(offsets + 1, size, entry);
            i64 place = place_of(codes, entry);
            double value = graph[place];
            bool edge = value > 0 || (widen && has_positive && positive[place] > 0);
            double attraction = attract * fmax(value, 0.0);
            double repulsion = repel * fmax(-value, 0.0);
            if (has_positive) attraction += positive_factor * positive[place];
            if (has_negative) repulsion += negative_factor * negative[place];
            plus = __double2ll_rn(attraction);
            minus = __double2ll_rn(repulsion);
            store_value(weights, codes, place, plus - minus);
            if (targets) targets[entry] = edge ? indices[entry] : ~indices[entry];
        }
        unsigned row_mask = row_lanes(row);
        plus = lanes_sum(row_mask, plus);
        if (__ballot_sync(ALL_LANES, minus != 0)) minus = lanes_sum(row_mask, minus);
        if (plus) add(masses + 2 * row, plus);
        if (minus) add(masses + 2 * row + 1, minus);
    }
}
