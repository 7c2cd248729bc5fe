// One sub-round of local moves: choose, relocate, review. cpu_fallback/numpy_kernels/moves.py states the
// same plainly. A slot is a block of consecutive nodes, of which one moves in each sub-round.
//
// A node is handled by a thread, a warp or a block, by its degree. choose_by_thread meets every
// slot and queues the larger nodes; a block whose shared table fills up queues its node as a hub.
// A giant, whose row would keep one block busy long after the others, is shared by all blocks.

#define STAYS (-1)
#define LOOP 0x7fffffff  // no community
#define WARP_QUEUE 0
#define BLOCK_QUEUE 1
#define HUB_QUEUE 2
#define GIANT_QUEUE 3
#define NO_QUEUE (-1)
#define WARP_SLOTS (2 * WARP_DEGREE)
#define WARPS (BLOCK / WARP)

struct Round {
    int* labels;
    i64* totals;
    u8* status;
    const int* parents;
    const i64 *sizes, *vacancies;  // Python's `room`
    i64 refining, limited, communities;
    double b00, b01, b11, gain_unit, prune_by_margin;
    i64 may_leave, reviewed, prefers_near_ids, key, slots;
    int *movers, *choices;  // by slot; once a move is applied, its choice becomes its origin
    double* gains;
    int* queues;  // four, of `slots` each
    i64 *queued, *tallies;  // tallies: the moves, then their gain
};
#define ROUND_PARAMETERS                                                                          \
    int *labels, i64 *totals, u8 *status, const int *parents, const i64 *sizes,                   \
        const i64 *vacancies, i64 refining, i64 limited, i64 communities,                         \
        double b00, double b01, double b11, double gain_unit,                                     \
        double prune_by_margin,                                                                   \
        i64 may_leave, i64 reviewed, i64 prefers_near_ids, i64 key, i64 slots,                    \
        int *movers, int *choices, double *gains, int *queues, i64 *queued, i64 *tallies
#define ROUND                                                                                     \
    Round{labels, totals, status, parents, sizes, vacancies, refining, limited, communities,      \
          b00, b01, b11, gain_unit, prune_by_margin,                                              \
          may_leave, reviewed, prefers_near_ids, key, slots,                                      \
          movers, choices, gains, queues, queued, tallies}

// A node with its masses x, and Bx.
struct Node {
    int id, home;
    i64 first, second;
    double pull_first, pull_second;
    bool has_two_masses;

    HELPER Node(const Level& level, const Round& round, int node)
        : id(node), home(round.labels[node]), has_two_masses(level.width == 2) {
        first = level.masses[node * level.width];
        second = has_two_masses ? level.masses[node * level.width + 1] : 0;
        pull_first = round.b00 * (double)first;
        if (has_two_masses) pull_first += round.b01 * (double)second;
        pull_second = round.b01 * (double)first + round.b11 * (double)second;
    }

    // w - x'BX, with the node's own masses left out of its home.
    HELPER double score(const Round& round, int community, i64 links) const {
        const i64* total = round.totals + ((i64)community << has_two_masses);
        bool member = community == home;
        double penalty = pull_first * (double)(total[0] - (member ? first : 0));
        if (has_two_masses) penalty += pull_second * (double)(total[1] - (member ? second : 0));
        return (double)links - penalty;
    }

    // With one mass no penalty is negative, so no move can score above the links elsewhere. The
    // depth of pruning needs the best score too, unless none is positive.
    HELPER bool is_settled(const Round& round, i64 home_links, i64 elsewhere) const {
        if (has_two_masses || (round.prune_by_margin > 0 && elsewhere > 0)) return false;
        return score(round, home, home_links) >= (double)elsewhere;
    }

    // Among equal scores the lowest rank wins. The rank of a rank is its community.
    HELPER int rank(const Round& round, int community) const {
        return round.prefers_near_ids ? community ^ id : community;
    }

