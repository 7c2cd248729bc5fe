// `ordered_sum` of cpu_fallback/contracts/rules.py. rules.h has the rest of that file.

using scalar_rules::LOWEST, scalar_rules::natural_log;

static_assert(SUM_LANES == BLOCK, "a thread keeps one total of an ordered sum");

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
