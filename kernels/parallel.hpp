// Sharing independent tasks among threads.
#pragma once

#include <atomic>
#include <cstddef>

namespace tnsp {

// Runs share(context, 0) here, and share(context, worker) on up to workers - 1 other threads.
// Returns when all that started have finished. Others may never start.
void run_shared(void (*share)(const void*, int), const void* context, int workers);

// Calls work(task, worker) once for every task. Workers take tasks as they become free, so the
// rest make up for one that is descheduled or could not be started. `work` must not throw.
template <class Work>
void parallel_for(std::ptrdiff_t tasks, int workers, const Work& work) {
    std::atomic<std::ptrdiff_t> next{0};
    const auto take_tasks = [&](int worker) {
        for (std::ptrdiff_t task = next++; task < tasks; task = next++) work(task, worker);
    };
    if (workers < 2) return take_tasks(0);
    const auto share = [](const void* context, int worker) {
        (*static_cast<decltype(&take_tasks)>(context))(worker);
    };
    run_shared(share, &take_tasks, workers);
}

}  // namespace tnsp
