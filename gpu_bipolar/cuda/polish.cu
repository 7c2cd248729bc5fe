// One step of the block model. cpu_fallback/numpy_kernels/polish.py states the same plainly.
// A warp takes a node, or a block if it is a hub. In each warp, lane k keeps the sums of class k.
// A node with more entries than a shared table takes has a table in global memory, from
// bounds[node] to bounds[node + 1].

static_assert(CLASSES == WARP, "a lane stands for a class");
static_assert(SUM_LANES == BLOCK, "a thread keeps one total of an ordered sum");

using scalar_rules::LOWEST;

// Python's `BlockModel`.
struct BlockModel {
    const int* classes;
    i64 *between, *bonus;
    double *expected, *self_rate, *prior;
    const double* noise;
    const i64* likely;
};

// CudaLabelSampler packs this.
struct Drawing {
    Level stack;  // the layers' rows, one layer under the other
    const i64 *trait_starts, *trait_ends;
    const int* traits;
    const i64* trait_weights;
    i64 trait_rows;
    const int* visited;
    i64 most_visits;
    // Unless it is null, the device decides on the visits. Their most then means all nodes, in order.
    const i64* decided_visits;
    const int* labels;
    i64 communities;
    BlockModel model;
    const i64* bounds;
    int* far_keys;
    i64* far_cells;
    i64 hub_entries;
    int* hub_queue;  // its length, then places among the visited
    // Python's `Draws`
    int* drawn;
    u8* settled;
    i64 *inside, *blocks;

    HELPER i64 visits() const { return decided_visits ? *decided_visits : most_visits; }
    HELPER i64 node_at(i64 place) const { return decided_visits && visits() == most_visits ? place : visited[place]; }
};

HELPER i64 entries_of(const Level& stack, i64 node) {
    i64 entries = 0;
    for (i64 row = node; row < stack.size; row += stack.size / stack.width) entries += stack.degree(row);
    return entries;
}

// `bounds` comes as zeros. It gets each node's slots from its second element on, and then the
// number of hubs.
KERNEL size_far_tables(LEVEL_PARAMETERS, i64 hub_entries, i64* bounds) {
    i64 nodes = size / width;
    FOR_EACH(node, nodes) {
        i64 entries = entries_of(LEVEL, node);
        if (entries >= WARP_DEGREE) bounds[node + 1] = entries + entries / 2;
        if (entries > hub_entries) add(bounds + nodes + 1, 1);
    }
}

// The shared memory of the THREADS that take one node.
template <int THREADS>
struct Group {
    int keys[2 * WARP_DEGREE];
    i64 cells[2 * WARP_DEGREE];
    i64 by_class[CLASSES];
    i64 at_home;
    Choice choices[3][THREADS / WARP];

    HELPER int rank() const { return threadIdx.x % THREADS; }
    HELPER void wait() const {
        if (THREADS == WARP) __syncwarp();
        else __syncthreads();
    }
    // Gives the best of all threads' choices to the first. Each `number` has its own room.
    HELPER Choice best_of(Choice choice, int number) {
        choice = warp_best(choice);
        if (THREADS == WARP) return choice;
        if (lane() == 0) choices[number][rank() / WARP] = choice;
        wait();
        for (const Choice& other : choices[number]) choice.consider(other.score, other.rank);
        return choice;
    }
};

