// Threads that live for one call: no pool to compete with BLAS's or to be lost in a fork.
#pragma once

#include <atomic>
#include <cstddef>
#include <exception>
#include <thread>
#include <vector>

namespace tnsp {

// Calls work(task, worker) once for every task. Workers take tasks as they become free, so the
// rest make up for one that is descheduled or could not be started. `work` must not throw.
template <class Work>
void parallel_for(std::ptrdiff_t tasks, int workers, const Work& work) {
    std::atomic<std::ptrdiff_t> next{0};
    const auto take_tasks = [&](int worker) {
        for (std::ptrdiff_t task = next++; task < tasks; task = next++) work(task, worker);
    };
    std::vector<std::thread> helpers;
    try {
        for (int worker = 1; worker < workers; ++worker) helpers.emplace_back(take_tasks, worker);
    } catch (const std::exception&) {
        // The process is at its thread or memory limit: go on with the workers that started.
    }
    take_tasks(0);
    for (std::thread& helper : helpers) helper.join();
}

}  // namespace tnsp
