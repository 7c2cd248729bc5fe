// Put in front of every other file, after cpu_fallback/cpp_kernels/src/rules.h.
// The launcher defines the constants that Python shares: BLOCK, CLASSES and so on.

// Only these, since a user's measure may have functions of the same names as the other rules.
using scalar_rules::Choice, scalar_rules::GOLDEN, scalar_rules::mix, scalar_rules::neighbour_of;
using scalar_rules::i64, scalar_rules::u64, scalar_rules::u8;

// Asking for only two resident blocks keeps the compiler from spilling to fit more.
#define KERNEL extern "C" __global__ __launch_bounds__(BLOCK, 2) void
// With four, a kernel that waits for memory has more warps to switch to.
#define LEAN_KERNEL extern "C" __global__ __launch_bounds__(BLOCK, 4) void
#define HELPER __device__ __forceinline__
#define WARP 32
#define WARPS (BLOCK / WARP)
#define ALL_LANES 0xffffffffu

// Whole warps run each turn of this loop, so its body may shuffle; `item` can pass `count`.
#define FOR_WARPS(item, count)                                                            \
    for (i64 item = (i64)blockIdx.x * BLOCK + threadIdx.x; item - lane() < (count);       \
         item += (i64)gridDim.x * BLOCK)
#define FOR_EACH(item, count) \
    for (i64 item = (i64)blockIdx.x * BLOCK + threadIdx.x; item < (count); item += (i64)gridDim.x * BLOCK)

// On the device, the rows of a level are adjacent and in order.
struct Level {
    const i64 *starts, *ends;
    const int* targets;
    const i64* weights;
    i64 weight_mask;  // 0 if all weights are one element
    const u8* codes;  // if not null, `weights` is a table by code
    const i64* masses;
    i64 width, size;

    HELPER i64 weight(i64 entry) const {
        return __ldg(weights + (codes ? __ldg(codes + entry) : entry & weight_mask));
    }
    HELPER int target(i64 entry) const { return __ldg(targets + entry); }
    HELPER i64 degree(i64 row) const { return __ldg(ends + row) - __ldg(starts + row); }
};
#define LEVEL_PARAMETERS                                                                   \
    const i64 *starts, const i64 *ends, const int *targets, const i64 *weights,            \
        i64 weight_mask, const u8 *codes, const i64 *masses, i64 width, i64 size
#define LEVEL Level{starts, ends, targets, weights, weight_mask, codes, masses, width, size}

HELPER int lane() { return threadIdx.x % WARP; }
HELPER void add(i64* cell, i64 amount) { atomicAdd((u64*)cell, (u64)amount); }

// Where an entry's value is stored; see `Coded` in launch.py.
HELPER i64 place_of(const u8* codes, i64 entry) { return codes ? codes[entry] : entry; }

// Many threads write one value to each cell of a table by code, so they first look.
template <typename T>
HELPER void store_value(T* values, const u8* codes, i64 place, T value) {
    if (!codes || values[place] != value) values[place] = value;
}

// The first position in [low, high) whose value is not below `wanted`.
template <typename T>
HELPER i64 lower_bound(const T* values, i64 low, i64 high, i64 wanted) {
    while (low < high) {
        i64 middle = (low + high) >> 1;
        if (values[middle] < wanted) low = middle + 1;
        else high = middle;
    }
    return low;
}

// Giving a thread to each entry balances any degrees; a warp's searches share their path.
HELPER i64 row_of(const i64* ends, i64 size, i64 entry) {
    return lower_bound(ends, 0, size, entry + 1);
}

HELPER i64 warp_sum(i64 value) {
    for (int gap = WARP / 2; gap; gap /= 2) {
        value = (i64)((u64)value + (u64)__shfl_xor_sync(ALL_LANES, value, gap));
    }
    return value;
}

HELPER void add_from_warp(i64* cell, i64 amount) {
    amount = warp_sum(amount);
    if (lane() == 0 && amount) add(cell, amount);
}

// The lanes of one row are adjacent. The first of them gets their bits, and the rest get none.
HELPER unsigned row_lanes(i64 row) {
    bool leads = __shfl_up_sync(ALL_LANES, (int)row, 1) != (int)row || !lane();
    unsigned later = __ballot_sync(ALL_LANES, leads) & ~1u << lane();
    return leads ? ((later & (0 - later)) - 1) & ~0u << lane() : 0;
}

// Sums over the lanes that `row_lanes` gave, as a difference of sums to the end of the warp.
HELPER i64 lanes_sum(unsigned lanes, i64 value) {
    for (int gap = 1; gap < WARP; gap *= 2) {
        i64 other = __shfl_down_sync(ALL_LANES, value, gap);
        if (lane() + gap < WARP) value += other;
    }
    int end = lane() + __popc(lanes);
    i64 rest = __shfl_sync(ALL_LANES, value, end % WARP);
    return end < WARP ? value - rest : value;
}

HELPER Choice warp_best(Choice best) {
    for (int gap = WARP / 2; gap; gap /= 2) {
        double score = __shfl_xor_sync(ALL_LANES, best.score, gap);
        best.consider(score, __shfl_xor_sync(ALL_LANES, best.rank, gap));
    }
    return best;
}

// Weights by community, with open addressing. A cell holds its weight above the EDGE bit.
#define EMPTY (-1)
#define EDGE 2
struct Table {
    int* keys;
    i64* cells;
    i64 capacity;
    bool direct;  // there is a slot for every community

    HELPER void clear(int rank, int threads) const {
        for (i64 slot = rank; slot < capacity; slot += threads) {
            keys[slot] = EMPTY;
            cells[slot] = 0;
        }
    }

    // Returns 1 for a new community, 0 for a known one, and -1 if `probes` slots had no room.
    HELPER int insert(int community, i64 weight, bool edge, i64 probes) const {
        i64 slot = direct ? community : (((unsigned)community * 2654435761u) * (u64)capacity) >> 32;
        for (; probes; --probes) {
            int holder = *(volatile int*)(keys + slot);
            if (holder == EMPTY) holder = atomicCAS(keys + slot, EMPTY, community);
            if (holder == EMPTY || holder == community) {
                u64 before = atomicAdd((u64*)(cells + slot), (u64)(weight * 4));
                if (edge && !(before & EDGE)) atomicOr((u64*)(cells + slot), (u64)EDGE);
                return holder == EMPTY;
            }
            if (++slot == capacity) slot = 0;
        }
        return -1;
    }
};

HELPER Table table_for(int* keys, i64* cells, i64 room, i64 communities) {
    return Table{keys, cells, room < communities ? room : communities, room >= communities};
}

// A bit for each item, and the number of marks before each word of bits.
struct Marks {
    const int* bits;
    const i64* before;

    HELPER bool has(i64 item) const { return bits[item / WARP] >> item % WARP & 1; }
    HELPER i64 rank(i64 item) const {
        return before[item / WARP] + __popc(bits[item / WARP] & ((1u << item % WARP) - 1));
    }
};

// For whole warps. The launcher then turns the counts into running totals.
HELPER void mark(int* bits, i64* before, i64 item, bool marked) {
    unsigned word = __ballot_sync(ALL_LANES, marked);
    if (lane() == 0) {
        bits[item / WARP] = word;
        before[item / WARP + 1] = __popc(word);
    }
}
