/* Kernels with their arguments in place. */

static Array per_entity(Plan *plan, const Term *term, const Argument *given)
{
  const size_t count = given->is_per_entity ? slot_count(term) : (size_t)term->batches;
  const size_t size = given->role == ROLE_QUANTITY ? sizeof(real) : given->role == ROLE_PLACEMENT && given->is_per_entity ? 1 : sizeof(int);
  void *values = held(&plan->passing, count, size);
  FOR(k, count)
  {
    const Entity *entity = entity_at(term, given->is_per_entity ? k : k * term->kernel->cells);
    const int number = given->role == ROLE_REGIONS ? entity->region : entity->placements[given->side];
    if (given->role == ROLE_QUANTITY) ((real *)values)[k] = (real)quantity_of(plan, given, term->kernel->integral, entity);
    else if (size == 1) ((unsigned char *)values)[k] = (unsigned char)number;
    else ((int *)values)[k] = number;
  }
  return on_device(plan, values, count * size);
}

static Array offsets_of(Plan *plan, const Term *term, const Argument *given)
{
  const Form *form = term->form;
  const Pattern *pattern = pattern_of(plan, form);
  const int longest = 1 << 8 * given->bytes;
  if (pattern->longest > longest) fail(PUBLIC(TOO_LARGE), "a row of %s has more than %d entries", form->name, longest);
  const Field test = spaces[form->spaces[0]].fields[given->row_field], trial = spaces[form->spaces[1]].fields[given->field];
  int *copies = PASSING(int, trial.copies);
  stored_copies(form, given->row_field, given->row_copy, given->field, copies);
  const int first_row = field_start(plan, form->spaces[0], given->row_field) + given->row_copy;
  const int *rows = interleaved(plan, term, test.basis, given->row_side, test.copies, first_row);
  const int *columns = interleaved(plan, term, trial.basis, given->side, trial.copies, field_start(plan, form->spaces[1], given->field) + copies[0]);
  const int height = bases[test.basis].size, width = bases[trial.basis].size;
  const size_t bytes = slot_count(term) * height * width * given->bytes;
  unsigned char *offsets = PASSING(unsigned char, bytes);
  locate(0, 1, (int)slot_count(term), offsets, (int)given->bytes, height, width, term->kernel->cells, rows, columns, pattern->row_starts, pattern->columns);
  return on_device(plan, offsets, bytes);
}

static Array workspace_of(Plan *plan, const Term *term, const Argument *given)
{
  size_t groups = 0;
  FOR(k, term->launch_count) groups = (size_t)term->launches[k].groups > groups ? (size_t)term->launches[k].groups : groups;
  return on_device(plan, NULL, groups * given->bytes);
}

/* Return an argument that is the same in every call. */
static Word lasting_argument(Plan *plan, Term *term, const Argument *given)
{
  const size_t bytes = slot_count(term) * sizeof(int);
  switch (given->role)
  {
  case ROLE_COUNTS: return (Word){on_device(plan, term->counts, term->batches * sizeof(int))};
  case ROLE_COORDINATES: return (Word){plan->coordinates};
  case ROLE_CONSTANTS: return (Word){term->constants};
  case ROLE_PARTIALS: return (Word){term->tensors};
  case ROLE_NODES:
    return (Word){on_device(plan, interleaved(plan, term, given->basis, given->side, 1, 0), bytes * bases[given->basis].size)};
  case ROLE_UPCOMING: return (Word){on_device(plan, upcoming(plan, term, given->basis, given->side), bytes)};
  case ROLE_START: return (Word){.integer = field_start(plan, given->space, given->field)};
  case ROLE_PLACEMENT: case ROLE_QUANTITY: case ROLE_REGIONS: return (Word){per_entity(plan, term, given)};
  case ROLE_ROW_STARTS: return (Word){pattern_of(plan, term->form)->on_device};
  case ROLE_OFFSETS: return (Word){offsets_of(plan, term, given)};
  case ROLE_SCRATCH: return (Word){workspace_of(plan, term, given)};
  case ROLE_TABLE: return (Word){on_device(plan, given->values, given->bytes)};
  default: return (Word){.integer = 0};
  }
}

