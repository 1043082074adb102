#include "threads.h"

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <exception>
#include <thread>
#include <vector>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace hpscd {
namespace {

std::atomic<ParallelFor> thread_pool{nullptr};

// Workers take tasks until none is left, so any number of them does the whole job.
class Job {
public:
    Job(Index count, void (*run)(const void*, Index), const void* context)
        : count_(count), run_(run), context_(context) {
        std::fegetenv(&mode_);
    }

    void work() noexcept {
        // Flushing denormals is a setting of each thread, and must not depend on who runs a task.
        std::fenv_t own_mode;
        std::fegetenv(&own_mode);
        std::fesetenv(&mode_);
        try {
            for (Index task = next_++; task < count_; task = next_++) run_(context_, task);
        } catch (...) {
            next_ = count_;
            if (!has_failed_.exchange(true)) error_ = std::current_exception();
        }
        std::fesetenv(&own_mode);
    }

    void rethrow() const {
        if (error_) std::rethrow_exception(error_);
    }

private:
    Index count_;
    void (*run_)(const void*, Index);
    const void* context_;
    std::fenv_t mode_{};
    std::atomic<Index> next_{0};
    std::atomic<bool> has_failed_{false};
    std::exception_ptr error_;
};

bool work_in_pool(Job& job, Index workers) {
    const ParallelFor pool = thread_pool;
    const auto work = [](std::int64_t, std::int64_t, void* shared) {
        static_cast<Job*>(shared)->work();
    };
    return pool && pool(0, workers, 1, work, &job) == 0;
}

void work_in_plain_threads(Job& job, Index workers) {
    std::vector<std::thread> helpers;
    for (Index i = 1; i < workers; ++i) {
        try {
            helpers.emplace_back([&job] { job.work(); });
        } catch (const std::exception&) {
            break;  // The system has no thread to spare, and those that started will do.
        }
    }
    job.work();
    for (std::thread& helper : helpers) helper.join();
}

}  // namespace

void use_thread_pool(ParallelFor pool) {
    thread_pool = pool;
#ifndef _WIN32
    // After a fork, OpenMP waits for threads that no longer exist.
    [[maybe_unused]] static const int registered =
        pthread_atfork(nullptr, nullptr, [] { thread_pool = nullptr; });
#endif
}

void run_tasks(int threads, Index count, void (*run)(const void*, Index), const void* context) {
    Job job(count, run, context);
    const Index workers = std::min<Index>(threads, count);
    if (!work_in_pool(job, workers)) work_in_plain_threads(job, workers);
    job.rethrow();
}

}  // namespace hpscd
