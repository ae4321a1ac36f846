/* Runs a compiled model to t = 10, goes back to a state that it saved half-way, and runs again. The arguments are the
 * parameters. It prints the status, and the first state at both ends.
 */
#include <stdio.h>
#include <stdlib.h>

#include "run.h"

extern const pw_model pw_compiled_model;

int main(int count, char **arguments)
{
    double *p = malloc((size_t)count * sizeof *p);
    for (int i = 1; i < count; i++)
        p[i - 1] = atof(arguments[i]);
    const double times[] = {0, 1, 1, 10}, values[] = {0, 1, -1, 0};
    const int target = 0;
    const pw_input_table table = {.times = times, .values = values, .targets = &target, .nrows = 4, .ncolumns = 1};
    const pw_settings settings = {
        .rtol = 1e-8, .atol = 1e-8, .max_step = INFINITY, .method = -1, .log_events = 1,
        .tables = &table, .ntables = 1};
    pw_run *run = pw_create(&pw_compiled_model, &settings, NULL);
    pw_reset(run, p);
    pw_start(run, 0, 10);
    pw_advance(run, 4.567, true, NULL);

    const size_t size = pw_saved_size(run);
    void *saved = malloc(size);
    pw_save(run, saved);
    const pw_status status = pw_advance(run, 10, true, NULL);
    const double first = run->w[1];
    const bool loads = !pw_load(run, saved, size - 1) && pw_load(run, saved, size);
    pw_advance(run, 10, true, NULL);
    printf("%d %.17g %.17g\n", (int)status, first, run->w[1]);

    pw_free(run);
    free(saved);
    free(p);
    return !loads;
}
