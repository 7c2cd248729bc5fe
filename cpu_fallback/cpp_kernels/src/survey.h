// The kinds of level that the kernels have loops of their own for. The kind changes no result.

#pragma once

#include "arrays.h"

// What one pass over a level's entries tells. It also holds for the level's contractions.
struct Survey {
    // Without so many low bits, which are all zero, any sum of weights fits in 31 bits. If there
    // is no such number, this is -1.
    i64 spare_bits;
    i64 is_plain;  // Every entry is an edge of A, and has a positive weight.
};

enum Kind {
    UNIFORM,  // plain, with one weight for all entries
    PLAIN,
    GENERAL,
};

template <Kind KIND>
INLINE u32 neighbour_in(int target) {
    return KIND == GENERAL ? neighbour_of(target) : target;
}

// Returns work.operator()<KIND>() for the kind of a level.
template <class Work>
auto with_kind(const Level& level, Survey survey, Work work) {
    if (level.is_uniform()) return work.template operator()<UNIFORM>();
    return survey.is_plain ? work.template operator()<PLAIN>()
                           : work.template operator()<GENERAL>();
}

// Keeps a loop scalar. GCC's vector code is slower where it must gather values one by one.
template <class T>
INLINE T scalar(T value) {
    __asm__("" : "+r"(value));
    return value;
}
