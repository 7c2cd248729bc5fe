// The Shapley sampler for distorted sums. numpy_kernels/shapley.py states the same plainly, and
// contracts/games.py explains the structs.

#include "binding.h"

namespace {

constexpr int PAIRS_AHEAD = 16;  // Origin: set by hand. It changes no result.

struct Chains {
    Int32s ranks, cuts;
    Int64s inner;
};

struct Request {
    Int32s firsts, seconds;
    Int64s masses;
    Floats boosts;
};

// One permutation, and the values of its coalitions that all players share.
struct Chain {
    const int* ranks;
    const i64* inner;
    const double* values;
    i64 players;
    int cut;
};

// `sums` has a second row, for D_ji, if the request has boosts.
void add_pair_estimates(Distortion distortion, Chain chain, Request request, i64 first_pair,
                        i64 last_pair, double* sums) {
    const double whole = chain.values[chain.players];
    for (i64 pair = first_pair; pair < last_pair; ++pair) {
        // Pairs are sorted by their first player, so only the second is far from the cache.
        int coming = request.seconds[std::min(pair + PAIRS_AHEAD, last_pair - 1)];
        prefetch(chain.ranks + coming);
        prefetch(chain.inner + coming);
        prefetch(chain.values + coming);
        int first = request.firsts[pair];
        int second = request.seconds[pair];
        int has_first = chain.ranks[first] < chain.cut;
        int has_second = chain.ranks[second] < chain.cut;
        i64 sign = 1 - 2 * (has_first ^ has_second);
        i64 inner = chain.inner[first] - chain.inner[chain.players] + chain.inner[second];
        double both =
            distortion.of(request.masses.size ? inner + sign * request.masses[pair] : inner);
        double first_adds = chain.values[first] - whole;
        double second_adds = chain.values[second] - whole;
        double weight =
            (double)(sign * (chain.cut + 1 - has_first - has_second)) / (double)chain.players;
        double difference = ((both - chain.values[second]) - first_adds) * weight;
        if (!request.boosts.size) {
            sums[pair] += difference * 0.5;
            continue;
        }
        double of_first = has_first ? -first_adds : first_adds;
        double of_second = has_second ? -second_adds : second_adds;
        sums[pair] += (of_first - (of_first - difference) * request.boosts[second]) * 0.5;
        sums[request.firsts.size + pair] +=
            (of_second - (of_second - difference) * request.boosts[first]) * 0.5;
    }
}

void accumulate(ThreadPool& pool, Distortion distortion, i64 players, Chains chains,
                Request request, Array<double> sums) {
    auto values = uninitialised<double>(chains.inner.size);
    pool.for_ranges(chains.inner.size, chains.inner.size, [&](i64 first, i64 last) {
        for (i64 at = first; at < last; ++at) values[at] = distortion.of(chains.inner[at]);
    });
    i64 count = chains.ranks.size / players;
    pool.for_ranges(request.firsts.size, request.firsts.size * count, [&](i64 first, i64 last) {
        for (i64 number = 0; number < count; ++number) {
            i64 start = number * (players + 1);
            Chain chain{&chains.ranks[number * players], &chains.inner[start], &values[start],
                        players, chains.cuts.size ? chains.cuts[number] : 0};
            if (chains.cuts.size) {
                add_pair_estimates(distortion, chain, request, first, last, sums.data);
                continue;
            }
            for (i64 player = first; player < last; ++player) {
                const double* before = chain.values + chain.ranks[player];
                sums[player] += (before[1] - before[0]) * 0.5;
            }
        }
    });
}

// The masses of a game's pairs, each of which is stored at both its players.
struct PairMasses {
    Int64s offsets;
    Int32s partners;
    Int64s masses;
};

// `coalitions` has a row of flags for each value.
void evaluate_coalitions(ThreadPool& pool, Distortion distortion, Int64s weights, PairMasses pairs,
                         Bytes coalitions, Array<double> values) {
    i64 work = coalitions.size + values.size * pairs.partners.size;
    pool.for_ranges(values.size, work, [&](i64 first, i64 last) {
        for (i64 row = first; row < last; ++row) {
            const u8* has = &coalitions[row * weights.size];
            i64 doubled = 0;
            for (i64 player = 0; player < weights.size; ++player) {
                doubled += 2 * weights[player] & -(i64)has[player];
            }
            for (i64 player = 0; pairs.partners.size && player < weights.size; ++player) {
                if (!has[player]) continue;
                for (i64 link = pairs.offsets[player]; link < pairs.offsets[player + 1]; ++link) {
                    doubled += pairs.masses[link] & -(i64)has[pairs.partners[link]];
                }
            }
            values[row] = distortion.of(doubled >> 1);
        }
    });
}

}  // namespace

EXPORT(accumulate)
EXPORT(evaluate_coalitions)
