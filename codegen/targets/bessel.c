/* Bessel functions of integer order, in double precision whatever `real` is. */
#ifdef cl_khr_fp64
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#endif
#define MCFC_PI 3.14159265358979323846

/* Hankel's expansion of J (kind 0) or Y (kind 1) of order 0 or 1, for x > 25. */
FUNCTION double bessel_hankel(int kind, int n, double x)
{
  double p = 1, q = 0, term = 1;
  for (int k = 1; k <= 30; ++k)
  {
    term *= (4.0 * n * n - (2 * k - 1) * (2 * k - 1)) / (8 * k * x);
    if (k % 2) q += k % 4 == 1 ? term : -term;
    else p += k % 4 == 0 ? term : -term;
  }
  const double plus = cos(x) + sin(x), minus = sin(x) - cos(x);
  const double c = n ? minus : plus, s = n ? -plus : minus;
  return (kind ? p * s + q * c : p * c - q * s) / sqrt(MCFC_PI * x);
}

/* Miller's backward recurrence. It gives J of order n (kind 0), or by Neumann's series Y of order n < 2 (kind 1). */
FUNCTION double bessel_miller(int kind, int n, double x)
{
  const double top = n > x ? n : x;
  double above = 0, here = 1e-200, norm = 0, wanted = 0, even = 0, odd = 0;
  for (int k = 2 * (int)((top + 30 + 12 * cbrt(top)) / 2); k > 0; --k)
  {
    const int m = k / 2;
    const double sign = m % 2 ? -1.0 : 1.0;
    if (k == n) wanted = here;
    if (k % 2 == 0) { norm += 2 * here; even += sign * here / m; }
    else if (m) odd += sign * k * here / (m * (m + 1.0));
    const double below = 2 * k / x * here - above;
    above = here;
    here = below;
    if (fabs(here) > 1e100)
    {
      above *= 1e-100; here *= 1e-100; norm *= 1e-100; wanted *= 1e-100; even *= 1e-100; odd *= 1e-100;
    }
  }
  norm += here;
  if (!kind) return (n ? wanted : here) / norm;
  const double logarithm = log(x / 2) + 0.57721566490153286061;
  return 2 / MCFC_PI * ((n ? (logarithm - 1) * above - here / x - odd : logarithm * here - 2 * even) / norm);
}

/* (x/2)^n / n!, the first term of the series of J and I. */
FUNCTION double bessel_leading(int n, double x)
{
  double term = 1;
  for (int k = 1; k <= n; ++k) term *= x / (2 * k);
  return term;
}

/* The forward recurrence from orders 0 and 1: sign is -1 for J and Y, and 1 for K. */
FUNCTION double bessel_upward(int n, double x, double below, double here, double sign)
{
  for (int k = 1; k < n && !isinf(here); ++k)
  {
    const double above = 2 * k / x * here + sign * below;
    below = here;
    here = above;
  }
  return n ? here : below;
}

FUNCTION double bessel_j(int order, double argument)
{
  const int n = abs(order);
  const double x = fabs(argument), sign = n % 2 && (order < 0) != (argument < 0) ? -1 : 1;
  if (x != x) return x;
  if (x < 1e-9) return sign * bessel_leading(n, x);
  if (x <= 25 || n >= x) return sign * bessel_miller(0, n, x);
  return sign * bessel_upward(n, x, bessel_hankel(0, 0, x), bessel_hankel(0, 1, x), -1);
}

FUNCTION double bessel_y(int order, double x)
{
  const int n = abs(order);
  const double sign = n % 2 && order < 0 ? -1 : 1;
  if (!(x > 0)) return sign * log(x);
  if (x < 1e-9)
    return sign * bessel_upward(n, x, 2 / MCFC_PI * (log(x / 2) + 0.57721566490153286061), -2 / MCFC_PI / x, -1);
  if (x <= 25) return sign * bessel_upward(n, x, bessel_miller(1, 0, x), bessel_miller(1, 1, x), -1);
  return sign * bessel_upward(n, x, bessel_hankel(1, 0, x), bessel_hankel(1, 1, x), -1);
}

/* The power series, whose terms are all positive. */
FUNCTION double bessel_i(int order, double argument)
{
  const int n = abs(order);
  const double x = fabs(argument);
  double term = bessel_leading(n, x), sum = term + 0 * x;
  for (int k = 1; term > 1e-18 * sum; ++k)
  {
    term *= x / (2 * k) * (x / (2 * (k + n)));
    sum += term;
  }
  return n % 2 && argument < 0 ? -sum : sum;
}

/* Orders 0 and 1 by the trapezoid rule on the integral of exp(-x cosh t) cosh(nt), which converges geometrically. */
FUNCTION double bessel_k(int order, double x)
{
  const int n = abs(order);
  if (!(x > 0)) return -log(x);
  if (x < 1e-10) return bessel_upward(n, x, -log(x / 2) - 0.57721566490153286061, 1 / x, 1);
  if (x > 1400) return 0;
  const double step = x < 9 ? 0.15 : 0.45 / sqrt(x);
  double zeroth = 0.5, first = 0.5;
  for (int k = 1; k < 400; ++k)
  {
    const double s = sinh(k * step / 2), rise = 2 * s * s, term = exp(-x * rise);
    zeroth += term;
    first += term * (1 + rise);
    if (x * rise > 50) break;
  }
  const double root = exp(-x / 2);
  return bessel_upward(n, x, zeroth * step * root, first * step * root, 1) * root;
}
