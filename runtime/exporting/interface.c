/* The functions of the header. */

/* Start a call on a plan. After an error, it goes on from here a second time. */
#define ENTER(plan, queue) \
  if (setjmp(way_out)) return leave(plan, status); \
  if (!plan) fail(PUBLIC(BAD_INPUT), "the plan is null"); \
  plan->device.stream = queue;

static int leave(Plan *plan, int code)
{
  if (plan) release(&plan->passing, NULL);
  return code;
}

/* Return a form whose number of arguments lies between two. */
static const Form *form_with(int form, int least, int most, const char *purpose)
{
  if (form < 0 || form >= FORMS) fail(PUBLIC(BAD_INPUT), "there is no form %d", form);
  if (forms[form].arity < least || forms[form].arity > most)
    fail(PUBLIC(BAD_INPUT), "%s has %d arguments, and so no %s", forms[form].name, forms[form].arity, purpose);
  return &forms[form];
}

static void require(const void *pointer, const char *name)
{
  if (!pointer) fail(PUBLIC(BAD_INPUT), "%s is null", name);
}

void PUBLIC(destroy)(Plan *plan)
{
  if (!plan) return;
  release(&plan->passing, NULL);
  release(&plan->lasting, NULL);
  device_close(&plan->device);
  free(plan);
}

static int set_up(Plan *plan, const PUBLIC(mesh) *mesh, PUBLIC(stream) stream, Plan **result)
{
  if (setjmp(way_out)) return status;
  require(result, "the place for the plan");
  *result = NULL;
  if (!plan) fail(PUBLIC(OUT_OF_MEMORY), "there is no memory for a plan");
  plan->device.stream = stream;
  device_open(&plan->device);
  take_mesh(plan, mesh);
  *result = plan;
  return leave(plan, PUBLIC(OK));
}

int PUBLIC(create)(const PUBLIC(mesh) *mesh, PUBLIC(stream) stream, Plan **result)
{
  Plan *plan = calloc(1, sizeof(Plan));
  const int code = set_up(plan, mesh, stream, result);
  if (code) PUBLIC(destroy)(plan);
  return code;
}

int PUBLIC(size)(Plan *plan, int form, int argument, int *size)
{
  ENTER(plan, plan->device.stream)
  require(size, "size");
  if (argument < 0 || argument > 1) fail(PUBLIC(BAD_INPUT), "the argument is 0 or 1, not %d", argument);
  *size = size_of(plan, form_with(form, argument + 1, 2, "such argument")->spaces[argument]);
  return leave(plan, PUBLIC(OK));
}

int PUBLIC(pattern)(Plan *plan, int form, int *entries, const int **row_starts, const int **columns)
{
  ENTER(plan, plan->device.stream)
  const Pattern *pattern = pattern_of(plan, form_with(form, 2, 2, "pattern"));
  if (entries) *entries = pattern->entries;
  if (row_starts) *row_starts = pattern->row_starts;
  if (columns) *columns = pattern->columns;
  return leave(plan, PUBLIC(OK));
}

static int write_result(Plan *plan, const Form *form, int job, const PUBLIC(values) *values, Array operand, Array output)
{
  require(output, "the result");
  const int size = form->arity == 2 && job == JOB_TENSOR ? pattern_of(plan, form)->entries : size_of(plan, form->spaces[0]);
  const int count = form->tasks[plan->device.is_gpu][job].count;
  Term *terms = terms_of(plan, form, job);
  FOR(k, count) if (terms[k].entity_count) bind(plan, &terms[k], values, operand, output);
  if (!count || terms[0].written < size) device_zero(&plan->device, output, size * sizeof(real));
  FOR(k, count) if (terms[k].entity_count) run(plan, &terms[k], output, !k);
  return leave(plan, PUBLIC(OK));
}

int PUBLIC(assemble)(Plan *plan, int form, const PUBLIC(values) *values, Array result, PUBLIC(stream) stream)
{
  ENTER(plan, stream)
  return write_result(plan, form_with(form, 1, 2, "vector or matrix"), JOB_TENSOR, values, NULL, result);
}

int PUBLIC(apply)(Plan *plan, int form, const PUBLIC(values) *values, PUBLIC(const_array) x, Array y, PUBLIC(stream) stream)
{
  ENTER(plan, stream)
  return write_result(plan, form_with(form, 2, 2, "operator"), JOB_ACTION, values, (Array)x, y);
}

int PUBLIC(diagonal)(Plan *plan, int form, const PUBLIC(values) *values, Array result, PUBLIC(stream) stream)
{
  ENTER(plan, stream)
  const Form *own = form_with(form, 2, 2, "diagonal");
  if (own->spaces[0] != own->spaces[1]) fail(PUBLIC(BAD_INPUT), "%s is not square, and so has no diagonal", own->name);
  return write_result(plan, own, JOB_DIAGONAL, values, NULL, result);
}

int PUBLIC(integrate)(Plan *plan, int form, const PUBLIC(values) *values, double *result, PUBLIC(stream) stream)
{
  ENTER(plan, stream)
  require(result, "the result");
  const Form *own = form_with(form, 0, 0, "single value");
  Term *terms = terms_of(plan, own, JOB_TENSOR);
  double sum = 0;
  FOR(k, own->tasks[plan->device.is_gpu][JOB_TENSOR].count)
  {
    Term *term = &terms[k];
    if (!term->entity_count) continue;
    real *totals = PASSING(real, term->total_count);
    bind(plan, term, values, NULL, term->totals);
    device_zero(&plan->device, term->totals, term->total_count * sizeof(real));
    run(plan, term, term->totals, 1);
    device_read(&plan->device, totals, term->totals, term->total_count * sizeof(real));
    FOR(n, term->total_count) sum += totals[n];
  }
  *result = sum;
  return leave(plan, PUBLIC(OK));
}
