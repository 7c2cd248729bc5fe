// The sorts, reductions and scans that CuPy takes from Thrust and CUB. Part of runtime.cpp.
#include <numeric>

namespace {

// Calls `work` with a zero of the type that CuPy's number names.
template <class Work>
void with_type(int type, Work work) {
    switch (type) {
        case 0: return work(s8());
        case 1: case 13: return work(u8());
        case 2: return work(s16());
        case 3: return work(u16());
        case 4: return work(s32());
        case 5: return work(u32());
        case 6: return work(s64());
        case 7: return work(u64());
        case 9: return work(0.f);
        case 10: return work(0.);
    }
    abort();
}

enum Operation { SUM, MIN, MAX, ARGMIN, ARGMAX, CUMSUM, CUMPROD, PROD };

template <class Value>
Value fold(int operation, Value a, Value b) {
    if (operation == SUM || operation == CUMSUM) return a + b;
    if (operation == CUMPROD || operation == PROD) return a * b;
    if (operation != MIN && operation != MAX) abort();
    return a != a ? a : b != b ? b : operation == MIN ? std::min(a, b) : std::max(a, b);
}

long cells(const std::vector<long>& shape) {
    return std::accumulate(shape.begin(), shape.end(), 1l, std::multiplies<long>());
}

template <class Value>
void sort_by(size_t* order, size_t count, const Value* keys) {
    std::stable_sort(order, order + count, [&](size_t a, size_t b) { return keys[a] < keys[b]; });
}

// A radix sort holds a second copy of what it moves.
void count_scratch(long bytes) { pretend_peak = std::max(pretend_peak, pretend_used + bytes); }

}  // namespace

extern "C" {

void own_thrust_sort(int type, void* data, size_t*, const std::vector<long>& shape) {
    std::lock_guard lock(mutex);
    with_type(type, [&](auto zero) {
        auto values = (decltype(zero)*)data;
        count_scratch(cells(shape) * sizeof zero);
        for (long row = 0; row < cells(shape); row += shape.back()) {
            std::sort(values + row, values + row + shape.back());
        }
    });
}

void own_thrust_argsort(int type, size_t* order, void* data, void*, const std::vector<long>& shape) {
    std::lock_guard lock(mutex);
    with_type(type, [&](auto zero) {
        count_scratch(cells(shape) * (sizeof zero + sizeof *order));
        for (long row = 0; row < cells(shape); row += shape.back()) {
            std::iota(order + row, order + row + shape.back(), 0);
            sort_by(order + row, shape.back(), (decltype(zero)*)data + row);
        }
    });
}

void own_thrust_lexsort(int type, size_t* order, void* keys, size_t rows, size_t count) {
    std::lock_guard lock(mutex);
    std::iota(order, order + count, 0);
    with_type(type, [&](auto zero) {
        for (size_t row = 0; row < rows; ++row) sort_by(order, count, (decltype(zero)*)keys + row * count);
    });
}

size_t own_workspace_size() { return 256; }

void own_cub_device_segmented_reduce(void* workspace, size_t& size, void* input, void* output,
                                     int segments, int length, void*, int operation, int type) {
    if (!workspace) return void(size = own_workspace_size());
    std::lock_guard lock(mutex);
    with_type(type, [&](auto zero) {
        using Value = decltype(zero);
        for (long segment = 0; segment < segments; ++segment) {
            Value *values = (Value*)input + segment * length, result = length ? *values : operation == PROD;
            for (int at = 1; at < length; ++at) result = fold(operation, result, values[at]);
            ((Value*)output)[segment] = result;
        }
    });
}

void own_cub_device_reduce(void* workspace, size_t& size, void* input, void* output, int length,
                           void*, int operation, int type) {
    own_cub_device_segmented_reduce(workspace, size, input, output, 1, length, nullptr, operation, type);
}

void own_cub_device_scan(void* workspace, size_t& size, void* input, void* output, int length, void*,
                         int operation, int type) {
    if (!workspace) return void(size = own_workspace_size());
    std::lock_guard lock(mutex);
    with_type(type, [&](auto zero) {
        using Value = decltype(zero);
        Value total = operation == CUMPROD;
        for (int at = 0; at < length; ++at) {
            ((Value*)output)[at] = total = fold(operation, total, ((Value*)input)[at]);
        }
    });
}
}
