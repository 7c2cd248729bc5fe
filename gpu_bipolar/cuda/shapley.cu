// The batched Shapley sampler. cpu_fallback/numpy_kernels/shapley.py states the same plainly.
// With USER_MEASURE defined, a user's measure() follows this file and replaces the distortion.

// The players before place `cut` of a permutation, with up to two players added or taken out.
// Without a permutation, it has a flag for each player.
struct Coalition {
    const int* ranks;
    int cut, flipped, also_flipped;
    const u8* flags;

    __device__ bool has(int player) const {
        if (flags) return flags[player];
        return (ranks[player] < cut) != (player == flipped || player == also_flipped);
    }
};

struct Game {
    i64 size;
    double total;
    i64 kind;
    double parameter;
    const double* data;
};
#define GAME_PARAMETERS i64 size, double total, i64 kind, double parameter, const double* data
#define GAME Game{size, total, kind, parameter, data}

#ifdef USER_MEASURE
__device__ double measure(const Coalition& members, int n, const double* data);

#define VALUE(game, members, inner_sum) measure(members, (int)game.size, game.data)
#else
#define VALUE(game, members, inner_sum) \
    ((void)members, scalar_rules::Distortion{game.kind, game.parameter, game.total}.of(inner_sum))
#endif

KERNEL permutation_keys(i64 key, i64 first, i64 count, i64 size, i64* keys) {
    FOR_EACH(item, count * size) keys[item] = scalar_rules::player_key(key, first + item / size, item % size);
}

// The first four parameters are the fields of `Strata`.
KERNEL draw_coalitions(const i64* bounds, const i64* keys, const i64* firsts, const i64* populations,
                       const i64* places, i64 players, u8* members) {
    FOR_EACH(row, bounds[players - 1]) {
        const int at = (int)row_of(bounds + 1, players - 1, row);
        const i64 number = firsts[at] + row - bounds[at];
        u8* flags = members + row * players;
        if (populations[at]) {
            scalar_rules::take_listed(places[number], populations[at], (int)players, at + 1, flags);
            continue;
        }
        const u64 key = keys[at];
        auto key_of = [=](int player) { return scalar_rules::player_key(key, number, player); };
        i64 bound = scalar_rules::bound_of_lowest(key_of, (int)players, at + 1);
        for (int player = 0; player < players; ++player) flags[player] = key_of(player) <= bound;
    }
}

KERNEL sum_runs_in_order(const double* terms, const i64* bounds, i64 runs, double* sums) {
    FOR_EACH(run, runs) {
        double sum = 0;
        for (i64 row = bounds[run]; row < bounds[run + 1]; ++row) sum += terms[row];
        sums[run] = sum;
    }
}

// A thread takes one player in one block of rows, so a warp reads adjacent flags.
KERNEL sum_by_member(const u8* members, const double* terms, i64 rows, i64 players, i64 step,
                     double* by_block) {
    FOR_EACH(cell, (rows + step - 1) / step * players) {
        const i64 first = cell / players * step;
        const u8* flags = members + cell % players;
        double sum = 0;
        for (i64 row = first; row < first + step && row < rows; ++row) sum += flags[row * players] * terms[row];
        by_block[cell] = sum;
    }
}

KERNEL evaluate_coalitions(const u8* flags, i64 count, GAME_PARAMETERS, const i64* weights,
                           i64 weighted, const i64* offsets, const int* partners, const i64* masses,
                           i64 links, double* values) {
    const Game game = GAME;
    FOR_EACH(row, count) {
        const Coalition members = {nullptr, 0, -1, -1, flags + row * size};
        [[maybe_unused]] i64 doubled = 0;  // since each pair is stored at both its players
        for (int player = 0; player < weighted; ++player) {
            if (!members.has(player)) continue;
            doubled += 2 * weights[player];
            if (!links) continue;
            for (i64 link = offsets[player]; link < offsets[player + 1]; ++link) {
                if (members.has(partners[link])) doubled += masses[link];
            }
        }
        values[row] = VALUE(game, members, doubled / 2);
    }
}

// The n + 1 coalitions of each chain that cpu_fallback/contracts/games.py describes.
KERNEL share_values(const int* ranks, const int* cuts, const i64* inner, i64 chains, i64 has_cuts,
                    GAME_PARAMETERS, double* shared) {
    const Game game = GAME;
    FOR_EACH(item, chains * (size + 1)) {
        i64 chain = item / (size + 1);
        int number = (int)(item % (size + 1));
        [[maybe_unused]] Coalition members = {ranks + chain * size, has_cuts ? cuts[chain] : number,
                                              has_cuts ? number : -1, -1, nullptr};
        shared[item] = VALUE(game, members, inner[item]);
    }
}

// What one chain adds to one pair's sums. A thread for each fills the device however few the pairs.
KERNEL chain_terms(const int* ranks, const int* cuts, const i64* inner, i64 chains, i64 has_cuts,
                   GAME_PARAMETERS, const double* shared, const int* firsts, const int* seconds,
                   const i64* pair_masses, const double* boosts, i64 has_masses, i64 has_boosts,
                   i64 pairs, double* terms) {
    const Game game = GAME;
    FOR_EACH(item, chains * pairs) {
        i64 chain = item / pairs;
        i64 pair = item % pairs;
        i64 row = chain * (size + 1);
        int first = firsts[pair];
        int second = seconds[pair];
        const int* places = ranks + chain * size;
        const double* values = shared + row;
        double* term = terms + chain * (has_boosts ? 2 * pairs : pairs) + pair;
        if (!has_cuts) {
            *term = (values[places[first] + 1] - values[places[first]]) * 0.5;
            continue;
        }
        int cut = cuts[chain];
        int has_first = places[first] < cut;
        int has_second = places[second] < cut;
        i64 sign = has_first == has_second ? 1 : -1;
        [[maybe_unused]] Coalition members = {places, cut, first, second, nullptr};
        double both = VALUE(game, members, inner[row + first] - inner[row + size] + inner[row + second] +
                                               (has_masses ? sign * pair_masses[pair] : 0));
        double first_adds = values[first] - values[size];
        double second_adds = values[second] - values[size];
        double weight = (double)(sign * (cut + 1 - has_first - has_second)) / (double)size;
        double difference = ((both - values[second]) - first_adds) * weight;
        if (!has_boosts) {
            *term = difference * 0.5;
            continue;
        }
        double of_first = has_first ? -first_adds : first_adds;
        double of_second = has_second ? -second_adds : second_adds;
        term[0] = (of_first - (of_first - difference) * boosts[second]) * 0.5;
        term[pairs] = (of_second - (of_second - difference) * boosts[first]) * 0.5;
    }
}

// The chains are added in order, so the sums ignore the batch size.
KERNEL add_terms(const double* terms, i64 chains, i64 cells, double* sums) {
    FOR_EACH(cell, cells) {
        double sum = sums[cell];
        for (i64 chain = 0; chain < chains; ++chain) sum += terms[chain * cells + cell];
        sums[cell] = sum;
    }
}
