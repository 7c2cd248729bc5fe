// What CUDA gives a kernel, in terms of runtime.cpp.

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#ifdef __SANITIZE_ADDRESS__
#define __shared__ static  // ASan guards only variables in ordinary sections
#else
#define __shared__ static __attribute__((section("emulated_shared")))
#endif

struct EmulatedIndex {
    unsigned x;
};
extern EmulatedIndex threadIdx, blockIdx, gridDim;

void __syncthreads(int line = __builtin_LINE());
// Waits for the whole warp, and gives the 32 words that its lanes passed.
const unsigned long long* emulated_exchange(unsigned mask, unsigned long long word, int line);
unsigned long long atomicAdd(unsigned long long* cell, unsigned long long amount);
unsigned long long atomicOr(unsigned long long* cell, unsigned long long bits);
int atomicCAS(int* cell, int expected, int wanted);

inline void __syncwarp(int line = __builtin_LINE()) { emulated_exchange(~0u, 0, line); }

template <typename T>
T __shfl_sync(unsigned mask, T value, int from, int line = __builtin_LINE()) {
    unsigned long long word = 0;
    __builtin_memcpy(&word, &value, sizeof value);
    const unsigned long long* words = emulated_exchange(mask, word, line);
    if (0 <= from && from < 32) __builtin_memcpy(&value, words + from, sizeof value);
    return value;
}
#define EMULATED_SHUFFLE(name, from)                                             \
    template <typename T>                                                        \
    T name(unsigned mask, T value, int gap, int line = __builtin_LINE()) {       \
        int lane = threadIdx.x % 32;                                             \
        return __shfl_sync(mask, value, from, line);                             \
    }
EMULATED_SHUFFLE(__shfl_xor_sync, lane ^ gap)
EMULATED_SHUFFLE(__shfl_down_sync, lane + gap)
EMULATED_SHUFFLE(__shfl_up_sync, lane - gap)

inline unsigned __ballot_sync(unsigned mask, bool vote, int line = __builtin_LINE()) {
    const unsigned long long* words = emulated_exchange(mask, vote, line);
    unsigned votes = 0;
    for (int lane = 0; lane < 32; ++lane) votes |= (unsigned)words[lane] << lane;
    return votes;
}

template <typename T>
T __ldg(const T* address) { return *address; }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline long long __double2ll_rn(double value) { return (long long)__builtin_rint(value); }
inline long long __double_as_longlong(double value) {
    long long bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}
extern "C" {
double fabs(double), fmin(double, double), fmax(double, double), sqrt(double), rint(double);
double frexp(double, int*), ldexp(double, int);
}
