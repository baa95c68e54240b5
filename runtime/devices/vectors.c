/* Entry by entry. EACH(i, n) spreads the indices below n over all work-items. */

KERNEL fill(COUNT, GLOBAL real *y, real value) { EACH(i, n) y[i] = value; }

KERNEL fill_at(COUNT, GLOBAL real *y, GLOBAL const int *at, real value) { EACH(i, n) y[at[i]] = value; }

KERNEL combine(COUNT, GLOBAL real *y, real a, GLOBAL const real *x, real b)
{
  if (b == 0) EACH(i, n) y[i] = a * x[i];
  else EACH(i, n) y[i] = a * x[i] + b * y[i];
}

KERNEL multiply(COUNT, GLOBAL real *y, GLOBAL const real *d, GLOBAL const real *x, real b)
{
  if (b == 0) EACH(i, n) y[i] = d[i] * x[i];
  else EACH(i, n) y[i] = d[i] * x[i] + b * y[i];
}

KERNEL invert(COUNT, GLOBAL real *y, GLOBAL const real *x) { EACH(i, n) y[i] = x[i] == 0 ? 0 : 1 / x[i]; }

KERNEL root(COUNT, GLOBAL real *y, GLOBAL const real *x) { EACH(i, n) y[i] = sqrt(fabs(x[i])); }

KERNEL keep_larger(COUNT, GLOBAL real *y, real a, GLOBAL const real *x)
{
  EACH(i, n)
  {
    const real own = fabs(y[i]), other = fabs(a * x[i]);
    y[i] = other > own || other != other ? other : own;
  }
}

KERNEL replace_zeros(COUNT, GLOBAL real *y, GLOBAL const real *x) { EACH(i, n) y[i] = y[i] == 0 ? x[i] : y[i]; }

KERNEL drop_small(COUNT, GLOBAL real *y, GLOBAL const real *w, real limit)
{
  EACH(i, n) y[i] = fabs(y[i] * w[i]) <= limit ? 0 : y[i];
}

KERNEL scramble(COUNT, GLOBAL real *y, int start, int stride, real mean, real spread, int seed)
{
  EACH(i, n)
  {
    const index_t at = start + stride * i;
    unsigned int bits = (unsigned int)at + 0x9e3779b9u * (unsigned int)(seed + 1);
    bits = (bits ^ (bits >> 16)) * 0x85ebca6bu;
    bits = (bits ^ (bits >> 13)) * 0xc2b2ae35u;
    y[at] = mean + spread * ((real)(int)(bits >> 8) / (1 << 23) - 1);
  }
}

KERNEL move(COUNT, GLOBAL real *y, GLOBAL const int *to, GLOBAL const real *x, GLOBAL const int *source, int has_to,
            int has_source)
{
  EACH(i, n) y[has_to ? to[i] : i] = x[has_source ? source[i] : i];
}

/* No two entries of `to` are equal. */
KERNEL add_moved(COUNT, GLOBAL real *RESTRICT y, GLOBAL const int *to, GLOBAL const real *x, GLOBAL const int *source)
{
  EACH(i, n) y[to[i]] += x[source[i]];
}
