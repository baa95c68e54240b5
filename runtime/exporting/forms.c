/* What the generated tables say about the forms. */

enum Role
{
  ROLE_OUTPUT, ROLE_FIRST, ROLE_STEPS, ROLE_COUNTS, ROLE_COORDINATES, ROLE_OPERAND, ROLE_COEFFICIENT, ROLE_CONSTANTS,
  ROLE_NODES, ROLE_UPCOMING, ROLE_START, ROLE_PLACEMENT, ROLE_QUANTITY, ROLE_REGIONS, ROLE_ROW_STARTS, ROLE_OFFSETS,
  ROLE_SCRATCH, ROLE_TABLE, ROLE_PARTIALS, ROLE_WORDS, ROLE_PAIRS, ROLE_PLACES, ROLE_CHAINS, ROLE_ADDS
};
enum Kind { KIND_CELL, KIND_EXTERIOR_FACET, KIND_INTERIOR_FACET };
enum Strategy { STRATEGY_PATCHES, STRATEGY_TWO_PASS, STRATEGY_ATOMICS, STRATEGY_BLOCKS };
enum Job { JOB_TENSOR, JOB_ACTION, JOB_DIAGONAL, JOBS };
/* Where a dof map comes from if the caller gives none. */
enum Numbering { NUMBERING_GIVEN, NUMBERING_GEOMETRY, NUMBERING_BY_CELL, NUMBERING_SHARED };
enum Quantity
{
  QUANTITY_CellVolume, QUANTITY_FacetArea, QUANTITY_CellDiameter, QUANTITY_Circumradius, QUANTITY_MinCellEdgeLength,
  QUANTITY_MaxCellEdgeLength, QUANTITY_MinFacetEdgeLength, QUANTITY_MaxFacetEdgeLength, QUANTITY_orientation,
  QUANTITY_UserAxes
};

typedef struct
{
  const char *name;
  int size, numbering;
  /* For each order of a simplex's vertices, the caller's function for each of ours. Null if cells must come sorted. */
  const int *permutations;
} Basis;

typedef struct { int basis, copies; } Field;
typedef struct { int count; const Field *fields; } Space;

/* Each role uses the few members that apply to it. */
typedef struct
{
  int role, basis, side, space, field, quantity, row, column, is_per_entity;
  /* For offsets in a matrix: the rows. */
  int row_side, row_field, row_copy;
  /* Where a coefficient lies in the caller's values. */
  size_t member;
  const char *name;
  /* Of a table, of a workspace for one batch, or of one offset. */
  size_t bytes;
  const void *values;
} Argument;

/* A number, or with `is_member` a constant of the caller's. */
typedef struct { int is_member; size_t member; double value; } Constant;
/* A count of -1 stands for all entities. */
typedef struct { int count; const int *tags; } Region;

typedef struct
{
  int kind, region_count, placement_count, corners, follows_user_order;
  const Region *regions;
  const int *placements;
  /* For each test field and trial field, a bit for each pair of sides on which they meet. */
  const int *meetings;
} Integral;

typedef struct
{
  const char *name;
  Code code;
  const Integral *integral;
  int strategy, cells, block[2], has_lanes, mixes_placements;
  /* The arguments that are axes of its element tensor. */
  int axes;
  int argument_count, constant_count;
  const Argument *arguments;
  const Constant *constants;
  /* If its blocks add up their results: where each entry lies in shared memory, its sign, and where a zero lies. */
  const int *places, *signs;
  int zero;
} Kernel;

typedef struct { int count; const Kernel *kernels; } Task;

typedef struct
{
  const char *name;
  int arity, spaces[2];
  /* For each copy of each test field, and each of each trial field, whether the matrix stores their block. */
  const int *stored;
  /* For a CPU and for a GPU. */
  Task tasks[2][JOBS];
} Form;
