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

/* For the few numbers of a small plant, a loop beats a call. */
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

/* One entry of y at the share s of a step. */
static inline double pw_dense(double s, double y0, double y1, double q1, double q2, double q3)
{
    return y0 + s * (y1 - y0 + (1 - s) * (q1 + s * (q2 + s * q3)));
}

/* run.c. A new last record, or NULL after failing the run. */
double *pw_append(pw_run *run, pw_list *list);

/* advance.c. Put w at a time inside the accepted step. */
void pw_interpolate(pw_run *run, double t);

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
void pw_echo(pw_run *run, bool only_jumps);

/* events.c */
double *pw_enqueue(pw_run *run, double t, int assignment);
void pw_schedule(pw_run *run);
int pw_update_conditions(pw_run *run, bool first_only);

/* crossings.c */
void pw_find_crossing(pw_run *run);
bool pw_creep(pw_run *run);

/* newton.c */
bool pw_newton(pw_run *run, const pw_problem *problem, pw_lu *lu);

#endif