    HELPER void weigh(const Round& round, int community, i64 links, Choice& best) const {
        if (round.refining && round.parents[community] != round.parents[id]) return;
        if (round.limited && round.vacancies[community] < round.sizes[id]) return;
        best.consider(score(round, community, links), rank(round, community));
    }
};

HELPER void propose(const Level& level, const Round& round, const Node& node, i64 slot,
                    i64 home_links, Choice best) {
    best.community = node.rank(round, best.community);
    if (round.may_leave && best.score < 0) {
        i64 spare = node.id + level.size;
        const i64* total = round.totals + spare * level.width;
        if (spare != node.home && !total[0] && !total[level.width - 1]) best = {0.0, (int)spare};
    }
    double staying = node.score(round, node.home, home_links);
    bool moves = best.score > staying;
    if (round.refining) {
        round.status[node.id] = moves ? LEAVING : 0;
    } else if (round.reviewed) {
        double margin = staying - (best.score > 0 ? best.score : 0.0);
        double most = (double)(1ll << (DEEPEST - 1));
        double threshold = (margin > 0 ? margin : 0.0) * round.prune_by_margin;
        round.status[node.id] = 64 - __clzll((i64)(threshold < most ? threshold : most));
    }
    round.choices[slot] = moves ? best.community : STAYS;
    round.gains[slot] = best.score - staying;
}

HELPER void enqueue(const Round& round, int queue, i64 slot) {
    round.queues[queue * round.slots + atomicAdd((u64*)round.queued + queue, 1ull)] = (int)slot;
}

HELPER u64 place_in_block(u64 noise, u64 turn, u64 bits) {
    u64 mask = (1ull << bits) - 1;
    u64 place = ((turn + noise) * (noise >> 16 | 1)) & mask;
    place ^= place >> (bits / 2 + 1);
    return (place * (noise >> 32 | 1) + (noise >> 48)) & mask;
}

// The lanes of a warp that join one queue share one atomic operation.
HELPER void enqueue_from_warp(const Round& round, int queue, i64 slot) {
    for (unsigned left = __ballot_sync(ALL_LANES, queue != NO_QUEUE); left;) {
        int leader = __ffs(left) - 1;
        int served = __shfl_sync(ALL_LANES, queue, leader);
        int first = 0;
        unsigned joining = __ballot_sync(ALL_LANES, queue == served);
        if (lane() == leader) first = (int)atomicAdd((u64*)round.queued + served, (u64)__popc(joining));
        first = __shfl_sync(ALL_LANES, first, leader) + __popc(joining & ((1u << lane()) - 1));
        if (queue == served) round.queues[served * round.slots + first] = (int)slot;
        left &= ~joining;
    }
}

// `met` holds the community of each entry, or its complement if the entry is no edge.
HELPER void choose_alone(const Level& level, const Round& round, const Node& node, i64 slot,
                         const int* met, int degree) {
    i64 start = level.starts[node.id];
    i64 home_links = 0;
    i64 elsewhere = 0;
    unsigned edges = 0;
    for (int at = 0; at < degree; ++at) {
        if (met[at] == LOOP) continue;
        i64 weight = level.weight(start + at);
        bool at_home = neighbour_of(met[at]) == node.home;
        if (at_home) home_links += weight;
        else if (weight > 0) elsewhere += weight;
        if (!at_home && met[at] >= 0) edges |= 1u << at;
    }
    if (node.is_settled(round, home_links, elsewhere)) edges = 0;
    Choice best = {LOWEST, STAYS};
    while (edges) {
        int option = met[__ffs(edges) - 1];
        i64 links = 0;
        for (int at = 0; at < degree; ++at) {
            if (neighbour_of(met[at]) == option) {
                links += level.weight(start + at);
                edges &= ~(1u << at);
            }
        }
        node.weigh(round, option, links, best);
    }
    propose(level, round, node, slot, home_links, best);
}

