// Runs a CUDA kernel's threads one after another, and notes each index into an array.
// Indices depend only on arrays that the kernel does not write, so no thread has to wait at a barrier.
#include <cmath>
#include <cstring>
#include <utility>
#include <vector>

using std::isinf;

#define __global__
#define __device__
#define __constant__ const
#define __shared__ static
#define __launch_bounds__(...)

static struct { unsigned x, y; } threadIdx, blockIdx, gridDim;
template <class T> static T atomicAdd(T *target, T value) { return *target += value; }
static inline float __int_as_float(int bits) { return INFINITY; }

struct Access { long site, block, thread, barriers, turn, offset, bytes; };
static std::vector<Access> accesses;
// The barriers that the thread has passed, and how often since the last one it has come to each site in the source.
static long thread, barriers, turns[SITES + 1];

static inline void __syncthreads() { ++barriers; std::memset(turns, 0, sizeof turns); }

static inline long note(int site, long bytes, long index)
{
  accesses.push_back({site, blockIdx.x, thread, barriers, turns[site]++, index * bytes, bytes});
  return index;
}

template <class... A, size_t... I> static void call(void (*kernel)(A...), void **arguments, std::index_sequence<I...>)
{
  kernel(*static_cast<A *>(arguments[I])...);
}

template <class... A>
static long trace(void (*kernel)(A...), const unsigned *launch, void **arguments, Access **found)
{
  const unsigned first = launch[1], last = launch[2], width = launch[3], height = launch[4];
  gridDim.x = launch[0];
  accesses.clear();
  for (blockIdx.x = first; blockIdx.x < last; ++blockIdx.x)
    for (thread = 0; thread < width * height; ++thread)
    {
      threadIdx = {unsigned(thread % width), unsigned(thread / width)};
      __syncthreads();
      barriers = 0;
      call(kernel, arguments, std::index_sequence_for<A...>{});
    }
  *found = accesses.data();
  return accesses.size();
}
