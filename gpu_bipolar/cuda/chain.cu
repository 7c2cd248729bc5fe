// What becomes of the draws of polish. cpu_fallback/numpy_kernels/chain.py states the same plainly.

// CudaChain packs this.
struct Chain {
    int* labels;
    i64 size, communities, layers;
    const i64* degrees;  // by node and layer
    const u8* is_pinned;
    int* surveyed;  // the labels that the last survey met
    u8* is_unsettled;
    int* unsettled;  // in any order
    // The host fetches these together.
    i64 *sizes, *volumes, *vote_count, *moved, *unsettled_count, *inside, *blocks;
    const int* usual;
    i64* votes;  // node << 32 | community, where that is not the usual one

    HELPER void vote(i64 node, int community) const {
        if (community != usual[node]) votes[atomicAdd((u64*)vote_count, 1ull)] = node << 32 | community;
    }

    HELPER void count_in(i64 node, int community, i64 sign) const {
        add(sizes + community, sign);
        for (i64 layer = 0; layer < layers; ++layer) {
            add(volumes + community * layers + layer, sign * degrees[node * layers + layer]);
        }
    }

    // Gives the change in the number of nodes that are not where the survey met them.
    HELPER int apply(i64 node, int drawn, i64 key, bool moves, bool is_voting) const {
        int present = labels[node];
        if (is_pinned[node]) drawn = present;
        if (is_voting) vote(node, drawn);
        if (!moves || drawn == present || !(mix((u64)node * GOLDEN + (u64)key + 1) & 1)) return 0;
        labels[node] = drawn;
        count_in(node, present, -1);
        count_in(node, drawn, 1);
        return (drawn != surveyed[node]) - (present != surveyed[node]);
    }
};

KERNEL count_members(Chain chain) { FOR_EACH(node, chain.size) chain.count_in(node, chain.labels[node], 1); }

// `classes` of the CLASSES are in use, and only their blocks are kept.
KERNEL apply_survey(Chain chain, const int* drawn, const u8* settled, const i64* inside, const i64* blocks,
                    i64 classes, i64 key, i64 moves, i64 is_voting) {
    FOR_EACH(cell, chain.layers * classes * classes) {
        i64 row = cell / classes;
        chain.blocks[cell] = blocks[(row / classes * CLASSES + row % classes) * CLASSES + cell % classes];
    }
    i64 moved = 0;
    FOR_EACH(node, chain.size) {
        int label = chain.surveyed[node] = chain.labels[node];
        for (i64 layer = 0; layer < chain.layers; ++layer) {
            if (i64 weight = inside[node * chain.layers + layer]) add(chain.inside + label * chain.layers + layer, weight);
        }
        bool is_unsettled = chain.is_unsettled[node] = !settled[node] && !chain.is_pinned[node];
        if (is_unsettled) chain.unsettled[atomicAdd((u64*)chain.unsettled_count, 1ull)] = (int)node;
        moved += chain.apply(node, drawn[node], key, moves, is_voting);
    }
    add_from_warp(chain.moved, moved);
}

KERNEL apply_redraw(Chain chain, const int* drawn, i64 count, i64 key, i64 moves, i64 is_voting) {
    i64 moved = 0;
    FOR_EACH(place, count) moved += chain.apply(chain.unsettled[place], drawn[place], key, moves, is_voting);
    add_from_warp(chain.moved, moved);
    if (!is_voting) return;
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

KERNEL sum_traits(const int* nodes, const int* traits, const double* amounts, i64 count, const int* labels,
                  i64 communities, double* sums) {
    FOR_EACH(item, count) atomicAdd(sums + traits[item] * communities + labels[nodes[item]], amounts[item]);
}
