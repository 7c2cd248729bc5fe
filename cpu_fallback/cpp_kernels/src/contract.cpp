// Contraction: each community becomes one row of the next level.
//
// The nodes are first dealt into buckets of consecutive communities. A task then takes a bucket,
// groups its nodes by community, and sums the rows of each community in a table.

#include <cstring>
#include <utility>

#include "binding.h"
#include "survey.h"

namespace {

// Origin of these: set by hand on the benchmark graphs. They change no result.
constexpr int BUCKETS_PER_THREAD = 64;
constexpr int MOST_BUCKETS = 2048;
constexpr int STAGED_ENTRIES = 1024;
constexpr int HELD_ENTRIES = 2048;
constexpr int ROWS_AHEAD = 8;
constexpr int STRIDE = 8;  // entries that are copied at once

// On a general level, a cell of the table holds its weight above these two bits.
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
template <Kind KIND>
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
        unwritten_ = community_ = first;
        // `ends_` notes where each community's staged entries end.
        int staged = 0;
        for (int member = 0; member < nodes.size; ++member) {
            fetch_ahead(member);
            int node = members_[member];
            int community = labels_[node];
            for (i64 entry = level_.starts[node], end = level_.ends[node]; entry < end;
                 entry += STRIDE) {
                staged += stage(entry, end, staged);
                ends_[community - first] = staged;
                if (staged >= STAGED_ENTRIES)
                    add_staged(first, community, std::exchange(staged, 0));
            }
        }
        add_staged(first, last, staged);
        write_held_rows();
        shared_add(tallies_.loop_weight, std::exchange(loop_weight_, 0));
    }

