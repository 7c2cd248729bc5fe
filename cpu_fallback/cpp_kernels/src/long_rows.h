// The best moves of nodes with long rows, each of which is summed in a table by community.

#pragma once

#include <cstring>
#include <utility>
#include <vector>

#include "scorer.h"

template <class Scorer>
class LongRows {
    using Sum = typename Scorer::Sum;
    using Lanes = typename Scorer::Lanes;
    static constexpr int WIDTH = Scorer::WIDTH;
    static constexpr int LANES = Scorer::LANES;
    static constexpr Kind KIND = Scorer::KIND;
    static constexpr Sum BARRED = Scorer::BARRED;

public:
    // Origin of both: set by hand on the benchmark graphs. They change no label.
    static constexpr int ROWS_AHEAD = 2;
    static constexpr int FETCHED_ENTRIES = 128;  // of a row, before its turn

    // `cells` has a zero for each community, and is left so.
    LongRows(const Scorer& scorer, Sum* cells) : scorer_(scorer), cells_(cells) {}

    // Visits nodes that are followed by ROWS_AHEAD more, which are only fetched. Writes their moves
    // from `next` on, and returns the end of those.
    Move* visit(const int* nodes, const int* end, Move* next) {
        for (; nodes < end; ++nodes) {
            fetch_row(nodes[ROWS_AHEAD]);
            next = visit_node(*nodes, next);
        }
        return next;
    }

private:
    INLINE void fetch_row(int node) const {
        constexpr int WEIGHTS_PER_LINE = 8;
        const Level& level = scorer_.level;
        i64 start = level.starts[node];
        i64 end = std::min(level.ends[node], start + FETCHED_ENTRIES);
        for (i64 entry = start; entry < end; entry += 2 * WEIGHTS_PER_LINE) {
            prefetch(&level.targets[entry]);
            if (!scorer_.has_weights()) continue;
            prefetch(&level.weights[entry]);
            prefetch(&level.weights[std::min(entry + WEIGHTS_PER_LINE, end - 1)]);
        }
    }

    INLINE Move* visit_node(int node, Move* next) {
        const int home = scorer_.moves.labels[node];
        read_row(node);
        const int* targets = targets_;
        const int* met = met_.data();
        const Sum* weights = weights_;
        Sum home_links = 0;
        Sum elsewhere = 0;  // No option has more links than this.
        for (int at = 0, length = length_; at < length; ++at) {
            Sum weight = KIND == UNIFORM ? 1 : weights[at];
            Sum is_home = -(Sum)(met[at] == home);
            Sum is_loop = -(Sum)((int)neighbour_in<KIND>(targets[at]) == node);
            home_links += weight & is_home & ~is_loop;
            elsewhere += (KIND == GENERAL ? std::max<Sum>(weight, 0) : weight) & ~is_home;
        }
        Pull pull = Pull::of(scorer_.sweep, WIDTH, scorer_.masses_of(node));
        double staying =
            scorer_.real(home_links) - pull.penalty(WIDTH, scorer_.others_in(home, node));
        Choice best{LOWEST, 0};
        if (elsewhere > scorer_.too_few_links(pull, staying)) {
            sum_links(home);
            best = best_option(node, pull, staying);
        }
        return scorer_.propose(next, node, home, staying, best);
    }

    INLINE void read_row(int node) {
        const Level& level = scorer_.level;
        const int length = length_ = scorer_.length_of(node);
        const int* targets = targets_ = &level.targets[level.starts[node]];
        if (met_.size() < (size_t)length) make_room(length);
        const int* labels = scorer_.moves.labels.data;
        const Sum* cells = cells_;
        int* met = met_.data();
#pragma GCC unroll 8
        for (int at = 0; at < length; ++at) {
            met[at] = labels[neighbour_in<KIND>(targets[at])];
            prefetch(cells + (u32)met[at]);
        }
        weights_ = copied_weights_.data();
        if (!scorer_.has_weights()) return;
        const i64* weights = &level.weights[level.starts[node]];
        if constexpr (Scorer::IS_NARROW) {
            Sum* __restrict copy = copied_weights_.data();
            for (int at = 0; at < length; ++at) copy[at] = scorer_.as_sum(weights[at]);
        } else {
            weights_ = weights;
        }
    }

