// What Python asks of the library as a whole.

#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "binding.h"

PythonApi python;

VISIBLE void use_python(const PythonApi* api) { python = *api; }

VISIBLE ThreadPool* open_pool(int threads) { return ThreadPool::open(threads); }

VISIBLE void close_pool(ThreadPool* pool) { delete pool; }

// Whether the processor and the system allow the instructions that build.py calls "avx2".
VISIBLE int supports_avx2() {
#ifdef __x86_64__
    u32 eax, ebx, ecx, edx;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !(ecx & bit_OSXSAVE)) return false;
    if (!__get_cpuid(0x80000001, &eax, &ebx, &ecx, &edx) || !(ecx & bit_LZCNT)) return false;
    constexpr u32 WANTED = bit_AVX2 | bit_BMI | bit_BMI2;
    if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) || (ebx & WANTED) != WANTED) return false;
    constexpr u32 SAVES_WIDE_REGISTERS = 6;
    __asm__("xgetbv" : "=a"(eax), "=d"(edx) : "c"(0));
    return (eax & SAVES_WIDE_REGISTERS) == SAVES_WIDE_REGISTERS;
#else
    return false;
#endif
}

namespace {

i64 shared_nanoseconds(ThreadPool& pool) { return pool.shared_nanoseconds(); }

}  // namespace

EXPORT(shared_nanoseconds)
