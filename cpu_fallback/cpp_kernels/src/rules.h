// The scalar rules that the C++ and the CUDA kernels share, so that both give the same bits.
// cpu_fallback/contracts and cpu_fallback/numpy_kernels state the same rules in Python.

// NVRTC gets this text as part of its main file, where `#pragma once` draws a warning.
#ifndef SCALAR_RULES_H
#define SCALAR_RULES_H

#ifdef __CUDACC__  // NVRTC has no standard headers, and knows the maths functions without them.
#define SCALAR_RULE __device__ __forceinline__
#else
#include <math.h>
#define SCALAR_RULE inline __attribute__((always_inline))
#endif

namespace scalar_rules {

using i64 = long long;
using u64 = unsigned long long;
using u32 = unsigned;
using u8 = unsigned char;

SCALAR_RULE double larger(double first, double second) { return first > second ? first : second; }
SCALAR_RULE double smaller(double first, double second) { return first < second ? first : second; }

SCALAR_RULE int bit_length(u64 word) {
#ifdef __CUDACC__
    return 64 - __clzll(word);
#else
    return word ? 64 - __builtin_clzll(word) : 0;
#endif
}

// Hashing and the order of the nodes, as in contracts/rules.py.

[[maybe_unused]] constexpr u64 GOLDEN = 0x9E3779B97F4A7C15ull;

SCALAR_RULE u64 mix(u64 word) {
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ull;
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBull;
    return word ^ (word >> 31);
}

// The member of a block of 2^bits consecutive nodes that moves in sub-round `turn`.
SCALAR_RULE int node_in_turn(u64 key, u32 block, u32 turn, u32 bits) {
    u64 noise = mix(block * GOLDEN + key);
    u32 low = (u32)noise;
    u32 high = (u32)(noise >> 32);
    u32 mask = (1u << bits) - 1;
    u32 place = ((turn + low) * (low >> 16 | 1)) & mask;
    place ^= place >> (bits / 2 + 1);
    return (int)((block << bits) + ((place * (high | 1) + (high >> 16)) & mask));
}

// A level stores j for an edge of A, and ~j for a pair of M alone.
SCALAR_RULE int neighbour_of(int target) { return target ^ (target >> 31); }

SCALAR_RULE u64 entry_checksum(i64 row, int target, i64 weight) {
    u64 pair = (u64)row << 32 | (u64)neighbour_of(target) << 1 | (target >= 0);
    return mix(mix(pair) + (u64)weight);
}

// Local moves. contracts/moves.py explains the statuses and the fields of a sweep.

[[maybe_unused]] constexpr u8 INACTIVE = 0;
[[maybe_unused]] constexpr u8 LEAVING = 1;
[[maybe_unused]] constexpr u8 ACTIVE = 3;
[[maybe_unused]] constexpr double LOWEST = -1.7976931348623157e308;
[[maybe_unused]] constexpr int STAYS = -1;

struct Sweep {
    i64 key, round_bits;
    double b00, b01, b11, gain_unit;
    i64 may_leave, reviewed;
    double least_penalty;
    i64 prefers_near_ids;
};

// The best option so far. Among equal scores, the lowest rank wins.
struct Choice {
    double score;
    int rank;

    SCALAR_RULE void consider(double other_score, int other_rank) {
        bool wins = (other_score > score) | ((other_score == score) & (other_rank < rank));
        rank = wins ? other_rank : rank;
        score = larger(other_score, score);
    }
};

// The masses of a node or of a community. The second is zero if a level has only one.
struct Masses {
    double first, second;

    SCALAR_RULE static Masses at(const i64* masses, i64 width, int row) {
        return {(double)masses[row * width], width == 1 ? 0.0 : (double)masses[row * width + 1]};
    }

    // The totals of a node's home, without the node.
    SCALAR_RULE static Masses of_others(const i64* totals, const i64* masses, i64 width, int home,
                                        int node) {
        double first = (double)(totals[home * width] - masses[node * width]);
        if (width == 1) return {first, 0.0};
        return {first, (double)(totals[home * width + 1] - masses[node * width + 1])};
    }
};

// Bx, for a node with the masses x.
struct Pull {
    double first, second;

    SCALAR_RULE static Pull of(const Sweep& sweep, i64 width, Masses x) {
        double first = sweep.b00 * x.first;
        if (width == 1) return {first, 0.0};
        return {first + sweep.b01 * x.second, sweep.b01 * x.first + sweep.b11 * x.second};
    }

    // x'BX, for a community whose other members have the masses X.
    SCALAR_RULE double penalty(i64 width, Masses total) const {
        return width == 1 ? first * total.first : first * total.first + second * total.second;
    }

