// Runs a kernel. Each CUDA thread is a fiber, which pauses at barriers and, if asked, at random.
#include <sys/mman.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <vector>

#include "device.h"

struct Function {
    void (*entry)(Thread*);
    bool waits;  // it has a barrier or a shuffle
    int device;
    std::string name;
};

extern "C" {
int running_owner;
long pretend_preempt;
void switch_stacks(void** from, void* to);
}
asm(".text; .globl switch_stacks; .hidden switch_stacks; switch_stacks:"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15;"
    "mov %rsp, (%rdi); mov %rsi, %rsp;"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");

namespace scheduler {

const u32 MOST_BLOCKS = 8, MOST_FIBERS = MOST_BLOCKS * 1024;
const size_t SHARED_SIZE = 48 << 10, STACK_SIZE = (32 << 10) + 320;  // odd, to spread over the cache

enum State { READY, AT_SHUFFLE, AT_BARRIER, DONE };
struct Fiber {
    Thread thread;
    void* stack;
    State state;
    u32 mask;
    u64 offered, received[32];
};

char* mapped(size_t size, int flags) {
    flags |= MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    return (char*)mmap(nullptr, size, PROT_READ | PROT_WRITE, flags, -1, 0);
}

char* const shared_memory = mapped(MOST_BLOCKS * SHARED_SIZE, MAP_32BIT);
char* const stacks = mapped(MOST_FIBERS * STACK_SIZE, 0);
std::vector<Fiber> fibers(MOST_FIBERS);
Fiber* current;
void* own_stack;
const Function* running;

u64 random_below(u64 bound) {
    static u64 state = 1;
    state = state * 6364136223846793005ull + 1442695040888963407ull;
    return (state >> 32) * bound >> 32;
}

[[noreturn]] void fail(const char* fault) {
    fprintf(stderr, "FAULT in %s: %s\n", running->name.c_str(), fault);
    abort();
}

void pause(State state) {
    current->state = state;
    switch_stacks(&current->stack, own_stack);
}

void run_fiber() {
    running->entry(&current->thread);
    pause(DONE);
}

// Wakes the threads of one block whose barrier or shuffle is complete.
void release(Fiber* block, u32 size, std::vector<Fiber*>& ready) {
    auto wake = [&](Fiber& fiber) { fiber.state = READY, ready.push_back(&fiber); };
    if (std::all_of(block, block + size, [](Fiber& fiber) { return fiber.state >= AT_BARRIER; })) {
        for (u32 at = 0; at < size; ++at) {
            if (block[at].state == AT_BARRIER) wake(block[at]);
        }
        return;
    }
    for (Fiber* warp = block; warp < block + size; warp += 32) {
        u32 lanes = std::min<long>(32, block + size - warp), absent = 0;
        u64 offers[32] = {};
        for (u32 lane = 0; lane < lanes; ++lane) {
            if (warp[lane].state == AT_SHUFFLE) offers[lane] = warp[lane].offered;
            else if (warp[lane].state != DONE) absent |= 1u << lane;
        }
        for (u32 lane = 0; lane < lanes; ++lane) {
            if (warp[lane].state != AT_SHUFFLE || warp[lane].mask & absent) continue;
            memcpy(warp[lane].received, offers, sizeof offers);
            wake(warp[lane]);
        }
    }
}

void run_blocks(u32 blocks, u32 size) {
    std::vector<Fiber*> ready, next;
    for (u32 at = 0; at < blocks * size; ++at) {
        void** top = (void**)(stacks + (at + 1) * STACK_SIZE);
        top[-2] = (void*)run_fiber;
        fibers[at].stack = top - 8, fibers[at].state = READY;
        ready.push_back(&fibers[at]);
    }
    memset(shared_memory, 0xA5, blocks * SHARED_SIZE);
    for (u32 unfinished = blocks * size; unfinished; ready.swap(next)) {
        if (ready.empty()) fail("some threads wait for others that never come");
        for (size_t at = ready.size(); pretend_preempt && at > 1; --at) {
            std::swap(ready[at - 1], ready[random_below(at)]);
        }
        next.clear();
        for (Fiber* fiber : ready) {
            switch_stacks(&own_stack, (current = fiber)->stack);
            if (fiber->state == READY) next.push_back(fiber);
            unfinished -= fiber->state == DONE;
        }
        for (u32 block = 0; block < blocks; ++block) release(&fibers[block * size], size, next);
    }
}

// Blocks run last to first, so that no kernel can rely on their order. Those of a cooperative
// launch run `together`.
void launch(const Function& function, const u32 grid[3], const u32 block[3], void** arguments,
            bool together) {
    running = &function, running_owner = function.device + 1;
    u32 size = block[0] * block[1] * block[2];
    auto thread = [&](u64 number, u32 at, u32 seat) {
        u32 x = number % grid[0], y = number / grid[0] % grid[1], z = number / grid[0] / grid[1];
        return Thread{{at % block[0], at / block[0] % block[1], at / block[0] / block[1]},
                      {block[0], block[1], block[2]},
                      {x, y, z},
                      {grid[0], grid[1], grid[2]},
                      at % 32,
                      u32((u64)shared_memory + seat * SHARED_SIZE),
                      arguments};
    };
    for (u64 left = (u64)grid[0] * grid[1] * grid[2]; left;) {
        u32 blocks = pretend_preempt || together ? std::min<u64>(left, MOST_BLOCKS) : 1;
        for (u32 seat = 0; seat < blocks; ++seat) {
            Thread own = thread(--left, 0, seat);
            for (u32 at = 0; at < size; ++at) {
                if (block[0] == size) own.tid[0] = at, own.laneid = at % 32;
                else own = thread(left, at, seat);
                fibers[seat * size + at].thread = own;
            }
        }
        if (function.waits || pretend_preempt) run_blocks(blocks, size);
        else for (u32 at = size; at--;) function.entry(&fibers[at].thread);
    }
}

}  // namespace scheduler

void bad_access(u64 address, int size) {
    bool owned = address - ARENA < ARENA_SIZE && OWNERS[(address - ARENA) / 8];
    scheduler::fail(address % size ? "misaligned access"
                    : owned        ? "access to another device"
                                   : "access out of bounds");
}
void trap() { scheduler::fail("trap"); }
void maybe_yield() {
    if (!scheduler::random_below(pretend_preempt)) scheduler::pause(scheduler::READY);
}
void sleep_briefly() { scheduler::pause(scheduler::READY); }
void block_barrier() { scheduler::pause(scheduler::AT_BARRIER); }
const u64* warp_exchange(u32 mask, u64 value) {
    scheduler::current->mask = mask, scheduler::current->offered = value;
    scheduler::pause(scheduler::AT_SHUFFLE);
    return scheduler::current->received;
}
