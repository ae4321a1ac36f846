/* Moving points between w and the step's arrays, for advance.c and judge.c. */
#ifndef PW_POINTS_H
#define PW_POINTS_H

#include "internal.h"

static inline int count_tangents(const pw_run *run)
{
    return run->tangents ? (pw_model_of(run)->nx + pw_model_of(run)->nz) * run->tangents->directions : 0;
}

/* Make w, and its tangents, hold one of the step's y arrays. */
static inline void put_point(pw_run *run, const double *y)
{
    const int tangents = count_tangents(run);
    pw_copy(run->w + 1, y, pw_model_of(run)->nx + pw_model_of(run)->nz);
    if (tangents)
        pw_copy(run->step.dw + run->tangents->directions, y + run->stepper.size - tangents, tangents);
}

static inline void get_point(const pw_run *run, double *y)
{
    const int tangents = count_tangents(run);
    pw_copy(y, run->w + 1, pw_model_of(run)->nx + pw_model_of(run)->nz);
    if (tangents)
        pw_copy(y + run->stepper.size - tangents, run->step.dw + run->tangents->directions, tangents);
}

/* Move each entry of y that lies outside its range to the range's end. Returns whether there was one. */
static inline bool clamp(const pw_model *model, double *y)
{
    bool moved = false;
    for (int k = 0; k < model->nranged; k++) {
        const int i = model->ranged[k];
        moved |= y[i] < model->low[i] || y[i] > model->high[i];
        y[i] = pw_min(pw_max(y[i], model->low[i]), model->high[i]);
    }
    return moved;
}

/* The failed check inside a step, where y may be outside its range by the tolerance. A root has no value there. */
static inline int failed_check_in_range(pw_run *run)
{
    const int check = pw_failed_check(run);
    if (check < 0 || !clamp(pw_model_of(run), run->w + 1))
        return check;
    run->state.clamps = true;
    return pw_failed_check(run);
}

void pw_end_at_failure(pw_run *run, double bad, int check);

#endif
