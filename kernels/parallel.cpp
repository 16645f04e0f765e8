// A pool of threads that stay awake for a moment after each job. Algorithms issue their products
// in bursts, and starting or waking a thread takes as long as one of them.
#include "parallel.hpp"

#include <pthread.h>

#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>

namespace tnsp {
namespace {

constexpr auto time_awake = std::chrono::milliseconds(1);

// Polls for a short while. It yields, so that it costs little on a core that has other work.
template <class Condition>
void poll(const Condition& met) {
    const auto deadline = std::chrono::steady_clock::now() + time_awake;
    while (!met() && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
}

class Pool {
public:
    void run(void (*share)(const void*, int), const void* context, int workers) {
        // A second caller finds the cores busy anyway, and works alone.
        const std::unique_lock caller(caller_, std::try_to_lock);
        if (!caller) return share(context, 0);
        grow(workers - 1);
        {
            const std::lock_guard lock(state_);
            share_ = share;
            context_ = context;
            places_ = workers - 1;
        }
        for (int helper = 1; helper < workers; ++helper) work_.notify_one();
        share(context, 0);
        {
            const std::lock_guard lock(state_);
            places_ = 0;
        }
        poll([this] { return running_ == 0; });
        std::unique_lock lock(state_);
        done_.wait(lock, [this] { return running_ == 0; });
    }

private:
    void grow(int wanted) {
        try {
            for (; threads_ < wanted; ++threads_) std::thread([this] { serve(); }).detach();
        } catch (const std::exception&) {
            // The process is at its thread or memory limit: go on with the threads that exist.
        }
    }

    void serve() {
        while (true) {
            poll([this] { return places_ > 0; });
            std::unique_lock lock(state_);
            work_.wait(lock, [this] { return places_ > 0; });
            const int worker = places_--;
            ++running_;
            lock.unlock();
            share_(context_, worker);
            lock.lock();
            if (--running_ == 0) done_.notify_one();
        }
    }

    std::mutex caller_, state_;
    std::condition_variable work_, done_;
    void (*share_)(const void*, int) = nullptr;
    const void* context_ = nullptr;
    std::atomic<int> places_{0}, running_{0};  // changed under `state_`, and polled without it
    int threads_ = 0;
};

// Never deleted, since its threads outlive main(). A forked child has none of them, and starts anew.
Pool* pool = [] {
    pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
    return new Pool;
}();

}  // namespace

void run_shared(void (*share)(const void*, int), const void* context, int workers) {
    pool->run(share, context, workers);
}

}  // namespace tnsp
