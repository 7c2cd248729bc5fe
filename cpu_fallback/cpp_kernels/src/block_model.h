// Fit the block model, for C++ and CUDA. numpy_kernels/block_model.py states the same plainly,
// under the same names and with every sum in the same order.
//
// On a GPU, all threads of one block run this together. On a CPU, one thread does.

#ifndef BLOCK_MODEL_H
#define BLOCK_MODEL_H

#ifdef __CUDACC__  // The launcher defines the constants, and puts rules.h in front.
#define FOR_ALL(item, count) for (i64 item = threadIdx.x; item < (count); item += BLOCK)
#define WAIT_FOR_ALL() __syncthreads()
#else
#include "rules.h"
#define FOR_ALL(item, count) for (i64 item = 0; item < (count); ++item)
#define WAIT_FOR_ALL() (void)0
// contracts/polish.py and contracts/rules.py explain these.
constexpr int CLASSES = 32, EDGE_WEIGHT = 256, LOG_UNIT = 4096, SUM_LANES = 256;
constexpr double NAT = EDGE_WEIGHT * LOG_UNIT, SETTLED = 6 * NAT;
constexpr double TINY_TOTAL = 1e-9, MOST_PRIOR_EDGES = 1e12, PENALISED_RATE = 0.36787944117144233;
#endif

using scalar_rules::i64, scalar_rules::larger, scalar_rules::natural_log, scalar_rules::smaller;

// Python's `Step`.
struct Step {
    i64 key, moves, votes, surveys, may_survey, is_optional;
    double size_weight;

    SCALAR_RULE bool lets_move(i64 node) const {
        return moves && scalar_rules::mix(node * scalar_rules::GOLDEN + key + 1) & 1;
    }
};

// One layer's weights by community, as edges.
struct Column {
    const i64* weights;
    i64 stride;

    SCALAR_RULE double operator()(i64 item) const {
        return (double)weights[item * stride] / EDGE_WEIGHT;
    }
};

// One layer of Python's `Tally`.
struct Tally {
    i64 communities;
    Column degrees, inside, blocks;
};

// The working memory of a fit, which the threads share.
struct Fitting {
    double lanes[SUM_LANES];
    double between[CLASSES * CLASSES];
    double fractions[CLASSES], inside[CLASSES], chance[CLASSES], expected[CLASSES];

    // `ordered_sum` of contracts/rules.py. Every thread gets the result.
    template <typename Term>
    SCALAR_RULE double sum(i64 count, Term term) {
        const i64 used = count < SUM_LANES ? count : SUM_LANES;
        FOR_ALL(lane, used) {
            double part = 0.0;
            for (i64 item = lane; item < count; item += SUM_LANES) part += term(item);
            lanes[lane] = part;
        }
        WAIT_FOR_ALL();
        double total = 0.0;
        for (int lane = 0; lane < used; ++lane) total += lanes[lane];
        WAIT_FOR_ALL();
        return total;
    }

    template <typename Term>
    SCALAR_RULE void sum_by_class(double* sums, i64 communities, Term term) {
        const int last = CLASSES - 1;
        double rest = sum(communities - last, [&](i64 item) { return term(last + item); });
        FOR_ALL(kind, CLASSES) {
            const double own = kind < communities ? term(kind) : 0.0;
            sums[kind] = kind == last ? rest : own;
        }
        WAIT_FOR_ALL();
    }

    template <typename Seen, typename Predicted>
    SCALAR_RULE double prior_edges(i64 count, Seen seen, Predicted predicted, double counted) {
        double excess = sum(count, [&](i64 item) {
            double gap = seen(item) - predicted(item);
            return gap * gap - counted * predicted(item);
        });
        if (excess <= 0) return MOST_PRIOR_EDGES;
        double squares = sum(count, [&](i64 item) { return predicted(item) * predicted(item); });
        return smaller(larger(counted * squares / excess, 1.0), MOST_PRIOR_EDGES);
    }
};

struct PooledRates {
    double total, within, across;
};

SCALAR_RULE PooledRates pooled_rates(const Tally& tally, Fitting& room) {
    auto squared = [&](i64 community) {
        return tally.degrees(community) * tally.degrees(community);
    };
    double total = larger(room.sum(tally.communities, tally.degrees), TINY_TOTAL);
    double chance = room.sum(tally.communities, squared) / total;
    double inside = room.sum(tally.communities, tally.inside);
    double seen = room.sum(CLASSES * CLASSES, tally.blocks);
    return {total, (inside + 1) / (chance + 1), (seen - inside + 1) / (total - chance + 1)};
}

// The rate inside each community.
struct InsideRates {
    Tally tally;
    PooledRates pooled;
    bool is_sharing;
    double prior_edges;

