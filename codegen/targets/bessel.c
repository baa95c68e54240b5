/* Bessel functions of integer order, in double precision whatever `real` is, unless the device has none. */
#if defined __OPENCL_VERSION__ && !defined cl_khr_fp64
typedef float wide;
/* Miller's recurrence starts small, and is scaled down whenever it has grown large. */
#define MCFC_START 1e-20f
#define MCFC_LARGE 1e10f
#define MCFC_SMALL 1e-10f
#else
#ifdef cl_khr_fp64
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#endif
typedef double wide;
#define MCFC_START 1e-200
#define MCFC_LARGE 1e100
#define MCFC_SMALL 1e-100
#endif
#define MCFC_PI 3.14159265358979323846

/* Hankel's expansion of J (kind 0) or Y (kind 1) of order 0 or 1, for x > 25. */
FUNCTION wide bessel_hankel(int kind, int n, wide x)
{
  wide p = 1, q = 0, term = 1;
  for (int k = 1; k <= 30; ++k)
  {
    term *= (4.0 * n * n - (2 * k - 1) * (2 * k - 1)) / (8 * k * x);
    if (k % 2) q += k % 4 == 1 ? term : -term;
    else p += k % 4 == 0 ? term : -term;
  }
  const wide plus = cos(x) + sin(x), minus = sin(x) - cos(x);
  const wide c = n ? minus : plus, s = n ? -plus : minus;
  return (kind ? p * s + q * c : p * c - q * s) / sqrt(MCFC_PI * x);
}

/* Miller's backward recurrence. It gives J of order n (kind 0), or by Neumann's series Y of order n < 2 (kind 1). */
FUNCTION wide bessel_miller(int kind, int n, wide x)
{
  const wide top = n > x ? n : x;
  wide above = 0, here = MCFC_START, norm = 0, wanted = 0, even = 0, odd = 0;
  for (int k = 2 * (int)((top + 30 + 12 * cbrt(top)) / 2); k > 0; --k)
  {
    const int m = k / 2;
    const wide sign = m % 2 ? -1.0 : 1.0;
    if (k == n) wanted = here;
    if (k % 2 == 0) { norm += 2 * here; even += sign * here / m; }
    else if (m) odd += sign * k * here / (m * (m + 1.0));
    const wide below = 2 * k / x * here - above;
    above = here;
    here = below;
    if (fabs(here) > MCFC_LARGE)
    {
      above *= MCFC_SMALL; here *= MCFC_SMALL; norm *= MCFC_SMALL; wanted *= MCFC_SMALL; even *= MCFC_SMALL; odd *= MCFC_SMALL;
    }
  }
  norm += here;
  if (!kind) return (n ? wanted : here) / norm;
  const wide logarithm = log(x / 2) + 0.57721566490153286061;
  return 2 / MCFC_PI * ((n ? (logarithm - 1) * above - here / x - odd : logarithm * here - 2 * even) / norm);
}

/* (x/2)^n / n!, the first term of the series of J and I. */
FUNCTION wide bessel_leading(int n, wide x)
{
  wide term = 1;
  for (int k = 1; k <= n; ++k) term *= x / (2 * k);
  return term;
}

/* The forward recurrence from orders 0 and 1: sign is -1 for J and Y, and 1 for K. */
FUNCTION wide bessel_upward(int n, wide x, wide below, wide here, wide sign)
{
  for (int k = 1; k < n && !isinf(here); ++k)
  {
    const wide above = 2 * k / x * here + sign * below;
    below = here;
    here = above;
  }
  return n ? here : below;
}

FUNCTION wide bessel_j(int order, wide argument)
{
  const int n = abs(order);
  const wide x = fabs(argument), sign = n % 2 && (order < 0) != (argument < 0) ? -1 : 1;
  if (x != x) return x;
  if (x < 1e-9) return sign * bessel_leading(n, x);
  if (x <= 25 || n >= x) return sign * bessel_miller(0, n, x);
  return sign * bessel_upward(n, x, bessel_hankel(0, 0, x), bessel_hankel(0, 1, x), -1);
}

FUNCTION wide bessel_y(int order, wide x)
{
  const int n = abs(order);
  const wide sign = n % 2 && order < 0 ? -1 : 1;
  if (!(x > 0)) return sign * log(x);
  if (x < 1e-9)
    return sign * bessel_upward(n, x, 2 / MCFC_PI * (log(x / 2) + 0.57721566490153286061), -2 / MCFC_PI / x, -1);
  if (x <= 25) return sign * bessel_upward(n, x, bessel_miller(1, 0, x), bessel_miller(1, 1, x), -1);
  return sign * bessel_upward(n, x, bessel_hankel(1, 0, x), bessel_hankel(1, 1, x), -1);
}

/* The power series, whose terms are all positive. */
FUNCTION wide bessel_i(int order, wide argument)
{
  const int n = abs(order);
  const wide x = fabs(argument);
  wide term = bessel_leading(n, x), sum = term + 0 * x;
  for (int k = 1; term > 1e-18 * sum; ++k)
  {
    term *= x / (2 * k) * (x / (2 * (k + n)));
    sum += term;
  }
  return n % 2 && argument < 0 ? -sum : sum;
}

/* Orders 0 and 1 by the trapezoid rule on the integral of exp(-x cosh t) cosh(nt), which converges geometrically. */
FUNCTION wide bessel_k(int order, wide x)
{
  const int n = abs(order);
  if (!(x > 0)) return -log(x);
  if (x < 1e-10) return bessel_upward(n, x, -log(x / 2) - 0.57721566490153286061, 1 / x, 1);
  if (x > 1400) return 0;
  const wide step = x < 9 ? 0.15 : 0.45 / sqrt(x);
  wide zeroth = 0.5, first = 0.5;
  for (int k = 1; k < 400; ++k)
  {
    const wide s = sinh(k * step / 2), rise = 2 * s * s, term = exp(-x * rise);
    zeroth += term;
    first += term * (1 + rise);
    if (x * rise > 50) break;
  }
  const wide root = exp(-x / 2);
  return bessel_upward(n, x, zeroth * step * root, first * step * root, 1) * root;
}
