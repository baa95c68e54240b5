/* A program with meshes of its own, which assembles through two exported libraries and prints the results. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "hyperelasticity.h"
#include "poisson_dg.h"
#include "arrays.h"

#define CHECK(library, call) if (call) { fprintf(stderr, "%s\n", library##_message()); exit(1); }

static void print(const char *name, array on_device, int size)
{
  double *values = downloaded(on_device, size);
  printf("%s", name);
  for (int k = 0; k < size; ++k) printf(" %.17g", values[k]);
  printf("\n");
  free(values);
}

/* The unit cube in six tetrahedra. P1 has a node at each point, and so needs no dof map. */
static void solid(void)
{
  const double points[] = {0, 0, 0, 1, 0, 0, 0, 1, 0, 1, 1, 0, 0, 0, 1, 1, 0, 1, 0, 1, 1, 1, 1, 1};
  const int cells[] = {0, 1, 3, 7, 0, 5, 1, 7, 0, 3, 2, 7, 0, 2, 6, 7, 0, 4, 5, 7, 0, 6, 4, 7};
  const hyperelasticity_mesh mesh = {.point_count = 8, .points = points, .cell_count = 6, .cells = cells};
  double u[24];
  for (int k = 0; k < 24; ++k) u[k] = 0.05 * sin(k);
  const hyperelasticity_values values = {.u = uploaded(u, 24), .B = {0, 0, -1}, .T = {0.1, 0, 0}, .mu = 1, .lmbda = 2};
  hyperelasticity_plan *plan;
  int entries;
  CHECK(hyperelasticity, hyperelasticity_create(&mesh, stream(), &plan))
  CHECK(hyperelasticity, hyperelasticity_pattern(plan, hyperelasticity_form_J, &entries, NULL, NULL))
  const array residual = uploaded(NULL, 24), jacobian = uploaded(NULL, entries);
  CHECK(hyperelasticity, hyperelasticity_assemble(plan, hyperelasticity_form_F, &values, residual, stream()))
  CHECK(hyperelasticity, hyperelasticity_assemble(plan, hyperelasticity_form_J, &values, jacobian, stream()))
  print("F", residual, 24);
  print("J", jacobian, entries);
  hyperelasticity_destroy(plan);
}

/* Two triangles, with a tag on the bottom edge. The nodes of P2 are the four points, and then the five edges. */
static void diffusion(void)
{
  const double points[] = {0, 0, 1, 0, 0, 1, 1, 1}, kappa[] = {1, 2, 1, 2, 1.5, 1, 1.5, 1.5, 2};
  const int cells[] = {0, 1, 2, 3, 2, 1}, p2[] = {0, 1, 2, 4, 5, 6, 3, 2, 1, 4, 8, 7}, bottom[] = {0, 1}, tags[] = {1};
  poisson_dg_mesh mesh = {4, points, 2, cells, NULL, 1, bottom, tags};
  mesh.dof_maps[poisson_dg_map_1] = p2;
  const poisson_dg_values values = {.kappa = uploaded(kappa, 9), .gamma = 20};
  poisson_dg_plan *plan;
  int entries;
  CHECK(poisson_dg, poisson_dg_create(&mesh, stream(), &plan))
  CHECK(poisson_dg, poisson_dg_pattern(plan, poisson_dg_form_a, &entries, NULL, NULL))
  const array matrix = uploaded(NULL, entries);
  CHECK(poisson_dg, poisson_dg_assemble(plan, poisson_dg_form_a, &values, matrix, stream()))
  print("a", matrix, entries);
  poisson_dg_destroy(plan);
}

int main(void)
{
  solid();
  diffusion();
  return 0;
}
