// What translated kernels and the runtime share. Every address space is host memory.
#pragma once
#include <stdint.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;

typedef struct {
    u32 tid[3], ntid[3], ctaid[3], nctaid[3], laneid;
    u32 shared;  // the address of its block's shared memory
    void** arguments;
} Thread;

// Device memory lies in one range. For each 8 bytes of it, a byte names the owner: device + 1.
#define ARENA 0x200000000000ull
#define ARENA_SIZE (1ull << 37)
#define OWNERS ((u8*)0x300000000000ull)

#ifdef __cplusplus
extern "C" {
#endif
extern int running_owner;
extern long pretend_preempt;  // a thread loses its turn at one memory access in so many
void bad_access(u64 address, int size);
void maybe_yield(void);
void sleep_briefly(void);
void block_barrier(void);
const u64* warp_exchange(u32 mask, u64 value);
void trap(void);
#ifdef __cplusplus
}
#else
#define INLINE static inline __attribute__((always_inline))
INLINE double as_f64(u64 bits) { return (union { u64 bits; double value; }){bits}.value; }
INLINE float as_f32(u32 bits) { return (union { u32 bits; float value; }){bits}.value; }
INLINE u64 f64_bits(double value) { return (union { double value; u64 bits; }){value}.bits; }
INLINE u32 f32_bits(float value) { return (union { float value; u32 bits; }){value}.bits; }

static __attribute__((noinline)) u64 checked(u64 address, int size, int must_be_global) {
    if (pretend_preempt) maybe_yield();
    int inside = address - ARENA < ARENA_SIZE;
    int foreign = inside ? OWNERS[(address - ARENA) / 8] != running_owner : must_be_global;
    if (foreign || address % size) bad_access(address, size);
    return address;
}
#endif