    void make_room(int length) {
        met_.resize(length);
        links_.resize(length + LANES);
        if (KIND == GENERAL) options_.resize(length);
        if (KIND != UNIFORM)
            copied_weights_.resize(length, scorer_.as_sum(scorer_.level.weights[0]));
    }

    // Gives each option's first entry the links to it. Its later entries get less.
    INLINE void sum_links(int home) {
        Sum* __restrict cells = cells_;
        Sum* __restrict links = links_.data();
        const int* met = met_.data();
        const Sum* weights = weights_;
        const int length = length_;
#pragma GCC unroll 4
        for (int at = 0; at < length; ++at)
            cells[(u32)met[at]] += KIND == UNIFORM ? 1 : weights[at];
        if (KIND == GENERAL) {
            // An entry that is no edge of A adds its weight, but names no option.
            const int* targets = targets_;
            int* __restrict options = options_.data();
            for (int at = 0; at < length; ++at)
                options[at] = met[at] ^ ((met[at] ^ home) & targets[at] >> 31);
            cells[home] = BARRED;
#pragma GCC unroll 4
            for (int at = 0; at < length; ++at)
                links[at] = std::exchange(cells[(u32)options[at]], BARRED);
#pragma GCC unroll 4
            for (int at = 0; at < length; ++at) cells[(u32)met[at]] = 0;
            cells[home] = 0;
        } else {
#pragma GCC unroll 4
            for (int at = 0; at < length; ++at) links[at] = std::exchange(cells[(u32)met[at]], 0);
            for (int at = 0; at < length; ++at) links[at] = met[at] == home ? BARRED : links[at];
        }
        std::fill_n(links + length, LANES, BARRED);
    }

    // Calls visit(community, links) for each entry that has more than `too_few` links.
    template <class Visit>
    INLINE void for_entries_above(Sum too_few, Visit visit) const {
        const Sum* links = links_.data();
        for (int first = 0; first < length_; first += LANES) {
            Lanes vector;
            std::memcpy(&vector, links + first, sizeof vector);
            for (u32 lanes = Scorer::lane_bits(vector > too_few); lanes; lanes &= lanes - 1) {
                int at = first + __builtin_ctz(lanes);
                visit(met_[at], links[at]);
            }
        }
    }

    INLINE Choice best_option(int node, Pull pull, double staying) const {
        const int* met = met_.data();
        const Sum* links = links_.data();
        const int length = length_;
        Sum most = BARRED;
        for (int at = 0; at < length; ++at) most = std::max(most, links[at]);
        Choice best{LOWEST, 0};
        if (most <= scorer_.too_few_links(pull, staying)) return best;
        const int rank_mask = rank_of(scorer_.sweep, node, 0);
        u32 least_rank = ~0u;
        for (int at = 0; at < length; ++at) {
            least_rank =
                std::min<u32>(least_rank, (met[at] ^ rank_mask) | -(int)(links[at] != most));
        }
        auto consider = [&](int option, Sum its_links) {
            if (scorer_.has_limits && !scorer_.may_join(node, option)) return;
            best.consider(scorer_.score_of(pull, its_links, scorer_.totals_of(option)),
                          option ^ rank_mask);
        };
        consider(least_rank ^ rank_mask, most);
        Sum too_few = scorer_.too_few_for_rivals(pull, staying, most, best.score);
        if (most > too_few) for_entries_above(too_few, consider);
        return best;
    }

    const Scorer scorer_;
    Sum* const cells_;

    // The row in hand.
    int length_ = 0;
    const int* targets_ = nullptr;
    const Sum* weights_ = nullptr;  // the level's own, or else the copy
    std::vector<Sum> copied_weights_;
    std::vector<int> met_;      // the community of each entry
    std::vector<int> options_;  // likewise, but the home for an entry that is no edge
    std::vector<Sum> links_;    // to the community of each entry, padded to whole vectors
};