private:
    // A counting sort, which also sums the masses. The members are padded, since rows are fetched
    // ahead.
    void group_members(int first, int last, Int32s nodes) {
        const i64 width = level_.width();
        ends_.assign(last - first, 0);
        members_.assign(nodes.size + 2 * ROWS_AHEAD, 0);
        std::fill(coarse_.masses.data + first * width, coarse_.masses.data + last * width, 0);
        for (int node : nodes) {
            i64 community = labels_[node];
            ++ends_[community - first];
            coarse_.masses[community * width] += level_.masses[node * width];
            if (width == 2) coarse_.masses[2 * community + 1] += level_.masses[2 * (i64)node + 1];
        }
        counts_to_starts(ends_.data(), last - first);
        for (int node : nodes) members_[ends_[labels_[node] - first]++] = node;
        ends_.assign(last - first, 0);
    }

    static i64 weight_in(i64 cell) { return KIND == GENERAL ? cell >> 2 : cell; }

    INLINE void fetch_ahead(int member) const {
        int far = members_[member + 2 * ROWS_AHEAD];
        prefetch(&level_.starts[far]);
        prefetch(&level_.ends[far]);
        int near = members_[member + ROWS_AHEAD];
        prefetch(level_.targets.data + level_.starts[near]);
        prefetch(level_.targets.data + level_.ends[near]);
        if (KIND == UNIFORM) return;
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
            if (KIND == UNIFORM) return;
            std::memcpy(staged_weights_ + staged, &level_.weights[entry], length * sizeof(i64));
        };
        entry + STRIDE <= level_.targets.size ? copy(STRIDE) : copy(count);
        return count;
    }

    // Adds the staged entries to the table, and finishes the communities below `unfinished`.
    void add_staged(int first, int unfinished, int count) {
        const int* labels = labels_.data;
#pragma GCC unroll 4
        for (int at = 0; at < count; ++at) {
            int target = staged_[at];
            int label = labels[neighbour_in<KIND>(target)];
            staged_[at] = KIND == GENERAL ? label ^ (target >> 31) : label;
        }
        int added = 0;
        for (; community_ < unfinished; ++community_) {
            if (held_ >= HELD_ENTRIES) write_held_rows();
            int end = std::max(added, ends_[community_ - first]);
            add_entries(std::exchange(added, end), end);
            hold_row();
        }
        if (added == count) return;
        if (held_ >= HELD_ENTRIES) write_held_rows();
        add_entries(added, count);
        ends_[unfinished - first] = 0;
    }

    INLINE void add_entries(int first, int last) {
        i64* cells = cells_;
        int* found = &found_[found_count_];
        const i64 equal_weight = KIND == UNIFORM ? level_.weights[0] : 0;
        for (int at = first; at < last; ++at) {
            u32 other = neighbour_in<KIND>(staged_[at]);
            i64 cell = cells[other];
            *found = other;
            found += cell == 0;
            i64 weight = KIND == UNIFORM ? equal_weight : staged_weights_[at];
            i64 marks = USED | (EDGE & ~(staged_[at] >> 31));
            cells[other] = KIND == GENERAL ? (cell + weight * UNIT) | marks : cell + weight;
        }
        found_count_ = found - found_.get();
    }

    // Empties the table behind the rows that are held.
    INLINE void hold_row() {
        i64* cells = cells_;
        const int* found = found_.get();
        i64* sums = sums_.get();
        loop_weight_ += weight_in(cells[community_]);
        for (i64 at = held_, end = found_count_; at < end; ++at) {
            sums[at] = std::exchange(cells[found[at]], 0);
        }
        coarse_.starts[community_] = held_;
        coarse_.ends[community_] = held_ = found_count_;
    }

    // Many rows are written at once, or the threads would share cache lines.
    void write_held_rows() {
        const i64 count = held_;
        const i64 start = shared_add(tallies_.entries, count);
        for (i64 at = 0; at < count; ++at) {
            coarse_.targets[start + at] =
                KIND != GENERAL || sums_[at] & EDGE ? found_[at] : ~found_[at];
            coarse_.weights[start + at] = weight_in(sums_[at]);
        }
        for (; unwritten_ < community_; ++unwritten_) {
            coarse_.starts[unwritten_] += start;
            coarse_.ends[unwritten_] += start;
        }
        held_ = found_count_ = 0;
    }

    const Level level_;
    const Int32s labels_;
    const NewLevel coarse_;
    i64* const cells_;  // by community
    Tallies& tallies_;
    std::vector<int> members_, ends_;
    // The communities and the cells of the rows that are held. The row in hand follows them.
    std::unique_ptr<int[]> found_;
    std::unique_ptr<i64[]> sums_;
    int community_ = 0;  // whose row is in hand
    int unwritten_ = 0;  // the first community whose row is held
    i64 loop_weight_ = 0;
    i64 held_ = 0;
    i64 found_count_ = 0;
    int staged_[STAGED_ENTRIES + STRIDE];
    i64 staged_weights_[STAGED_ENTRIES + STRIDE];
};

template <Kind KIND>
Tallies merge_all(ThreadPool& pool, Level level, Int32s labels, NewLevel coarse) {
    i64 count = coarse.starts.size;
    int threads = pool.threads_for(level.work());
    Buckets buckets = deal_nodes(pool, threads, labels, count);
    Tallies tallies{};
    std::vector<std::unique_ptr<RowMerger<KIND>>> mergers(threads);
    pool.run(threads, buckets.starts.size() - 1, [&](i64 bucket, int thread) {
        auto& merger = mergers[thread];
        if (!merger) {
            i64* cells = pool.table<i64>(thread, count);
            merger = std::make_unique<RowMerger<KIND>>(level, labels, coarse, cells, tallies);
        }
        int start = buckets.starts[bucket];
        Int32s nodes{&buckets.nodes[start], buckets.starts[bucket + 1] - start};
        i64 last = std::min((bucket + 1) << buckets.bits, count);
        merger->merge_bucket((int)(bucket << buckets.bits), (int)last, nodes);
    });
    return tallies;
}

// Fills the coarse level. `outcome` gets its number of entries and the weight of its loops.
void contract(ThreadPool& pool, Level level, Survey survey, Int32s labels, NewLevel coarse,
              Array<i64> outcome) {
    Tallies tallies = with_kind(
        level, survey, [&]<Kind KIND>() { return merge_all<KIND>(pool, level, labels, coarse); });
    outcome[0] = tallies.entries;
    outcome[1] = tallies.loop_weight;
}

}  // namespace

EXPORT(contract)
