// The steps of a sub-round of local moves: choose, relocate, review. They are launched by moves.cu
// and small_levels.cu, and cpu_fallback/numpy_kernels/moves.py states the same plainly.
// A slot is a block of consecutive nodes, of which one moves in each sub-round.
//
// A node is handled by a thread, a warp or a block, by its degree. choose_with_threads meets every
// slot and queues the larger nodes; a block whose shared table fills up queues its node as a hub.
// A giant, whose row would keep one block busy long after the others, is shared by all blocks.

using namespace scalar_rules;

#define LOOP 0x7fffffff  // no community
#define WARP_QUEUE 0
#define BLOCK_QUEUE 1
#define HUB_QUEUE 2
#define GIANT_QUEUE 3
#define QUEUES 4
#define NO_QUEUE (-1)
#define WARP_SLOTS (2 * WARP_DEGREE)

// A node that is being visited.
struct Node {
    int id, home;
    Pull pull;
};

// CudaSweeper packs this once a sweep.
struct Round : Sweep {
    int* labels;
    i64* totals;
    u8* status;
    const int* parents;
    const i64 *sizes, *vacancies;  // Python's `room`
    i64 refining, limited, communities;
    i64 slots, giant_degree;
    int *movers, *choices;  // by slot; once a move is applied, its choice becomes its origin
    double* gains;
    int* queues;  // each of `slots`
    // Each block has `hub_room` slots of global memory, enough for any row but a giant's.
    int* hub_keys;
    i64 *hub_cells, hub_room, hub_blocks;
    i64* tallies;  // the moves, then their gain
    // Two sets of the queues' lengths. While a sub-round uses one, it clears the other.
    i64 *queued, *spare_queued;

    HELPER Round at(i64 turn) const {
        Round round = *this;
        if (turn % 2) {
            round.queued = spare_queued;
            round.spare_queued = queued;
        }
        return round;
    }

    HELPER Node node(const Level& level, int id) const {
        return {id, labels[id], Pull::of(*this, level.width, Masses::at(level.masses, level.width, id))};
    }
};

HELPER double score_of_staying(const Level& level, const Round& round, const Node& node, i64 home_links) {
    Masses others = Masses::of_others(round.totals, level.masses, level.width, node.home, node.id);
    return (double)home_links - node.pull.penalty(level.width, others);
}

// With one mass no penalty is negative, so no move can score above the links elsewhere.
HELPER bool is_settled(const Level& level, const Round& round, const Node& node, i64 home_links,
                       i64 elsewhere) {
    return level.width == 1 && score_of_staying(level, round, node, home_links) >= (double)elsewhere;
}

HELPER void weigh(const Level& level, const Round& round, const Node& node, int community, i64 links,
                  Choice& best) {
    if (round.refining && round.parents[community] != round.parents[node.id]) return;
    if (round.limited && round.vacancies[community] < round.sizes[node.id]) return;
    Masses totals = Masses::at(round.totals, level.width, community);
    best.consider(node.pull.score(round, level.width, (double)links, totals), rank_of(round, node.id, community));
}

HELPER void propose(const Level& level, const Round& round, const Node& node, i64 slot,
                    i64 home_links, Choice best) {
    double staying = score_of_staying(level, round, node, home_links);
    Decision decision = decide(round, round.totals, level.width, level.size, node.id, node.home, staying, best);
    if (round.reviewed) round.status[node.id] = round.refining && decision.community != STAYS ? LEAVING : INACTIVE;
    round.choices[slot] = decision.community;
    round.gains[slot] = decision.gain;
}

HELPER void enqueue(const Round& round, int queue, i64 slot) {
    round.queues[queue * round.slots + atomicAdd((u64*)round.queued + queue, 1ull)] = (int)slot;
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
    if (is_settled(level, round, node, home_links, elsewhere)) edges = 0;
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
        weigh(level, round, node, option, links, best);
    }
    propose(level, round, node, slot, home_links, best);
}

struct ThreadScratch {
    int met[BLOCK][THREAD_DEGREE + 1];  // padded, so that lanes use different banks
    int nodes[BLOCK];
};