    // The score of joining a community that the node has these links to.
    SCALAR_RULE double score(const Sweep& sweep, i64 width, double links, Masses total) const {
        return links - larger(penalty(width, total), sweep.least_penalty);
    }
};

// Among equal scores, the community of the lowest rank wins. The rank of a rank is its community.
SCALAR_RULE int rank_of(const Sweep& sweep, int node, int community) {
    return community ^ (node & -(int)sweep.prefers_near_ids);
}

struct Decision {
    int community;  // or STAYS
    double gain;
};

// Compares the score of staying with the best option, and with founding a community.
SCALAR_RULE Decision decide(const Sweep& sweep, const i64* totals, i64 width, i64 nodes, int node,
                            int home, double staying, Choice best) {
    int community = rank_of(sweep, node, best.rank);
    if (sweep.may_leave && larger(best.score, staying) < 0) {
        i64 spare = node + nodes;
        const i64* total = totals + spare * width;
        if (spare != home && !total[0] && !total[width - 1]) return {(int)spare, -staying};
    }
    return {community | -(int)(best.score <= staying), best.score - staying};
}

// What a move from `origin` to `home` gains under the new labels, which it has these links to.
SCALAR_RULE double gain_after(const Sweep& sweep, const i64* totals, const i64* masses, i64 width,
                              int node, int origin, int home, i64 origin_links, i64 home_links) {
    Pull pull = Pull::of(sweep, width, Masses::at(masses, width, node));
    Masses others = Masses::of_others(totals, masses, width, home, node);
    double here = (double)home_links - pull.penalty(width, others);
    return here - ((double)origin_links - pull.penalty(width, Masses::at(totals, width, origin)));
}

struct Form {
    double b00, b01, b11, unit;
};

// X'BX of one community, rounded in the form's unit.
SCALAR_RULE i64 rounded_penalty(const Form& form, const i64* total, i64 width) {
    double first = (double)total[0];
    double second = (double)total[width - 1];
    double cross = 2 * form.b01 * first * second;
    return llrint((form.b00 * (first * first) + cross + form.b11 * (second * second)) * form.unit);
}

// The steps of contracts/rules.py, since log() and pow() differ between machines.

[[maybe_unused]] constexpr int EXACT_TERMS = 11;
[[maybe_unused]] constexpr int QUICK_TERMS = 5;

template <int TERMS>
SCALAR_RULE double portable_log2(double value) {
    int scale;
    double mantissa = frexp(value, &scale);
    double ratio = (mantissa - 0.7071067811865476) / (mantissa + 0.7071067811865476);
    double square = ratio * ratio;
    double series = 0.0;
    for (int odd = 2 * TERMS - 1; odd > 0; odd -= 2) series = series * square + 1.0 / odd;
    return ((double)scale - 0.5) + 2.8853900817779268 * (ratio * series);
}

SCALAR_RULE double natural_log(double value) {
    return portable_log2<QUICK_TERMS>(value) * 0.6931471805599453;
}

SCALAR_RULE double power(double base, double exponent) {
    double logarithm = larger(exponent * portable_log2<EXACT_TERMS>(base), -1000.0);
    double whole = rint(logarithm);
    double rest = (logarithm - whole) * 0.6931471805599453;
    double result = 1.0;
    for (int term = 14; term > 0; --term) result = 1.0 + result * rest * (1.0 / term);
    return ldexp(result, (int)whole);
}

// The distortions of contracts/games.py.

[[maybe_unused]] constexpr int THRESHOLD = 1;
[[maybe_unused]] constexpr int MULTIPLIED = 16;

struct Distortion {
    i64 kind;
    double parameter, total;

    // The value of a coalition that has this inner sum.
    SCALAR_RULE double of(i64 sum) const {
        double share = (double)sum / total;
        if (kind == THRESHOLD) return share >= parameter ? 1.0 : 0.0;
        if (share <= 0 || share >= 1) return share <= 0 ? 0.0 : 1.0;
        if (parameter <= MULTIPLIED && parameter == (int)parameter) {
            double product = share;
            for (int factor = 1; factor < (int)parameter; ++factor) product *= share;
            return product;
        }
        return parameter == 0.5 ? sqrt(share) : power(share, parameter);
    }
};

// The coalitions of `Strata` in contracts/games.py.

// The key of a player in one unit of `permutation_keys`.
SCALAR_RULE i64 player_key(u64 key, u64 unit, u64 player) {
    return (i64)mix(player * GOLDEN + mix(unit * GOLDEN + key));
}

// Finds by bisection a bound that exactly `size` of the distinct keys do not exceed.
template <class KeyOf>
SCALAR_RULE i64 bound_of_lowest(KeyOf key_of, int players, int size) {
    i64 high = 0x7FFFFFFFFFFFFFFF;
    for (i64 low = -high - 1;;) {
        i64 bound = low + (i64)(((u64)high - (u64)low) / 2);
        i64 count = 0;
        for (int player = 0; player < players; ++player) count += key_of(player) <= bound;
        if (count == size) return bound;
        count < size ? low = bound + 1 : high = bound - 1;
    }
}

// Writes the coalition that has a place in the lexicographic order of all those of its size.
SCALAR_RULE void take_listed(i64 place, i64 population, int players, int size, u8* members) {
    for (int player = 0; player < players; ++player) {
        i64 with_player = population * size / (players - player);
        bool joins = place < with_player;
        members[player] = joins;
        place -= joins ? 0 : with_player;
        population = joins ? with_player : population - with_player;
        size -= joins;
    }
}

}  // namespace scalar_rules

#endif
