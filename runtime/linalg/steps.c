/* The passes over vectors of `steps.py`, whose NumPy twins say what each means. Weights have an entry for each real. */
#if IS_COMPLEX
#define WEIGHT(i) w[2 * (i)]
#else
#define WEIGHT(i) w[i]
#endif

KERNEL inner(COUNT, int parts, GLOBAL real *sums, GLOBAL const scalar *x, GLOBAL const scalar *y, GLOBAL const real *w,
             int is_weighted, int conjugates)
{
  WORKSPACE START_SUMS
  const real sign = conjugates ? -1 : 1;
#define ADD_PRODUCT(left, right) \
  const scalar own = left, term = times(made_of(RE(own), sign * IM(own)), right); \
  a[lane] += RE(term); \
  b[lane] += IM(term)
  if (is_weighted) FOR_ENTRIES(n, ADD_PRODUCT(scaled(WEIGHT(i), x[i]), scaled(WEIGHT(i), y[i])))
  else FOR_ENTRIES(n, ADD_PRODUCT(x[i], y[i]))
  LEAVE_SUMS
}

KERNEL combine_each(COUNT, int parts, GLOBAL scalar *y, GLOBAL const scalar *factors, GLOBAL const scalar *x)
{
  const scalar a = factors[2 * SAMPLE], b = factors[2 * SAMPLE + 1];
  if (size_of(a) == 0 && size_of(b) == 0) IN_SAMPLE(k, n) y[BASE + k] = ZERO;
  else if (size_of(a) == 0) IN_SAMPLE(k, n) y[BASE + k] = times(b, y[BASE + k]);
  else if (size_of(b) == 0) IN_SAMPLE(k, n) y[BASE + k] = times(a, x[BASE + k]);
  else IN_SAMPLE(k, n) y[BASE + k] = plus(times(a, x[BASE + k]), times(b, y[BASE + k]));
}

KERNEL multiply_entries(COUNT, int parts, GLOBAL scalar *y, GLOBAL const scalar *d, GLOBAL const scalar *x)
{
  IN_SAMPLE(k, n) y[BASE + k] = times(d[BASE + k], x[BASE + k]);
}

KERNEL invert_entries(COUNT, int parts, GLOBAL scalar *y, GLOBAL const scalar *x)
{
  IN_SAMPLE(k, n) y[BASE + k] = size_of(x[BASE + k]) == 0 ? ZERO : inverse(x[BASE + k]);
}

KERNEL take_out(COUNT, int parts, GLOBAL real *sums, GLOBAL scalar *y, GLOBAL const scalar *old,
                GLOBAL const scalar *following, GLOBAL const real *w, GLOBAL const real *products,
                GLOBAL scalar *column, int row)
{
  WORKSPACE START_SUMS
  TOTALS(products, 0, re, im)
  const scalar part = made_of(re, im);
  if (IS_FIRST) column[row * (GROUPS / parts) + SAMPLE] = part;
  IN_SAMPLE(k, n) y[BASE + k] = minus(y[BASE + k], times(part, old[BASE + k]));
  const real sign = -1;
  FOR_ENTRIES(n, ADD_PRODUCT(scaled(WEIGHT(i), following[i]), scaled(WEIGHT(i), y[i])))
  LEAVE_SUMS
}

KERNEL normalise(COUNT, int parts, GLOBAL scalar *y, GLOBAL const scalar *x, GLOBAL const real *squares,
                 GLOBAL scalar *column, int row)
{
  WORKSPACE
  TOTALS(squares, 0, total, unused)
  const real size = sqrt(total), factor = size > 0 ? 1 / size : 0;
  if (IS_FIRST) column[row * (GROUPS / parts) + SAMPLE] = made_of(size, 0);
  IN_SAMPLE(k, n) y[BASE + k] = scaled(factor, x[BASE + k]);
}

/* The record of a sample in CG, and its states. Each kernel reads one copy of it and writes the other. */
enum { ENERGY, IMAGINARY_ENERGY, STATE, STEPS, GOAL, SPENT, RECORD };
enum { RUNNING, DONE, BROKEN };

