// The exact nearest neighbours; Python's `Ranking` defines them. A warp keeps the best others of
// each of its rows in a heap, whose root is the worst of them.

#define ROWS_A_WARP (TILE_ROWS / WARPS)
#define OTHERS_A_LANE 4
#define TILE_OTHERS (OTHERS_A_LANE * WARP)
#define TILE_COLUMNS 16
#define NO_SCORE (-0x7fffffffffffffffll)

// CudaFeatures packs this.
struct Search {
    const int* rows;
    i64 count, size, wanted, spread;
    const i64* noise;
    i64* scores;  // these two have `wanted` elements for each of the `count` rows
    int* others;

    HELPER i64 score(i64 place, i64 other, i64 product) const {
        i64 at = rows[place] + other;
        return product * spread + noise[at < size ? at : at - size];
    }

    HELPER i64 least_score(i64 place) const { return *(volatile i64*)(scores + place * wanted); }

    HELPER void clear(i64 place) const {
        for (i64 at = place * wanted + lane(); at < (place + 1) * wanted; at += WARP) {
            scores[at] = NO_SCORE;
            others[at] = -1;
        }
        __syncwarp();
    }

    // For one thread. Others are offered in rising order, so an equal score does not enter.
    HELPER void push(i64 place, i64 score, int other) const {
        i64* heap = scores + place * wanted;
        int* held = others + place * wanted;
        if (score <= heap[0]) return;
        i64 at = 0;
        for (i64 child = 1; child < wanted; child = 2 * at + 1) {
            i64 sibling = child + 1;
            if (sibling < wanted && (heap[sibling] < heap[child] ||
                                     (heap[sibling] == heap[child] && held[sibling] > held[child]))) {
                child = sibling;
            }
            if (score <= heap[child]) break;
            heap[at] = heap[child];
            held[at] = held[child];
            at = child;
        }
        heap[at] = score;
        held[at] = other;
    }

    // For a whole warp, whose lanes hold consecutive others. They take turns at the heap.
    HELPER void offer(i64 place, i64 score, int other) const {
        for (unsigned left = __ballot_sync(ALL_LANES, score > least_score(place)); left; left &= left - 1) {
            if (lane() == __ffs(left) - 1) push(place, score, other);
            __syncwarp();
        }
    }
};

// Whole numbers up to 2**24 are exact as floats.
HELPER i64 exact_product(const float* one, const float* other, i64 width) {
    i64 sum = 0;
    for (i64 column = 0; column < width; ++column) sum += (i64)(int)one[column] * (int)other[column];
    return sum;
}

// A block multiplies a tile of its rows with one tile of all rows after another, in floats. Only
// the products within `slack` of a row's heap are computed again exactly.
KERNEL nearest_of_dense(Search search, const float* vectors, i64 width, i64 slack) {
    __shared__ float row_tile[TILE_COLUMNS][TILE_ROWS + 1];  // padded, for the banks
    __shared__ float other_tile[TILE_COLUMNS][TILE_OTHERS + 1];
    const int warp_row = threadIdx.x / WARP * ROWS_A_WARP;
    for (i64 first = (i64)blockIdx.x * TILE_ROWS; first < search.count; first += (i64)gridDim.x * TILE_ROWS) {
        const int rows = (int)min(search.count - first - warp_row, (i64)ROWS_A_WARP);  // of this warp
        for (int row = 0; row < rows; ++row) search.clear(first + warp_row + row);
        for (i64 base = 0; base < search.size; base += TILE_OTHERS) {
            float sums[ROWS_A_WARP][OTHERS_A_LANE] = {};
            for (i64 left = 0; left < width; left += TILE_COLUMNS) {
                const int column = threadIdx.x % TILE_COLUMNS;
                const bool is_inside = left + column < width;
                __syncthreads();  // the last tiles are used up
                for (int at = threadIdx.x / TILE_COLUMNS; at < TILE_OTHERS; at += BLOCK / TILE_COLUMNS) {
                    bool exists = is_inside && base + at < search.size;
                    other_tile[column][at] = exists ? vectors[(base + at) * width + left + column] : 0;
                    if (at >= TILE_ROWS) continue;
                    exists = is_inside && first + at < search.count;
                    row_tile[column][at] = exists ? vectors[search.rows[first + at] * width + left + column] : 0;
                }
                __syncthreads();
#pragma unroll 4
                for (int at = 0; at < TILE_COLUMNS; ++at) {
#pragma unroll
                    for (int row = 0; row < ROWS_A_WARP; ++row) {
#pragma unroll
                        for (int turn = 0; turn < OTHERS_A_LANE; ++turn) {
                            float other = other_tile[at][turn * WARP + lane()];
                            sums[row][turn] = __fmaf_rn(row_tile[at][warp_row + row], other, sums[row][turn]);
                        }
                    }
                }
            }
            // A bit for each product that may enter a heap, so that the loop below stays small.
            unsigned hopeful = 0;
#pragma unroll
            for (int row = 0; row < ROWS_A_WARP; ++row) {
                if (row >= rows) continue;
                // The spread is a power of two.
                i64 least = search.least_score(first + warp_row + row) >> (__ffs((int)search.spread) - 1);
                float bar = (float)least - (float)slack;
#pragma unroll
                for (int turn = 0; turn < OTHERS_A_LANE; ++turn) {
                    hopeful |= (unsigned)(sums[row][turn] >= bar) << (row * OTHERS_A_LANE + turn);
                }
            }
            unsigned any = hopeful;
            for (int gap = WARP / 2; gap; gap /= 2) any |= __shfl_xor_sync(ALL_LANES, any, gap);
            for (; any; any &= any - 1) {
                int bit = __ffs(any) - 1;
                i64 place = first + warp_row + bit / OTHERS_A_LANE;
                i64 other = base + bit % OTHERS_A_LANE * WARP + lane();
                i64 node = search.rows[place];
                i64 score = NO_SCORE;
                if (hopeful >> bit & 1 && other < search.size && other != node) {
                    score = search.score(place, other, exact_product(vectors + node * width, vectors + other * width, width));
                }
                search.offer(place, score, (int)other);
            }
        }
    }
}
static_assert(ROWS_A_WARP * OTHERS_A_LANE <= 32 && TILE_ROWS <= TILE_OTHERS, "a word has a lane's bits");

// A warp takes an entry of a row, and walks down that entry's column. `products` comes as zeros.
KERNEL sparse_products(Search search, const i64* offsets, const int* columns, const double* values,
                       const i64* column_offsets, const int* holders, const double* held, i64* products) {
    for (i64 place = blockIdx.x; place < search.count; place += gridDim.x) {
        i64 end = offsets[search.rows[place] + 1];
        for (i64 entry = offsets[search.rows[place]] + threadIdx.x / WARP; entry < end; entry += WARPS) {
            i64 last = column_offsets[columns[entry] + 1];
            for (i64 at = column_offsets[columns[entry]] + lane(); at < last; at += WARP) {
                add(products + place * search.size + holders[at], (i64)(values[entry] * held[at]));
            }
        }
    }
}

KERNEL nearest_of_products(Search search, const i64* products) {
    FOR_EACH(item, search.count * WARP) {
        i64 place = item / WARP;
        search.clear(place);
        for (i64 other = lane(); other - lane() < search.size; other += WARP) {
            i64 score = NO_SCORE;
            if (other < search.size && other != search.rows[place]) {
                score = search.score(place, other, products[place * search.size + other]);
            }
            search.offer(place, score, (int)other);
        }
    }
}
