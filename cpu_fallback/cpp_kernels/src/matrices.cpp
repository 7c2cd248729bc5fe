// Passes over matrices of real values. numpy_kernels/matrices.py states the same plainly.

#include <bit>
#include <limits>

#include "binding.h"

namespace {

constexpr double LIMB = 1 << 26;  // as in contracts/matrices.py

// Origin of both: set by hand on the benchmark graphs. They change no result.
constexpr int STRIP = 512;  // entries that are checked together
constexpr int STRIDE = 16;  // entries whose row is noted at once

// The smallest and the largest value, as integers in the same order. NaNs are outermost.
struct Extremes {
    i64 low = std::numeric_limits<i64>::max();
    i64 high = std::numeric_limits<i64>::min();

    // Applying this twice gives the bits again.
    static i64 ordered(i64 bits) { return bits ^ (i64)((u64)(bits >> 63) >> 1); }

    void add(const double* values, i64 count) {
        // Unweighted graphs are common, and this test is much cheaper than the comparisons.
        u64 differences = 0;
        for (i64 at = 1; at < count; ++at) {
            differences |= std::bit_cast<u64>(values[at]) ^ std::bit_cast<u64>(values[0]);
        }
        Extremes found = *this;
        for (i64 at = 0, end = differences ? count : count > 0; at < end; ++at) {
            i64 rank = ordered(std::bit_cast<i64>(values[at]));
            found.merge({rank, rank});
        }
        *this = found;
    }

    void merge(Extremes other) {
        low = std::min(low, other.low);
        high = std::max(high, other.high);
    }

    void write(Array<double> both) const {
        both[0] = std::bit_cast<double>(ordered(low));
        both[1] = std::bit_cast<double>(ordered(high));
        if (isnan(both[0]) || isnan(both[1])) both[0] = both[1] = NAN;
    }
};

void extremes(ThreadPool& pool, Floats values, Array<double> both) {
    std::mutex mutex;
    Extremes all;
    pool.for_ranges(values.size, values.size, [&](i64 first, i64 last) {
        Extremes found;
        for (i64 at = first; at < last; at += STRIP) {
            found.add(&values[at], std::min<i64>(STRIP, last - at));
        }
        std::lock_guard lock(mutex);
        all.merge(found);
    });
    all.write(both);
}

// Scrambles 32 bits one to one. Unlike `mix`, this runs in vector lanes.
INLINE u32 mix32(u32 word) {
    word = (word ^ word >> 16) * 0x21F0AAADu;
    word = (word ^ word >> 15) * 0x735A2D97u;
    return word ^ word >> 15;
}

struct Findings {
    Extremes extremes;
    u32 is_disordered = false;
    u32 has_loops = false;
    u64 checksum = 0;  // An entry and its mirror image cancel.

