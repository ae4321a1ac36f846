/* Tell a true pole from a removable singularity, where a divisor changes its sign in a step. */
#include "internal.h"

/* Whether the derivatives stay bounded where divisor j changes its sign, as those with sin(x)/x do. The fraction of
 * a step has far finer digits than the time, so the place can be found even inside the shortest step.
 */
static bool is_removable(pw_run *run, int j)
{
    const pw_model *model = pw_model_of(run);
    const pw_step *step = &run->step;
    double before = 0, after = 1;
    for (int round = 0; round < 50; round++) {
        const double middle = 0.5 * (before + after);
        pw_sample_features(run, middle, run->out);
        *(run->out[j] * run->samples[j] > 0 ? &before : &after) = middle;
    }
    pw_sample_features(run, before, run->out);
    model->derivatives(run->w, run->out);
    for (int i = 0; i < model->nx; i++) {
        const double ordinary = pw_declared_tolerance(run, i, step->y0[i]) + 1e3 * fabs(step->y1[i] - step->y0[i]);
        if (step->h * fabs(run->out[i]) > ordinary)
            return false;
    }
    return true;
}

bool pw_crosses_pole(pw_run *run)
{
    const pw_features *features = &pw_model_of(run)->features;
    for (int j = 0; j < features->exponents; j++)
        if (run->samples[j] * run->samples[2 * features->count + j] < 0 && !is_removable(run, j))
            return true;
    return false;
}
