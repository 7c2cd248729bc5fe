// The best move of each active node. `choose` in numpy_kernels/moves.py states the same plainly.

#include "long_rows.h"
#include "short_rows.h"
#include "thread_pool.h"

namespace {

// Returns the number of nodes.
int list_active_nodes(const SubRound& round, i64 first_block, i64 last_block, int* nodes) {
    const u64 key = round.sweep.key;
    const u32 turn = (u32)round.turn;
    const u32 bits = (u32)round.sweep.round_bits;
    int blocks = (int)(last_block - first_block);
    for (int at = 0; at < blocks; ++at) {
        nodes[at] = node_in_turn(key, (u32)first_block + at, turn, bits);
    }
    blocks -= nodes[blocks - 1] >= round.level.size();  // The last block may be short.
    const u8* status = round.moves.status.data;
    int count = 0;
    for (int at = 0; at < blocks; ++at) {
        int node = nodes[at];
        nodes[count] = node;
        count += status[node] == ACTIVE;
    }
    return count;
}

// Sorts the nodes by the length of their rows, and hands each to the code for that length.
template <class Scorer>
Move* visit_nodes(const SubRound& round, Int32s nodes, ThreadPool& pool, int thread, Move* next) {
    constexpr int LONG = ShortRows<Scorer>::LONGEST + 1;
    constexpr int PADDING = ShortRows<Scorer>::ROWS_AHEAD + Scorer::LANES;
    const Scorer scorer(round);
    u8 lengths[WINDOW];
    for (int at = 0; at < nodes.size; ++at) {
        lengths[at] = (u8)std::min(scorer.length_of(nodes[at]), LONG);
        prefetch(&scorer.moves.labels[nodes[at]]);
        prefetch(&scorer.level.masses[(i64)nodes[at] * Scorer::WIDTH]);
    }
    int cursors[LONG + 1] = {};
    for (int at = 0; at < nodes.size; ++at) ++cursors[lengths[at]];
    counts_to_starts(cursors, LONG + 1);
    int sorted[WINDOW + PADDING];
    for (int at = 0; at < nodes.size; ++at) sorted[cursors[lengths[at]]++] = nodes[at];
    std::fill_n(sorted + nodes.size, PADDING, nodes[0]);

    // A node without entries has no option, but may still found a community.
    const int* short_rows = sorted + (scorer.sweep.may_leave ? 0 : cursors[0]);
    const int* long_rows = sorted + cursors[LONG - 1];
    const int* end = sorted + nodes.size;
    next = ShortRows(scorer).visit(short_rows, long_rows, next);
    if (long_rows == end) return next;
    auto* cells =
        pool.table<typename Scorer::Sum>(thread, scorer.moves.totals.size / Scorer::WIDTH);
    return LongRows(scorer, cells).visit(long_rows, end, next);
}

using Visitor = Move* (*)(const SubRound&, Int32s, ThreadPool&, int, Move*);

// Sums have 32 bits where they fit, so that a vector holds twice as many.
template <int WIDTH, Kind KIND>
Visitor visitor_for(Survey survey) {
    if constexpr (KIND != UNIFORM) {
        if (survey.spare_bits < 0) return visit_nodes<Scorer<i64, WIDTH, KIND>>;
    }
    return visit_nodes<Scorer<int, WIDTH, KIND>>;
}

Visitor visitor_for(const SubRound& round) {
    if (round.level.width() == 2) return visitor_for<2, GENERAL>(round.survey);
    return with_kind(round.level, round.survey,
                     [&]<Kind KIND>() { return visitor_for<1, KIND>(round.survey); });
}

}  // namespace

int choose_moves(const SubRound& round, i64 first_block, i64 last_block, ThreadPool& pool,
                 int thread, Move* found) {
    int nodes[WINDOW];
    int count = list_active_nodes(round, first_block, last_block, nodes);
    if (!count) return 0;
    int moved = (int)(visitor_for(round)(round, {nodes, count}, pool, thread, found) - found);
    const Array<u8> status = round.moves.status;
    if (round.sweep.reviewed) {
        for (int at = 0; at < count; ++at) status[nodes[at]] = INACTIVE;
    }
    if (round.moves.is_refining()) {
        for (int at = 0; at < moved; ++at) status[found[at].node] = LEAVING;
    }
    return moved;
}
