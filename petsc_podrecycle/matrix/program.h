/* Runs the steps that program.py has listed. kernels.c includes this file. */

/* Every argument of a kernel or of PETSc that a step passes is an integer or a pointer, and C's calling conventions
 * let a function ignore those beyond its own. */
enum { ARGUMENTS = 8 };
typedef int Call(intptr_t, intptr_t, intptr_t, intptr_t, intptr_t, intptr_t, intptr_t, intptr_t);
typedef struct {
  int64_t function, can_fail, arguments[ARGUMENTS];
  int64_t bases[ARGUMENTS]; /* what each argument counts from: 0, the source or the target */
} Step;

/* Returns PETSc's first error code. It goes on after an error, since other ranks wait for its messages. */
int run_steps(const Step *steps, int64_t count, void *source, void *target)
{
  const intptr_t bases[] = {0, (intptr_t)source, (intptr_t)target};
  int error = 0;
  for (const Step *step = steps; step < steps + count; step++) {
    intptr_t a[ARGUMENTS];
    EACH(k, ARGUMENTS) a[k] = bases[step->bases[k]] + step->arguments[k];
    const int code = ((Call *)(intptr_t)step->function)(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7]);
    if (step->can_fail && !error) error = code;
  }
  return error;
}

void clear(int64_t count, double *x)
{
  if (count) memset(x, 0, count * sizeof *x);
}

/* z <- x + sign y */
KERNEL void add(int64_t count, const double *x, int64_t sign, const double *y, double *z)
{
  for (int64_t k = 0; k < count; k++) z[k] = x[k] + sign * y[k];
}
