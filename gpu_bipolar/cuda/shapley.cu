// The batched Shapley sampler. cpu_fallback/numpy_kernels/shapley.py states the same plainly.
// With USER_MEASURE defined, a user's measure() follows this file and replaces the distortion.

// The players before place `cut` of a permutation, but for one.
struct Coalition {
    const int* ranks;
    int cut, without;

    __device__ bool has(int player) const { return ranks[player] < cut && player != without; }
};

struct Chains {
    const int* ranks;
    const i64 *before, *steps, *weights, *offsets;
    const int* link_ranks;
    const i64* link_sums;
    i64 size, links;
    double total;
    i64 kind;
    double parameter;
    const double* data;
};

struct Margins {
    double first, second, difference;
};

#ifdef USER_MEASURE
__device__ double measure(const Coalition& members, int n, const double* data);

HELPER double margin(const Chains& chains, i64 chain, int player, int without, i64) {
    const int* ranks = chains.ranks + chain * chains.size;
    int n = (int)chains.size, place = ranks[player];
    double joined = measure(Coalition{ranks, place + 1, without}, n, chains.data);
    return joined - measure(Coalition{ranks, place, without}, n, chains.data);
}

// Row b of `outside` is 0 for the members of coalition b, and 1 for the rest.
KERNEL evaluate_coalitions(const int* outside, i64 count, i64 size, const double* data, double* values) {
    FOR_EACH(row, count) values[row] = measure(Coalition{outside + row * size, 1, -1}, (int)size, data);
}
#else
// The series of cpu_fallback/power.py, since pow() differs between machines.
HELPER double power(double base, double exponent) {
    int scale;
    double mantissa = frexp(base, &scale);
    double ratio = (mantissa - 0.7071067811865476) / (mantissa + 0.7071067811865476);
    double square = ratio * ratio, series = 0.0;
#pragma unroll
    for (int odd = 21; odd > 0; odd -= 2) series = series * square + 1.0 / odd;
    double logarithm = exponent * (((double)scale - 0.5) + 2.8853900817779268 * (ratio * series));
    logarithm = fmax(logarithm, -1000.0);
    double whole = rint(logarithm), rest = (logarithm - whole) * 0.6931471805599453, result = 1.0;
#pragma unroll
    for (int term = 14; term > 0; --term) result = 1.0 + result * rest * (1.0 / term);
    return ldexp(result, (int)whole);
}

HELPER double distort(const Chains& chains, i64 sum) {
    double share = (double)sum / chains.total, parameter = chains.parameter;
    if (chains.kind == THRESHOLD) return share >= parameter ? 1.0 : 0.0;
    if (share <= 0 || share >= 1) return share <= 0 ? 0.0 : 1.0;
    if (parameter <= MULTIPLIED && parameter == (int)parameter) {
        double product = share;
        for (int factor = 1; factor < (int)parameter; ++factor) product *= share;
        return product;
    }
    return parameter == 0.5 ? sqrt(share) : power(share, parameter);
}

// What `player` adds to those before it, if `without` (with whom it shares `mass`) were absent.
HELPER double margin(const Chains& chains, i64 chain, int player, int without, i64 mass) {
    i64 at = chain * chains.size + player, before = chains.before[at], step = chains.steps[at];
    if (without >= 0) {
        before -= chains.weights[without];
        step -= mass;
        if (chains.links) {
            const i64* sums = chains.link_sums + chain * (chains.links + 1);
            i64 first = chains.offsets[without], last = chains.offsets[without + 1];
            last = lower_bound(chains.link_ranks + chain * chains.links, first, last, chains.ranks[at]);
            before -= sums[last] - sums[first];
        }
    }
    return distort(chains, before + step) - distort(chains, before);
}
#endif

KERNEL permutation_keys(i64 key, i64 first, i64 count, i64 size, i64* keys) {
    FOR_EACH(item, count * size) {
        u64 stream = mix((u64)(first + item / size) * GOLDEN + key);
        keys[item] = (i64)mix((u64)(item % size) * GOLDEN + stream);
    }
}

HELPER Margins observe(const Chains& chains, i64 chain, int first, int second, i64 mass, bool both) {
    if (first == second) return {margin(chains, chain, first, -1, 0), 0.0, 0.0};
    const int* ranks = chains.ranks + chain * chains.size;
    bool first_leads = ranks[first] < ranks[second];
    int early = first_leads ? first : second, late = first_leads ? second : first;
    double of_late = margin(chains, chain, late, -1, 0);
    double of_early = both ? margin(chains, chain, early, -1, 0) : 0.0;
    double difference = of_late - margin(chains, chain, late, early, mass);
    return {first_leads ? of_early : of_late, first_leads ? of_late : of_early, difference};
}

// A thread keeps one pair and adds the units in order, so the sums ignore the batch size.
KERNEL accumulate(const int* ranks, const i64* before, const i64* steps, const int* link_ranks,
                  const i64* link_sums, i64 units, const i64* weights, const i64* offsets, i64 size,
                  i64 links, double total, i64 kind, double parameter, const double* data,
                  const int* firsts, const int* seconds, const i64* pair_masses,
                  const double* boosts, i64 both, i64 pairs, double* moments) {
    const Chains chains = {ranks, before, steps, weights, offsets, link_ranks, link_sums,
                           size,  links,  total, kind,    parameter, data};
    FOR_EACH(pair, pairs) {
        int first = firsts[pair], second = seconds[pair];
        i64 mass = links ? pair_masses[pair] : 0;
        double sums[5];
#pragma unroll
        for (int row = 0; row < 5; ++row) sums[row] = both || row < 2 ? moments[row * pairs + pair] : 0;
        for (i64 unit = 0; unit < units; ++unit) {
            Margins out = observe(chains, 2 * unit, first, second, mass, both);
            Margins back = observe(chains, 2 * unit + 1, first, second, mass, both);
            double difference = (out.difference + back.difference) * 0.25;
            double of_first = (out.first + back.first) * 0.5;
            double x = first == second ? of_first : difference;
            if (both) {
                x = of_first - (of_first - difference) * boosts[second];
                double of_second = (out.second + back.second) * 0.5;
                double y = of_second - (of_second - difference) * boosts[first];
                sums[2] += y, sums[3] += y * y, sums[4] += x * y;
            }
            sums[0] += x, sums[1] += x * x;
        }
#pragma unroll
        for (int row = 0; row < 5; ++row) {
            if (both || row < 2) moments[row * pairs + pair] = sums[row];
        }
    }
}
