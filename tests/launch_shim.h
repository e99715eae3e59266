// Enough of CUDA to run the shipped kernels on the host. The threads of a block are coroutines,
// each run up to its next __syncthreads(), so a missing barrier gives a wrong answer here too.
#include <math.h>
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

static ucontext_t scheduler, threads[1024];
static char stacks[1024][1 << 15];
static bool finished[1024];
static void (*body)(void**);
static void** arguments;

static void __syncthreads() { swapcontext(&threads[threadIdx.x], &scheduler); }

static void run_thread() {
    body(arguments);
    finished[threadIdx.x] = true;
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
        for (blockIdx.x = 0; blockIdx.x < grid.x; ++blockIdx.x) {
            for (unsigned i = 0; i < size; ++i) {
                getcontext(&threads[i]);
                threads[i].uc_stack.ss_sp = stacks[i];
                threads[i].uc_stack.ss_size = sizeof stacks[i];
                threads[i].uc_link = &scheduler;
                makecontext(&threads[i], run_thread, 0);
                finished[i] = false;
            }
            for (unsigned done = 0; done < size;) {
                for (threadIdx.x = 0; threadIdx.x < size; ++threadIdx.x) {
                    swapcontext(&scheduler, &threads[threadIdx.x]);
                    done += finished[threadIdx.x];
                }
                if (done != 0 && done != size) return 1;
            }
        }
    return 0;
}