LEAN_KERNEL choose_by_thread(LEVEL_PARAMETERS, ROUND_PARAMETERS, i64 bits, i64 turn, i64 giant_degree) {
    __shared__ int met[BLOCK][THREAD_DEGREE + 1];  // padded, so that lanes use different banks
    __shared__ int thread_nodes[BLOCK];
    const Level level = LEVEL;
    const Round round = ROUND;
    FOR_WARPS(slot, slots) {
        i64 id = (slot << bits) + place_in_block(mix(slot * GOLDEN + key), turn, bits);
        i64 degree = 0;
        if (slot < slots) {
            choices[slot] = STAYS;
            movers[slot] = (int)id;
        }
        bool awake = id < size && status[id] == AWAKE;
        if (!__ballot_sync(ALL_LANES, awake)) continue;
        if (awake) degree = level.degree(id);
        int queue = degree > giant_degree    ? GIANT_QUEUE
                    : degree > WARP_DEGREE   ? BLOCK_QUEUE
                    : degree > THREAD_DEGREE ? WARP_QUEUE
                                             : NO_QUEUE;
        thread_nodes[threadIdx.x] = awake && queue == NO_QUEUE ? (int)id : EMPTY;
        enqueue_from_warp(round, queue, slot);
        __syncwarp();
        // Neighbouring lanes load neighbouring entries, for one row after another.
        int at = lane() % THREAD_DEGREE;
        int base = threadIdx.x - lane();
#pragma unroll 4
        for (int row = base + lane() / THREAD_DEGREE; row < base + WARP; row += WARP / THREAD_DEGREE) {
            int node = thread_nodes[row];
            if (node == EMPTY || at >= level.degree(node)) continue;
            int target = level.target(starts[node] + at);
            int neighbour = neighbour_of(target);
            met[row][at] = neighbour == node ? LOOP : labels[neighbour] ^ (target >> 31);
        }
        __syncwarp();
        if (awake && queue == NO_QUEUE) {
            choose_alone(level, round, Node(level, round, (int)id), slot, met[threadIdx.x], (int)degree);
        }
    }
}

// Returns this thread's links to the node's home, which is kept out of the table: it is the one
// cell that every thread would fight over.
HELPER i64 fill_table(const Level& level, const Round& round, const Node& node, const Table& table,
                      int rank, int threads, i64 probes, volatile int* overflowed) {
    i64 home_links = 0;
    i64 end = level.ends[node.id];
    for (i64 entry = level.starts[node.id] + rank; entry < end; entry += threads) {
        int target = level.target(entry);
        if (neighbour_of(target) == node.id) continue;
        int community = round.labels[neighbour_of(target)];
        if (community == node.home) {
            home_links += level.weight(entry);
        } else if (table.insert(community, level.weight(entry), target >= 0, probes) < 0) {
            *overflowed = 1;
            break;
        }
    }
    return home_links;
}

HELPER Choice scan_table(const Round& round, const Node& node, const Table& table, int rank,
                         int threads) {
    Choice best = {LOWEST, STAYS};
    for (i64 slot = rank; slot < table.capacity; slot += threads) {
        i64 cell = table.cells[slot];
        if (cell & EDGE) node.weigh(round, table.keys[slot], cell >> 2, best);
    }
    return warp_best(best);
}

// A warp's look at a row, without a table. The row is in the cache if it is needed again.
HELPER bool stays_without_table(const Level& level, const Round& round, const Node& node, i64 slot) {
    i64 home_links = 0;
    i64 elsewhere = 0;
    i64 end = level.ends[node.id];
    for (i64 entry = level.starts[node.id] + lane(); entry < end; entry += WARP) {
        int neighbour = neighbour_of(level.target(entry));
        i64 weight = level.weight(entry);
        if (round.labels[neighbour] != node.home) elsewhere += weight > 0 ? weight : 0;
        else if (neighbour != node.id) home_links += weight;
    }
    home_links = warp_sum(home_links);
    if (!node.is_settled(round, home_links, warp_sum(elsewhere))) return false;
    if (lane() == 0) propose(level, round, node, slot, home_links, {LOWEST, STAYS});
    return true;
}

