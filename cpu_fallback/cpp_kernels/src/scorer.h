// Scores of a node's options, for short rows and long ones alike.
//
// Reading a community's total mostly misses the cache. So the option with the most links, the
// favourite, is scored first. The others, its rivals, are scored only if their links could beat it.

#pragma once

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include <limits>

#include "moves.h"

#ifdef __AVX2__
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

// Links are added up as `Links`, which has 32 or 64 bits. A node has MASSES masses.
template <class Links, int MASSES, Kind LEVEL_KIND>
struct Scorer {
    using Sum = Links;
    static constexpr int WIDTH = MASSES;
    static constexpr Kind KIND = LEVEL_KIND;
    static constexpr bool IS_NARROW = sizeof(Sum) == 4;
    static constexpr int LANES = VECTOR_BYTES / sizeof(Sum);
    // The links to something that is no option. They are below any sum of weights.
    static constexpr Sum BARRED = std::numeric_limits<Sum>::min() / 2;

    // A comparison of two vectors gives -1 in each lane where it holds, and 0 in the others.
    typedef Sum Lanes __attribute__((vector_size(VECTOR_BYTES), may_alias));

    const Level level;
    const Moves moves;
    const Sweep sweep;
    const bool has_limits;         // on the communities that a node may join
    const int shift;               // by which a weight becomes a `Sum`
    const double unit, per_unit;   // the weight that a `Sum` of 1 stands for, and its inverse
    const Masses lowest, highest;  // of all totals

    explicit Scorer(const SubRound& round)
        : level(round.level),
          moves(round.moves),
          sweep(round.sweep),
          has_limits(moves.is_refining() || moves.room.size),
          shift(IS_NARROW && KIND != UNIFORM ? (int)round.survey.spare_bits : 0),
          unit((double)(KIND == UNIFORM ? level.weights[0] : 1ll << shift)),
          per_unit(1 / unit),
          lowest(Masses::at(round.bounds.lowest, 2, 0)),
          highest(Masses::at(round.bounds.highest, 2, 0)) {}

    // A bit for each lane in which a comparison holds.
    INLINE static u32 lane_bits(Lanes holds) {
#ifdef __AVX2__
        return IS_NARROW ? _mm256_movemask_ps((__m256)holds) : _mm256_movemask_pd((__m256d)holds);
#else
        u32 bits = 0;
        for (int lane = 0; lane < LANES; ++lane) bits |= holds[lane] & 1 << lane;
        return bits;
#endif
    }

    // With two masses, a uniform level is taken as a general one, but still has only one weight.
    INLINE bool has_weights() const {
        return KIND == PLAIN || (KIND == GENERAL && !level.is_uniform());
    }
    INLINE int length_of(int node) const { return (int)(level.ends[node] - level.starts[node]); }
    INLINE int label_of(int target) const { return moves.labels[neighbour_in<KIND>(target)]; }
    INLINE Sum as_sum(i64 weight) const { return (Sum)(weight >> (IS_NARROW ? shift : 0)); }

    // Returns the 64-bit sum that these links stand for, rounded once to a double.
    INLINE double real(Sum links) const {
        if (IS_NARROW) return (int)links * unit;
        // AVX2 converts only 32-bit integers, so the two halves are converted apart.
        return (int)((u64)links >> 32) * 0x1p32 + ((int)((u32)links ^ 1u << 31) + 0x1p31);
    }

    INLINE Masses masses_of(int node) const { return Masses::at(level.masses.data, WIDTH, node); }
    INLINE Masses totals_of(int community) const {
        return Masses::at(moves.totals.data, WIDTH, community);
    }
    INLINE Masses others_in(int home, int node) const {
        return Masses::of_others(moves.totals.data, level.masses.data, WIDTH, home, node);
    }

    // Only for a level that `has_limits`.
    INLINE bool may_join(int node, int community) const {
        if (moves.is_refining()) return moves.parents[community] == moves.parents[node];
        return moves.room[community] >= moves.sizes[node];
    }

    INLINE double score_of(Pull pull, Sum links, Masses totals) const {
        double score = pull.score(sweep, WIDTH, real(links), totals);
        return links > BARRED ? score : LOWEST;
    }

    // No option pays less than this.
    INLINE double least_penalty_for(Pull pull) const {
        if (WIDTH == 1) return larger(sweep.least_penalty, 0);
        double first = smaller(pull.first * lowest.first, pull.first * highest.first);
        double second = smaller(pull.second * lowest.second, pull.second * highest.second);
        return larger(sweep.least_penalty, first + second);
    }

    // An option with at most so many links scores below `bar`.
    INLINE Sum too_few_links(Pull pull, double bar) const {
        double least_penalty = least_penalty_for(pull);
        double rounding = (fabs(bar) + fabs(least_penalty)) * 0x1p-40;
        // A wide sum is rounded down to a multiple of 2^28, which needs only a 32-bit conversion.
        constexpr int LOW_BITS = IS_NARROW ? 0 : 28;
        double links = (bar + least_penalty - rounding) * per_unit * (1.0 / (1 << LOW_BITS));
        Sum whole = (Sum)(int)smaller(larger(links, 0), 0x1p30) << LOW_BITS;
        return links > 0 ? whole : BARRED;
    }

    // Likewise for the rivals of a favourite that has these links and this score. If it pays only
    // the least penalty, it has none: those with as many links have higher ranks.
    INLINE Sum too_few_for_rivals(Pull pull, double staying, Sum links, double score) const {
        Sum too_few = too_few_links(pull, larger(staying, score));
        double least_penalty = least_penalty_for(pull);
        // Beyond this, rounding could give fewer links the same score.
        bool is_exact = fabs(real(links)) + fabs(least_penalty) < 0x1p50 * unit;
        return (is_exact & (score == real(links) - least_penalty)) ? links : too_few;
    }

    // Writes a node's move to `next`, and returns the place for the move after it.
    INLINE Move* propose(Move* next, int node, int home, double staying, Choice best) const {
        Decision move =
            decide(sweep, moves.totals.data, WIDTH, level.size(), node, home, staying, best);
        *next = {node, home, move.community, move.gain};
        return next + (move.community != STAYS);
    }
};
