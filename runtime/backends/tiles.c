/* The products of tiles.py, for a CPU. A tile is stored column by column, so that each column is one vector operation. */

#define PRODUCT_OF_TILES(name, entry, height, width) \
  KERNEL name(int n, GLOBAL real *y, GLOBAL const int *starts, GLOBAL const int *columns, GLOBAL const entry *values, \
              GLOBAL const real *x, int adds) \
  { \
    EACH(node, n) \
    { \
      real sums[height] = {0}; \
      for (index_t k = starts[node]; k < starts[node + 1]; ++k) \
      { \
        GLOBAL const entry *tile = values + height * width * k; \
        GLOBAL const real *z = x + width * columns[k]; \
        for (int line = 0; line < height * width; line += 64 / sizeof(entry)) AHEAD(tile + line); \
        UNROLLED for (int r = 0; r < height; ++r) \
        { \
          real sum = 0; \
          UNROLLED for (int c = 0; c < width; ++c) sum += tile[height * c + r] * z[c]; \
          sums[r] += sum; \
        } \
      } \
      UNROLLED for (int r = 0; r < height; ++r) y[height * node + r] = adds ? y[height * node + r] + sums[r] : sums[r]; \
    } \
  }

PRODUCT_OF_TILES(rounded_tiles_2x3, float, 2, 3)
PRODUCT_OF_TILES(rounded_tiles_3x2, float, 3, 2)
PRODUCT_OF_TILES(rounded_tiles_3x3, float, 3, 3)
PRODUCT_OF_TILES(rounded_tiles_3x6, float, 3, 6)
PRODUCT_OF_TILES(rounded_tiles_6x3, float, 6, 3)
PRODUCT_OF_TILES(rounded_tiles_6x6, float, 6, 6)
PRODUCT_OF_TILES(tiles_3x3, real, 3, 3)
PRODUCT_OF_TILES(tiles_6x6, real, 6, 6)