LEAN_KERNEL choose_by_warp(LEVEL_PARAMETERS, ROUND_PARAMETERS) {
    __shared__ int keys[WARPS][WARP_SLOTS];
    __shared__ i64 cells[WARPS][WARP_SLOTS];
    const Level level = LEVEL;
    const Round round = ROUND;
    int warp = threadIdx.x / WARP;
    FOR_EACH(item, queued[WARP_QUEUE] * WARP) {
        i64 slot = queues[WARP_QUEUE * slots + item / WARP];
        const Node node(level, round, movers[slot]);
        if (!node.has_two_masses && !refining && stays_without_table(level, round, node, slot)) continue;
        Table table = table_for(keys[warp], cells[warp], 2 * level.degree(node.id), communities);
        table.clear(lane(), WARP);
        __syncwarp();
        int never_set;  // the table has room for the whole row
        i64 home_links = fill_table(level, round, node, table, lane(), WARP, table.capacity, &never_set);
        __syncwarp();
        home_links = warp_sum(home_links);
        Choice best = scan_table(round, node, table, lane(), WARP);
        if (lane() == 0) propose(level, round, node, slot, home_links, best);
        __syncwarp();
    }
}

struct BlockScratch {
    Choice best[WARPS];
    i64 home_links;
    int overflowed;
};

HELPER void choose_with_block(const Level& level, const Round& round, int queue, int* keys,
                              i64* cells, i64 room, BlockScratch& scratch) {
    for (i64 item = blockIdx.x; item < round.queued[queue]; item += gridDim.x) {
        i64 slot = round.queues[queue * round.slots + item];
        const Node node(level, round, round.movers[slot]);
        i64 wanted = 2 * level.degree(node.id);
        Table table = table_for(keys, cells, wanted < room ? wanted : room, round.communities);
        table.clear(threadIdx.x, BLOCK);
        if (threadIdx.x == 0) scratch.home_links = scratch.overflowed = 0;
        __syncthreads();  // cleared
        i64 probes = wanted > room && !table.direct ? MOST_PROBES : table.capacity;
        i64 links = fill_table(level, round, node, table, threadIdx.x, BLOCK, probes, &scratch.overflowed);
        add_from_warp(&scratch.home_links, links);
        __syncthreads();  // filled
        Choice best = {LOWEST, STAYS};
        if (!scratch.overflowed) best = scan_table(round, node, table, threadIdx.x, BLOCK);
        if (lane() == 0) scratch.best[threadIdx.x / WARP] = best;
        __syncthreads();  // scanned; until the next barrier only thread 0 touches the scratch
        if (threadIdx.x) continue;
        for (int warp = 1; warp < WARPS; ++warp) {
            best.consider(scratch.best[warp].score, scratch.best[warp].community);
        }
        if (scratch.overflowed) enqueue(round, HUB_QUEUE, slot);
        else propose(level, round, node, slot, scratch.home_links, best);
    }
}

KERNEL choose_by_block(LEVEL_PARAMETERS, ROUND_PARAMETERS) {
    __shared__ int keys[BLOCK_SLOTS];
    __shared__ i64 cells[BLOCK_SLOTS];
    __shared__ BlockScratch scratch;
    choose_with_block(LEVEL, ROUND, BLOCK_QUEUE, keys, cells, BLOCK_SLOTS, scratch);
}

// Each block has `room` slots of global memory, enough for any row.
KERNEL choose_for_hubs(LEVEL_PARAMETERS, ROUND_PARAMETERS, int* keys, i64* cells, i64 room) {
    __shared__ BlockScratch scratch;
    i64 first = blockIdx.x * room;
    choose_with_block(LEVEL, ROUND, HUB_QUEUE, keys + first, cells + first, room, scratch);
}

