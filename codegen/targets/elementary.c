/* Elementary functions on vectors of doubles, within about two units of the last place. They take a few dozen
   instructions, where a driver's take up to a thousand. pow, sin and cos leave rare arguments to its scalar ones. */
typedef union { realv value; mask bits; } mcfc_word;
static inline mask mcfc_bits(realv x) { mcfc_word word; word.value = x; return word.bits; }
static inline realv mcfc_from_bits(mask bits) { mcfc_word word; word.bits = bits; return word.value; }

/* Adding this rounds to an integer, which the last bits then hold. */
#define MCFC_ROUND 0x1.8p52
/* The first part of ln 2 is so short that its product with an exponent is exact. */
#define MCFC_LN2_HIGH 0x1.62e42fefa2p-1
#define MCFC_LN2_LOW 0x1.9ef35793c7673p-41
#define MCFC_USUAL static inline __attribute__((always_inline)) realv

/* NaN passes through. */
MCFC_USUAL mcfc_clamped(realv x, real limit)
{
  x = MCFC_SELECT(x > limit, MCFC_SPLAT(limit), x);
  return MCFC_SELECT(x < -limit, MCFC_SPLAT(-limit), x);
}

/* Return m, where exp(x) = 2^k (1 + m), by Taylor's series to degree 13. Give k + MCFC_ROUND too. */
MCFC_USUAL mcfc_reduced_exp(realv x, realv *rounded)
{
  *rounded = x * 0x1.71547652b82fep0 + MCFC_ROUND;
  const realv k = *rounded - MCFC_ROUND, r = x - k * MCFC_LN2_HIGH - k * MCFC_LN2_LOW, r2 = r * r, r4 = r2 * r2;
  const realv low = 1. / 2 + r * (1. / 6) + r2 * (1. / 24 + r * (1. / 120));
  const realv middle = 1. / 720 + r * (1. / 5040) + r2 * (1. / 40320 + r * (1. / 362880));
  const realv high = 1. / 3628800 + r * (1. / 39916800) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  return r + r2 * (low + r4 * (middle + r4 * high));
}

MCFC_USUAL mcfc_power_of_two(realv rounded) { return mcfc_from_bits((mcfc_bits(rounded) + 1023) << 52); }

/* Return ln m, where x = 2^e m and m lies between the roots of 1/2 and 2, by the series of 2 artanh s. Give e too. */
MCFC_USUAL mcfc_reduced_log(realv x, realv *e)
{
  const long root = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000, two_to_the_52 = 0x4330000000000000;
  const mask moved = mcfc_bits(x) + (one - root);
  *e = mcfc_from_bits((moved >> 52 & 0xfff) | two_to_the_52) - (0x1p52 + 1023);
  const realv f = mcfc_from_bits((moved & 0xfffffffffffff) + root) - 1, s = f / (2 + f);
  const realv z = s * s, z2 = z * z, z4 = z2 * z2;
  const realv low = 2. / 3 + z * (2. / 5) + z2 * (2. / 7 + z * (2. / 9));
  const realv middle = 2. / 11 + z * (2. / 13) + z2 * (2. / 15 + z * (2. / 17));
  return f - s * (f - z * (low + z4 * (middle + z4 * (2. / 19 + z * (2. / 21)))));
}

/* Return sin(x - turns pi), for a difference within pi / 2, with the sign changed where `rounded` is odd. */
MCFC_USUAL mcfc_reduced_sin(realv x, realv turns, realv rounded)
{
  const realv r = x - turns * 0x1.921fb544p1 - turns * 0x1.0b4611a6p-33 - turns * 0x1.3198a2e037073p-68;
  const realv z = r * r, z2 = z * z, z4 = z2 * z2;
  const realv low = z * (1. / 120) - 1. / 6 + z2 * (z * (1. / 362880) - 1. / 5040);
  const realv middle = z * (1. / 6227020800) - 1. / 39916800 + z2 * (z * (1. / 355687428096000) - 1. / 1307674368000);
  const realv high = z * (1. / 51090942171709440000.) - 1. / 121645100408832000;
  return mcfc_from_bits(mcfc_bits(r + r * z * (low + z4 * (middle + z4 * high))) ^ mcfc_bits(rounded) << 63);
}

