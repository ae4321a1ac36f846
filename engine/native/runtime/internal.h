/* What the runtime's files offer one another. */
#ifndef PW_INTERNAL_H
#define PW_INTERNAL_H

#include <float.h>
#include <stdlib.h>
#include <string.h>

#include "run.h"

/* Where the runtime is compiled together with one model, that model's sizes and functions are constants. */
static inline const pw_model *pw_model_of(const pw_run *run)
{
#ifdef PW_ONE_MODEL
    (void)run;
    return &pw_compiled_model;
#else
    return run->model;
#endif
}

static inline double pw_min(double a, double b) { return b < a ? b : a; }
static inline double pw_max(double a, double b) { return b > a ? b : a; }

/* For the few numbers of a small plant, a loop is faster than memcpy. */
static inline void pw_copy(double *restrict to, const double *restrict from, size_t count)
{
    if (count > 16) {
        memcpy(to, from, count * sizeof *to);
        return;
    }
    for (size_t i = 0; i < count; i++)
        to[i] = from[i];
}

static inline pw_status pw_fail(pw_run *run, pw_status status, int culprit)
{
    run->state.culprit = culprit;
    return run->state.status = status;
}

static inline void pw_notify(pw_run *run, pw_note note, int index, double *entry)
{
    if (run->tangents)
        run->tangents->notify(run, note, index, entry);
}

static inline double *pw_record(const pw_list *list, size_t index) { return list->data + index * list->width; }

static inline bool pw_holds(const pw_condition *condition, double indicator)
{
    return condition->strict ? indicator > 0 : indicator >= 0;
}

/* Whether a check can come to fail between events. */
static inline bool pw_checks_move(const pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    return model->checks_move && (model->checks_read_states || run->state.inputs_move);
}

/* One entry of y at the fraction s of a step. */
static inline double pw_dense(double s, double y0, double y1, double q1, double q2, double q3)
{
    return y0 + s * (y1 - y0 + (1 - s) * (q1 + s * (q2 + s * q3)));
}

/* The declared tolerance of row i of y at a value, without the lowering that scales.c applies to small states. */
static inline double pw_declared_tolerance(const pw_run *run, int i, double y)
{
    return pw_max(run->step.atol[i], run->settings.atol * pw_model_of(run)->nominal[i]) + run->step.rtol * fabs(y);
}

/* run.c. Append a record and return it. Without memory, fail the run and return NULL. */
double *pw_append(pw_run *run, pw_list *list);

/* The first part of any start: the time, the start values, and all else that follows from the parameters alone. */
pw_status pw_begin(pw_run *run, double t, double horizon);

/* advance.c. Put w at a time inside the accepted step. */
void pw_interpolate(pw_run *run, double t);

/* features.c. A step's roughness is above 1 where it changes the argument of a sharp function by too much. */
void pw_start_features(pw_run *run);
double pw_roughness(pw_run *run);
void pw_allow_roughness(pw_run *run);

/* poles.c. It needs the samples at the step's ends. */
bool pw_crosses_pole(pw_run *run);

/* corners.c. The time at which the step should end because of a corner among the features before `end`, or infinity. It
 * needs the samples that `pw_roughness` takes.
 */
double pw_find_corner(pw_run *run, int end);

/* The shortest step that the precision of the time allows. */
static inline double pw_shortest_step(double t) { return pw_max(32 * DBL_EPSILON * fabs(t), 1e-30); }

/* scales.c */
void pw_start_scales(pw_run *run);
void pw_scale_small_states(pw_run *run, bool is_near_pole); /* at the start of a step */
void pw_loosen_scales(pw_run *run);                        /* after a rejected step */

/* noise.c. For each output of a function, the noise of its own rounding and of what it inherits from y, whose error is
 * rounding and a fraction of its tolerance. With `solve`, z is solved for again.
 */
void pw_total_noise(pw_run *run, pw_function *function, int count, double of_tolerance, bool solve, double *noise);

/* A pseudo-random number for k, of either sign and from 0.5 to 1 in size. */
static inline double pw_scattered(unsigned k)
{
    const unsigned bits = (k * 2654435761u ^ k >> 3) * 2246822519u;
    return (bits >> 31 ? -1 : 1) * (0.5 + (bits >> 8 & 0xffff) / 131072.);
}

/* A state is small below this fraction of its nominal value, and has decayed below this fraction of its scale. */
#define PW_SMALL 1e-2
#define PW_DECAYED 1e-3

/* The scale for a value: its size where that is tiny, rising to the nominal value where it ceases to be small. */
static inline double pw_scale_for(double value, double nominal)
{
    return pw_min(pw_max(fabs(value), value * value / (PW_SMALL * PW_SMALL * nominal)), nominal);
}

static inline bool pw_has_decayed(const pw_run *run, int i)
{
    return fabs(run->step.y0[i]) < PW_DECAYED * run->scales[i] && run->step.y0[i] != 0;
}

/* inputs.c */
void pw_start_inputs(pw_run *run, const double *defaults);
bool pw_inputs_jump(const pw_run *run);
void pw_update_inputs(pw_run *run);

/* delays.c */
bool pw_match_delays(pw_run *run);
double pw_delay_limit(const pw_run *run);
void pw_plan_delays(pw_run *run);
void pw_read_delays(pw_run *run, double t, bool after);
void pw_record_delays(pw_run *run);
void pw_propagate_discontinuity(pw_run *run, bool only_jumps);

/* events.c */
double *pw_enqueue(pw_run *run, double t, int assignment);
void pw_schedule(pw_run *run);
int pw_update_conditions(pw_run *run, bool first_only);

/* crossings.c */
void pw_find_zero_crossing(pw_run *run);
bool pw_creep(pw_run *run);

/* newton.c */
bool pw_newton(pw_run *run, const pw_problem *problem, pw_lu *lu);

/* The features at a fraction of the step that was attempted. */
static inline void pw_sample_features(pw_run *run, double s, double *values)
{
    const pw_model *model = pw_model_of(run);
    const pw_step *step = &run->step;
    const int n = model->nx + model->nz, size = run->stepper.size;
    const double *y0 = step->y0, *y1 = step->y1, *q = step->q, elapsed = s * step->h;
    double *restrict w = run->w;
    w[0] = step->t + elapsed;
    for (int i = 0; i < n; i++)
        w[1 + i] = s == 1 ? y1[i] : pw_dense(s, y0[i], y1[i], q[i], q[size + i], q[2 * size + i]);
    for (int i = 0; i < model->nu; i++)
        w[model->u + i] = step->u0[i] + elapsed * w[model->du + i];
    if (model->ndelays)
        pw_read_delays(run, w[0], s == 0);
    model->features.evaluate(w, values);
}

/* How much the three samples of feature j differ, and how near they come to zero. */
static inline double pw_spread(const pw_run *run, int j, double *nearest)
{
    const int count = pw_model_of(run)->features.count;
    const double a = run->samples[j], m = run->samples[count + j], b = run->samples[2 * count + j];
    const double low = pw_min(pw_min(a, m), b), high = pw_max(pw_max(a, m), b);
    *nearest = pw_max(pw_max(low, -high), 0);
    return high - low;
}

/* Whether a gap among the features up to `end` changes by more than a fraction of its least size in the step. */
static inline bool pw_is_near_corner(const pw_run *run, int end, double fraction)
{
    bool any = false;
    for (int j = pw_model_of(run)->features.corners; j < end; j++) {
        double nearest;
        const double change = pw_spread(run, j, &nearest);
        any |= fraction * nearest < change;
    }
    return any;
}

#endif
