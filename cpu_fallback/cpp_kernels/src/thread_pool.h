// The threads of one caller. OpenMP is not used: its runtimes hang after a fork, and clash with
// the copies that other wheels bring.

#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdlib>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#include "arrays.h"

// Data of different threads is kept so far apart. Processors fetch cache lines in pairs.
constexpr int CACHE_LINES = 128;

class ThreadPool {
public:
    // Returns null if there is no memory.
    static ThreadPool* open(int threads);
    ~ThreadPool();

    // The threads that so many entries or nodes keep busy. This changes no result.
    int threads_for(i64 work) const {
        return (int)std::clamp<i64>(work / WORK_PER_THREAD, 1, (i64)members_.size());
    }

    // Calls work(task, thread) for each task, and returns when all are done. The caller is thread
    // 0. Each thread begins with the same share of the tasks in every call, whose data is in its
    // cache, and then helps with the others. So a thread that starts late delays nobody.
    template <class Work>
    void run(int threads, i64 tasks, Work work) {
        auto call = [](void* erased, i64 task, int thread) { (*(Work*)erased)(task, thread); };
        run_job({call, &work, (int)std::min<i64>(threads, tasks), tasks});
    }

    // Calls work(first, last) for ranges that cover `count` items, which cost `cost` in all.
    template <class Work>
    void for_ranges(i64 count, i64 cost, Work work) {
        int threads = threads_for(cost);
        i64 tasks = std::min(count, (i64)threads * TASKS_PER_THREAD);
        run(threads, tasks,
            [&](i64 task, int) { work(count * task / tasks, count * (task + 1) / tasks); });
    }

    // Adds up work(first, last) over such ranges, modulo 2^64.
    template <class Work>
    i64 sum_ranges(i64 count, i64 cost, Work work) {
        u64 total = 0;
        for_ranges(count, cost,
                   [&](i64 first, i64 last) { shared_add(total, (u64)work(first, last)); });
        return (i64)total;
    }

    // A thread's table of zeros. Kernels leave it zero, so that it is never cleared as a whole.
    template <class T>
    T* table(int thread, i64 cells) {
        return (T*)zeroed_bytes(thread, cells * sizeof(T));
    }

    // Frees the tables, which a kernel that failed may have left dirty.
    void drop_tables();

    // The time that the caller has spent in jobs that several threads could share.
    i64 shared_nanoseconds() const { return shared_nanoseconds_; }

private:
    // Origin of both: set by hand on two cores.
    static constexpr i64 WORK_PER_THREAD = 1 << 14;
    static constexpr int TASKS_PER_THREAD = 16;

    struct Job {
        void (*call)(void* work, i64 task, int thread);
        void* work;
        int threads;
        i64 tasks;
    };

    struct Member {
        alignas(CACHE_LINES) std::atomic<i64> next_task{0};  // of its share
        alignas(CACHE_LINES) std::atomic<bool> is_asleep{false};
        std::condition_variable alarm;
        std::thread thread;
        std::unique_ptr<void, decltype(&std::free)> table{nullptr, std::free};
        size_t table_bytes = 0;
    };

    explicit ThreadPool(int threads);
    void run_job(Job job);
    void announce(int threads);
    void start_helpers(int threads);
    void serve(int thread);
    u64 await_announcement(int thread, u64 seen);
    void take_tasks(const Job& job, int thread);
    void* zeroed_bytes(int thread, size_t bytes);

    std::vector<Member> members_;
    int started_ = 1;
    i64 shared_nanoseconds_ = 0;
    std::mutex mutex_;  // for sleeping, and for `error_`
    std::exception_ptr error_;
    // A count of the jobs in the high half, and the threads of the latest in the low half.
    alignas(CACHE_LINES) std::atomic<u64> announcement_{0};
    std::atomic<const Job*> job_{nullptr};
    std::atomic<bool> is_closing_{false};
    alignas(CACHE_LINES) std::atomic<int> helpers_at_work_{0};
};

// Waits for something that another thread is about to do.
template <class Condition>
void spin_until(Condition is_met) {
    // Origin: about two microseconds. After that, the other thread may need this core.
    constexpr int EAGER_TRIES = 2000;
    for (int tries = 0; !is_met(); tries += tries < EAGER_TRIES) {
        if (tries == EAGER_TRIES) std::this_thread::yield();
    }
}
