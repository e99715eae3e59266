// Enough of CUDA to run the shipped kernel on the host. Its threads share nothing, so they run
// one after another.
#include <math.h>

#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline

struct Index { unsigned x; };
static Index threadIdx, blockIdx, blockDim;

template <class... Types, size_t... I>
static void call(void (*kernel)(Types...), void** values, std::index_sequence<I...>) {
    kernel(*(Types*)values[I]...);
}

// Like cuLaunchKernel, this receives a pointer to each argument.
template <class... Types>
static void launch(void (*kernel)(Types...), unsigned blocks, unsigned size, void** values) {
    blockDim.x = size;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < size; ++threadIdx.x)
            call(kernel, values, std::index_sequence_for<Types...>{});
}
