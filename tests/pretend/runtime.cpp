// Stands in for libcuda.so.1. `driver.py` redirects CuPy's `cudaName` to `own_cudaName`.
#include <dlfcn.h>
#include <unistd.h>

#include <map>
#include <mutex>

#include "scheduler.cpp"

enum Error { OK = 0, NO_MEMORY = 2, NO_DEVICE = 100, BAD_DEVICE = 101, BAD_PTX = 218,
             BAD_HANDLE = 400, NOT_FOUND = 500, TOO_LARGE = 720, UNSUPPORTED = 801 };
const int RESIDENT_BLOCKS = 2;

extern "C" {
// Tests set these,
long pretend_devices = 2, pretend_capacity = 2l << 30, pretend_capability = 80;
long pretend_processors = 1;
long pretend_idle;  // launches are counted, and nothing runs
// and read these. A wait is a copy to the host.
long pretend_used, pretend_peak, pretend_managed, pretend_pinned, pretend_pinned_peak,
    pretend_programs, pretend_launches, pretend_allocations, pretend_waits, pretend_down, pretend_up,
    pretend_devices_used;
}

namespace {

struct Allocation {
    size_t size;
    int device;
    bool managed;
};
struct Module {
    void* library;
    int device;
};
thread_local int device;
std::recursive_mutex mutex;
std::map<u64, Allocation> allocations;
std::map<void*, size_t> pinned;
u64 unused_address = ARENA;
long unused_handle = 0x1000;

__attribute__((constructor)) void reserve_arena() {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE;
    if (mmap((void*)ARENA, ARENA_SIZE, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED ||
        mmap(OWNERS, ARENA_SIZE / 8, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED) {
        perror("the GPU emulator's memory");
        abort();
    }
}

bool on_device(const void* address) { return (u64)address - ARENA < ARENA_SIZE; }
void set_owner(u64 address, size_t size, int owner) {
    memset(OWNERS + (address - ARENA) / 8, owner, (size + 7) / 8);
}

int allocate(void** address, size_t size, bool managed) {
    std::lock_guard lock(mutex);
    if (!managed && pretend_used + (long)size > pretend_capacity) return NO_MEMORY;
    *address = memset((void*)unused_address, 0xA5, size);
    allocations[unused_address] = {size, device, managed};
    ++pretend_allocations;
    set_owner(unused_address, size, device + 1);
    unused_address += (size + 8191) & ~4095ul;  // with a gap, which no kernel may touch
    (managed ? pretend_managed : pretend_used) += size;
    pretend_peak = std::max(pretend_peak, pretend_used);
    return OK;
}

}  // namespace

#include "algorithms.cpp"

extern "C" {

int own_cudaMalloc(void** address, size_t size) { return allocate(address, size, false); }
int own_cudaMallocManaged(void** address, size_t size) { return allocate(address, size, true); }
int own_cudaFree(void* address) {
    if (!address) return OK;
    std::lock_guard lock(mutex);
    Allocation freed = allocations.extract((u64)address).mapped();
    (freed.managed ? pretend_managed : pretend_used) -= freed.size;
    set_owner((u64)address, freed.size, 0);
    madvise(address, (freed.size + 4095) & ~4095ul, MADV_DONTNEED);
    return OK;
}
int own_cudaHostAlloc(void** address, size_t size) {
    std::lock_guard lock(mutex);
    pretend_pinned += pinned[*address = malloc(size)] = size;
    pretend_pinned_peak = std::max(pretend_pinned_peak, pretend_pinned);
    return OK;
}
int own_cudaFreeHost(void* address) {
    std::lock_guard lock(mutex);
    pretend_pinned -= pinned.extract(address).mapped();
    free(address);
    return OK;
}

int own_cudaMemcpy(void* to, const void* from, size_t size) {
    std::lock_guard lock(mutex);
    if (on_device(from) && !on_device(to)) ++pretend_waits, pretend_down += size;
    if (on_device(to) && !on_device(from)) pretend_up += size;
    memmove(to, from, size);
    return OK;
}
int own_cudaMemcpyPeer(void* to, int, const void* from, int, size_t size) {
    return own_cudaMemcpy(to, from, size);
}
int own_cudaMemset(void* to, int value, size_t size) {
    std::lock_guard lock(mutex);
    memset(to, value, size);
    return OK;
}

#define GIVES(name, type, value) int name(type* result) { return *result = value, OK; }
GIVES(own_cudaGetDevice, int, device)
GIVES(cuCtxGetDevice, int, device)
GIVES(cuCtxGetCurrent, long, device + 1)
GIVES(own_cudaDriverGetVersion, int, 13050)
GIVES(cuDriverGetVersion, int, 13050)
GIVES(own_cudaRuntimeGetVersion, int, 13000)
GIVES(own_cudaDeviceCanAccessPeer, int, 0)
GIVES(own_handle, long, unused_handle++)
int own_nothing() { return OK; }
int own_unsupported() { return UNSUPPORTED; }
void own_missing() { fputs("the GPU emulator lacks this algorithm of CUB or Thrust\n", stderr), abort(); }
int cuModuleUnload() { return OK; }
int cuFuncSetAttribute() { return OK; }
int cuFuncGetAttribute(int* value, int attribute) { return *value = attribute ? 0 : 1024, OK; }
int own_cudaStreamIsCapturing(void*, int* capturing) { return *capturing = 0, OK; }

int own_cudaGetDeviceCount(int* count) { return (*count = pretend_devices) ? OK : NO_DEVICE; }
int own_cudaSetDevice(int chosen) {
    return 0 <= chosen && chosen < pretend_devices ? (device = chosen, OK) : BAD_DEVICE;
}
int own_cudaMemGetInfo(size_t* free, size_t* total) {
    return *free = std::max(pretend_capacity - pretend_used, 0l), *total = pretend_capacity, OK;
}
int own_cudaDeviceGetAttribute(int* value, int attribute) {
    // By cudaDeviceAttr: limits of blocks, grids and shared memory; multiprocessors; cooperation.
    std::map<int, int> known{{1, 1024}, {2, 1024}, {3, 1024}, {4, 64}, {5, 0x7fffffff}, {6, 65535},
                             {7, 65535}, {8, 49152}, {10, 32}, {16, pretend_processors}, {95, 1},
                             {75, pretend_capability / 10}, {76, pretend_capability % 10}};
    return *value = known[attribute], OK;
}
int own_cudaGetDeviceProperties(char* properties) {
    enum Offset { MEMORY = 288, WARP_SIZE = 308, THREADS = 320, MAJOR = 360, MINOR = 364, END = 700 };
    strcpy((char*)memset(properties, 0, END), "Pretend GPU");
    *(size_t*)(properties + MEMORY) = pretend_capacity;
    *(int*)(properties + WARP_SIZE) = 32, *(int*)(properties + THREADS) = 1024;
    *(int*)(properties + MAJOR) = pretend_capability / 10;
    *(int*)(properties + MINOR) = pretend_capability % 10;
    return OK;
}
struct PointerAttributes {
    int kind, device;
    void *on_device, *on_host;
};
int own_cudaPointerGetAttributes(PointerAttributes* found, void* address) {
    std::lock_guard lock(mutex);
    *found = {0, -2, address, nullptr};
    if (on_device(address)) {
        *found = {2, std::prev(allocations.upper_bound((u64)address))->second.device, address};
    }
    return OK;
}

const char* own_cudaGetErrorName(int error) {
    return error == NO_MEMORY    ? "cudaErrorMemoryAllocation"
           : error == NO_DEVICE  ? "cudaErrorNoDevice"
           : error == BAD_DEVICE ? "cudaErrorInvalidDevice"
                                 : "cudaErrorNotSupported";
}
const char* own_cudaGetErrorString(int) { return "said the GPU emulator"; }
int cuGetErrorName(int error, const char** name) { return *name = own_cudaGetErrorName(error), OK; }
int cuGetErrorString(int error, const char** text) { return *text = own_cudaGetErrorString(error), OK; }

const char* (*pretend_translate)(const char* ptx);  // gives the path of a library, or null
int cuModuleLoadData(Module** module, const char* ptx) {
    const char* path = pretend_translate(ptx);
    void* library = path ? dlopen(path, RTLD_NOW) : nullptr;
    *module = new Module{library, device};
    return ++pretend_programs, library ? OK : BAD_PTX;
}
int cuModuleGetFunction(Function** function, Module* module, const char* name) {
    void* entry = dlsym(module->library, (std::string("kernel_") + name).c_str());
    if (!entry) return NOT_FOUND;
    bool waits = *(int*)dlsym(module->library, (std::string("waits_") + name).c_str());
    *function = new Function{(void (*)(Thread*))entry, waits, module->device, name};
    return OK;
}
int launch(Function* function, const u32 grid[3], const u32 block[3], void** arguments, bool together) {
    if (function->device != device) return BAD_HANDLE;  // it belongs to the context that loaded it
    std::lock_guard lock(mutex);
    ++pretend_launches, pretend_devices_used |= 1 << device;
    if (!pretend_idle) scheduler::launch(*function, grid, block, arguments, together);
    return OK;
}
int cuLaunchKernel(Function* function, u32 grid_x, u32 grid_y, u32 grid_z, u32 block_x, u32 block_y,
                   u32 block_z, u32, void*, void** arguments) {
    u32 grid[] = {grid_x, grid_y, grid_z}, block[] = {block_x, block_y, block_z};
    return launch(function, grid, block, arguments, false);
}
int cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks) { return *blocks = RESIDENT_BLOCKS, OK; }
int cuLaunchCooperativeKernel(Function* function, u32 grid_x, u32 grid_y, u32 grid_z, u32 block_x,
                              u32 block_y, u32 block_z, u32, void*, void** arguments) {
    if (grid_x * grid_y * grid_z > RESIDENT_BLOCKS * pretend_processors) return TOO_LARGE;
    u32 grid[] = {grid_x, grid_y, grid_z}, block[] = {block_x, block_y, block_z};
    return launch(function, grid, block, arguments, true);
}
}
