// Products of some rows of a matrix with all its rows. They hold whole numbers, so any order is exact.

KERNEL dense_products(const double* vectors, i64 size, i64 width, const int* rows, i64 count,
                      double* products) {
    // `vectors` is stored by column, so neighbouring threads read neighbouring cells.
    FOR_EACH(item, count * size) {
        const double* vector = vectors + rows[item / size];
        const double* other = vectors + item % size;
        double sum = 0;
        for (i64 column = 0; column < width; ++column) sum += vector[column * size] * other[column * size];
        products[item] = sum;
    }
}

// A warp takes an entry of a row, and walks down that entry's column. `products` comes as zeros.
KERNEL sparse_products(const i64* offsets, const int* columns, const double* values,
                       const i64* column_offsets, const int* holders, const double* held, i64 size,
                       const int* rows, i64 count, double* products) {
    for (i64 item = blockIdx.x; item < count; item += gridDim.x) {
        i64 end = offsets[rows[item] + 1];
        for (i64 entry = offsets[rows[item]] + threadIdx.x / WARP; entry < end; entry += BLOCK / WARP) {
            i64 last = column_offsets[columns[entry] + 1];
            for (i64 at = column_offsets[columns[entry]] + lane(); at < last; at += WARP) {
                atomicAdd(products + item * size + holders[at], values[entry] * held[at]);
            }
        }
    }
}
