// Counting sorts of entries, by which lists of edges become matrices, and matrices are transposed.
//
// Entries are first dealt into buckets of consecutive rows. Each bucket is then sorted on its own,
// within the cache. Writing each entry straight to its row would miss the cache twice.

#include <cstdint>
#include <utility>

#include "binding.h"

namespace {

// Origin of these: set by hand on `benchmarks.sources`. They change no result.
constexpr i64 ENTRIES_PER_BUCKET = 1 << 14;
constexpr i64 MOST_BUCKETS = 1 << 10;
constexpr int DIGIT_BITS = 11;

using RowInBucket = std::uint16_t;

struct Pairs {
    Int32s rows, columns;
    Floats values;
};

// A matrix whose entries are in the right buckets.
struct Buckets {
    int bits;                 // A bucket has 2^bits rows.
    std::vector<i64> starts;  // of each bucket's entries, and the end
    std::unique_ptr<RowInBucket[]> rows;
};

// With two directions, each entry also goes to the row of its other endpoint. Its index is then
// twice its column, plus one if it was listed the other way round.
Buckets deal_entries(ThreadPool& pool, Pairs pairs, int directions, NewCsr matrix) {
    i64 wanted = std::min(matrix.indices.size / ENTRIES_PER_BUCKET + 1, MOST_BUCKETS);
    int bits = std::min<int>(bit_length(matrix.size() / wanted), 8 * sizeof(RowInBucket));
    i64 count = ((matrix.size() - 1) >> bits) + 1;
    Buckets buckets{bits, std::vector<i64>(count + 1),
                    uninitialised<RowInBucket>(matrix.indices.size)};
    int threads = pool.threads_for(matrix.indices.size);
    int parts = (threads + directions - 1) / directions;
    std::vector<std::vector<i64>> cursors(directions * parts);
    auto for_each_entry = [&](auto visit) {
        pool.run(threads, (i64)cursors.size(), [&](i64 task, int) {
            cursors[task].resize(count);
            i64* cursor = cursors[task].data();
            int is_reversed = (int)(task / parts);
            const int* rows = is_reversed ? pairs.columns.data : pairs.rows.data;
            const int* columns = is_reversed ? pairs.rows.data : pairs.columns.data;
            i64 last = pairs.rows.size * (task % parts + 1) / parts;
            for (i64 entry = pairs.rows.size * (task % parts) / parts; entry < last; ++entry) {
                int index = directions * columns[entry] + is_reversed;
                visit(rows[entry], index, entry, cursor[rows[entry] >> bits]);
            }
        });
    };
    for_each_entry([](int, int, i64, i64& size) { ++size; });
    i64 place = 0;
    for (i64 bucket = 0; bucket < count; ++bucket) {
        for (std::vector<i64>& cursor : cursors) place += std::exchange(cursor[bucket], place);
        buckets.starts[bucket + 1] = place;
    }
    for_each_entry([=, rows = buckets.rows.get()](int row, int index, i64 entry, i64& cursor) {
        i64 place = cursor++;
        rows[place] = (RowInBucket)(row & ((1 << bits) - 1));
        matrix.indices[place] = index;
        matrix.values[place] = pairs.values[entry];
    });
    return buckets;
}

// One thread's buffers.
class BucketSorter {
public:
    // Sorts a bucket by row, and then by so many bits of the index. Equal entries keep their order.
    void sort(const Buckets& buckets, i64 bucket, int index_bits, NewCsr matrix) {
        i64 start = buckets.starts[bucket];
        i64 length = buckets.starts[bucket + 1] - start;
        keys_.resize(length);
        spare_keys_.resize(length);
        values_.assign(matrix.values.data + start, matrix.values.data + start + length);
        for (i64 at = 0; at < length; ++at) keys_[at] = (u64)matrix.indices[start + at] << 32 | at;
        for (int bit = 0; bit < index_bits; bit += DIGIT_BITS) sort_by_digit(32 + bit);

        const RowInBucket* rows = buckets.rows.get() + start;
        i64 first_row = bucket << buckets.bits;
        i64 row_count = std::min(1ll << buckets.bits, matrix.size() - first_row);
        counts_.assign(row_count, 0);
        for (i64 at = 0; at < length; ++at) ++counts_[rows[at]];
        counts_to_starts(counts_.data(), row_count);
        for (u64 key : keys_) {
            i64 place = start + counts_[rows[(u32)key]]++;
            matrix.indices[place] = (int)(key >> 32);
            matrix.values[place] = values_[(u32)key];
        }
        for (i64 row = 0; row < row_count; ++row) {
            matrix.offsets[first_row + row + 1] = start + counts_[row];
        }
    }

private:
    void sort_by_digit(int shift) {
        constexpr u64 DIGITS = 1 << DIGIT_BITS;
        counts_.assign(DIGITS, 0);
        for (u64 key : keys_) ++counts_[(key >> shift) % DIGITS];
        counts_to_starts(counts_.data(), DIGITS);
        for (u64 key : keys_) spare_keys_[counts_[(key >> shift) % DIGITS]++] = key;
        keys_.swap(spare_keys_);
    }

