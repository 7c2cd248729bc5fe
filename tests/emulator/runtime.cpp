// Runs a block's threads as fibers, in random order.
//
// Kernels are compiled with -fsanitize=thread but linked to the hooks below instead of TSan.
// A thread can so lose its turn just before any store, which exposes a missing atomic.

#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <cstring>
#include <utility>

typedef unsigned long long u64;
struct EmulatedIndex {
    unsigned x;
};
EmulatedIndex threadIdx, blockIdx, gridDim;
extern char __start_emulated_shared[] __attribute__((weak, visibility("hidden")));
extern char __stop_emulated_shared[] __attribute__((weak, visibility("hidden")));

#ifdef __x86_64__
// swapcontext makes a system call; this is some thirty times faster.
typedef void* Context;
extern "C" void switch_stacks(Context* from, Context* to);
asm(".text; switch_stacks:"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15;"
    "mov %rsp, (%rdi); mov (%rsi), %rsp;"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");
static void prepare(Context* context, char* stack, size_t size, void (*entry)()) {
    void** top = (void**)(stack + size);
    top[-2] = (void*)entry;
    *context = top - 8;
}
#else
typedef ucontext_t Context;
static void switch_stacks(Context* from, Context* to) { swapcontext(from, to); }
static void prepare(Context* context, char* stack, size_t size, void (*entry)()) {
    getcontext(context);
    context->uc_stack = {stack, 0, size};
    makecontext(context, entry, 0);
}
#endif

namespace {

const int MOST_THREADS = 1024;
const size_t STACK = (64 << 10) + 320;  // the odd size keeps stacks from sharing cache sets

struct Barrier {
    int waiting, line, generation;
    u64 words[2][32];
};

Context scheduler, fibers[MOST_THREADS];
Barrier whole_block, warps[MOST_THREADS / 32];
int ready[MOST_THREADS], ready_count, threads, finished;
bool in_kernel;
const char* fault;
u64 noise;
void (*kernel)(u64*);
u64* arguments;

unsigned below(unsigned bound) {
    noise = noise * 6364136223846793005ull + 1442695040888963407ull;
    return ((noise >> 32) * bound) >> 32;
}

void pause() { switch_stacks(&fibers[threadIdx.x], &scheduler); }

void maybe_yield() {
    if (!in_kernel || below(4)) return;
    ready[ready_count++] = threadIdx.x;
    pause();
}

void release(int first, int count) {
    int turn = below(count / 32) * 32;
    for (int step = 0; step < count; ++step) ready[ready_count++] = first + (turn + step) % count;
}

void arrive(Barrier& barrier, int first, int count, int line) {
    if (barrier.waiting++ && barrier.line != line) fault = "threads wait at different barriers";
    barrier.line = line;
    if (barrier.waiting == count) {
        barrier.waiting = 0;
        ++barrier.generation;
        release(first, count);
    }
    pause();
}

void run_thread() {
    kernel(arguments);
    ++finished;
    pause();
}

void run_block(char* stacks) {
    if (__start_emulated_shared) {
        memset(__start_emulated_shared, 0x5B, __stop_emulated_shared - __start_emulated_shared);
    }
    whole_block.waiting = finished = ready_count = 0;
    for (int thread = 0; thread < threads; ++thread) {
        warps[thread / 32].waiting = 0;
        prepare(&fibers[thread], stacks + thread * STACK, STACK, run_thread);
    }
    release(0, threads);
    // Half of the blocks let one warp run far ahead of the others, as a GPU may.
    int window = below(2) ? threads : 2;
    while (ready_count && !fault) {
        std::swap(ready[ready_count - 1 - below(std::min(window, ready_count))], ready[ready_count - 1]);
        threadIdx.x = ready[--ready_count];
        switch_stacks(&scheduler, &fibers[threadIdx.x]);
    }
    if (!fault && finished < threads) fault = "some threads wait for others that never come";
}

}  // namespace

void __syncthreads(int line) { arrive(whole_block, 0, threads, line); }

const u64* emulated_exchange(unsigned mask, u64 word, int line) {
    if (mask != ~0u) fault = "only whole warps are emulated";
    Barrier& warp = warps[threadIdx.x / 32];
    u64* words = warp.words[warp.generation & 1];
    words[threadIdx.x % 32] = word;
    arrive(warp, threadIdx.x / 32 * 32, 32, line);
    return words;
}

u64 atomicAdd(u64* cell, u64 amount) {
    maybe_yield();
    return std::exchange(*cell, *cell + amount);
}
u64 atomicOr(u64* cell, u64 bits) {
    maybe_yield();
    return std::exchange(*cell, *cell | bits);
}
int atomicCAS(int* cell, int expected, int wanted) {
    maybe_yield();
    return *cell == expected ? std::exchange(*cell, wanted) : *cell;
}

extern "C" {

// Returns null, or what went wrong.
const char* emulated_launch(void (*entry)(u64*), u64* values, int* blocks, int grid, int block, u64 seed) {
    static char* stacks = (char*)mmap(nullptr, MOST_THREADS * STACK, PROT_READ | PROT_WRITE,
                                      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    kernel = entry, arguments = values, threads = block, noise = seed, fault = nullptr;
    gridDim.x = grid;
    in_kernel = true;
    for (int turn = 0; turn < grid && !fault; ++turn) {
        blockIdx.x = blocks[turn];
        run_block(stacks);
    }
    in_kernel = false;
    return fault;
}

#define HOOKS(size)                      \
    void __tsan_read##size(void*) {}     \
    void __tsan_write##size(void*) { maybe_yield(); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16) HOOKS(_range)
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
}