// Sums a node's edges by community, in the table, and leaves in `by_class` its score for each class.
template <int THREADS>
HELPER void tally_edges(const Drawing& step, i64 place, const Table& table, Group<THREADS>& group) {
    const Level& stack = step.stack;
    const i64 layers = stack.width;
    const i64 node = step.node_at(place);
    const int home = step.labels[node];
    const int home_class = step.model.classes[home];
    const bool is_first_warp = group.rank() < WARP;
    i64 class_score = 0;
    i64 home_bonus = 0;
    for (i64 layer = 0; layer < layers; ++layer) {
        if (is_first_warp) group.by_class[lane()] = 0;
        if (group.rank() == 0) group.at_home = 0;
        group.wait();
        const i64* bonus = step.model.bonus + layer * step.communities;
        i64 row = layer * (stack.size / layers) + node;
        i64 at_home = 0;
        for (i64 entry = stack.starts[row] + group.rank(); entry < stack.ends[row]; entry += THREADS) {
            int target = stack.target(entry);
            if (neighbour_of(target) == node) continue;
            int met = step.labels[neighbour_of(target)];
            i64 weight = stack.weight(entry);
            if (met == home) {
                at_home += weight;
                continue;
            }
            table.insert(met, weight * bonus[met], target >= 0, table.capacity);
            add(group.by_class + step.model.classes[met], weight);
        }
        add_from_warp(&group.at_home, at_home);
        group.wait();
        if (!is_first_warp) continue;
        at_home = group.at_home;
        home_bonus += at_home * bonus[home];
        if (lane() == 0) step.inside[place * layers + layer] = at_home;
        i64 links = group.by_class[lane()] + (lane() == home_class ? at_home : 0);
        if (links) add(step.blocks + (layer * CLASSES + home_class) * CLASSES + lane(), links);
        for (unsigned met = __ballot_sync(ALL_LANES, links != 0); met; met &= met - 1) {
            int kind = __ffs(met) - 1;
            i64 weight = __shfl_sync(ALL_LANES, links, kind);
            class_score += weight * step.model.between[(layer * CLASSES + kind) * CLASSES + lane()];
        }
        __syncwarp();  // all have read the sums, which the next layer clears
    }
    if (is_first_warp) group.by_class[lane()] = class_score;
    if (group.rank() == 0) table.insert(home, home_bonus, true, table.capacity);
}

// Adds to the `support` of a node's edges that of its traits, the prior and what chance expects.
HELPER double score_of(const Drawing& step, i64 node, int option, i64 support) {
    const bool is_home = option == step.labels[node];
    if (step.trait_rows) {
        for (i64 entry = step.trait_starts[node]; entry < step.trait_ends[node]; ++entry) {
            i64 cell = (step.traits[entry] * step.communities + option) * 2 + is_home;
            support += step.trait_weights[entry] * step.model.likely[cell];
        }
    }
    double score = (double)support + step.model.prior[option];
    for (i64 layer = 0; layer < step.stack.width; ++layer) {
        double degree = (double)step.stack.masses[node * step.stack.width + layer];
        double itself = is_home ? step.model.self_rate[layer * step.communities + option] : 0.0;
        score -= degree * (step.model.expected[layer * step.communities + option] - degree * itself);
    }
    return score;
}

template <int THREADS>
HELPER void draw_node(const Drawing& step, i64 key, i64 place, Group<THREADS>& group) {
    const i64 node = step.node_at(place);
    const int home = step.labels[node];
    const i64 first = step.bounds[node];
    const i64 room = step.bounds[node + 1] - first;
    Table table = table_for(step.far_keys + first, step.far_cells + first, room, step.communities);
    if (!room) {
        table = table_for(group.keys, group.cells, 2 * (1 + entries_of(step.stack, node)), step.communities);
    }
    table.clear(group.rank(), THREADS);
    tally_edges(step, place, table, group);
    group.wait();
    Choice best = {LOWEST, home};
    Choice staying = best;
    Choice rival = best;
    for (i64 slot = group.rank(); slot < table.capacity; slot += THREADS) {
        if (!(table.cells[slot] & EDGE)) continue;
        int option = table.keys[slot];
        double score = score_of(step, node, option, (table.cells[slot] >> 2) + group.by_class[step.model.classes[option]]);
        if (option == home) staying.consider(score, option);
        else rival.consider(score, option);
        u64 random_bits = mix(((u64)node << 32 | option) * GOLDEN + key);
        best.consider(score + step.model.noise[random_bits >> (64 - NOISE_BITS)], option);
    }
    best = group.best_of(best, 0);
    staying = group.best_of(staying, 1);
    rival = group.best_of(rival, 2);
    if (group.rank() == 0) {
        step.drawn[place] = best.rank;
        step.settled[place] = staying.score - SETTLED > rival.score;
    }
    group.wait();
}

KERNEL draw_communities(Drawing step, i64 key) {
    __shared__ Group<WARP> groups[WARPS];
    FOR_EACH(item, step.visits() * WARP) {
        i64 place = item / WARP;
        if (!step.hub_queue || entries_of(step.stack, step.node_at(place)) <= step.hub_entries) {
            draw_node(step, key, place, groups[threadIdx.x / WARP]);
        } else if (lane() == 0) {
            step.hub_queue[1 + atomicAdd(step.hub_queue, 1)] = (int)place;
        }
    }
}

KERNEL draw_for_hubs(Drawing step, i64 key) {
    __shared__ Group<BLOCK> group;
    for (i64 item = blockIdx.x; item < step.hub_queue[0]; item += gridDim.x) {
        draw_node(step, key, step.hub_queue[1 + item], group);
    }
}