// Each giant has a table of its own, which is empty between sub-rounds.
struct Giants {
    const i64 *nodes, *bounds;  // sorted
    i64 count;
    int* keys;
    i64* cells;
    i64* links;  // by place in the queue: to its home, then the two sums of its review

    HELPER Table table(const Round& round, int node) const {
        i64 at = lower_bound(nodes, 0, count, node);
        i64 first = bounds[at];
        return table_for(keys + first, cells + first, bounds[at + 1] - first, round.communities);
    }
};
#define GIANT_PARAMETERS \
    const i64 *giant_nodes, const i64 *bounds, i64 giant_count, int *keys, i64 *cells, i64 *giant_links
#define GIANTS Giants{giant_nodes, bounds, giant_count, keys, cells, giant_links}
#define GRID_RANK (blockIdx.x * BLOCK + threadIdx.x), (gridDim.x * BLOCK)

KERNEL fill_giants(LEVEL_PARAMETERS, ROUND_PARAMETERS, GIANT_PARAMETERS) {
    const Level level = LEVEL;
    const Round round = ROUND;
    for (i64 item = 0; item < queued[GIANT_QUEUE]; ++item) {
        const Node node(level, round, movers[queues[GIANT_QUEUE * slots + item]]);
        const Table table = GIANTS.table(round, node.id);
        int never_set;  // the table has room for the whole row
        add_from_warp(giant_links + 3 * item, fill_table(level, round, node, table, GRID_RANK, table.capacity, &never_set));
    }
}

// Each warp notes the best of its cells, and empties them.
KERNEL scan_giants(LEVEL_PARAMETERS, ROUND_PARAMETERS, GIANT_PARAMETERS, double* scores, int* options) {
    const Round round = ROUND;
    for (i64 item = 0; item < queued[GIANT_QUEUE]; ++item) {
        const Node node(LEVEL, round, movers[queues[GIANT_QUEUE * slots + item]]);
        const Table table = GIANTS.table(round, node.id);
        Choice best = scan_table(round, node, table, GRID_RANK);
        table.clear(GRID_RANK);
        i64 note = (item * gridDim.x + blockIdx.x) * WARPS + threadIdx.x / WARP;
        if (lane() == 0) {
            scores[note] = best.score;
            options[note] = best.community;
        }
    }
}

KERNEL choose_for_giants(LEVEL_PARAMETERS, ROUND_PARAMETERS, i64* giant_links, const double* scores,
                         const int* options, i64 notes) {
    const Level level = LEVEL;
    const Round round = ROUND;
    FOR_EACH(thread, queued[GIANT_QUEUE] * WARP) {
        i64 item = thread / WARP;
        i64 slot = queues[GIANT_QUEUE * slots + item];
        Choice best = {LOWEST, STAYS};
        for (i64 note = item * notes + lane(); note < (item + 1) * notes; note += WARP) {
            best.consider(scores[note], options[note]);
        }
        best = warp_best(best);
        if (lane()) continue;
        propose(level, round, Node(level, round, movers[slot]), slot, giant_links[3 * item], best);
        giant_links[3 * item] = giant_links[3 * item + 1] = giant_links[3 * item + 2] = 0;
    }
}

KERNEL relocate(LEVEL_PARAMETERS, ROUND_PARAMETERS) {
    i64 moved = 0;
    FOR_EACH(slot, slots) {
        int choice = choices[slot];
        int node = movers[slot];
        if (choice == STAYS) continue;
        ++moved;
        if (refining) {
            if (status[choice] == LEAVING) continue;
            if (status[choice] == AWAKE) status[choice] = 0;
        }
        int origin = labels[node];
        labels[node] = choice;
        choices[slot] = origin;
        for (i64 column = 0; column < width; ++column) {
            add(totals + origin * width + column, -masses[node * width + column]);
            add(totals + choice * width + column, masses[node * width + column]);
        }
    }
    add_from_warp(tallies, moved);
}

struct Links {
    i64 here, left;
};

