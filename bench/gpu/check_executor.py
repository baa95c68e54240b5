"""Check the executor against NumPy on small kernels. Run it after adding an instruction, or with another toolchain."""

import sys

import numpy as np
import scipy.special
from device import Device
from machine.errors import EstimateError

COUNT = 256
BLOCK = 128
#: Every case is the body of this kernel, once with doubles and once with floats. y starts as zero.
KERNEL = """
extern "C" __global__ void check(const real *x, const unsigned short *map, real *y)
{
  extern __shared__ real pool[];
  const unsigned ALL = 0xffffffff;
  const int t = threadIdx.x, i = blockIdx.x * blockDim.x + t, m = map[i];
  const real a = x[i], b = fabs(a);
  %s;
}"""
#: The sine of a large double loses five digits, since a multiply-add rounds twice.
TOLERANCES = {"double": 1e-10, "float": 2e-5}

random = np.random.default_rng(0)
a = (4 * random.standard_normal(COUNT)).astype(np.float32).astype(float)
b = abs(a)
m = random.integers(0, 40, COUNT)
i = np.arange(COUNT)
lane = i % 32
warps = a.reshape(-1, 32)
by_block = m + i // BLOCK * BLOCK
same = (m // 8).reshape(-1, 32)

EXPRESSIONS = {
    "exp(a) + exp(-200 * b)": np.exp(a) + np.exp(-200 * b),
    "log(b) + log1p(b) + log2(b) + log10(b)": np.log(b) + np.log1p(b) + np.log2(b) + np.log10(b),
    "pow(b, a / 8) + pow(a, real(3))": b ** (a / 8) + a**3,
    "tanh(a) + sinh(a / 4) + cosh(a / 4) + expm1(-b)": np.tanh(a) + np.exp(a / 4) + np.expm1(-b),
    "sqrt(b) + rsqrt(b) + cbrt(a) + sqrt(real(m))": b**0.5 + b**-0.5 + np.cbrt(a) + m**0.5,
    "sin(a) + cos(a) + tan(a / 16) + sin(65536 * a)": np.sin(a) + np.cos(a) + np.tan(a / 16) + np.sin(65536 * a),
    "atan2(a, b + 1) + asin(a / 16) + acos(b / 16)": np.arctan2(a, b + 1) + np.arcsin(a / 16) + np.arccos(b / 16),
    "erf(a)": scipy.special.erf(a),
    "m / a + fmax(a, real(1)) + 2 * fmin(a, real(m))": m / a + np.maximum(a, 1) + 2 * np.minimum(a, m),
    "floor(a) + 2 * ceil(a) + 4 * round(a) + int(a)": np.floor(a) + 2 * np.ceil(a) + 4 * a.round() + np.trunc(a),
    "float(a) * double(a) + (a > 1) + copysign(real(2), a)": a * a + (a > 1) + 2 * np.sign(a),
    "1000 / (m + 1) + (i - 99) % 7 + (1ll << 40) % (m + 3)": 1000 // (m + 1) + np.fmod(i - 99, 7) + 2**40 % (m + 3),
    "__popc(m) + __clz(m + 1)": np.array([k.bit_count() + 32 - (k + 1).bit_length() for k in m.tolist()]),
    "__ffs(2 * m + 1 << i % 4)": i % 4 + 1,
    "__shfl_xor_sync(ALL, a, 5) + 2 * __shfl_sync(ALL, a, m, 8)": a[i ^ 5] + 2 * a[i // 8 * 8 + m % 8],
    "__shfl_up_sync(ALL, a, 3)": a[i - 3 * (lane >= 3)],
    "__shfl_down_sync(ALL, a, 2, 16)": a[i + 2 * (i % 16 < 14)],
    "__shfl_xor_sync(ALL, m % 2 ? 1 / a : pow(b, a / 8), 1)": np.where(m % 2, 1 / a, b ** (a / 8))[i ^ 1],
    "__popc(__ballot_sync(ALL, a > 0)) + 64 * __any_sync(ALL, a > 9) + 128 * __all_sync(ALL, a > -8)": np.repeat(
        (warps > 0).sum(axis=1) + 64 * (warps > 9).any(axis=1) + 128 * (warps > -8).all(axis=1), 32
    ),
    "__popc(__match_any_sync(ALL, m / 8))": (same[:, :, None] == same[:, None, :]).sum(axis=2).ravel(),
}
CASES = {f"y[i] = {text}": expected for text, expected in EXPRESSIONS.items()} | {
    "atomicAdd(y + m, a)": np.bincount(m, a, COUNT),
    "if (atomicAdd(y + m, real(1)) == 0) y[64 + m] = 1": np.bincount(np.r_[m, 64 + np.unique(m)], minlength=COUNT),
    "pool[t] = 0; __syncthreads(); atomicAdd(pool + m, a); __syncthreads(); y[i] = pool[t]": np.bincount(
        by_block, a, COUNT
    ),
    "__shared__ int n[128]; n[t] = 0; pool[t] = a; __syncthreads(); atomicAdd(n + m, 2); atomicMax(n + 64, m);"
    "__syncthreads(); y[i] = n[t] * (t < 64) + pool[t ^ 64]": 2 * np.bincount(by_block, minlength=COUNT) + a[i ^ 64],
    "pool[t] = 0; __syncthreads(); real *to = blockIdx.x ? pool : y; atomicAdd(to + m, a); __syncthreads();"
    "if (blockIdx.x) y[i] = pool[t]": np.bincount(by_block, a, COUNT),
    "pool[t] = a; __syncwarp(); y[i] = pool[t ^ 1]": a[i ^ 1],
    "real own[40]; for (int k = 0; k < 40; ++k) own[k] = x[k] * a; y[i] = own[m]": a[m] * a,
    "real s = 0; for (int k = 0; k < m; ++k) { if (x[k] > b) break; s += 1 / x[k]; }"
    "y[i] = __shfl_xor_sync(ALL, s, 1)": (((np.maximum.accumulate(a) <= b[:, None]) & (i < m[:, None])) @ (1 / a))[
        i ^ 1
    ],
}


def error_of(body: str, expected: np.ndarray, real: str) -> float:
    device = Device()
    kernel = device.compile(f"typedef {real} real;" + KERNEL % body).kernel("check")
    x = a.astype(np.float64 if real == "double" else np.float32)
    y = np.zeros_like(x)
    with device.recording():
        device.launch(kernel, (COUNT // BLOCK,), (BLOCK,), (x, m.astype(np.uint16), y), BLOCK * x.itemsize)
    return (abs(y - expected) / (1 + abs(expected))).max()


def main() -> int:
    failures = 0
    for body, expected in CASES.items():
        for real, tolerance in TOLERANCES.items():
            try:
                error = error_of(body, expected, real)
                fault = None if error <= tolerance else f"error {error:.1e}"
            except EstimateError as stop:
                fault = str(stop)
            if fault:
                failures += 1
                print(f"{real}: {body}\n    {fault}")
    print(f"{failures} of {len(CASES) * len(TOLERANCES)} checks failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
