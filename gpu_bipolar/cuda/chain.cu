// The steps of polish. cpu_fallback/numpy_kernels/chain.py states the same plainly.
// The device decides what each step does, so the host need not wait for any.

// Python's `_Counters`. They start as zeros.
struct Counters {
    i64 is_surveying, is_voting, visits;  // of the step under way
    i64 unsettled, moved;                 // since the last survey
    i64 votes, rounds, contrasts;
};

// CudaChain packs this.
struct Chain {
    int* labels;
    i64 size, communities, layers;
    const i64* degrees;  // by node and layer
    const u8* is_pinned;
    const u8* repels;  // by layer
    i64 one_rate_across;
    Counters* counters;
    i64 *sizes, *volumes;  // of the communities as they are; the second also by layer
    // What the last survey met.
    int* surveyed;
    u8* is_unsettled;
    int* unsettled;  // in any order
    double* log_sizes;
    i64 *surveyed_volumes, *inside, *blocks;
    double* contrasts;
    const int* usual;
    i64* votes;  // node << 32 | community, where that is not the usual one

    HELPER Tally tally(i64 layer) const {
        return {communities, {surveyed_volumes + layer, layers}, {inside + layer, layers},
                {blocks + layer * CLASSES * CLASSES, 1}};
    }

    HELPER void vote(i64 node, int community) const {
        if (community != usual[node]) votes[atomicAdd((u64*)&counters->votes, 1ull)] = node << 32 | community;
    }

    HELPER void count_in(i64 node, int community, i64 sign) const {
        add(sizes + community, sign);
        for (i64 layer = 0; layer < layers; ++layer) {
            add(volumes + community * layers + layer, sign * degrees[node * layers + layer]);
        }
    }

    // Gives the change in the number of nodes that are not where the survey met them.
    HELPER int apply(i64 node, int drawn, const Step& step) const {
        int present = labels[node];
        if (is_pinned[node]) drawn = present;
        if (counters->is_voting) vote(node, drawn);
        if (drawn == present || !step.lets_move(node)) return 0;
        labels[node] = drawn;
        count_in(node, present, -1);
        count_in(node, drawn, 1);
        return (drawn != surveyed[node]) - (present != surveyed[node]);
    }
};

KERNEL count_members(Chain chain) { FOR_EACH(node, chain.size) chain.count_in(node, chain.labels[node], 1); }

// If the step under way is a survey, completes its tally. For one block.
HELPER void complete_survey(const Chain& chain, const Drawing& drawing, Fitting& room) {
    const Counters last = *chain.counters;
    if (!last.is_surveying) return;
    FOR_ALL(cell, chain.layers * CLASSES * CLASSES) chain.blocks[cell] = drawing.blocks[cell];
    __syncthreads();
    if (!last.is_voting) return;
    for (i64 layer = 0; layer < chain.layers; ++layer) {
        PooledRates rates = pooled_rates(chain.tally(layer), room);
        if (threadIdx.x == 0) chain.contrasts[last.contrasts * chain.layers + layer] = rates.within / rates.across;
    }
    if (threadIdx.x == 0) ++chain.counters->contrasts;
}

// Fits the model to the last tally, and clears that for the next. For one block.
HELPER void begin_survey(const Chain& chain, const Drawing& drawing, Fitting& room) {
    for (i64 layer = 0; layer < chain.layers; ++layer) {
        Column present = {chain.volumes + layer, chain.layers};
        fit_layer(chain.tally(layer), present, chain.repels[layer], chain.one_rate_across, drawing.model, layer, room);
    }
    FOR_ALL(community, chain.communities) {
        chain.log_sizes[community] = natural_log(fmax((double)chain.sizes[community], 1.0));
    }
    FOR_ALL(cell, chain.communities * chain.layers) {
        chain.surveyed_volumes[cell] = chain.volumes[cell];
        chain.inside[cell] = 0;
    }
    FOR_ALL(cell, chain.layers * CLASSES * CLASSES) drawing.blocks[cell] = 0;
}

