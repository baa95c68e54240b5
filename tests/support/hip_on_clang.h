/* What a kernel needs of HIP's headers, so that plain clang builds it for an AMD card with -nogpuinc. */
#define __HIPCC_RTC__
#define __global__ __attribute__((global))
#define __device__ __attribute__((device))
#define __shared__ __attribute__((shared))
#define __constant__ __attribute__((constant))
#define __launch_bounds__(threads) __attribute__((amdgpu_flat_work_group_size(1, threads)))
#define __int_as_float(bits) __builtin_bit_cast(float, bits)

struct Indices { unsigned x, y; };
#define threadIdx (Indices{__builtin_amdgcn_workitem_id_x(), __builtin_amdgcn_workitem_id_y()})
#define blockIdx (Indices{__builtin_amdgcn_workgroup_id_x(), 0})
#define gridDim (Indices{__builtin_amdgcn_grid_size_x() / __builtin_amdgcn_workgroup_size_x(), 1})

static __device__ inline void __syncthreads()
{
  __builtin_amdgcn_fence(__ATOMIC_RELEASE, "workgroup");
  __builtin_amdgcn_s_barrier();
  __builtin_amdgcn_fence(__ATOMIC_ACQUIRE, "workgroup");
}

template <class T> static __device__ inline T atomicAdd(T *target, T value)
{
  return __atomic_fetch_add(target, value, __ATOMIC_RELAXED);
}

#define ONE(name, T, suffix) \
  extern "C" __device__ T __ocml_##name##suffix(T); \
  static __device__ inline T name(T x) { return __ocml_##name##suffix(x); }
#define TWO(name, T, suffix) \
  extern "C" __device__ T __ocml_##name##suffix(T, T); \
  static __device__ inline T name(T x, T y) { return __ocml_##name##suffix(x, y); }
#define BOTH(arity, name) arity(name, double, _f64) arity(name, float, _f32)
BOTH(ONE, sqrt) BOTH(ONE, cbrt) BOTH(ONE, fabs) BOTH(ONE, exp) BOTH(ONE, log) BOTH(ONE, log1p) BOTH(ONE, expm1)
BOTH(ONE, sin) BOTH(ONE, cos) BOTH(ONE, tan) BOTH(ONE, asin) BOTH(ONE, acos) BOTH(ONE, atan) BOTH(ONE, erf)
BOTH(ONE, sinh) BOTH(ONE, cosh) BOTH(ONE, tanh) BOTH(ONE, asinh) BOTH(TWO, pow) BOTH(TWO, atan2) BOTH(TWO, hypot)
#define abs __builtin_abs
#define isinf __builtin_isinf