/* exp */
MCFC_USUAL mcfc_exp(realv x)
{
  realv rounded;
  const realv m = mcfc_reduced_exp(mcfc_clamped(x, 750), &rounded);
  /* In two factors, 2^k overflows and underflows only when the result does. */
  const realv halved = (rounded - MCFC_ROUND) * 0.5 + MCFC_ROUND, scale = mcfc_power_of_two(halved);
  return (scale + scale * m) * mcfc_power_of_two(rounded - (halved - MCFC_ROUND));
}

/* tanh */
MCFC_USUAL mcfc_tanh(realv x)
{
  realv rounded;
  const realv m = mcfc_reduced_exp(2 * mcfc_clamped(x, 20), &rounded);
  const realv scale = mcfc_power_of_two(rounded), t = (scale - 1) + scale * m;
  return t / (t + 2);
}

/* log */
MCFC_USUAL mcfc_log(realv x)
{
  const mask is_subnormal = x < 0x1p-1022;
  realv e;
  const realv rest = mcfc_reduced_log(MCFC_SELECT(is_subnormal, x * 0x1p54, x), &e);
  e -= MCFC_SELECT(is_subnormal, MCFC_SPLAT(54), MCFC_SPLAT(0));
  const realv invalid = mcfc_from_bits(mcfc_bits(x) | (x < 0)); /* all ones are NaN */
  const realv special = MCFC_SELECT(x == 0, MCFC_SPLAT(-MCFC_INFINITY), invalid);
  return MCFC_SELECT((x > 0) & (x < MCFC_INFINITY), e * MCFC_LN2_HIGH + (rest + e * MCFC_LN2_LOW), special);
}

/* pow */
MCFC_USUAL mcfc_pow(realv x, realv y)
{
  /* Zeros are not rare: think of a density in a void, or the gradient of a first guess. */
  const mask gives_zero = (mcfc_bits(x) == 0) & (y > 0);
  if (!MCFC_ALL(((x > 0x1p-120) | gives_zero) & (x < 0x1p120) & (y * y <= 8 * 8))) return mcfc_rare_pow(x, y);
  realv e, rounded;
  const realv rest = mcfc_reduced_log(x, &e);
  /* The whole part of y e is taken out exactly, so a large or small x costs no digits. */
  const realv short_y = mcfc_from_bits(mcfc_bits(y) & -0x10000), whole = (short_y * e + MCFC_ROUND) - MCFC_ROUND;
  const realv fraction = (short_y * e - whole) + (y - short_y) * e;
  const realv m = mcfc_reduced_exp(fraction * 0x1.62e42fefa39efp-1 + y * rest, &rounded);
  const realv scale = mcfc_power_of_two(rounded + whole);
  return MCFC_SELECT(gives_zero, MCFC_SPLAT(0), scale + scale * m);
}

/* sin */
MCFC_USUAL mcfc_sin(realv x)
{
  if (!MCFC_ALL(x * x < 1e10)) return mcfc_rare_sin(x);
  const realv rounded = x * 0x1.45f306dc9c883p-2 + MCFC_ROUND;
  return mcfc_reduced_sin(x, rounded - MCFC_ROUND, rounded);
}

/* cos */
MCFC_USUAL mcfc_cos(realv x)
{
  if (!MCFC_ALL(x * x < 1e10)) return mcfc_rare_cos(x);
  const realv rounded = (x * 0x1.45f306dc9c883p-2 + 0.5) + MCFC_ROUND;
  return mcfc_reduced_sin(x, (rounded - MCFC_ROUND) - 0.5, rounded);
}
