/* The passes of `measures.py`, over real numbers. A label is the component that an entry belongs to. */

KERNEL magnitudes(COUNT, int parts, GLOBAL real *sums, GLOBAL const real *x, int layer, GLOBAL const real *w,
                  int is_weighted, GLOBAL const real *units)
{
  WORKSPACE START_SUMS
  x += layer * (index_t)n * (GROUPS / parts);
  const real unit = units[SAMPLE];
#define ADD_MAGNITUDE(entry) \
  const real size = fabs(entry) * unit; \
  a[lane] += size; \
  b[lane] += size * size; \
  c[lane] += (entry) > 0; \
  most[lane] = size > most[lane] ? size : most[lane]
  if (is_weighted) FOR_ENTRIES(n, ADD_MAGNITUDE(x[i] * w[i]))
  else FOR_ENTRIES(n, ADD_MAGNITUDE(x[i]))
  LEAVE_SUMS
}

/* A sum of zeros shows whether an entry is not finite. */
KERNEL sizes(COUNT, int parts, GLOBAL real *largest, GLOBAL const real *x, int layer, GLOBAL const int *labels,
             int components)
{
  WORKSPACE
  x += layer * (index_t)n * (GROUPS / parts);
  for (int label = 0; label < components; ++label)
  {
    real most[LANES] = {0}, zeros[LANES] = {0};
    FOR_ENTRIES(n,
                const real entry = fabs(x[i]);
                const real size = labels[i - BASE] == label ? entry : 0;
                zeros[lane] += size - size;
                most[lane] = size > most[lane] ? size : most[lane])
    real one = 0, two = 0;
    for (int lane = 0; lane < LANES; ++lane) { one += zeros[lane]; two = LARGER(two, most[lane]); }
    IN_BLOCK(PLUS, one, LARGER, two)
    if (THREAD == 0) largest[GROUP * components + label] = one + two;
  }
}

KERNEL by_component(COUNT, int parts, GLOBAL real *y, GLOBAL const int *labels, int components,
                    GLOBAL const real *values, int seed)
{
  IN_SAMPLE(k, n)
  {
    unsigned int bits = (unsigned int)k + 0x9e3779b9u * (unsigned int)(seed + 1);
    bits = (bits ^ (bits >> 16)) * 0x85ebca6bu;
    bits = (bits ^ (bits >> 13)) * 0xc2b2ae35u;
    const real random = seed < 0 ? 1 : (real)(int)(bits >> 8) / (1 << 23) - 1;
    y[BASE + k] = values[SAMPLE * components + labels[k]] * random;
  }
}

KERNEL keep_larger_in(COUNT, int parts, GLOBAL real *y, int layer, GLOBAL const real *x)
{
  y += layer * (index_t)n * (GROUPS / parts);
  IN_SAMPLE(k, n) y[BASE + k] = LARGER(fabs(x[BASE + k]), y[BASE + k]);
}

/* Each layer of y, which holds zeros, gets the largest entry of each free row in the free columns of a component. */
KERNEL largest_in_rows(COUNT, int parts, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns,
                       GLOBAL const real *values, int value_stride, GLOBAL const int *labels, GLOBAL const real *is_free)
{
  const index_t layer = (index_t)n * (GROUPS / parts);
  values += SAMPLE * (index_t)value_stride;
  IN_SAMPLE(i, n)
    if (is_free[i])
    {
      real fault = 0; /* NaN, if an entry is not finite */
      for (int k = starts[i]; k < starts[i + 1]; ++k)
      {
        GLOBAL real *own = y + labels[columns[k]] * layer + BASE + i;
        const real size = fabs(values[k]) * is_free[columns[k]], known = *own;
        *own = size > known ? size : known;
        fault += size - size;
      }
      y[BASE + i] += fault;
    }
}

/* A sample's numbers are the size of each component, the factor of the diagonal in each, and a unit. */
KERNEL weigh(COUNT, int parts, GLOBAL real *RESTRICT sums, GLOBAL real *RESTRICT terms, GLOBAL real *RESTRICT w,
             GLOBAL const real *load, GLOBAL const real *r, GLOBAL const real *rows, GLOBAL const real *diagonal,
             GLOBAL const int *labels, int components, GLOBAL const real *numbers)
{
  WORKSPACE START_SUMS
  numbers += SAMPLE * (2 * components + 1);
  IN_SAMPLE(k, n)
  {
    const real own = fabs(diagonal[BASE + k]) * numbers[components + labels[k]], given = fabs(load[BASE + k]);
    terms[BASE + k] = own > given ? own : given;
  }
  for (int label = 0; label < components; ++label, rows += (index_t)n * (GROUPS / parts))
    IN_SAMPLE(k, n)
    {
      const real own = rows[BASE + k] * numbers[label];
      terms[BASE + k] = own > terms[BASE + k] ? own : terms[BASE + k];
    }
  const real unit = numbers[2 * components];
  FOR_ENTRIES(n,
              const real weight = (real)(terms[i] != 0) / (terms[i] != 0 ? terms[i] : 1);
              const real size = fabs(r[i] * weight);
              w[i] = weight;
              a[lane] += (r[i] * unit) * (r[i] * unit);
              b[lane] += size * size;
              c[lane] += (load[i] * weight) * (load[i] * weight);
              most[lane] = size > most[lane] ? size : most[lane])
  LEAVE_SUMS
}
