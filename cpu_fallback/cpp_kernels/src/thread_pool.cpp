#include "thread_pool.h"

#include <chrono>
#include <system_error>
#include <utility>

namespace {

using Clock = std::chrono::steady_clock;

// A helper stays awake so long. Origin: Python's steps between two kernels mostly take less.
constexpr std::chrono::microseconds PATIENCE{500};

// A thread's first exception needs memory of its own, and glibc aborts the process if there is
// none. So each thread takes that memory early. Returns false if it is too late already.
bool prepare_for_exceptions() {
    constexpr size_t AMPLE_BYTES = 1 << 16;
    void* volatile trial = std::malloc(AMPLE_BYTES);
    if (!trial) return false;
    std::free(trial);
    std::current_exception();
    return true;
}

}  // namespace

ThreadPool::ThreadPool(int threads) : members_(threads) {}

ThreadPool* ThreadPool::open(int threads) {
    try {
        return prepare_for_exceptions() ? new ThreadPool(threads) : nullptr;
    } catch (const std::bad_alloc&) {
        return nullptr;
    }
}

ThreadPool::~ThreadPool() {
    is_closing_ = true;
    announce(started_);
    for (int thread = 1; thread < started_; ++thread) members_[thread].thread.join();
}

void ThreadPool::run_job(Job job) {
    if (job.threads <= 1) {
        for (i64 task = 0; task < job.tasks; ++task) job.call(job.work, task, 0);
        return;
    }
    start_helpers(job.threads);
    Clock::time_point start = Clock::now();
    for (int thread = 0; thread < job.threads; ++thread) {
        i64 first = job.tasks * thread / job.threads;
        members_[thread].next_task.store(first, std::memory_order_relaxed);
    }
    job_ = &job;
    announce(job.threads);
    take_tasks(job, 0);
    // A helper counts itself before it looks for the job, so none can find it after this wait.
    job_ = nullptr;
    spin_until([&] { return helpers_at_work_ == 0; });
    shared_nanoseconds_ += std::chrono::nanoseconds(Clock::now() - start).count();
    if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
}

void ThreadPool::announce(int threads) {
    announcement_ = ((announcement_ >> 32) + 1) << 32 | (u32)threads;
    for (int thread = 1; thread < threads; ++thread) {
        if (!members_[thread].is_asleep) continue;
        std::lock_guard lock(mutex_);
        members_[thread].is_asleep = false;
        members_[thread].alarm.notify_one();
    }
}

void ThreadPool::start_helpers(int threads) {
    try {
        for (; started_ < threads; ++started_) {
            members_[started_].thread = std::thread(&ThreadPool::serve, this, started_);
        }
    } catch (const std::system_error&) {
        // The system allows no more threads. Those that exist take all the tasks.
    }
}

void ThreadPool::serve(int thread) {
    if (!prepare_for_exceptions()) return;
    for (u64 seen = 0; !is_closing_;) {
        seen = await_announcement(thread, seen);
        ++helpers_at_work_;
        const Job* job = job_;
        if (job && thread < job->threads) take_tasks(*job, thread);
        --helpers_at_work_;
    }
}

u64 ThreadPool::await_announcement(int thread, u64 seen) {
    u64 latest = seen;
    auto is_wanted = [&] {
        latest = announcement_;
        return is_closing_ || (latest != seen && thread < (int)(u32)latest);
    };
    Clock::time_point deadline = Clock::now() + PATIENCE;
    spin_until([&] { return is_wanted() || Clock::now() > deadline; });
    if (is_wanted()) return latest;
    Member& member = members_[thread];
    std::unique_lock lock(mutex_);
    member.is_asleep = true;
    if (!is_wanted()) member.alarm.wait(lock, [&] { return !member.is_asleep; });
    member.is_asleep = false;
    return announcement_;
}

void ThreadPool::take_tasks(const Job& job, int thread) {
    try {
        for (int helped = 0; helped < job.threads; ++helped) {
            int owner = (thread + helped) % job.threads;
            std::atomic<i64>& next = members_[owner].next_task;
            i64 end = job.tasks * (owner + 1) / job.threads;
            while (next.load(std::memory_order_relaxed) < end) {
                i64 task = next.fetch_add(1, std::memory_order_relaxed);
                if (task < end) job.call(job.work, task, thread);
            }
        }
    } catch (...) {
        std::lock_guard lock(mutex_);
        error_ = std::current_exception();
    }
}

void* ThreadPool::zeroed_bytes(int thread, size_t bytes) {
    Member& member = members_[thread];
    if (member.table_bytes < bytes) {
        member.table_bytes = 0;
        member.table.reset();
        member.table.reset(std::calloc(bytes, 1));
        if (!member.table) throw std::bad_alloc();
        member.table_bytes = bytes;
    }
    return member.table.get();
}

void ThreadPool::drop_tables() {
    for (Member& member : members_) {
        member.table.reset();
        member.table_bytes = 0;
    }
}
