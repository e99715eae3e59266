// Enough of CUDA to run the shipped kernels on the host. The threads of a block are coroutines,
// each run up to its next __syncthreads(), so a missing barrier gives a wrong answer here too.
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static

struct Index { unsigned x, y; };
static Index threadIdx, blockIdx, blockDim;
struct alignas(8) float2 { float x, y; };
static float2 make_float2(float x, float y) { return {x, y}; }

// Threads switch by _longjmp, because swapcontext makes a system call each time.
static jmp_buf scheduler, threads[1024];
static char stacks[1024][1 << 15];
static bool started[1024], finished[1024];
static void (*body)(void**);
static void** arguments;

[[gnu::noinline]] static void __syncthreads() {
    if (!_setjmp(threads[threadIdx.x])) _longjmp(scheduler, 1);
}

// A thread serves one block after another.
static void run_thread() {
    for (;;) {
        body(arguments);
        finished[threadIdx.x] = true;
        __syncthreads();
    }
}

// Run the current thread until it reaches a barrier or ends.
[[gnu::noinline]] static void resume() {
    finished[threadIdx.x] = false;
    if (_setjmp(scheduler)) return;
    if (started[threadIdx.x]) _longjmp(threads[threadIdx.x], 1);
    started[threadIdx.x] = true;
    static ucontext_t first;
    getcontext(&first);
    first.uc_stack.ss_sp = stacks[threadIdx.x];
    first.uc_stack.ss_size = sizeof stacks[0];
    makecontext(&first, run_thread, 0);
    setcontext(&first);
}

// Like cuLaunchKernel, this receives a pointer to each argument.
template <class... Types, size_t... I>
static void call(void (*kernel)(Types...), void** values, std::index_sequence<I...>) {
    kernel(*(Types*)values[I]...);
}
template <class... Types>
static void call(void (*kernel)(Types...), void** values) {
    call(kernel, values, std::index_sequence_for<Types...>{});
}

// Returns 1 if some threads of a block wait at a barrier that others never reach.
static int launch(void (*kernel)(void**), Index grid, unsigned size, void** values) {
    body = kernel, arguments = values, blockDim = {size, 1};
    for (blockIdx.y = 0; blockIdx.y < grid.y; ++blockIdx.y)
        for (blockIdx.x = 0; blockIdx.x < grid.x; ++blockIdx.x)
            for (unsigned done = 0; done < size;) {
                for (threadIdx.x = 0; threadIdx.x < size; ++threadIdx.x) {
                    resume();
                    done += finished[threadIdx.x];
                }
                if (done != 0 && done != size) {
                    for (bool& thread : started) thread = false;  // Abandon those that wait
                    return 1;
                }
            }
    return 0;
}
