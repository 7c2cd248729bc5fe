// Sums over the entries of a level. numpy_kernels/levels.py states the same plainly.

#include "binding.h"

namespace {

// Adds up term(row, entry) over all entries.
template <class Term>
i64 sum_entries(ThreadPool& pool, Level level, Term term) {
    return pool.sum_ranges(level.size(), level.work(), [&](i64 first, i64 last) {
        u64 sum = 0;
        for (i64 row = first; row < last; ++row) {
            for (i64 entry = level.starts[row]; entry < level.ends[row]; ++entry) {
                sum += term(row, entry);
            }
        }
        return sum;
    });
}

i64 loop_weight(ThreadPool& pool, Level level) {
    return sum_entries(pool, level, [&](i64 row, i64 entry) {
        return neighbour_of(level.targets[entry]) == row ? level.weight(entry) : 0;
    });
}

i64 checksum(ThreadPool& pool, Level level) {
    return sum_entries(pool, level, [&](i64 row, i64 entry) {
        return entry_checksum(row, level.targets[entry], level.weight(entry));
    });
}

void inside_weights(ThreadPool& pool, Level level, Int32s labels, Array<i64> inside) {
    pool.for_ranges(level.size(), level.work(), [&](i64 first, i64 last) {
        for (i64 node = first; node < last; ++node) {
            i64 sum = 0;
            for (i64 entry = level.starts[node]; entry < level.ends[node]; ++entry) {
                bool is_inside = labels[neighbour_of(level.targets[entry])] == labels[node];
                sum += level.weight(entry) & -(i64)is_inside;
            }
            inside[node] = sum;
        }
    });
}

}  // namespace

EXPORT(loop_weight)
EXPORT(checksum)
EXPORT(inside_weights)