KERNEL cg_update(COUNT, int parts, GLOBAL real *RESTRICT sums, GLOBAL scalar *RESTRICT e, GLOBAL scalar *RESTRICT r,
                 GLOBAL const scalar *RESTRICT p, GLOBAL const scalar *RESTRICT q, GLOBAL const real *RESTRICT d,
                 GLOBAL const real *RESTRICT w, GLOBAL const real *curvatures, GLOBAL const real *records,
                 GLOBAL real *passed)
{
  WORKSPACE START_SUMS
  TOTALS(curvatures, 0, re, im)
  GLOBAL const real *record = records + RECORD * SAMPLE;
  const scalar alpha = times(made_of(record[ENERGY], record[IMAGINARY_ENERGY]), inverse(made_of(re, im)));
  const int is_sound = (IS_COMPLEX || RE(alpha) > 0) && size_of(alpha) - size_of(alpha) == 0;
  const real state = record[STATE] == RUNNING && !is_sound ? BROKEN : record[STATE];
  if (IS_FIRST)
    for (int k = 0; k < RECORD; ++k) passed[RECORD * SAMPLE + k] = k == STATE ? state : record[k];
  FOR_ENTRIES(state == RUNNING ? n : 0,
              e[i] = plus(e[i], times(alpha, p[i]));
              const real scaling = d[(1 + IS_COMPLEX) * i];
              const scalar left = scaled((real)(scaling != 0), minus(r[i], times(alpha, q[i])));
              r[i] = left;
              a[lane] += square(scaled(WEIGHT(i), left));
              b[lane] += RE(left) * (RE(left) * scaling))
  LEAVE_SUMS
}

KERNEL cg_direction(COUNT, int parts, GLOBAL scalar *RESTRICT p, GLOBAL scalar *RESTRICT q, GLOBAL const scalar *r,
                    GLOBAL const real *d, GLOBAL const real *squares, GLOBAL const real *energies, int is_jacobi,
                    GLOBAL const real *passed, GLOBAL real *records, GLOBAL real *log, int ring)
{
  WORKSPACE
  TOTALS(squares, 0, left, scaled_energy)
  TOTALS(energies, 0, re, im)
  GLOBAL const real *before = passed + RECORD * SAMPLE;
  const scalar energy = is_jacobi ? made_of(scaled_energy, 0) : made_of(re, im);
  const int has_stepped = before[STATE] == RUNNING;
  const int is_done = has_stepped && (left <= before[GOAL] || size_of(energy) <= before[SPENT]);
  if (IS_FIRST)
  {
    GLOBAL real *record = records + RECORD * SAMPLE;
    record[ENERGY] = RE(energy);
    record[IMAGINARY_ENERGY] = IM(energy);
    record[STATE] = is_done ? DONE : before[STATE];
    record[STEPS] = before[STEPS] + has_stepped;
    if (has_stepped) log[ring * SAMPLE + (int)before[STEPS] % ring] = left;
  }
  const scalar beta = times(energy, inverse(made_of(before[ENERGY], before[IMAGINARY_ENERGY])));
  if (!has_stepped || is_done) return;
  if (is_jacobi) IN_SAMPLE(k, n) p[BASE + k] = plus(scaled(d[BASE + k], r[BASE + k]), times(beta, p[BASE + k]));
  else IN_SAMPLE(k, n) p[BASE + k] = plus(q[BASE + k], times(beta, p[BASE + k]));
  IN_SAMPLE(k, n) q[BASE + k] = ZERO;
}

/* n rows of each sample's matrix. A stride of 0 gives all samples the same entries, or the same vector. */
KERNEL product_each(COUNT, int parts, GLOBAL scalar *y, GLOBAL const int *starts, GLOBAL const int *columns,
                    GLOBAL const scalar *values, int value_stride, GLOBAL const scalar *x, int x_stride)
{
  values += SAMPLE * (index_t)value_stride;
  x += SAMPLE * (index_t)x_stride;
  IN_SAMPLE(i, n)
  {
    scalar even = ZERO, odd = ZERO;
    int k = starts[i];
    for (; k + 1 < starts[i + 1]; k += 2)
    {
      even = plus(even, times(values[k], x[columns[k]]));
      odd = plus(odd, times(values[k + 1], x[columns[k + 1]]));
    }
    y[BASE + i] = plus(plus(even, odd), k < starts[i + 1] ? times(values[k], x[columns[k]]) : ZERO);
  }
}