HELPER void choose_with_threads(const Level& level, const Round& round, i64 turn, ThreadScratch& scratch) {
    FOR_WARPS(slot, round.slots) {
        i64 id = node_in_turn(round.key, slot, turn, round.round_bits);
        i64 degree = 0;
        if (slot < round.slots) {
            round.choices[slot] = STAYS;
            round.movers[slot] = (int)id;
        }
        bool active = id < level.size && round.status[id] == ACTIVE;
        if (!__ballot_sync(ALL_LANES, active)) continue;
        if (active) degree = level.degree(id);
        int queue = degree > round.giant_degree ? GIANT_QUEUE
                    : degree > WARP_DEGREE   ? BLOCK_QUEUE
                    : degree > THREAD_DEGREE ? WARP_QUEUE
                                             : NO_QUEUE;
        scratch.nodes[threadIdx.x] = active && queue == NO_QUEUE ? (int)id : EMPTY;
        enqueue_from_warp(round, queue, slot);
        __syncwarp();
        // Neighbouring lanes load neighbouring entries, for one row after another.
        int at = lane() % THREAD_DEGREE;
        int base = threadIdx.x - lane();
#pragma unroll 4
        for (int row = base + lane() / THREAD_DEGREE; row < base + WARP; row += WARP / THREAD_DEGREE) {
            int node = scratch.nodes[row];
            if (node == EMPTY || at >= level.degree(node)) continue;
            int target = level.target(level.starts[node] + at);
            int neighbour = neighbour_of(target);
            scratch.met[row][at] = neighbour == node ? LOOP : round.labels[neighbour] ^ (target >> 31);
        }
        __syncwarp();
        if (active && queue == NO_QUEUE) {
            choose_alone(level, round, round.node(level, (int)id), slot, scratch.met[threadIdx.x], (int)degree);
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

HELPER Choice scan_table(const Level& level, const Round& round, const Node& node, const Table& table,
                         int rank, int threads) {
    Choice best = {LOWEST, STAYS};
    for (i64 slot = rank; slot < table.capacity; slot += threads) {
        i64 cell = table.cells[slot];
        if (cell & EDGE) weigh(level, round, node, table.keys[slot], cell >> 2, best);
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
    if (!is_settled(level, round, node, home_links, warp_sum(elsewhere))) return false;
    if (lane() == 0) propose(level, round, node, slot, home_links, {LOWEST, STAYS});
    return true;
}

struct WarpScratch {
    int keys[WARPS][WARP_SLOTS];
    i64 cells[WARPS][WARP_SLOTS];
};

HELPER void choose_with_warps(const Level& level, const Round& round, WarpScratch& scratch) {
    int warp = threadIdx.x / WARP;
    FOR_EACH(item, round.queued[WARP_QUEUE] * WARP) {
        i64 slot = round.queues[WARP_QUEUE * round.slots + item / WARP];
        const Node node = round.node(level, round.movers[slot]);
        if (level.width == 1 && !round.refining && stays_without_table(level, round, node, slot)) continue;
        Table table = table_for(scratch.keys[warp], scratch.cells[warp], 2 * level.degree(node.id), round.communities);
        table.clear(lane(), WARP);
        __syncwarp();
        int never_set;  // the table has room for the whole row
        i64 home_links = fill_table(level, round, node, table, lane(), WARP, table.capacity, &never_set);
        __syncwarp();
        home_links = warp_sum(home_links);
        Choice best = scan_table(level, round, node, table, lane(), WARP);
        if (lane() == 0) propose(level, round, node, slot, home_links, best);
        __syncwarp();
    }
}

struct BlockScratch {
    int keys[BLOCK_SLOTS];
    i64 cells[BLOCK_SLOTS];
    Choice best[WARPS];
    i64 home_links;
    int overflowed;
};

// The first `blocks` blocks share out a queue. Each has a table of `room` slots.
HELPER void choose_from_queue(const Level& level, const Round& round, int queue, i64 blocks, int* keys,
                              i64* cells, i64 room, BlockScratch& scratch) {
    if (blockIdx.x >= blocks) return;
    for (i64 item = blockIdx.x; item < round.queued[queue]; item += blocks) {
        i64 slot = round.queues[queue * round.slots + item];
        const Node node = round.node(level, round.movers[slot]);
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
        if (!scratch.overflowed) best = scan_table(level, round, node, table, threadIdx.x, BLOCK);
        if (lane() == 0) scratch.best[threadIdx.x / WARP] = best;
        __syncthreads();  // scanned; until the next barrier only thread 0 touches the scratch
        if (threadIdx.x) continue;
        for (int warp = 1; warp < WARPS; ++warp) {
            best.consider(scratch.best[warp].score, scratch.best[warp].rank);
        }
        if (scratch.overflowed) enqueue(round, HUB_QUEUE, slot);
        else propose(level, round, node, slot, scratch.home_links, best);
    }
}

HELPER void choose_with_blocks(const Level& level, const Round& round, BlockScratch& scratch) {
    choose_from_queue(level, round, BLOCK_QUEUE, gridDim.x, scratch.keys, scratch.cells, BLOCK_SLOTS, scratch);
}

HELPER void choose_with_hub_tables(const Level& level, const Round& round, BlockScratch& scratch) {
    i64 first = blockIdx.x * round.hub_room;
    i64 blocks = round.hub_blocks < gridDim.x ? round.hub_blocks : gridDim.x;
    choose_from_queue(level, round, HUB_QUEUE, blocks, round.hub_keys + first, round.hub_cells + first,
                      round.hub_room, scratch);
}

HELPER void apply_choices(const Level& level, const Round& round) {
    FOR_EACH(queue, QUEUES) round.spare_queued[queue] = 0;
    i64 moved = 0;
    FOR_EACH(slot, round.slots) {
        int choice = round.choices[slot];
        int node = round.movers[slot];
        if (choice == STAYS) continue;
        ++moved;
        if (round.refining) {
            if (round.status[choice] == LEAVING) continue;
            if (round.status[choice] == ACTIVE) round.status[choice] = INACTIVE;
        }
        int origin = round.labels[node];
        round.labels[node] = choice;
        round.choices[slot] = origin;
        for (i64 column = 0; column < level.width; ++column) {
            add(round.totals + origin * level.width + column, -level.masses[node * level.width + column]);
            add(round.totals + choice * level.width + column, level.masses[node * level.width + column]);
        }
    }
    add_from_warp(round.tallies, moved);
}

struct Links {
    i64 here, left;
};

HELPER Links activate_neighbours(const Level& level, const Round& round, i64 slot, int rank, int threads) {
    int node = round.movers[slot];
    int home = round.labels[node];
    int origin = round.choices[slot];
    Links links = {0, 0};
    for (i64 entry = level.starts[node] + rank, end = level.ends[node]; entry < end; entry += threads) {
        int neighbour = neighbour_of(level.target(entry));
        int label = round.labels[neighbour];
        i64 weight = level.weight(entry);
        if (label == home && neighbour != node) links.here += weight;
        if (label == origin) links.left += weight;
        // Every writer stores the same byte.
        if (label != home && round.status[neighbour] == INACTIVE) round.status[neighbour] = ACTIVE;
    }
    return links;
}

HELPER i64 realised_gain(const Level& level, const Round& round, i64 slot, Links links) {
    int node = round.movers[slot];
    double after = gain_after(round, round.totals, level.masses, level.width, node, round.choices[slot],
                              round.labels[node], links.left, links.here);
    if (after < 0) round.status[node] = ACTIVE;
    return llrint((round.gains[slot] + after) * round.gain_unit);
}

// The bins need no barrier between them, since none waits for another. `sums` is shared memory.
HELPER void review_moves(const Level& level, const Round& round, const i64* giant_links, Links& sums) {
    i64 gain = 0;
    FOR_EACH(slot, round.slots) {
        if (round.choices[slot] == STAYS) continue;
        if (round.refining) round.status[round.movers[slot]] = INACTIVE;
        else if (level.degree(round.movers[slot]) <= THREAD_DEGREE) {
            gain += realised_gain(level, round, slot, activate_neighbours(level, round, slot, 0, 1));
        }
    }
    if (round.refining) return;
    FOR_EACH(item, round.queued[GIANT_QUEUE]) {
        i64 slot = round.queues[GIANT_QUEUE * round.slots + item];
        if (round.choices[slot] == STAYS) continue;
        gain += realised_gain(level, round, slot, {giant_links[3 * item + 1], giant_links[3 * item + 2]});
    }
    FOR_EACH(item, round.queued[WARP_QUEUE] * WARP) {
        i64 slot = round.queues[WARP_QUEUE * round.slots + item / WARP];
        if (round.choices[slot] == STAYS) continue;
        Links links = activate_neighbours(level, round, slot, lane(), WARP);
        links = {warp_sum(links.here), warp_sum(links.left)};
        if (lane() == 0) gain += realised_gain(level, round, slot, links);
    }
    for (i64 item = blockIdx.x; item < round.queued[BLOCK_QUEUE]; item += gridDim.x) {
        i64 slot = round.queues[BLOCK_QUEUE * round.slots + item];
        if (round.choices[slot] == STAYS) continue;
        if (threadIdx.x == 0) sums = {0, 0};
        __syncthreads();
        Links links = activate_neighbours(level, round, slot, threadIdx.x, BLOCK);
        add_from_warp(&sums.here, links.here);
        add_from_warp(&sums.left, links.left);
        __syncthreads();
        if (threadIdx.x == 0) gain += realised_gain(level, round, slot, sums);
    }
    add_from_warp(round.tallies + 1, gain);
}