    std::vector<u64> keys_, spare_keys_;  // an entry's index, and then its place in the bucket
    std::vector<double> values_;
    std::vector<u32> counts_;
};

// Sorts entries by row and, if asked, by column. The first offset comes as zero.
void sort_entries(ThreadPool& pool, Pairs pairs, i64 directions, i64 by_column, NewCsr matrix) {
    Buckets buckets = deal_entries(pool, pairs, (int)directions, matrix);
    int index_bits = by_column ? bit_length(directions * matrix.size()) : 0;
    int threads = pool.threads_for(matrix.indices.size);
    std::vector<BucketSorter> sorters(threads);
    pool.run(threads, (i64)buckets.starts.size() - 1, [&](i64 bucket, int thread) {
        sorters[thread].sort(buckets, bucket, index_bits, matrix);
    });
}

void rows_of_entries(ThreadPool& pool, Int64s offsets, Array<int> rows) {
    pool.for_ranges(offsets.size - 1, rows.size, [&](i64 first, i64 last) {
        for (i64 row = first; row < last; ++row) {
            std::fill(rows.data + offsets[row], rows.data + offsets[row + 1], (int)row);
        }
    });
}

// The listed values of those pairs whose value is not simply that of their one edge.
struct Terms {
    Array<i64> places;
    Array<int> directions;
    Array<double> values;
};

// Leaves one entry for each pair of a matrix that was sorted in two directions, in place.
// Returns the number of terms, or -1 if they do not fit.
i64 merge_repeats(ThreadPool&, NewCsr matrix, Terms terms) {
    constexpr double HALVES_EXACTLY_FROM = 1e-300;
    i64 count = 0;
    i64 kept = 0;
    for (i64 row = 0, entry = 0; row < matrix.size(); ++row) {
        for (i64 row_end = matrix.offsets[row + 1]; entry < row_end; ++kept) {
            int column = matrix.indices[entry] >> 1;
            double value = matrix.values[entry];
            i64 end = entry + 1;
            while (end < row_end && matrix.indices[end] >> 1 == column) ++end;
            if (end > entry + 1 || fabs(value) < HALVES_EXACTLY_FROM) {
                if (count + end - entry > terms.places.size) return -1;
                for (i64 term = entry; term < end; ++term, ++count) {
                    terms.places[count] = kept;
                    terms.directions[count] = matrix.indices[term] & 1;
                    terms.values[count] = matrix.values[term];
                }
            }
            matrix.indices[kept] = column;
            matrix.values[kept] = value;
            entry = end;
        }
        matrix.offsets[row + 1] = kept;
    }
    return count;
}

}  // namespace

EXPORT(sort_entries)
EXPORT(rows_of_entries)
EXPORT(merge_repeats)