// Decides between a survey, a redraw and nothing, and makes the model ready. One block runs it.
KERNEL begin_step(Chain chain, Drawing drawing, Step step) {
    __shared__ Fitting room;
    Counters& counters = *chain.counters;
    const bool is_skipped = step.is_optional && !counters.unsettled;
    const bool is_stale = 2 * counters.unsettled > chain.size || counters.moved > MOST_DRIFT * chain.size;
    const bool surveys = !is_skipped && (step.surveys || (step.may_survey && is_stale));
    complete_survey(chain, drawing, room);
    if (surveys) begin_survey(chain, drawing, room);
    FOR_ALL(community, chain.communities) {
        drawing.model.prior[community] = rint(step.size_weight * NAT * chain.log_sizes[community]);
    }
    __syncthreads();  // all have read the counters
    if (threadIdx.x) return;
    if (drawing.hub_queue) drawing.hub_queue[0] = 0;
    counters.is_surveying = surveys;
    counters.is_voting = step.votes && !is_skipped;
    counters.rounds += counters.is_voting;
    counters.visits = surveys ? chain.size : counters.unsettled;
    if (surveys) counters.unsettled = counters.moved = 0;
}

KERNEL end_chain(Chain chain, Drawing drawing) {
    __shared__ Fitting room;
    complete_survey(chain, drawing, room);
}

HELPER void note_surveyed(const Chain& chain, const Drawing& drawing, i64 node) {
    int label = chain.surveyed[node] = chain.labels[node];
    for (i64 layer = 0; layer < chain.layers; ++layer) {
        if (i64 weight = drawing.inside[node * chain.layers + layer]) add(chain.inside + label * chain.layers + layer, weight);
    }
    bool is_unsettled = chain.is_unsettled[node] = !drawing.settled[node] && !chain.is_pinned[node];
    if (is_unsettled) chain.unsettled[atomicAdd((u64*)&chain.counters->unsettled, 1ull)] = (int)node;
}

KERNEL apply_draws(Chain chain, Drawing drawing, Step step) {
    const bool is_surveying = chain.counters->is_surveying;
    i64 moved = 0;
    FOR_EACH(place, drawing.visits()) {
        i64 node = drawing.node_at(place);
        if (is_surveying) note_surveyed(chain, drawing, node);
        moved += chain.apply(node, drawing.drawn[place], step);
    }
    add_from_warp(&chain.counters->moved, moved);
    if (is_surveying || !chain.counters->is_voting) return;
    FOR_EACH(node, chain.size) if (!chain.is_unsettled[node]) chain.vote(node, chain.labels[node]);
}

// The `count` votes are sorted.
KERNEL rank_votes(const i64* votes, i64 count, const int* usual, const int* preferred, i64 size, i64 rounds,
                  int* communities, u8* counts) {
    FOR_EACH(node, size) {
        // A higher standing is better: more votes, then being preferred, then a lower number.
        i64 best[RANKS] = {};
        auto consider = [&](int community, i64 got) {
            i64 standing = got ? (2 * got + (community == preferred[node])) << 32 | (unsigned)~community : 0;
#pragma unroll
            for (int rank = 0; rank < RANKS; ++rank) {
                i64 lower = min(standing, best[rank]);
                best[rank] = max(standing, best[rank]);
                standing = lower;
            }
        };
        i64 first = lower_bound(votes, 0, count, node << 32);
        i64 at = first;
        while (at < count && votes[at] >> 32 == node) {
            i64 start = at;
            while (at < count && votes[at] == votes[start]) ++at;
            consider((int)votes[start], at - start);
        }
        consider(usual[node], rounds - (at - first));
#pragma unroll
        for (int rank = 0; rank < RANKS; ++rank) {
            communities[node * RANKS + rank] = ~(int)best[rank];
            counts[node * RANKS + rank] = (u8)(best[rank] >> 33);
        }
    }
}
