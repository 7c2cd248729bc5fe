// Fit the block model, in one block. cpu_fallback/numpy_kernels/block_model.py states the same
// plainly, under the same names and with every sum in the same order.

#define FOR_ALL(item, count) for (i64 item = threadIdx.x; item < (count); item += BLOCK)

// Python's `BlockModel`.
struct BlockModel {
    const int* classes;
    i64 *between, *bonus;
    double *expected, *self_rate, *prior;
    const double* noise;
    const i64* likely;
};

// One layer's weights by community, as edges.
struct Column {
    const i64* weights;
    i64 stride;

    HELPER double operator()(i64 item) const { return (double)weights[item * stride] / EDGE_WEIGHT; }
};

// One layer of Python's `Tally`.
struct Tally {
    i64 communities;
    Column degrees, inside, blocks;
};

// The shared memory of a fit.
struct Fitting {
    double lanes[SUM_LANES];
    double between[CLASSES * CLASSES];
    double fractions[CLASSES], inside[CLASSES], chance[CLASSES], expected[CLASSES];

    template <typename Term>
    HELPER double sum(i64 count, Term term) { return ordered_sum(lanes, count, term); }

    template <typename Term>
    HELPER void sum_by_class(double* sums, i64 communities, Term term) {
        const int last = CLASSES - 1;
        double rest = sum(communities - last, [&](i64 item) { return term(last + item); });
        FOR_ALL(kind, CLASSES) sums[kind] = kind == last ? rest : kind < communities ? term(kind) : 0.0;
        __syncthreads();
    }

    template <typename Seen, typename Predicted>
    HELPER double prior_ties(i64 count, Seen seen, Predicted predicted, double counted) {
        double excess = sum(count, [&](i64 item) {
            double gap = seen(item) - predicted(item);
            return gap * gap - counted * predicted(item);
        });
        if (excess <= 0) return MOST_PRIOR_EDGES;
        double squares = sum(count, [&](i64 item) { return predicted(item) * predicted(item); });
        return fmin(fmax(counted * squares / excess, 1.0), MOST_PRIOR_EDGES);
    }
};

struct PooledRates {
    double total, within, across;
};

HELPER PooledRates pooled_rates(const Tally& tally, Fitting& room) {
    auto squared = [&](i64 community) { return tally.degrees(community) * tally.degrees(community); };
    double total = fmax(room.sum(tally.communities, tally.degrees), TINY_TOTAL);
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
    double prior_ties;

    HELPER double fraction(i64 community) const { return tally.degrees(community) / pooled.total; }
    HELPER double chance(i64 community) const { return tally.degrees(community) * fraction(community); }
    HELPER double unshrunk(i64 community) const {
        if (!is_sharing) return pooled.within;
        return pooled.across + (1 - pooled.across) / fmax(fraction(community), 1 / fmax(pooled.total, 1.0));
    }
    HELPER double predicted(i64 community) const { return unshrunk(community) * chance(community); }
    HELPER double operator()(i64 community) const {
        return unshrunk(community) * ((tally.inside(community) + prior_ties) / (predicted(community) + prior_ties));
    }
    HELPER double log_likelihood(Fitting& room) const {
        return room.sum(tally.communities, [&](i64 community) {
            return tally.inside(community) * natural_log(unshrunk(community)) - predicted(community);
        });
    }
};

HELPER InsideRates inside_rates(const Tally& tally, PooledRates pooled, Fitting& room) {
    InsideRates rates = {tally, pooled, false};
    if (pooled.across < 1) {
        InsideRates sharing = {tally, pooled, true};
        rates.is_sharing = sharing.log_likelihood(room) > rates.log_likelihood(room);
    }
    auto predicted = [&](i64 community) { return rates.predicted(community); };
    rates.prior_ties = room.prior_ties(tally.communities, tally.inside, predicted, 2);
    return rates;
}

// Leaves them in `room.between`.
HELPER void class_rates(const InsideRates& rates, Fitting& room) {
    const Tally& tally = rates.tally;
    room.sum_by_class(room.fractions, tally.communities, [&](i64 community) { return rates.fraction(community); });
    room.sum_by_class(room.chance, tally.communities, [&](i64 community) { return rates.chance(community); });
    room.sum_by_class(room.inside, tally.communities, tally.inside);
    auto diagonal = [](const double* by_class, i64 cell) {
        return cell / CLASSES == cell % CLASSES ? by_class[cell % CLASSES] : 0.0;
    };
    auto outside = [&](i64 cell) { return fmax(tally.blocks(cell) - diagonal(room.inside, cell), 0.0); };
    auto predicted = [&](i64 cell) {
        double all = rates.pooled.total * (room.fractions[cell / CLASSES] * room.fractions[cell % CLASSES]);
        return rates.pooled.across * fmax(all - diagonal(room.chance, cell), 0.0);
    };
    double prior_ties = room.prior_ties(CLASSES * CLASSES, outside, predicted, 1);
    FOR_ALL(cell, CLASSES * CLASSES) {
        room.between[cell] = rates.pooled.across * ((outside(cell) + prior_ties) / (predicted(cell) + prior_ties));
    }
}

HELPER double in_log_units(double rate) { return rint(LOG_UNIT * natural_log(rate)); }

// Writes one layer's part of the model, for communities of the `present` degrees.
HELPER void fit_layer(const Tally& tally, Column present, bool repels, bool one_rate_across, const BlockModel& model,
                      i64 layer, Fitting& room) {
    const PooledRates pooled = pooled_rates(tally, room);
    const bool is_penalised = repels && pooled.within > pooled.across;
    const double across = is_penalised ? 1.0 : pooled.across;
    const InsideRates rates = inside_rates(tally, pooled, room);
    if (is_penalised || one_rate_across) FOR_ALL(cell, CLASSES * CLASSES) room.between[cell] = across;
    else class_rates(rates, room);

    const double present_total = fmax(room.sum(tally.communities, present), TINY_TOTAL);
    auto fraction = [&](i64 community) { return present(community) / present_total; };
    room.sum_by_class(room.fractions, tally.communities, fraction);
    FOR_ALL(kind, CLASSES) {
        double sum = 0.0;
        for (int other = 0; other < CLASSES; ++other) sum += room.between[kind * CLASSES + other] * room.fractions[other];
        room.expected[kind] = sum;
    }
    __syncthreads();
    FOR_ALL(cell, CLASSES * CLASSES) model.between[layer * CLASSES * CLASSES + cell] = (i64)in_log_units(room.between[cell]);
    FOR_ALL(community, tally.communities) {
        const int kind = model.classes[community];
        const double in_class = room.between[kind * CLASSES + kind];
        const double rate = is_penalised ? PENALISED_RATE : rates(community);
        const i64 cell = layer * tally.communities + community;
        model.bonus[cell] = (i64)(in_log_units(rate) - in_log_units(in_class));
        model.expected[cell] = (room.expected[kind] + (rate - in_class) * fraction(community)) * LOG_UNIT;
        model.self_rate[cell] = (rate - across) / (pooled.total * EDGE_WEIGHT) * LOG_UNIT;
    }
    __syncthreads();
}
