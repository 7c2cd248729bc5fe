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

// Hashing and the order of the nodes, as in contracts/schedule.py.

[[maybe_unused]] constexpr u64 GOLDEN = 0x9E3779B97F4A7C15ull;

SCALAR_RULE u64 mix(u64 word) {
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ull;
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBull;
    return word ^ (word >> 31);
}

// The member of a block of 2^bits consecutive nodes that moves in sub-round `turn`.
SCALAR_RULE i64 node_in_turn(u64 key, u64 block, u64 turn, u64 bits) {
    u64 noise = mix(block * GOLDEN + key);
    u64 mask = (1ull << bits) - 1;
    u64 place = ((turn + noise) * (noise >> 16 | 1)) & mask;
    place ^= place >> (bits / 2 + 1);
    return (block << bits) + ((place * (noise >> 32 | 1) + (noise >> 48)) & mask);
}

// A level stores j for an edge of A, and ~j for a pair of M alone.
SCALAR_RULE int neighbour_of(int target) { return target ^ (target >> 31); }

SCALAR_RULE u64 entry_checksum(i64 row, int target, i64 weight) {
    u64 pair = (u64)row << 32 | (u64)neighbour_of(target) << 1 | (target >= 0);
    return mix(mix(pair) + (u64)weight);
}

// Local moves. contracts/moves.py explains the statuses and the fields of a sweep.

[[maybe_unused]] constexpr u8 DEEPEST = 62;
[[maybe_unused]] constexpr u8 LEAVING = 64;
[[maybe_unused]] constexpr u8 AWAKE = 66;
[[maybe_unused]] constexpr double LOWEST = -1.7976931348623157e308;
[[maybe_unused]] constexpr int STAYS = -1;

struct Sweep {
    i64 key, round_bits;
    double b00, b01, b11, gain_unit;
    i64 may_leave, reviewed;
    double prune_by_margin;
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

// What a visited node will do.
struct Decision {
    int community;  // or STAYS
    double gain;
    u8 depth;  // of its pruning
};

// A node with its masses x, and Bx. `totals` always has `width` masses for each community.
struct Node {
    int id, home;
    i64 first, second;
    double first_pull, second_pull;

    SCALAR_RULE static Node at(const Sweep& sweep, int id, int home, const i64* masses, i64 width) {
        i64 first = masses[id * width];
        if (width == 1) return {id, home, first, 0, sweep.b00 * (double)first, 0.0};
        i64 second = masses[id * width + 1];
        double first_pull = sweep.b00 * (double)first + sweep.b01 * (double)second;
        double second_pull = sweep.b01 * (double)first + sweep.b11 * (double)second;
        return {id, home, first, second, first_pull, second_pull};
    }

    // x'BX for a community that the node is not in.
    SCALAR_RULE double penalty(const i64* totals, i64 width, int community) const {
        const i64* total = totals + community * width;
        double penalty = first_pull * (double)total[0];
        return width == 1 ? penalty : penalty + second_pull * (double)total[1];
    }

    // x'BX for its home, without its own masses.
    SCALAR_RULE double home_penalty(const i64* totals, i64 width) const {
        const i64* total = totals + home * width;
        double penalty = first_pull * (double)(total[0] - first);
        return width == 1 ? penalty : penalty + second_pull * (double)(total[1] - second);
    }

    // The rank of a community. The rank of a rank is the community again.
    SCALAR_RULE int rank(const Sweep& sweep, int community) const {
        return community ^ (id & -(int)sweep.prefers_near_ids);
    }

    // Compares the score of staying with the best option, and with founding a community.
    SCALAR_RULE Decision decide(const Sweep& sweep, const i64* totals, i64 width, i64 nodes,
                                double staying, Choice best) const {
        int community = rank(sweep, best.rank);
        if (sweep.may_leave && larger(best.score, staying) < 0) {
            i64 spare = id + nodes;
            const i64* total = totals + spare * width;
            if (spare != home && !total[0] && !total[width - 1]) {
                community = (int)spare;
                best.score = 0;
            }
        }
        u8 depth = 0;
        if (sweep.prune_by_margin > 0) {
            double margin = larger(staying - larger(best.score, 0), 0);
            double most = (double)(1ll << (DEEPEST - 1));
            depth = (u8)bit_length((i64)smaller(margin * sweep.prune_by_margin, most));
        }
        return {community | -(int)(best.score <= staying), best.score - staying, depth};
    }

    // After a move from `origin` to its home: what that move gains under the new labels.
    SCALAR_RULE double gain_after(const i64* totals, i64 width, int origin, double home_links,
                                  double origin_links) const {
        double here = home_links - home_penalty(totals, width);
        return here - (origin_links - penalty(totals, width, origin));
    }
};

// A mover has k or more of these bits with a chance of 2^-k.
SCALAR_RULE int random_bits(const Sweep& sweep, int mover) {
    return 32 - bit_length(mix((u64)mover + (u64)sweep.key) >> 32);
}

// The greatest depth from which a mover wakes a neighbour.
SCALAR_RULE int wake_depth(i64 weight, int random_bits) {
    int depth = bit_length(weight < 0 ? -weight : weight) + random_bits;
    return depth < DEEPEST ? depth : DEEPEST;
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

// The steps of contracts/portable_maths.py, since log() and pow() differ between machines.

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

}  // namespace scalar_rules

#endif
