/* ILU(0): factors L U in the pattern of the matrix, with 1 / U's diagonal in its place.

   A launch takes the n rows that `order` lists from `first` on. A core takes them all in turn. A GPU takes one level,
   whose rows do not depend on each other. */
#define ROWS(i) IN_SAMPLE(item, n) for (int i = order[first + item], once = 1; once; once = 0)

KERNEL factorise_rows(COUNT, int parts, int first, GLOBAL const int *order, GLOBAL scalar *values, int entries,
                      GLOBAL const int *starts, GLOBAL const int *columns, GLOBAL const int *diagonal)
{
  values += SAMPLE * (index_t)entries;
  ROWS(i)
  {
    const scalar given = values[diagonal[i]];
    for (int k = starts[i]; k < diagonal[i]; ++k)
    {
      const int j = columns[k];
      const scalar factor = times(values[k], values[diagonal[j]]);
      values[k] = factor;
      for (int own = k + 1, other = diagonal[j] + 1; own < starts[i + 1] && other < starts[j + 1];)
      {
        const int left = columns[own], right = columns[other];
        if (left == right) values[own] = minus(values[own], times(factor, values[other]));
        own += left <= right;
        other += right <= left;
      }
    }
    /* A pivot that has all but vanished would spoil the rows after it. */
    const scalar pivot = size_of(values[diagonal[i]]) > (real)1e-3f * size_of(given) ? values[diagonal[i]] : given;
    values[diagonal[i]] = size_of(pivot) > 0 ? inverse(pivot) : ZERO;
  }
}

KERNEL substitute_rows(COUNT, int parts, int first, GLOBAL const int *order, GLOBAL const scalar *values, int entries,
                       GLOBAL const int *starts, GLOBAL const int *columns, GLOBAL const int *diagonal, int is_upper,
                       GLOBAL scalar *x, GLOBAL const scalar *b, int size)
{
  values += SAMPLE * (index_t)entries;
  x += SAMPLE * (index_t)size;
  b += SAMPLE * (index_t)size;
  ROWS(i)
  {
    scalar sum = is_upper ? x[i] : b[i];
    if (is_upper) for (int k = starts[i + 1] - 1; k > diagonal[i]; --k) sum = minus(sum, times(values[k], x[columns[k]]));
    else for (int k = starts[i]; k < diagonal[i]; ++k) sum = minus(sum, times(values[k], x[columns[k]]));
    x[i] = is_upper ? times(sum, values[diagonal[i]]) : sum;
  }
}
