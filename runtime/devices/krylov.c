/* The steps of krylov_steps.py. A kernel adds up the sums that an earlier one has left, so the host need not wait. */

#define TOTALS(partial, a, b) \
  real a = 0, b = 0; \
  for (int g = THREAD; g < GROUPS; g += BLOCK) { a += partial[2 * g]; b += partial[2 * g + 1]; } \
  IN_BLOCK(PLUS, a, b)

/* A record of CG, and its states. */
enum { SQUARE, ENERGY, STATE, RECORD };
enum { RUNNING, DONE, BROKEN };

KERNEL cg_update(COUNT, GLOBAL real *sums, GLOBAL real *e, GLOBAL real *r, GLOBAL const real *p, GLOBAL const real *q,
                 GLOBAL const real *d, GLOBAL const real *w, GLOBAL const real *curvatures, GLOBAL const real *records,
                 int before)
{
  WORKSPACE
  TOTALS(curvatures, curvature, unused)
  const real alpha = records[RECORD * before + ENERGY] / curvature;
  const int goes_on = records[RECORD * before + STATE] == RUNNING && alpha > 0 && alpha - alpha == 0;
  REDUCE(goes_on ? n : 0,
         e[i] += alpha * p[i];
         const real moved = r[i] - alpha * q[i];
         const real s = d[i] == 0 ? 0 : moved;
         r[i] = s;
         a += (s * w[i]) * (s * w[i]);
         b += s * (s * d[i]))
  if (!goes_on && THREAD == 0) sums[2 * GROUP] = -1;
}

KERNEL cg_direction(COUNT, GLOBAL real *p, GLOBAL real *q, GLOBAL const real *r, GLOBAL const real *d,
                    GLOBAL const real *squares, GLOBAL const real *energies, int is_jacobi, GLOBAL real *records,
                    int before, int after, real goal, real spent)
{
  WORKSPACE
  TOTALS(squares, square, scaled_energy)
  TOTALS(energies, given_energy, unused)
  const real energy = is_jacobi ? scaled_energy : given_energy;
  real state = records[RECORD * before + STATE];
  if (state == RUNNING && square < 0) state = BROKEN;
  if (state == RUNNING && (square <= goal || fabs(energy) <= spent)) state = DONE;
  if (ITEM == 0)
  {
    records[RECORD * after + SQUARE] = square;
    records[RECORD * after + ENERGY] = energy;
    records[RECORD * after + STATE] = state;
  }
  const real beta = energy / records[RECORD * before + ENERGY];
  if (state == RUNNING && is_jacobi) EACH(i, n) { p[i] = d[i] * r[i] + beta * p[i]; q[i] = 0; }
  if (state == RUNNING && !is_jacobi) EACH(i, n) { p[i] = q[i] + beta * p[i]; q[i] = 0; }
}

KERNEL orthogonalise(COUNT, GLOBAL real *sums, GLOBAL real *y, GLOBAL const real *old, GLOBAL const real *following,
                     GLOBAL const real *w, GLOBAL const real *products, GLOBAL real *column, int row)
{
  WORKSPACE
  TOTALS(products, part, unused)
  if (ITEM == 0) column[row] = part;
  REDUCE(n, y[i] -= part * old[i]; a += (y[i] * w[i]) * (following[i] * w[i]))
}

KERNEL normalise(COUNT, GLOBAL real *y, GLOBAL const real *squares, GLOBAL real *column, int row)
{
  WORKSPACE
  TOTALS(squares, square, unused)
  const real size = sqrt(square), factor = size > 0 ? 1 / size : 0;
  if (ITEM == 0) column[row] = size;
  EACH(i, n) y[i] *= factor;
}
