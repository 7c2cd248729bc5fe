// Contraction: each community becomes one row of the next level.
//
// The nodes are first dealt into buckets of consecutive communities. A task then takes a bucket,
// groups its nodes by community, and sums the rows of each community in a table.

#include <cstring>
#include <utility>

#include "binding.h"

namespace {

// Origin of these: set by hand on the benchmark graphs. They change no result.
constexpr int BUCKETS_PER_THREAD = 64;
constexpr int MOST_BUCKETS = 2048;
constexpr int STAGED_ENTRIES = 1024;
constexpr int HELD_ENTRIES = 2048;
constexpr int ROWS_AHEAD = 8;
constexpr int STRIDE = 16;  // entries that are copied at once

// A cell of the table holds its weight above these two bits.
constexpr i64 USED = 1;
constexpr i64 EDGE = 2;
constexpr i64 UNIT = 4;

struct Buckets {
    int bits;                 // A bucket has 2^bits communities.
    std::vector<int> starts;  // of each bucket's nodes, and the end
    std::unique_ptr<int[]> nodes;
};

Buckets deal_nodes(ThreadPool& pool, int threads, Int32s labels, i64 communities) {
    int bits = bit_length(communities / std::min(threads * BUCKETS_PER_THREAD, MOST_BUCKETS));
    i64 count = ((communities - 1) >> bits) + 1;
    Buckets buckets{bits, std::vector<int>(count + 1), uninitialised<int>(labels.size)};
    int parts = pool.threads_for(labels.size);
    std::vector<std::vector<int>> cursors(parts);
    auto for_each_node = [&](auto visit) {
        pool.run(parts, parts, [&](i64 part, int) {
            cursors[part].resize(count);
            int* cursor = cursors[part].data();
            int last = (int)(labels.size * (part + 1) / parts);
            for (int node = (int)(labels.size * part / parts); node < last; ++node) {
                visit(node, cursor[labels[node] >> bits]);
            }
        });
    };
    for_each_node([](int, int& size) { ++size; });
    int place = 0;
    for (i64 bucket = 0; bucket < count; ++bucket) {
        for (std::vector<int>& cursor : cursors) place += std::exchange(cursor[bucket], place);
        buckets.starts[bucket + 1] = place;
    }
    for_each_node([nodes = buckets.nodes.get()](int node, int& cursor) { nodes[cursor++] = node; });
    return buckets;
}

// What the threads add up together.
struct Tallies {
    i64 entries, loop_weight;
};

// One thread's work on the communities of its buckets.
template <bool UNIFORM>
class RowMerger {
public:
    RowMerger(Level level, Int32s labels, NewLevel coarse, i64* cells, Tallies& tallies)
        : level_(level),
          labels_(labels),
          coarse_(coarse),
          cells_(cells),
          tallies_(tallies),
          found_(uninitialised<int>(HELD_ENTRIES + coarse.starts.size + 1)),
          sums_(uninitialised<i64>(HELD_ENTRIES + coarse.starts.size)) {}

    // Writes the rows and masses of the communities from `first` to `last`, given their nodes.
    void merge_bucket(int first, int last, Int32s nodes) {
        group_members(first, last, nodes);
        i64 loop_weight = 0;
        int unwritten = first;
        for (int community = first, member = 0; community < last; ++community) {
            int end = ends_[community - first];
            sum_masses(community, member, end);
            coarse_.starts[community] = held_;
            loop_weight += merge_rows(community, member, end);
            coarse_.ends[community] = held_;
            member = end;
            if (held_ < HELD_ENTRIES && community + 1 < last) continue;
            write_held_rows(unwritten, community + 1);
            unwritten = community + 1;
        }
        shared_add(tallies_.loop_weight, loop_weight);
    }

private:
    // A counting sort. The members are padded, since rows are fetched ahead.
    void group_members(int first, int last, Int32s nodes) {
        ends_.assign(last - first, 0);
        members_.assign(nodes.size + 2 * ROWS_AHEAD, 0);
        for (int node : nodes) ++ends_[labels_[node] - first];
        counts_to_starts(ends_.data(), last - first);
        for (int node : nodes) members_[ends_[labels_[node] - first]++] = node;
    }

    void sum_masses(int community, int first, int last) {
        for (i64 column = 0; column < width_; ++column) {
            i64 sum = 0;
            for (int member = first; member < last; ++member) {
                sum += level_.masses[members_[member] * width_ + column];
            }
            coarse_.masses[community * width_ + column] = sum;
        }
    }

    // Holds the sum of some members' rows, and returns the weight among them.
    i64 merge_rows(int community, int first, int last) {
        int staged = 0;
        found_count_ = held_;
        for (int member = first; member < last; ++member) {
            fetch_ahead(member);
            int node = members_[member];
            for (i64 entry = level_.starts[node], end = level_.ends[node]; entry < end;
                 entry += STRIDE) {
                staged += stage(entry, end, staged);
                if (staged >= STAGED_ENTRIES) add_staged(community, std::exchange(staged, 0));
            }
        }
        add_staged(community, staged);
        i64 loop_weight = cells_[community] >> 2;
        found_[found_count_] = community;
        found_count_ += cells_[community] != 0;
        for (i64 at = held_; at < found_count_; ++at) {
            sums_[at] = std::exchange(cells_[found_[at]], 0);
        }
        held_ = found_count_;
        return loop_weight;
    }

