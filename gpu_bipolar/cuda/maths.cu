// The steps of cpu_fallback/contracts/portable_maths.py, since log() and pow() differ between machines.

// A user's measure needs none of this, and may have functions of the same names.
#ifndef USER_MEASURE

static_assert(SUM_LANES == BLOCK, "a thread keeps one total of an ordered sum");

template <int TERMS>
HELPER double portable_log2(double value) {
    int scale;
    double mantissa = frexp(value, &scale);
    double ratio = (mantissa - 0.7071067811865476) / (mantissa + 0.7071067811865476);
    double square = ratio * ratio;
    double series = 0.0;
#pragma unroll
    for (int odd = 2 * TERMS - 1; odd > 0; odd -= 2) series = series * square + 1.0 / odd;
    return ((double)scale - 0.5) + 2.8853900817779268 * (ratio * series);
}

HELPER double natural_log(double value) { return portable_log2<QUICK_TERMS>(value) * 0.6931471805599453; }

HELPER double power(double base, double exponent) {
    double logarithm = fmax(exponent * portable_log2<EXACT_TERMS>(base), -1000.0);
    double whole = rint(logarithm);
    double rest = (logarithm - whole) * 0.6931471805599453;
    double result = 1.0;
#pragma unroll
    for (int term = 14; term > 0; --term) result = 1.0 + result * rest * (1.0 / term);
    return ldexp(result, (int)whole);
}

// For a whole block. Gives every thread the sum of term(0) to term(count - 1).
template <typename Term>
HELPER double ordered_sum(double (&lanes)[SUM_LANES], i64 count, Term term) {
    double sum = 0.0;
    for (i64 item = threadIdx.x; item < count; item += SUM_LANES) sum += term(item);
    lanes[threadIdx.x] = sum;
    __syncthreads();
    sum = 0.0;
    for (int at = 0; at < SUM_LANES && at < count; ++at) sum += lanes[at];
    __syncthreads();
    return sum;
}

#endif