    // `rows` has the row of each of some entries, after that of the entry before them.
    void add(Csr matrix, i64 first, int count, const int* rows) {
        const int* columns = matrix.indices.data + first;
        const double* values = matrix.values.data + first;
        extremes.add(values, count);
        u32 disorder = 0;
        u32 loops = 0;
        u64 sum = 0;
        for (int at = first == 0; at < count; ++at) {
            disorder |= (rows[at + 1] == rows[at]) & (columns[at] <= columns[at - 1]);
        }
        for (int at = 0; at < count; ++at) {
            int row = rows[at + 1];
            int column = columns[at];
            disorder |= (u32)column >= (u32)matrix.size();
            loops |= row == column;
            u64 bits = std::bit_cast<u64>(values[at]);
            u32 one = mix32((u32)std::min(row, column) * 0x9E3779B1u + (u32)bits);
            u32 other = mix32((u32)std::max(row, column) * 0x85EBCA6Bu + (u32)(bits >> 32));
            // This changes if either hash does, even where the other is zero.
            u64 term = (u64)one * other + one + other;
            sum += (term & -(u64)(row < column)) - (term & -(u64)(row > column));
        }
        is_disordered |= disorder;
        has_loops |= loops;
        checksum += sum;
    }
};

// With each entry's row noted first, the loops over the entries are long, however short the rows.
Findings inspect_rows(Csr matrix, i64 first, i64 last) {
    Findings findings;
    int rows[1 + STRIP + STRIDE] = {-1};
    int count = 0;
    i64 start = matrix.offsets[first];
    for (i64 row = first; row < last; ++row) {
        for (i64 left = matrix.offsets[row + 1] - matrix.offsets[row]; left > 0; left -= STRIDE) {
            for (int at = 0; at < STRIDE; ++at) rows[1 + count + at] = (int)row;
            count += (int)std::min<i64>(left, STRIDE);
            if (count < STRIP) continue;
            findings.add(matrix, start, count, rows);
            rows[0] = (int)row;
            start += count;
            count = 0;
        }
    }
    findings.add(matrix, start, count, rows);
    return findings;
}

// `flags` gets whether the matrix is canonical, whether it is symmetric, and whether it has loops.
void inspect(ThreadPool& pool, Csr matrix, Array<double> extremes, Array<u8> flags) {
    std::mutex mutex;
    Findings all;
    pool.for_ranges(matrix.size(), matrix.indices.size, [&](i64 first, i64 last) {
        Findings found = inspect_rows(matrix, first, last);
        std::lock_guard lock(mutex);
        all.extremes.merge(found.extremes);
        all.is_disordered |= found.is_disordered;
        all.has_loops |= found.has_loops;
        all.checksum += found.checksum;
    });
    all.extremes.write(extremes);
    flags[0] = !all.is_disordered;
    flags[1] = !all.checksum;
    flags[2] = all.has_loops != 0;
}

// `sums` comes as zeros.
void limb_sums(ThreadPool& pool, Floats values, double scale, Array<i64> sums) {
    pool.for_ranges(values.size, values.size, [&](i64 first, i64 last) {
        i64 high_sum = 0, low_sum = 0, negative_high = 0, negative_low = 0;
        for (i64 at = first; at < last; ++at) {
            double scaled = fabs(values[at] * scale);
            int high = (int)scaled;
            int low = (int)((scaled - high) * LIMB);
            i64 is_negative = std::bit_cast<i64>(values[at]) >> 63;
            high_sum += high;
            low_sum += low;
            negative_high += high & is_negative;
            negative_low += low & is_negative;
        }
        shared_add(sums[0], high_sum - negative_high);
        shared_add(sums[1], low_sum - negative_low);
        shared_add(sums[2], negative_high);
        shared_add(sums[3], negative_low);
    });
}

struct Blend {
    double attract, positive, repel, negative;
};

// Fills the weights, the masses and, unless they are empty, the targets of a level.
//
// If `pairs` has no values, they are looked up in `graph`. With `widen`, the positive relation
// makes edges too. Each entry is read before it is written, so the level may share the memory of
// the input.
void quantise(ThreadPool& pool, Csr pairs, Csr graph, Floats positive, Floats negative, Blend blend,
              i64 widen, Array<int> targets, Array<i64> weights, Array<i64> masses) {
    // A graph without sources gets a loop of its own, in which the compiler drops their terms.
    auto round_rows = [=]<bool HAS_SOURCES>(i64 first, i64 last) {
        for (i64 row = first; row < last; ++row) {
            i64 attracting = 0;
            i64 repelling = 0;
            i64 in_graph = graph.offsets[row];
            i64 graph_end = graph.offsets[row + 1];
            for (i64 entry = pairs.offsets[row], end = pairs.offsets[row + 1]; entry < end;
                 ++entry) {
                int column = pairs.indices[entry];
                double value = !HAS_SOURCES || pairs.values.size ? pairs.values[entry] : 0;
                if (HAS_SOURCES && !pairs.values.size && in_graph < graph_end) {
                    // The pairs lack only those of the graph's entries that are zero.
                    while (in_graph + 1 < graph_end && graph.indices[in_graph] < column) ++in_graph;
                    bool is_stored = graph.indices[in_graph] == column;
                    value = graph.values[in_graph] * is_stored;
                    in_graph += is_stored;
                }
                double attraction = blend.attract * larger(value, 0);
                double repulsion = blend.repel * larger(-value, 0);
                bool is_edge = value > 0;
                if (HAS_SOURCES && positive.size) {
                    is_edge |= widen & (positive[entry] > 0);
                    attraction += blend.positive * positive[entry];
                }
                if (HAS_SOURCES && negative.size) repulsion += blend.negative * negative[entry];
                i64 plus = llrint(attraction);
                i64 minus = llrint(repulsion);
                weights[entry] = plus - minus;
                if (targets.size) targets[entry] = column ^ -(int)!is_edge;
                attracting += plus;
                repelling += minus;
            }
            masses[2 * row] = attracting;
            masses[2 * row + 1] = repelling;
        }
    };
    pool.for_ranges(pairs.size(), pairs.indices.size, [&](i64 first, i64 last) {
        bool is_alone = pairs.values.size && !positive.size && !negative.size;
        is_alone ? round_rows.operator()<false>(first, last)
                 : round_rows.operator()<true>(first, last);
    });
}

// The keys have 32 bits, so that more of them stay in the cache.
void row_checksums(ThreadPool& pool, Csr matrix, Int32s keys, Array<i64> checksums) {
    constexpr u64 HIGH_HALF = 0xFFFFFFFF00000000ull;
    pool.for_ranges(matrix.size(), matrix.indices.size, [&](i64 first, i64 last) {
        for (i64 row = first; row < last; ++row) {
            u64 sum = 0;
            // This may run long after the checks, on a matrix that the user has changed since.
            i64 end = std::min(matrix.offsets[row + 1], matrix.indices.size);
            for (i64 entry = std::max(matrix.offsets[row], 0ll); entry < end; ++entry) {
                u32 key = keys[std::min<i64>((u32)matrix.indices[entry], keys.size - 1)];
                double value = matrix.values[entry];
                u64 hash = mix((std::bit_cast<u64>(value) & HIGH_HALF) | key);
                sum += ((hash & HIGH_HALF) | 1) * (value != 0);
            }
            checksums[row] = (i64)sum;
        }
    });
}

}  // namespace

EXPORT(extremes)
EXPORT(inspect)
EXPORT(limb_sums)
EXPORT(quantise)
EXPORT(row_checksums)