HELPER Links wake_neighbours(const Level& level, const Round& round, i64 slot, int rank, int threads) {
    int node = round.movers[slot];
    int home = round.labels[node];
    int origin = round.choices[slot];
    int random_bits = __clz((int)(mix(node + (u64)round.key) >> 32));
    Links links = {0, 0};
    for (i64 entry = level.starts[node] + rank, end = level.ends[node]; entry < end; entry += threads) {
        int neighbour = neighbour_of(level.target(entry));
        int label = round.labels[neighbour];
        i64 weight = level.weight(entry);
        if (label == home && neighbour != node) links.here += weight;
        if (label == origin) links.left += weight;
        int wake_level = 64 - __clzll(weight < 0 ? -weight : weight) + random_bits;
        if (wake_level > DEEPEST) wake_level = DEEPEST;
        // Every writer stores the same byte.
        if (label != home && round.status[neighbour] <= wake_level) round.status[neighbour] = AWAKE;
    }
    return links;
}

HELPER i64 realised_gain(const Level& level, const Round& round, i64 slot, Links links) {
    const Node node(level, round, round.movers[slot]);
    double here = node.score(round, node.home, links.here);
    double gain_after = here - node.score(round, round.choices[slot], links.left);
    if (gain_after < 0) round.status[node.id] = AWAKE;
    return __double2ll_rn((round.gains[slot] + gain_after) * round.gain_unit);
}

KERNEL review_giants(LEVEL_PARAMETERS, ROUND_PARAMETERS, i64* giant_links) {
    for (i64 item = 0; item < queued[GIANT_QUEUE]; ++item) {
        i64 slot = queues[GIANT_QUEUE * slots + item];
        if (choices[slot] == STAYS) continue;
        Links links = wake_neighbours(LEVEL, ROUND, slot, GRID_RANK);
        add_from_warp(giant_links + 3 * item + 1, links.here);
        add_from_warp(giant_links + 3 * item + 2, links.left);
    }
}

// The bins share one launch, since none waits for another.
KERNEL review(LEVEL_PARAMETERS, ROUND_PARAMETERS, const i64* giant_links) {
    __shared__ Links sums;
    const Level level = LEVEL;
    const Round round = ROUND;
    i64 gain = 0;
    FOR_EACH(slot, slots) {
        if (choices[slot] == STAYS) continue;
        if (refining) status[movers[slot]] = 0;
        else if (level.degree(movers[slot]) <= THREAD_DEGREE) {
            gain += realised_gain(level, round, slot, wake_neighbours(level, round, slot, 0, 1));
        }
    }
    if (refining) return;
    FOR_EACH(item, queued[GIANT_QUEUE]) {
        i64 slot = queues[GIANT_QUEUE * slots + item];
        if (choices[slot] == STAYS) continue;
        gain += realised_gain(level, round, slot, {giant_links[3 * item + 1], giant_links[3 * item + 2]});
    }
    FOR_EACH(item, queued[WARP_QUEUE] * WARP) {
        i64 slot = queues[WARP_QUEUE * slots + item / WARP];
        if (choices[slot] == STAYS) continue;
        Links links = wake_neighbours(level, round, slot, lane(), WARP);
        links = {warp_sum(links.here), warp_sum(links.left)};
        if (lane() == 0) gain += realised_gain(level, round, slot, links);
    }
    for (i64 item = blockIdx.x; item < queued[BLOCK_QUEUE]; item += gridDim.x) {
        i64 slot = queues[BLOCK_QUEUE * slots + item];
        if (choices[slot] == STAYS) continue;
        if (threadIdx.x == 0) sums = {0, 0};
        __syncthreads();
        Links links = wake_neighbours(level, round, slot, threadIdx.x, BLOCK);
        add_from_warp(&sums.here, links.here);
        add_from_warp(&sums.left, links.left);
        __syncthreads();
        if (threadIdx.x == 0) gain += realised_gain(level, round, slot, sums);
    }
    add_from_warp(tallies + 1, gain);
}