    INLINE void fetch_ahead(int member) const {
        int far = members_[member + 2 * ROWS_AHEAD];
        prefetch(&level_.starts[far]);
        prefetch(&level_.ends[far]);
        int near = members_[member + ROWS_AHEAD];
        prefetch(level_.targets.data + level_.starts[near]);
        prefetch(level_.targets.data + level_.ends[near]);
        if (UNIFORM) return;
        prefetch(level_.weights.data + level_.starts[near]);
        prefetch(level_.weights.data + (level_.starts[near] + level_.ends[near]) / 2);
        prefetch(level_.weights.data + level_.ends[near]);
    }

    // Rows are copied end to end, so that the loops over them are long and predictable. A copy of
    // fixed length needs no loop at all; the next one overwrites its surplus.
    INLINE int stage(i64 entry, i64 end, int staged) {
        int count = (int)std::min<i64>(STRIDE, end - entry);
        auto copy = [&](int length) {
            std::memcpy(staged_ + staged, &level_.targets[entry], length * sizeof(int));
            if (UNIFORM) return;
            std::memcpy(staged_weights_ + staged, &level_.weights[entry], length * sizeof(i64));
        };
        entry + STRIDE <= level_.targets.size ? copy(STRIDE) : copy(count);
        return count;
    }

    // Adds the staged entries to the table. Those inside the community are summed apart, since
    // each addition to its cell would have to wait for the one before.
    void add_staged(int community, int count) {
        const int* labels = labels_.data;
        for (int at = 0; at < count; ++at) {
            int target = staged_[at];
            staged_[at] = UNIFORM ? labels[target] : labels[neighbour_of(target)] ^ (target >> 31);
        }
        int outgoing = 0;
        i64 inside = 0;
        bool has_edge = false;
        for (int at = 0; at < count; ++at) {
            int other = staged_[at];
            bool is_inside = (UNIFORM ? other : neighbour_of(other)) == community;
            staged_[outgoing] = other;
            if (!UNIFORM) {
                inside += staged_weights_[at] & -(i64)is_inside;
                has_edge |= other == community;
                staged_weights_[outgoing] = staged_weights_[at];
            }
            outgoing += !is_inside;
        }
        i64* cells = cells_;
        const i64 uniform_weight = level_.weights.size ? level_.weights[0] : 0;
        if (UNIFORM) inside = (count - outgoing) * uniform_weight;
        i64 flags = (outgoing < count) * (UNIFORM || has_edge ? USED | EDGE : USED);
        cells[community] = (cells[community] + inside * UNIT) | flags;
        int* found = &found_[found_count_];
        for (int at = 0; at < outgoing; ++at) {
            int other = UNIFORM ? staged_[at] : neighbour_of(staged_[at]);
            i64 cell = cells[other];
            *found = other;
            found += cell == 0;
            cell += (UNIFORM ? uniform_weight : staged_weights_[at]) * UNIT;
            cells[other] = cell | USED | (UNIFORM ? EDGE : EDGE & ~(staged_[at] >> 31));
        }
        found_count_ = found - found_.get();
    }

    // Many rows are written at once, or the threads would share cache lines.
    void write_held_rows(int first, int last) {
        i64 count = std::exchange(held_, 0);
        i64 start = shared_add(tallies_.entries, count);
        for (i64 at = 0; at < count; ++at) {
            coarse_.targets[start + at] = sums_[at] & EDGE ? found_[at] : ~found_[at];
            coarse_.weights[start + at] = sums_[at] >> 2;
        }
        for (int community = first; community < last; ++community) {
            coarse_.starts[community] += start;
            coarse_.ends[community] += start;
        }
    }

    const Level level_;
    const Int32s labels_;
    const NewLevel coarse_;
    const i64 width_ = level_.width();
    i64* const cells_;  // by community
    Tallies& tallies_;
    std::vector<int> members_, ends_;
    // The communities and the cells of the rows that are held. The row in hand follows them.
    std::unique_ptr<int[]> found_;
    std::unique_ptr<i64[]> sums_;
    i64 held_ = 0;
    i64 found_count_ = 0;
    int staged_[STAGED_ENTRIES + STRIDE];
    i64 staged_weights_[STAGED_ENTRIES + STRIDE];
};

template <bool UNIFORM>
Tallies merge_all(ThreadPool& pool, Level level, Int32s labels, NewLevel coarse) {
    i64 count = coarse.starts.size;
    int threads = pool.threads_for(level.work());
    Buckets buckets = deal_nodes(pool, threads, labels, count);
    Tallies tallies{};
    std::vector<std::unique_ptr<RowMerger<UNIFORM>>> mergers(threads);
    pool.run(threads, buckets.starts.size() - 1, [&](i64 bucket, int thread) {
        auto& merger = mergers[thread];
        if (!merger) {
            i64* cells = pool.table<i64>(thread, count);
            merger = std::make_unique<RowMerger<UNIFORM>>(level, labels, coarse, cells, tallies);
        }
        int start = buckets.starts[bucket];
        Int32s nodes{&buckets.nodes[start], buckets.starts[bucket + 1] - start};
        i64 last = std::min((bucket + 1) << buckets.bits, count);
        merger->merge_bucket((int)(bucket << buckets.bits), (int)last, nodes);
    });
    return tallies;
}

// Fills the coarse level, and then `outcome` with its number of entries and the weight of its
// loops.
void contract(ThreadPool& pool, Level level, Int32s labels, NewLevel coarse, Array<i64> outcome) {
    Tallies tallies = level.is_uniform() ? merge_all<true>(pool, level, labels, coarse)
                                         : merge_all<false>(pool, level, labels, coarse);
    outcome[0] = tallies.entries;
    outcome[1] = tallies.loop_weight;
}

}  // namespace

EXPORT(contract)
