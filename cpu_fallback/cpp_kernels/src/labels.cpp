// Passes over the nodes' labels. numpy_kernels/labels.py states the same plainly.

#include <bit>
#include <numeric>

#include "binding.h"

namespace {

i64 count_communities(ThreadPool& pool, Int32s labels) {
    std::mutex mutex;
    int largest = -1;
    pool.for_ranges(labels.size, labels.size, [&](i64 first, i64 last) {
        int largest_here = -1;
        for (i64 node = first; node < last; ++node) {
            largest_here = std::max(largest_here, labels[node]);
        }
        std::lock_guard lock(mutex);
        largest = std::max(largest, largest_here);
    });
    return largest + 1;
}

// Splits the nodes into parts, which each tally into `cells` zeros of their own. The parts are
// merged one at a time, so there are few of them if there are many cells.
template <class T, class Tally, class Merge>
void tally_in_parts(ThreadPool& pool, i64 nodes, i64 cells, Tally tally, Merge merge) {
    i64 parts = std::clamp<i64>(nodes / (2 * cells + 1), 1, pool.threads_for(nodes));
    std::mutex mutex;
    pool.run((int)parts, parts, [&](i64 part, int) {
        std::vector<T> found(cells);
        tally(nodes * part / parts, nodes * (part + 1) / parts, found.data());
        std::lock_guard lock(mutex);
        merge(found.data());
    });
}

// `totals` comes as zeros.
void sum_masses(ThreadPool& pool, Int64s masses, i64 width, Int32s labels, Array<i64> totals) {
    i64 cells = count_communities(pool, labels) * width;
    auto tally = [&](i64 first, i64 last, i64* sums) {
        for (i64 column = 0; column < width; ++column) {
            for (i64 node = first; node < last; ++node) {
                sums[labels[node] * width + column] += masses[node * width + column];
            }
        }
    };
    if (4 * cells > labels.size) return tally(0, labels.size, totals.data);
    tally_in_parts<i64>(pool, labels.size, cells, tally, [&](const i64* sums) {
        for (i64 cell = 0; cell < cells; ++cell) totals[cell] += sums[cell];
    });
}

// `sizes` comes as zeros, and `firsts` as the number of nodes.
void census(ThreadPool& pool, Int32s labels, Array<int> sizes, Array<int> firsts) {
    struct Members {
        int size, first;
    };
    auto tally = [&](i64 first, i64 last, Members* found) {
        for (i64 node = last - 1; node >= first; --node) {
            Members& members = found[labels[node]];
            members = {members.size + 1, (int)node};
        }
    };
    tally_in_parts<Members>(pool, labels.size, sizes.size, tally, [&](const Members* found) {
        for (i64 label = 0; label < sizes.size; ++label) {
            sizes[label] += found[label].size;
            if (found[label].size) firsts[label] = std::min(firsts[label], found[label].first);
        }
    });
}

// `composed` may be `finer` itself.
void compose(ThreadPool& pool, Int32s coarser, Int32s finer, Array<int> composed) {
    pool.for_ranges(finer.size, finer.size, [&](i64 first, i64 last) {
        for (i64 node = first; node < last; ++node) composed[node] = coarser[finer[node]];
    });
}

void count_up(ThreadPool& pool, Array<int> labels) {
    pool.for_ranges(labels.size, labels.size, [&](i64 first, i64 last) {
        std::iota(labels.data + first, labels.data + last, (int)first);
    });
}

// Returns a bit for each label below `bound`, which is set if the label occurs.
std::vector<u64> used_labels(ThreadPool& pool, Int32s labels, i64 bound) {
    std::vector<u64> used(bound / 64 + 1);
    auto mark = [&](i64 first, i64 last, u64* bits) {
        for (i64 node = first; node < last; ++node)
            bits[(u32)labels[node] / 64] |= 1ull << (u32)labels[node] % 64;
    };
    tally_in_parts<u64>(pool, labels.size, (i64)used.size(), mark, [&](const u64* bits) {
        for (size_t word = 0; word < used.size(); ++word) used[word] |= bits[word];
    });
    return used;
}

// Sets the flag of each label that occurs.
void mark_used(ThreadPool& pool, Int32s labels, Array<u8> is_used) {
    std::vector<u64> used = used_labels(pool, labels, is_used.size);
    for (i64 label = 0; label < is_used.size; ++label)
        is_used[label] |= used[label / 64] >> label % 64 & 1;
}

// Closes the gaps in labels below `bound`, and returns the number of distinct ones.
i64 renumber(ThreadPool& pool, Int32s labels, i64 bound, Array<int> renumbered) {
    std::vector<u64> used = used_labels(pool, labels, bound);
    std::vector<int> used_before(used.size());
    for (size_t word = 0; word < used.size(); ++word) used_before[word] = std::popcount(used[word]);
    int count = counts_to_starts(used_before.data(), (i64)used.size());
    pool.for_ranges(labels.size, labels.size, [&](i64 first, i64 last) {
        for (i64 node = first; node < last; ++node) {
            u32 label = labels[node];
            u64 lower = used[label / 64] & ((1ull << label % 64) - 1);
            renumbered[node] = used_before[label / 64] + std::popcount(lower);
        }
    });
    return count;
}

i64 penalty(ThreadPool& pool, Int64s totals, i64 width, Form form) {
    return pool.sum_ranges(totals.size / width, totals.size, [&](i64 first, i64 last) {
        i64 sum = 0;
        for (i64 label = first; label < last; ++label) {
            sum += rounded_penalty(form, &totals[label * width], width);
        }
        return sum;
    });
}

// Fills `copy` with the integers, and then with zeros.
void copy_padded(ThreadPool& pool, Int64s integers, Array<i64> copy) {
    pool.for_ranges(copy.size, copy.size, [&](i64 first, i64 last) {
        i64 end = std::clamp(integers.size, first, last);
        for (i64 at = first; at < end; ++at) copy[at] = integers[at];
        std::fill(copy.data + end, copy.data + last, 0);
    });
}

}  // namespace

EXPORT(count_communities)
EXPORT(sum_masses)
EXPORT(census)
EXPORT(compose)
EXPORT(count_up)
EXPORT(mark_used)
EXPORT(renumber)
EXPORT(penalty)
EXPORT(copy_padded)
