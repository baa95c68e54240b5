/* The product of tiles.py, for a CPU. A tile of HEIGHT x WIDTH is stored column by column, in the type ENTRY. */

KERNEL tiles(COUNT, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns, GLOBAL const ENTRY *values,
            GLOBAL const real *x, int adds)
{
  EACH(node, n)
  {
    real sums[HEIGHT] = {0};
    for (index_t k = starts[node]; k < starts[node + 1]; ++k)
    {
      GLOBAL const ENTRY *tile = values + HEIGHT * WIDTH * k;
      GLOBAL const real *z = x + WIDTH * columns[k];
      for (int line = 0; line < HEIGHT * WIDTH; line += 64 / sizeof(ENTRY)) AHEAD(tile + line);
      UNROLLED for (int r = 0; r < HEIGHT; ++r)
      {
        real sum = 0;
        UNROLLED for (int c = 0; c < WIDTH; ++c) sum += tile[HEIGHT * c + r] * z[c];
        sums[r] += sum;
      }
    }
    UNROLLED for (int r = 0; r < HEIGHT; ++r) y[HEIGHT * node + r] = adds ? y[HEIGHT * node + r] + sums[r] : sums[r];
  }
}
