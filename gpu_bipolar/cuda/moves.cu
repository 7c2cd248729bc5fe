// The steps of sub_round.cu, a launch each, and those for giants.

// found: the largest degree; the largest but for giants'; whether some node needs a warp.
KERNEL survey_degrees(const i64* starts, const i64* ends, i64 size, i64 giant_degree, int* found) {
    int top = 0;
    int top_below_giants = 0;
    FOR_EACH(node, size) {
        int degree = (int)(ends[node] - starts[node]);
        top = max(top, degree);
        if (degree <= giant_degree) top_below_giants = max(top_below_giants, degree);
        // Every writer stores the same value.
        if (THREAD_DEGREE < degree && degree <= min((i64)WARP_DEGREE, giant_degree)) found[2] = 1;
    }
    if (top) atomicMax(found, top);
    if (top_below_giants) atomicMax(found + 1, top_below_giants);
}

LEAN_KERNEL choose_by_thread(Level level, Round sweep, i64 turn) {
    __shared__ ThreadScratch scratch;
    choose_with_threads(level, sweep.at(turn), turn, scratch);
}

LEAN_KERNEL choose_by_warp(Level level, Round sweep, i64 turn) {
    __shared__ WarpScratch scratch;
    choose_with_warps(level, sweep.at(turn), scratch);
}

KERNEL choose_by_block(Level level, Round sweep, i64 turn) {
    __shared__ BlockScratch scratch;
    choose_with_blocks(level, sweep.at(turn), scratch);
}

KERNEL choose_for_hubs(Level level, Round sweep, i64 turn) {
    __shared__ BlockScratch scratch;
    choose_with_hub_tables(level, sweep.at(turn), scratch);
}

KERNEL relocate(Level level, Round sweep, i64 turn) { apply_choices(level, sweep.at(turn)); }

KERNEL review(Level level, Round sweep, i64 turn, const i64* giant_links) {
    __shared__ Links sums;
    review_moves(level, sweep.at(turn), giant_links, sums);
}

// Each giant has a table of its own, which is empty between sub-rounds.
struct Giants {
    const int* nodes;  // sorted
    const i64* bounds;
    i64 count;
    int* keys;
    i64* cells;
    i64* links;  // by place in the queue: to its home, then the two sums of its review
    double* scores;  // with `options`, the best choice that each warp has found for each giant
    int* options;
    i64 warps;

    HELPER Table table(const Round& round, int node) const {
        i64 at = lower_bound(nodes, 0, count, node);
        i64 first = bounds[at];
        return table_for(keys + first, cells + first, bounds[at + 1] - first, round.communities);
    }
};
#define GRID_RANK (blockIdx.x * BLOCK + threadIdx.x), (gridDim.x * BLOCK)

HELPER i64 slot_of_giant(const Round& round, i64 item) { return round.queues[GIANT_QUEUE * round.slots + item]; }

KERNEL fill_giants(Level level, Round sweep, i64 turn, Giants giants) {
    const Round round = sweep.at(turn);
    for (i64 item = 0; item < round.queued[GIANT_QUEUE]; ++item) {
        const Node node = round.node(level, round.movers[slot_of_giant(round, item)]);
        const Table table = giants.table(round, node.id);
        int never_set;  // the table has room for the whole row
        i64 home_links = fill_table(level, round, node, table, GRID_RANK, table.capacity, &never_set);
        add_from_warp(giants.links + 3 * item, home_links);
    }
}

// Each warp notes the best of its cells, and empties them.
KERNEL scan_giants(Level level, Round sweep, i64 turn, Giants giants) {
    const Round round = sweep.at(turn);
    for (i64 item = 0; item < round.queued[GIANT_QUEUE]; ++item) {
        const Node node = round.node(level, round.movers[slot_of_giant(round, item)]);
        const Table table = giants.table(round, node.id);
        Choice best = scan_table(level, round, node, table, GRID_RANK);
        table.clear(GRID_RANK);
        i64 note = item * giants.warps + blockIdx.x * WARPS + threadIdx.x / WARP;
        if (lane() == 0) {
            giants.scores[note] = best.score;
            giants.options[note] = best.rank;
        }
    }
}

KERNEL choose_for_giants(Level level, Round sweep, i64 turn, Giants giants) {
    const Round round = sweep.at(turn);
    FOR_EACH(thread, round.queued[GIANT_QUEUE] * WARP) {
        i64 item = thread / WARP;
        i64 slot = slot_of_giant(round, item);
        Choice best = {LOWEST, STAYS};
        for (i64 note = item * giants.warps + lane(); note < (item + 1) * giants.warps; note += WARP) {
            best.consider(giants.scores[note], giants.options[note]);
        }
        best = warp_best(best);
        if (lane()) continue;
        i64* links = giants.links + 3 * item;
        propose(level, round, round.node(level, round.movers[slot]), slot, links[0], best);
        links[0] = links[1] = links[2] = 0;
    }
}

KERNEL review_giants(Level level, Round sweep, i64 turn, Giants giants) {
    const Round round = sweep.at(turn);
    for (i64 item = 0; item < round.queued[GIANT_QUEUE]; ++item) {
        i64 slot = slot_of_giant(round, item);
        if (round.choices[slot] == STAYS) continue;
        Links links = activate_neighbours(level, round, slot, GRID_RANK);
        add_from_warp(giants.links + 3 * item + 1, links.here);
        add_from_warp(giants.links + 3 * item + 2, links.left);
    }
}
