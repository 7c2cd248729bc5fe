// Sums over the entries of a level. numpy_kernels/levels.py states the same plainly.

#include "binding.h"
#include "survey.h"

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

// Fills the two fields of a `Survey`.
void survey_level(ThreadPool& pool, Level level, Array<i64> survey) {
    std::mutex mutex;
    u64 bits = 0;   // of all weights together
    i64 signs = 0;  // This turns negative if an entry is not plain.
    i64 entries = level.is_uniform() ? 1 : level.targets.size;
    u64 total = pool.sum_ranges(entries, entries, [&](i64 first, i64 last) {
        u64 sum = 0;
        u64 bits_here = 0;
        i64 signs_here = 0;
        for (i64 entry = first; entry < last; ++entry) {
            sum += std::abs(level.weights[entry]);
            bits_here |= level.weights[entry];
            signs_here |= (level.weights[entry] - 1) | level.targets[entry];
        }
        std::lock_guard lock(mutex);
        bits |= bits_here;
        signs |= signs_here;
        return sum;
    });
    if (level.is_uniform()) total *= level.targets.size;
    int spare_bits = bits ? __builtin_ctzll(bits) : 0;
    survey[0] = total >> spare_bits < 1 << 30 ? spare_bits : -1;
    survey[1] = signs >= 0;
}

void inside_weights(ThreadPool& pool, Level level, Survey survey, Int32s labels,
                    Array<i64> inside) {
    with_kind(level, survey, [&]<Kind KIND>() {
        pool.for_ranges(level.size(), level.work(), [&](i64 first, i64 last) {
            const Level rows = level;  // The compiler knows that no store changes a copy.
            const int* label_of = labels.data;
            for (i64 node = first; node < last; ++node) {
                const int home = label_of[node];
                i64 sum = 0;
                for (i64 entry = rows.starts[node], end = rows.ends[node]; entry < end; ++entry) {
                    u32 neighbour = scalar(neighbour_in<KIND>(rows.targets[entry]));
                    i64 weight = KIND == UNIFORM ? 1 : rows.weights[entry];
                    sum += weight & -(i64)(label_of[neighbour] == home);
                }
                inside[node] = KIND == UNIFORM ? sum * rows.weights[0] : sum;
            }
        });
    });
}

}  // namespace

EXPORT(loop_weight)
EXPORT(checksum)
EXPORT(survey_level)
EXPORT(inside_weights)
