// Draws coalitions of given sizes, and adds up terms over them.
// numpy_kernels/shapley.py states the same plainly.

#include "binding.h"

namespace {

struct Strata {
    Int64s bounds, keys, firsts, populations;
};

void draw_coalitions(ThreadPool& pool, Strata strata, Int64s places, Array<u8> members) {
    const int players = (int)strata.bounds.size;
    pool.for_ranges(members.size / players, members.size, [&](i64 first, i64 last) {
        std::vector<i64> buffer(players);
        i64* keys = buffer.data();
        int at = 0;
        for (i64 row = first; row < last; ++row) {
            while (strata.bounds[at + 1] <= row) ++at;
            const i64 number = strata.firsts[at] + row - strata.bounds[at];
            u8* flags = &members[row * players];
            if (strata.populations[at]) {
                take_listed(places[number], strata.populations[at], players, at + 1, flags);
                continue;
            }
            const u64 key = strata.keys[at];
            for (int player = 0; player < players; ++player) {
                keys[player] = player_key(key, number, player);
            }
            i64 bound = bound_of_lowest([=](int player) { return keys[player]; }, players, at + 1);
            for (int player = 0; player < players; ++player) flags[player] = keys[player] <= bound;
        }
    });
}

void sum_runs(ThreadPool& pool, Floats terms, Int64s bounds, Array<double> sums) {
    pool.for_ranges(sums.size, terms.size, [&](i64 first, i64 last) {
        for (i64 run = first; run < last; ++run) {
            double sum = 0;
            for (i64 row = bounds[run]; row < bounds[run + 1]; ++row) sum += terms[row];
            sums[run] = sum;
        }
    });
}

// `sums` comes as zeros.
void sum_by_member(ThreadPool& pool, Bytes members, Floats terms, i64 step, Array<double> sums) {
    const i64 players = sums.size;
    const i64 blocks = (terms.size + step - 1) / step;
    std::vector<double> by_block(blocks * players);
    pool.for_ranges(blocks, members.size, [&](i64 first, i64 last) {
        for (i64 row = first * step; row < std::min(last * step, terms.size); ++row) {
            double* __restrict own = &by_block[row / step * players];
            const u8* flags = &members[row * players];
            const double term = terms[row];
            for (i64 player = 0; player < players; ++player) own[player] += flags[player] * term;
        }
    });
    for (i64 cell = 0; cell < blocks * players; ++cell) sums[cell % players] += by_block[cell];
}

}  // namespace

EXPORT(draw_coalitions)
EXPORT(sum_runs)
EXPORT(sum_by_member)
