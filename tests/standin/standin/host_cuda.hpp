// Enough of CUDA to build a kernel's own source for the host. Blocks run one after another.
//
// With REAL_THREADS every thread of a block is a thread of the system, and __syncthreads is a
// barrier. Without it, which is far faster, they are coroutines that take turns between barriers.

#include <cmath>
#include <cstddef>
#include <cstring>
#include <utility>
#include <vector>

using std::sqrt;

struct dim3 {
    unsigned x, y, z;
    unsigned volume() const { return x * y * z; }
    dim3 at(unsigned n) const { return {n % x, n / x % y, n / x / y}; }
};

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static

static dim3 gridDim, blockDim;

#ifdef REAL_THREADS
#include <barrier>
#include <thread>

static thread_local dim3 blockIdx, threadIdx;
static std::barrier<>* block_barrier;
#define __syncthreads() block_barrier->arrive_and_wait()

template <class Body> void run_grid(Body body) {
    std::barrier<> barrier(blockDim.volume());
    block_barrier = &barrier;
    std::vector<std::jthread> threads;
    for (unsigned thread = 0; thread < blockDim.volume(); ++thread) {
        threads.emplace_back([&, thread] {
            threadIdx = blockDim.at(thread);
            for (unsigned block = 0; block < gridDim.volume(); ++block) {
                blockIdx = gridDim.at(block);
                body();
                barrier.arrive_and_wait();
            }
        });
    }
}
#else
#include <coroutine>

static dim3 blockIdx, threadIdx;
static std::vector<std::pair<dim3, std::coroutine_handle<>>> waiting;

struct Barrier : std::suspend_always {
    void await_suspend(std::coroutine_handle<> thread) { waiting.emplace_back(threadIdx, thread); }
};
#define __syncthreads() co_await Barrier {}

template <class... Arguments> struct std::coroutine_traits<void, Arguments...> {
    struct promise_type {
        void get_return_object() {}
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
};

template <class Body> void run_grid(Body body) {
    for (unsigned block = 0; block < gridDim.volume(); ++block) {
        blockIdx = gridDim.at(block);
        for (unsigned thread = 0; thread < blockDim.volume(); ++thread) {
            threadIdx = blockDim.at(thread);
            body();
        }
        while (!waiting.empty()) {
            for (auto [index, thread] : std::exchange(waiting, {})) {
                threadIdx = index;
                thread.resume();
            }
        }
    }
}
#endif

// Takes arguments as cuLaunchKernel does. Returns false if their sizes are not the kernel's.
template <class... Parameters>
bool launch_kernel(void (*kernel)(Parameters...), const dim3* dimensions, std::size_t count,
                   void** arguments, const std::size_t* sizes) {
    const std::size_t expected[] = {sizeof(Parameters)...};
    if (count != sizeof...(Parameters) || std::memcmp(sizes, expected, sizeof expected)) return false;
    gridDim = dimensions[0];
    blockDim = dimensions[1];
    [&]<std::size_t... N>(std::index_sequence<N...>) {
        run_grid([&] { kernel(*static_cast<Parameters*>(arguments[N])...); });
    }(std::index_sequence_for<Parameters...>{});
    return true;
}
