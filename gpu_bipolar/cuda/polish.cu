// One step of the block model. cpu_fallback/numpy_kernels/polish.py states the same plainly.
// A warp takes a node, and lane k keeps the sums of class k. A node with more entries than a
// shared table takes has a table in global memory, from bounds[node] to bounds[node + 1].

#define WARPS (BLOCK / WARP)
static_assert(CLASSES == WARP, "a lane stands for a class");

KERNEL draw_communities(LEVEL_PARAMETERS, const i64* trait_starts, const i64* trait_ends,
                        const int* traits, const i64* trait_weights, i64 trait_rows,
                        const int* visited, i64 count, const int* labels, i64 communities,
                        const int* classes, const i64* between, const i64* bonus,
                        const double* expected, const double* self_rate, const double* prior,
                        const double* noise, const i64* likely, i64 key, const i64* bounds,
                        int* far_keys, i64* far_cells, int* drawn, u8* settled, i64* inside,
                        i64* blocks) {
    __shared__ int keys[WARPS][2 * WARP_DEGREE];
    __shared__ i64 cells[WARPS][2 * WARP_DEGREE];
    __shared__ i64 class_sums[WARPS][CLASSES];
    const Level stack = LEVEL;
    const i64 layers = width;
    const i64 nodes = size / layers;
    const int warp = threadIdx.x / WARP;
    i64* by_class = class_sums[warp];
    FOR_EACH(item, count * WARP) {
        i64 place = item / WARP;
        i64 node = visited[place];
        i64 room = bounds[node + 1] - bounds[node];
        i64 first_trait = trait_rows ? trait_starts[node] : 0;
        i64 last_trait = trait_rows ? trait_ends[node] : 0;
        i64 open = last_trait > first_trait && communities <= CLASSES ? communities : 0;
        int home = labels[node];
        Table table = table_for(far_keys + bounds[node], far_cells + bounds[node], room, communities);
        if (!room) {
            room = 2 + 2 * open;
            for (i64 layer = 0; layer < layers; ++layer) room += 2 * stack.degree(layer * nodes + node);
            table = table_for(keys[warp], cells[warp], room, communities);
        }
        table.clear(lane(), WARP);
        i64 class_score = 0;
        i64 home_bonus = 0;
        for (i64 layer = 0; layer < layers; ++layer) {
            by_class[lane()] = 0;
            __syncwarp();
            i64 row = layer * nodes + node;
            i64 at_home = 0;
            for (i64 entry = starts[row] + lane(); entry < ends[row]; entry += WARP) {
                int target = stack.target(entry);
                if (neighbour_of(target) == node) continue;
                int met = labels[neighbour_of(target)];
                i64 weight = stack.weight(entry);
                if (met == home) {
                    at_home += weight;
                    continue;
                }
                table.insert(met, weight * bonus[layer * communities + met], target >= 0, table.capacity);
                add(by_class + classes[met], weight);
            }
            __syncwarp();
            at_home = warp_sum(at_home);
            home_bonus += at_home * bonus[layer * communities + home];
            if (lane() == 0) inside[place * layers + layer] = at_home;
            i64 links = by_class[lane()] + (lane() == classes[home] ? at_home : 0);
            if (links) add(blocks + (layer * CLASSES + classes[home]) * CLASSES + lane(), links);
            for (unsigned met = __ballot_sync(ALL_LANES, links != 0); met; met &= met - 1) {
                int kind = __ffs(met) - 1;
                i64 weight = __shfl_sync(ALL_LANES, links, kind);
                class_score += weight * between[(layer * CLASSES + kind) * CLASSES + lane()];
            }
        }
        by_class[lane()] = class_score;
        if (lane() == 0) table.insert(home, home_bonus, true, table.capacity);
        if (lane() < open) table.insert(lane(), 0, true, table.capacity);
        __syncwarp();
        Choice best = {LOWEST, home};
        Choice staying = best;
        Choice rival = best;
        for (i64 slot = lane(); slot < table.capacity; slot += WARP) {
            if (!(table.cells[slot] & EDGE)) continue;
            int option = table.keys[slot];
            u64 random_bits = mix(((u64)node << 32 | option) * GOLDEN + key);
            i64 support = (table.cells[slot] >> 2) + by_class[classes[option]];
            for (i64 entry = first_trait; entry < last_trait; ++entry) {
                support += trait_weights[entry] * likely[(traits[entry] * communities + option) * 2 + (option == home)];
            }
            double score = (double)support + prior[option];
            for (i64 layer = 0; layer < layers; ++layer) {
                double degree = (double)masses[node * layers + layer];
                double itself = option == home ? self_rate[layer * communities + option] : 0.0;
                score -= degree * (expected[layer * communities + option] - degree * itself);
            }
            (option == home ? staying : rival).consider(score, option);
            best.consider(score + noise[random_bits >> (64 - NOISE_BITS)], option);
        }
        best = warp_best(best);
        staying = warp_best(staying);
        rival = warp_best(rival);
        if (lane() == 0) {
            drawn[place] = best.community;
            settled[place] = staying.score - SETTLED > rival.score;
        }
        __syncwarp();
    }
}
