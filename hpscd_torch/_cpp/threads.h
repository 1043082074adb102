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
        for (Index i = 0; i < count; ++i) task(i);
    }
}

}  // namespace hpscd
