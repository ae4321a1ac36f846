/* Feature checks for a caller with its own solver, such as an FMU's importer. They use the run's step as scratch. */
#include "internal.h"

/* No step that such a caller is asked to take is shorter than this fraction of the time. */
#define SHORTEST 1e-7

/* Make the step the straight line from `first` (y and u) to the present y, and keep the present point. */
static void lay_chord(pw_run *run, double from, double h, const double *first)
{
    const pw_model *model = run->model;
    const int n = model->nx + model->nz;
    pw_step *step = &run->step;
    pw_copy(step->y0, first, n);
    pw_copy(step->y1, run->w + 1, n);
    pw_copy(step->u0, first + n, model->nu);
    memset(step->q, 0, 3 * (size_t)run->stepper.size * sizeof(double));
    step->t = from;
    step->h = h;
    pw_copy(run->present, run->w, model->pre);
    pw_sample_features(run, 0, run->samples);
}

double pw_resolved_until(pw_run *run, double t)
{
    const pw_model *model = run->model;
    pw_step *step = &run->step;
    const double now = run->w[0], far = pw_min(t - now, 1e9 * (1 + fabs(now))), shortest = SHORTEST * fabs(now);
    if (!model->features.follow_time || !(far > 0))
        return t;
    lay_chord(run, now, far, run->w + 1);
    while (pw_roughness(run) > 0.5 && step->h > shortest + 1e-30)
        step->h *= 0.5;
    const double until = pw_min(pw_find_corner(run, model->features.state_corners), step->h < far ? now + step->h : t);
    pw_copy(run->w, run->present, model->pre);
    return pw_min(t, pw_max(until, now + shortest));
}

bool pw_has_passed_pole(pw_run *run, double from, const double *before)
{
    const pw_model *model = run->model;
    if (!model->features.exponents || !(run->w[0] > from))
        return false;
    lay_chord(run, from, run->w[0] - from, before);
    pw_sample_features(run, 1, run->samples + 2 * model->features.count);
    const bool passed = pw_crosses_pole(run);
    pw_copy(run->w, run->present, model->pre);
    return passed;
}
