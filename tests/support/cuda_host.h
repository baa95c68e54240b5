// Runs CUDA source on the host. A block's threads are fibers that take turns between barriers.
#include <setjmp.h>
#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <cstring>
#include <type_traits>
#include <utility>

using std::isinf;
using std::isnan;

#define __global__
#define __device__
#define __constant__ const
#define __shared__ static
#define __launch_bounds__(...)

static struct { unsigned x, y; } threadIdx, blockIdx, gridDim;
// A fiber is started once and then serves all blocks. Jumps, unlike swapcontext, make no system call.
static jmp_buf scheduler, fibers[1024], *running;
static unsigned started;
static void (*body)();
static bool finished;

static inline void __syncthreads() { if (!_setjmp(*running)) _longjmp(scheduler, 1); }
template <class T> static T atomicAdd(T *target, T value) { return std::exchange(*target, *target + value); }
static inline float __int_as_float(int bits) { float x; std::memcpy(&x, &bits, 4); return x; }

static void resume(unsigned n)
{
  running = &fibers[n];
  if (_setjmp(scheduler)) return;
  if (n < started) _longjmp(*running, 1);
  const size_t stack = 1 << 17;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {std::malloc(stack), 0, stack};
  makecontext(&context, [] { for (;;) { __syncthreads(); body(); finished = true; } }, 0);
  setcontext(&context);
}

// Returns false if some threads of a block end while others wait at a barrier.
static bool run_block(unsigned width, unsigned threads)
{
  for (; started < threads; ++started) resume(started);
  for (unsigned ended = 0; !ended;)
  {
    for (unsigned n = threads; n--;)  // backwards, so that code which counts on the usual order fails
    {
      threadIdx = {n % width, n / width}, finished = false;
      resume(n);
      ended += finished;
    }
    if (ended % threads) return false;
  }
  return true;
}

template <class... A, size_t... I> static void call(void (*kernel)(A...), void **arguments, std::index_sequence<I...>)
{
  kernel(*static_cast<A *>(arguments[I])...);
}

// A complex scalar comes in an array of its parts.
template <class T, class = void> struct number_of { using type = T; };
template <class T> struct number_of<T, std::void_t<decltype(T::re)>> { using type = decltype(T::re); };
template <class T> using number = typename number_of<std::remove_pointer_t<T>>::type;

// One code for each parameter: 100 for a pointer, 10 for reals, plus the bytes of the number.
template <class... A> static int codes(void (*)(A...), int *out)
{
  ((*out++ = 100 * std::is_pointer_v<A> + 10 * std::is_floating_point_v<number<A>> + sizeof(number<A>)), ...);
  return sizeof...(A);
}

template <class... A> static void invoke(void (*kernel)(A...), void **arguments)
{
  call(kernel, arguments, std::index_sequence_for<A...>{});
}

static void **current;

// Like nvcc's -ftz=true, for as long as it lives.
struct Flushing
{
#ifdef __x86_64__
  const unsigned before = __builtin_ia32_stmxcsr();
  Flushing() { if (FLUSHES) __builtin_ia32_ldmxcsr(before | 0x8040); }
  ~Flushing() { __builtin_ia32_ldmxcsr(before); }
#endif
};

#define EXPORT(kernel) \
  extern "C" int codes_##kernel(int *out) { return codes(kernel, out); } \
  extern "C" bool launch_##kernel(unsigned blocks, unsigned x, unsigned y, void **arguments) \
  { \
    Flushing flushing; \
    current = arguments, body = [] { invoke(kernel, current); }, gridDim.x = blocks; \
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) \
      if (HAS_BARRIERS) { if (!run_block(x, x * y)) return false; } \
      else for (unsigned n = 0; n < x * y; ++n) threadIdx = {n % x, n / x}, body(); \
    return true; \
  }
