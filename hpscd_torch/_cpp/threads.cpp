#include "threads.h"

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <utility>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace hpscd {
namespace {

std::atomic<ParallelFor> thread_pool{nullptr};

using Clock = std::chrono::steady_clock;
constexpr std::chrono::milliseconds between_checks{100};

thread_local void (*check_for_interrupt)() = nullptr;
// NOLINTNEXTLINE(bugprone-throwing-static-initialization,cert-err58-cpp): it only stores a zero
thread_local Clock::time_point next_check;
// Set once another task of this thread's job has thrown.
thread_local const std::atomic<bool>* job_has_failed = nullptr;

struct Abandoned : std::exception {};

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
        const std::atomic<bool>* const outer = std::exchange(job_has_failed, &has_failed_);
        try {
            for (Index task = next_++; task < count_; task = next_++) {
                poll();
                run_(context_, task);
            }
        } catch (...) {
            next_ = count_;
            if (!has_failed_.exchange(true)) error_ = std::current_exception();
        }
        job_has_failed = outer;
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

// Threads that wait for work, since starting them for each job would take longer than a short one.
// They are never stopped, as the process may be exiting by the time that statics are destroyed.
class Helpers {
public:
    void work(Job& job, Index workers) {
        std::unique_lock<std::mutex> lock(mutex_);
        if (job_) {  // Another caller has them, or this is a job within a job.
            lock.unlock();
            return job.work();
        }
        try {
            for (; started_ + 1 < workers; ++started_) std::thread([this] { serve(); }).detach();
        } catch (const std::exception&) {
            workers = started_ + 1;  // Those that started will do.
        }
        job_ = &job;
        wanted_ = workers - 1;
        lock.unlock();
        for (Index i = 1; i < workers; ++i) has_work_.notify_one();
        job.work();
        lock.lock();
        wanted_ = 0;
        is_done_.wait(lock, [this] { return busy_ == 0; });
        job_ = nullptr;
    }

private:
    void serve() {
        std::unique_lock<std::mutex> lock(mutex_);
        while (true) {
            has_work_.wait(lock, [this] { return wanted_ > 0; });
            --wanted_;
            ++busy_;
            Job* const job = job_;
            lock.unlock();
            job->work();
            lock.lock();
            if (--busy_ == 0) is_done_.notify_one();
        }
    }

    std::mutex mutex_;
    std::condition_variable has_work_, is_done_;
    Job* job_ = nullptr;
    Index started_ = 0, wanted_ = 0, busy_ = 0;
};

// NOLINTNEXTLINE(bugprone-throwing-static-initialization,cert-err58-cpp): a few bytes, at import
Helpers* helpers = new Helpers();

}  // namespace

void use_thread_pool(ParallelFor pool) {
    thread_pool = pool;
#ifndef _WIN32
    // After a fork, OpenMP and the helpers wait for threads that no longer exist.
    [[maybe_unused]] static const int registered = pthread_atfork(nullptr, nullptr, [] {
        thread_pool = nullptr;
        helpers = new Helpers();
    });
#endif
}

Interruptible::Interruptible(void (*check)()) : outer_(std::exchange(check_for_interrupt, check)) {
    next_check = Clock::now() + between_checks;
}

Interruptible::~Interruptible() { check_for_interrupt = outer_; }

void poll() {
    if (job_has_failed && *job_has_failed) throw Abandoned();
    if (!check_for_interrupt || Clock::now() < next_check) return;
    check_for_interrupt();
    next_check = Clock::now() + between_checks;
}

void run_tasks(int threads, Index count, void (*run)(const void*, Index), const void* context) {
    Job job(count, run, context);
    const Index workers = std::min<Index>(threads, count);
    if (!work_in_pool(job, workers)) helpers->work(job, workers);
    job.rethrow();
}

}  // namespace hpscd
