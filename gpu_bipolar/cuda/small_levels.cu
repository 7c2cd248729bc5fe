// Whole sweeps of a level without giants, in one launch. On a small level, a step of a sub-round
// takes less time than launching it. The launch is cooperative, so all blocks run at once.

HELPER void pause_briefly() {
#if __CUDA_ARCH__ >= 700
    __nanosleep(20);
#endif
}

// `arrivals` comes as zero. The fences make each block's writes visible to the others, in the same
// way as the grid barrier of CUDA's cooperative groups, whose header NVRTC does not have built in.
HELPER void wait_for_grid(i64* arrivals) {
    __syncthreads();
    if (threadIdx.x == 0) {
        __threadfence();
        i64 earlier = (i64)atomicAdd((u64*)arrivals, 1ull);
        i64 all = (earlier / gridDim.x + 1) * gridDim.x;
        while (*(volatile i64*)arrivals < all) pause_briefly();
        __threadfence();
    }
    __syncthreads();
}

union Scratch {
    ThreadScratch threads;
    WarpScratch warps;
    BlockScratch blocks;
    Links sums;
};

HELPER void run_sub_round(const Level& level, const Round& round, i64 turn, i64* arrivals, Scratch& scratch) {
    choose_with_threads(level, round, turn, scratch.threads);
    wait_for_grid(arrivals);
    // All threads read the same lengths, so they all take the same barriers.
    if (round.queued[WARP_QUEUE] || round.queued[BLOCK_QUEUE]) {
        choose_with_warps(level, round, scratch.warps);
        __syncthreads();  // the scratch changes hands
        choose_with_blocks(level, round, scratch.blocks);
        wait_for_grid(arrivals);
    }
    if (round.queued[HUB_QUEUE]) {
        choose_with_hub_tables(level, round, scratch.blocks);
        wait_for_grid(arrivals);
    }
    apply_choices(level, round);
    wait_for_grid(arrivals);
    if (round.reviewed) {
        review_moves(level, round, nullptr, scratch.sums);
        wait_for_grid(arrivals);
    }
}

// Python's `SweepBatch` explains `number`, `most` and `enough`. Each sweep has two tallies of its own.
KERNEL run_sweeps(Level level, Round first, i64 number, i64 most, i64 enough, int* labels_before_last,
                  i64* arrivals, i64* sweeps_done) {
    __shared__ Scratch scratch;
    i64 sub_rounds = 0;
    for (i64 done = 0; done < most; ++done) {
        Round sweep = first;
        sweep.key ^= number ^ (number + done);
        sweep.tallies += 2 * done;
        // No label changes before the next barrier.
        if (labels_before_last) FOR_EACH(node, level.size) labels_before_last[node] = sweep.labels[node];
        for (i64 turn = 0; turn < 1ll << sweep.round_bits; ++turn) {
            run_sub_round(level, sweep.at(sub_rounds++), turn, arrivals, scratch);
        }
        FOR_EACH(once, 1) *sweeps_done = done + 1;
        if (sweep.tallies[1] <= enough) return;
    }
}
