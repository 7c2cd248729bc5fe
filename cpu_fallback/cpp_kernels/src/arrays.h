// Views of NumPy's arrays. cpu_fallback/contracts explains each struct under the same name.

#pragma once

#include <algorithm>
#include <memory>

#include "rules.h"

using namespace scalar_rules;

#define INLINE inline __attribute__((always_inline))

// A contiguous array of any shape, seen as one row. Python owns the memory.
template <class T>
struct Array {
    T* data;
    i64 size;

    T& operator[](i64 position) const { return data[position]; }
    T* begin() const { return data; }
    T* end() const { return data + size; }
};

using Bytes = Array<const u8>;
using Int32s = Array<const int>;
using Int64s = Array<const i64>;
using Floats = Array<const double>;

struct Csr {
    Int64s offsets;
    Int32s indices;
    Floats values;

    i64 size() const { return offsets.size - 1; }
};

// A matrix that a kernel fills.
struct NewCsr {
    Array<i64> offsets;
    Array<int> indices;
    Array<double> values;

    i64 size() const { return offsets.size - 1; }
};

struct Level {
    Int64s starts, ends;
    Int32s targets;
    Int64s weights, masses;

    i64 size() const { return starts.size; }
    i64 width() const { return size() ? masses.size / size() : 1; }
    i64 work() const { return size() + targets.size; }
    // Then all entries are edges of A, and have the one weight that is stored.
    bool is_uniform() const { return weights.size == 1 && targets.size > 1; }
    i64 weight(i64 entry) const { return weights[weights.size == 1 ? 0 : entry]; }
};

// A level that a kernel fills.
struct NewLevel {
    Array<i64> starts, ends;
    Array<int> targets;
    Array<i64> weights, masses;
};

// Memory that is not cleared, so that pages which are never written cost nothing.
template <class T>
std::unique_ptr<T[]> uninitialised(i64 count) {
    return std::unique_ptr<T[]>(new T[count]);
}

INLINE void prefetch(const void* address) { __builtin_prefetch(address); }

// Accesses to cells that several threads use in one step. The end of the step orders them.

template <class T>
INLINE T shared_load(const T& cell) {
    return __atomic_load_n(&cell, __ATOMIC_RELAXED);
}

template <class T>
INLINE void shared_store(T& cell, T value) {
    __atomic_store_n(&cell, value, __ATOMIC_RELAXED);
}

// Returns the value before the addition.
template <class T>
INLINE T shared_add(T& cell, T amount) {
    return __atomic_fetch_add(&cell, amount, __ATOMIC_RELAXED);
}

// Replaces each count with the sum of those before it, and returns the sum of all.
template <class T>
T counts_to_starts(T* counts, i64 length) {
    T total = 0;
    for (i64 at = 0; at < length; ++at) {
        T count = counts[at];
        counts[at] = total;
        total += count;
    }
    return total;
}