static Term new_term(Plan *plan, const Form *form, int job, const Kernel *kernel)
{
  Term term = {.form = form, .kernel = kernel, .job = job, .entity_count = list_entities(plan, kernel->integral, NULL)};
  if (!term.entity_count) return term;
  const Block *before = plan->passing;
  term.entities = PASSING(Entity, term.entity_count);
  list_entities(plan, kernel->integral, term.entities);
  make_batches(plan, &term);
  plan_sums(plan, &term);
  term.sent = LASTING(real, kernel->constant_count);
  term.constants = on_device(plan, NULL, kernel->constant_count * sizeof(real));
  term.words = LASTING(Word, kernel->argument_count);
  FOR(k, kernel->argument_count) term.words[k] = lasting_argument(plan, &term, &kernel->arguments[k]);
  term.program = device_build(&plan->device, kernel->name, kernel->code);
  release(&plan->passing, before);
  return term;
}

static Term *terms_of(Plan *plan, const Form *form, int job)
{
  const Task *task = &form->tasks[plan->device.is_gpu][job];
  Term **kept = &plan->terms[form - forms][job];
  if (*kept) return *kept;
  Term *terms = LASTING(Term, task->count);
  FOR(k, task->count) terms[k] = new_term(plan, form, job, &task->kernels[k]);
  return *kept = terms;
}

static const void *member_of(const PUBLIC(values) *values, size_t member)
{
  if (!values) fail(PUBLIC(BAD_INPUT), "the form has coefficients, but the values are null");
  return (const char *)values + member;
}

/* Check the values of a call before anything is written, and send the constants if they have changed. */
static void bind(Plan *plan, Term *term, const PUBLIC(values) *values, Array operand, Array output)
{
  const Kernel *kernel = term->kernel;
  FOR(k, kernel->argument_count)
  {
    const Argument *given = &kernel->arguments[k];
    if (given->role == ROLE_OUTPUT) term->words[k].array = kernel->strategy == STRATEGY_TWO_PASS ? term->tensors : output;
    if (given->role == ROLE_OPERAND) term->words[k].array = operand;
    if (given->role == ROLE_COEFFICIENT) term->words[k].array = *(const Array *)member_of(values, given->member);
    if (given->role != ROLE_OPERAND && given->role != ROLE_COEFFICIENT) continue;
    if (!term->words[k].array) fail(PUBLIC(BAD_INPUT), "%s is null", given->name);
    if (term->words[k].array == output) fail(PUBLIC(BAD_INPUT), "%s and the result are the same array", given->name);
  }
  int has_changed = 0;
  FOR(k, kernel->constant_count)
  {
    const Constant *constant = &kernel->constants[k];
    const real value = (real)(constant->is_member ? *(const double *)member_of(values, constant->member) : constant->value);
    has_changed |= value != term->sent[k];
    term->sent[k] = value;
  }
  if (has_changed) device_write(&plan->device, term->constants, term->sent, kernel->constant_count * sizeof(real));
}

static int is_number(int role)
{
  return role == ROLE_FIRST || role == ROLE_STEPS || role == ROLE_START || role == ROLE_PAIRS || role == ROLE_ADDS;
}

static void collect(Plan *plan, Array output, const Collection *own, Array tensors)
{
  const int block[2] = {plan->device.is_gpu ? COLLECTING_BLOCK : 1, 1};
  const int groups = plan->device.is_gpu ? (own->count + block[0] - 1) / block[0] : plan->device.threads;
  const char are_numbers[] = {1, 0, 0, 0, 0, 0};
  Word words[] = {{.integer = own->count}, {output}, {own->targets}, {own->starts}, {own->sources}, {tensors}};
  device_launch(&plan->device, plan->collect, groups, block, words, are_numbers, 6);
}

/* Add to the output, which holds zeros or nothing that counts if the term `is_first`. */
static void run(Plan *plan, Term *term, Array output, int is_first)
{
  const Kernel *kernel = term->kernel;
  char are_numbers[kernel->argument_count];
  FOR(l, term->launch_count)
  {
    const Launch *launch = &term->launches[l];
    FOR(k, kernel->argument_count)
    {
      const int role = kernel->arguments[k].role;
      Word *word = &term->words[k];
      are_numbers[k] = (char)is_number(role);
      if (role == ROLE_FIRST) word->integer = launch->first;
      if (role == ROLE_STEPS) word->integer = launch->steps;
      if (role == ROLE_PAIRS) word->integer = launch->pairs;
      if (role == ROLE_ADDS) word->integer = !is_first;
      if (role == ROLE_WORDS) word->array = launch->words;
      if (role == ROLE_PLACES) word->array = launch->places;
      if (role == ROLE_CHAINS) word->array = launch->chains;
    }
    device_launch(&plan->device, term->program, launch->groups, kernel->block, term->words, are_numbers, kernel->argument_count);
    if (launch->collection.count) collect(plan, output, &launch->collection, term->tensors);
  }
}
