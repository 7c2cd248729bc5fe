// From columns of edges to CSR. A pair is the key row << 32 | column.

KERNEL check_offsets(const i64* offsets, i64 size, i64 entries, int* damaged) {
    FOR_EACH(row, size) {
        if (offsets[0] || offsets[row + 1] < offsets[row] || offsets[row + 1] > entries) *damaged = 1;
    }
}

// Shifts one more end into each key. `ids` are sorted, and `positions` places them among all nodes.
KERNEL add_end(const i64* ends, i64 count, const i64* ids, i64 id_count, const i64* positions,
               i64 has_positions, i64* keys) {
    FOR_EACH(item, count) {
        i64 node = id_count ? lower_bound(ids, 0, id_count, ends[item]) : ends[item];
        keys[item] = keys[item] << 32 | (has_positions ? positions[node] : node);
    }
}

// With `halved`, the pairs below the diagonal go behind the last row.
KERNEL sift_keys(i64* keys, i64 count, i64 size, i64 halved, int* has_loops) {
    FOR_EACH(item, count) {
        int row = (int)(keys[item] >> 32);
        int column = (int)keys[item];
        if (row == column) *has_loops = 1;
        if (halved && row > column) keys[item] = size << 32;
    }
}

KERNEL transposed_keys(const i64* offsets, const int* indices, i64 size, i64 count, i64* keys) {
    FOR_EACH(entry, count) keys[entry] = (i64)indices[entry] << 32 | row_of(offsets + 1, size, entry);
}

// Marks the first of each run of equal keys, up to `last`.
KERNEL mark_runs(const i64* keys, i64 count, i64 last, int* bits, i64* before) {
    FOR_WARPS(item, count) {
        mark(bits, before, item, item < count && keys[item] <= last && (!item || keys[item - 1] != keys[item]));
    }
}

KERNEL distinct_keys(const i64* keys, i64 count, const int* bits, const i64* before, i64* distinct,
                     i64* checksum) {
    const Marks marks = {bits, before};
    u64 sum = 0;
    FOR_EACH(item, count) {
        if (marks.has(item)) sum += mix(GOLDEN + (distinct[marks.rank(item)] = keys[item]));
    }
    add_from_warp(checksum, (i64)sum);
}

// It keeps the marked keys, or all of them if `bits` is null.
KERNEL write_pattern(const i64* keys, i64 count, const int* bits, const i64* before, i64 size,
                     i64* offsets, int* indices) {
    const Marks marks = {bits, before};
    auto kept_before = [&](i64 item) { return bits ? marks.rank(item) : item; };
    FOR_EACH(row, size + 1) offsets[row] = kept_before(lower_bound(keys, 0, count, row << 32));
    FOR_EACH(item, count) if (!bits || marks.has(item)) indices[kept_before(item)] = (int)keys[item];
}

struct Terms {
    const double* weights;
    i64 mask;
    double factor;

    HELPER double operator[](i64 item) const { return weights[item & mask] * factor; }

    HELPER double block_sum(i64 first, i64 count) const {
        i64 whole = count & ~7ll;
        double sum = -0.0, lanes[8];
        if (whole) {
#pragma unroll
            for (int lane = 0; lane < 8; ++lane) {
                lanes[lane] = (*this)[first + lane];
#pragma unroll 1
                for (i64 at = 8 + lane; at < whole; at += 8) lanes[lane] += (*this)[first + at];
            }
            sum = ((lanes[0] + lanes[1]) + (lanes[2] + lanes[3])) + ((lanes[4] + lanes[5]) + (lanes[6] + lanes[7]));
        }
        for (i64 at = whole; at < count; ++at) sum += (*this)[first + at];
        return sum;
    }

    // Adds in the order of NumPy's pairwise sum, so that both round alike.
    HELPER double sum(i64 first, i64 count) const {
        i64 second_halves[40];  // 0 once under way
        double first_halves[40];
        for (int depth = 0;;) {
            for (; count > 128; ++depth) {
                i64 half = count / 2 & ~7ll;
                second_halves[depth] = count - half;
                count = half;
            }
            double total = block_sum(first, count);
            for (first += count; depth && !second_halves[depth - 1];) total = first_halves[--depth] + total;
            if (!depth) return total;
            first_halves[depth - 1] = total;
            count = second_halves[depth - 1];
            second_halves[depth - 1] = 0;
        }
    }
};

KERNEL sum_runs(const i64* keys, i64 count, const int* bits, const i64* before, const double* weights,
                i64 weight_mask, double loop_factor, double* values) {
    const Marks marks = {bits, before};
    FOR_EACH(item, count) {
        if (!marks.has(item)) continue;
        i64 key = keys[item];
        i64 others = 0;
        if (item + 1 < count && keys[item + 1] == key) others = lower_bound(keys, item, count, key + 1) - item - 1;
        const Terms terms = {weights, weight_mask, key >> 32 == (int)key ? loop_factor : 1.0};
        values[marks.rank(item)] = terms[item] + terms.sum(item + 1, others);
    }
}
