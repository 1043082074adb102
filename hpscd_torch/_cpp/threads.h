// Running tasks on torch's threads. Callers cut tasks by shape alone, so that results repeat.
#pragma once

#include <cstdint>

#include "api.h"

namespace hpscd {

// `torch_parallel_for`, of torch's stable C interface.
using ParallelFor = std::int32_t (*)(std::int64_t begin, std::int64_t end, std::int64_t grain,
                                     void (*run)(std::int64_t, std::int64_t, void*), void*);

// Without a pool, and in the child of a fork, threads of our own run instead.
void use_thread_pool(ParallelFor pool);

// While one exists, the work of its thread can be interrupted. That thread calls `check` several
// times a second, and what `check` throws ends the work on every thread.
class Interruptible {
public:
    explicit Interruptible(void (*check)());
    Interruptible(const Interruptible&) = delete;
    Interruptible& operator=(const Interruptible&) = delete;
    ~Interruptible();

private:
    void (*outer_)();
};

// Throws if the work is to end. Every task starts with it, and a long loop within one calls it too.
void poll();

void run_tasks(int threads, Index count, void (*run)(const void*, Index), const void* context);

// Calls `task(i)` for each i below `count`, in the caller's floating-point mode. If a task throws,
// the others may be skipped, and the exception reaches the caller.
template <class Task>
HPSCD_INLINE void for_each_task(int threads, Index count, const Task& task) {
    if (threads > 1 && count > 1) {
        const auto run = [](const void* context, Index i) {
            (*static_cast<const Task*>(context))(i);
        };
        run_tasks(threads, count, run, &task);
    } else {
        for (Index i = 0; i < count; ++i) {
            if (i) poll();
            task(i);
        }
    }
}

}  // namespace hpscd
