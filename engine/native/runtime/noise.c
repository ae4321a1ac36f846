/* Estimate the noise in a model's functions at the point w, by perturbing t, y and u a little. */
#include "internal.h"

#define NUDGE 1e-11   /* small enough that a function is linear, and large enough that it rounds differently */
#define BUILT_UP 1e-14 /* the relative error that rounding builds up in a state */

/* Evaluate a function at a perturbation of the kept point. Each `round` uses another direction. */
static void evaluate_beside(pw_run *run, pw_function *function, int round, double fraction, double of_tolerance,
                            bool solve)
{
    const pw_model *model = pw_model_of(run);
    const double span = isfinite(run->state.horizon) && fabs(fraction) == NUDGE ? fabs(run->state.horizon) : 0;
    for (int k = 0; k < model->d; k++) {
        const double size = k ? fabs(run->kept[k]) : pw_max(fabs(run->kept[0]), span);
        double shift = fraction * size;
        if (k && k < model->u)
            shift += of_tolerance * (pw_min(run->step.atol[k - 1], run->settings.atol * model->nominal[k - 1]) +
                                     run->step.rtol * size);
        run->w[k] = run->kept[k] + pw_scattered(2 * k + round) * shift;
    }
    if (solve)
        pw_solve_algebraics(run);
    function(run->w, run->out);
    pw_copy(run->w, run->kept, model->d);
}

static void raise_noise(double *noise, double found)
{
    if (isfinite(found))
        *noise = pw_max(*noise, 4 * fabs(found));
}

void pw_total_noise(pw_run *run, pw_function *function, int count, double of_tolerance, bool solve, double *noise)
{
    double *exact = run->results, *ahead = run->beside;
    pw_copy(run->kept, run->w, pw_model_of(run)->d);
    function(run->w, exact);
    memset(noise, 0, (size_t)count * sizeof *noise);
    /* A second difference leaves only the function's own rounding. */
    evaluate_beside(run, function, 1, NUDGE, 0, solve);
    pw_copy(ahead, run->out, count);
    evaluate_beside(run, function, 1, -NUDGE, 0, solve);
    for (int j = 0; j < count; j++)
        raise_noise(noise + j, ahead[j] - 2 * exact[j] + run->out[j]);
    for (int round = 1; round <= 2; round++) {
        evaluate_beside(run, function, round, BUILT_UP, of_tolerance, solve);
        for (int j = 0; j < count; j++)
            raise_noise(noise + j, run->out[j] - exact[j]);
    }
}
