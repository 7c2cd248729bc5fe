// Numbers whole ids of any size, through a hash table. numbering.py owns the table.

#include "binding.h"

namespace {

constexpr int IDS_AHEAD = 32;  // Origin: set by hand on `benchmarks.sources`.

// Each slot has two cells: an id, and one more than its number. An empty slot has zeros.
class IdTable {
public:
    explicit IdTable(Array<i64> cells) : cells_(cells), shift_(66 - bit_length(cells.size)) {}

    // The slot that has the id at some place, or else the empty one that would get it.
    INLINE i64* slot_of(Int64s ids, i64 place) const {
        prefetch(&cells_[first_cell(ids[std::min(place + IDS_AHEAD, ids.size - 1)])]);
        i64 cell = first_cell(ids[place]);
        while (cells_[cell] != ids[place] && cells_[cell + 1])
            cell = (cell + 2) & (cells_.size - 1);
        return &cells_[cell];
    }

private:
    INLINE i64 first_cell(i64 id) const {
        u64 word = (u64)id * GOLDEN;
        return 2 * (i64)((word ^ word >> 32) * GOLDEN >> shift_);
    }

    const Array<i64> cells_;
    const int shift_;
};

// Gives each id its number, or -1.
void look_up_ids(ThreadPool& pool, Array<i64> cells, Int64s ids, Array<int> codes) {
    const IdTable table(cells);
    pool.for_ranges(ids.size, ids.size, [&](i64 first, i64 last) {
        for (i64 place = first; place < last; ++place) {
            codes[place] = (int)table.slot_of(ids, place)[1] - 1;
        }
    });
}

// Numbers ids as they come, after the `count[0]` that the table has and `known` lists. It stops
// when `known` is full, and returns the place that it reached.
i64 add_ids(ThreadPool&, Array<i64> cells, Int64s ids, Array<int> codes, Array<i64> known,
            Array<i64> count) {
    const IdTable table(cells);
    for (i64 place = 0; place < ids.size; ++place) {
        i64* slot = table.slot_of(ids, place);
        if (!slot[1]) {
            if (count[0] == known.size) return place;
            slot[0] = known[count[0]] = ids[place];
            slot[1] = ++count[0];
        }
        codes[place] = (int)slot[1] - 1;
    }
    return ids.size;
}

}  // namespace

EXPORT(look_up_ids)
EXPORT(add_ids)