    SCALAR_RULE double fraction(i64 community) const {
        return tally.degrees(community) / pooled.total;
    }
    SCALAR_RULE double chance(i64 community) const {
        return tally.degrees(community) * fraction(community);
    }
    SCALAR_RULE double unshrunk(i64 community) const {
        if (!is_sharing) return pooled.within;
        return pooled.across +
               (1 - pooled.across) / larger(fraction(community), 1 / larger(pooled.total, 1.0));
    }
    SCALAR_RULE double predicted(i64 community) const {
        return unshrunk(community) * chance(community);
    }
    SCALAR_RULE double operator()(i64 community) const {
        return unshrunk(community) *
               ((tally.inside(community) + prior_edges) / (predicted(community) + prior_edges));
    }
    SCALAR_RULE double log_likelihood(Fitting& room) const {
        return room.sum(tally.communities, [&](i64 community) {
            return tally.inside(community) * natural_log(unshrunk(community)) -
                   predicted(community);
        });
    }
};

SCALAR_RULE InsideRates inside_rates(const Tally& tally, PooledRates pooled, Fitting& room) {
    InsideRates rates = {tally, pooled, false, 0.0};
    if (pooled.across < 1) {
        InsideRates sharing = {tally, pooled, true, 0.0};
        rates.is_sharing = sharing.log_likelihood(room) > rates.log_likelihood(room);
    }
    auto predicted = [&](i64 community) { return rates.predicted(community); };
    rates.prior_edges = room.prior_edges(tally.communities, tally.inside, predicted, 2);
    return rates;
}

// Leaves them in `room.between`.
SCALAR_RULE void class_rates(const InsideRates& rates, Fitting& room) {
    const Tally& tally = rates.tally;
    room.sum_by_class(room.fractions, tally.communities,
                      [&](i64 community) { return rates.fraction(community); });
    room.sum_by_class(room.chance, tally.communities,
                      [&](i64 community) { return rates.chance(community); });
    room.sum_by_class(room.inside, tally.communities, tally.inside);
    auto diagonal = [](const double* by_class, i64 cell) {
        return cell / CLASSES == cell % CLASSES ? by_class[cell % CLASSES] : 0.0;
    };
    auto outside = [&](i64 cell) {
        return larger(tally.blocks(cell) - diagonal(room.inside, cell), 0.0);
    };
    auto predicted = [&](i64 cell) {
        double all =
            rates.pooled.total * (room.fractions[cell / CLASSES] * room.fractions[cell % CLASSES]);
        return rates.pooled.across * larger(all - diagonal(room.chance, cell), 0.0);
    };
    double prior_edges = room.prior_edges(CLASSES * CLASSES, outside, predicted, 1);
    FOR_ALL(cell, CLASSES * CLASSES) {
        room.between[cell] =
            rates.pooled.across * ((outside(cell) + prior_edges) / (predicted(cell) + prior_edges));
    }
}

SCALAR_RULE double in_log_units(double rate) { return rint(LOG_UNIT * natural_log(rate)); }

// Writes one layer's part of the model, for communities of the `present` degrees.
template <class Model>
SCALAR_RULE void fit_layer(const Tally& tally, Column present, bool repels, bool one_rate_across,
                           const Model& model, i64 layer, Fitting& room) {
    const PooledRates pooled = pooled_rates(tally, room);
    const bool is_penalised = repels && pooled.within > pooled.across;
    const double across = is_penalised ? 1.0 : pooled.across;
    const InsideRates rates = inside_rates(tally, pooled, room);
    if (is_penalised || one_rate_across) {
        FOR_ALL(cell, CLASSES * CLASSES) room.between[cell] = across;
    } else {
        class_rates(rates, room);
    }

    const double present_total = larger(room.sum(tally.communities, present), TINY_TOTAL);
    auto fraction = [&](i64 community) { return present(community) / present_total; };
    room.sum_by_class(room.fractions, tally.communities, fraction);
    FOR_ALL(kind, CLASSES) {
        double sum = 0.0;
        for (int other = 0; other < CLASSES; ++other)
            sum += room.between[kind * CLASSES + other] * room.fractions[other];
        room.expected[kind] = sum;
    }
    WAIT_FOR_ALL();
    FOR_ALL(cell, CLASSES * CLASSES)
    model.between[layer * CLASSES * CLASSES + cell] = (i64)in_log_units(room.between[cell]);
    FOR_ALL(community, tally.communities) {
        const int kind = model.classes[community];
        const double in_class = room.between[kind * CLASSES + kind];
        const double rate = is_penalised ? PENALISED_RATE : rates(community);
        const i64 cell = layer * tally.communities + community;
        model.bonus[cell] = (i64)(in_log_units(rate) - in_log_units(in_class));
        model.expected[cell] =
            (room.expected[kind] + (rate - in_class) * fraction(community)) * LOG_UNIT;
        model.self_rate[cell] = (rate - across) / (pooled.total * EDGE_WEIGHT) * LOG_UNIT;
    }
    WAIT_FOR_ALL();
}

#endif
