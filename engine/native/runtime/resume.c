/* Snapshots: what a run hands to a later one, which may have other parameters, inputs and settings.
 *
 * A snapshot is taken after the events of its instant. It is one array of numbers, in which NaN stands for "unknown":
 *
 *     the counts of the three lists | links | y u d m | indicators | triggers | scales | queue | history
 *
 * An entry of the queue is a time, an assignment and a value. With the assignment -1 - j, it is the past time of a
 * discontinuity in the input of delay j. A link is a place in w, the row of p that gives its value, and a sign.
 */
#include "internal.h"
#include "job.h"

static inline int count_triggers(const pw_model *model) { return model->nactions - model->nclocks; }

static double *put(double *to, const double *from, size_t count)
{
    pw_copy(to, from, count);
    return to + count;
}

pw_status pw_take_snapshot(pw_job *job)
{
    pw_run *run = job->run;
    const pw_model *model = run->model;
    const size_t fixed = PW_COUNTS + (size_t)(model->du - 1 + model->nm + count_triggers(model) + model->nx);
    const size_t recorded = run->history.end * run->history.width;
    free(job->snapshot);
    double *counts = job->snapshot =
        malloc((fixed + 3 * (run->queue.end - run->queue.first) + recorded) * sizeof(double));
    if (!counts)
        return job->outcome.status = PW_NO_MEMORY;
    double *next = put(counts + PW_COUNTS, run->w + 1, model->du - 1);
    if (model->nm)
        model->indicators(run->w, run->out);
    next = put(next, run->out, model->nm);
    next = put(next, run->triggered, count_triggers(model));
    next = put(next, run->scales, model->nx);
    counts[PW_QUEUED] = counts[PW_LINKS] = 0;
    for (size_t k = run->queue.first; k < run->queue.end; k++) {
        if (pw_record(&run->queue, k)[PW_QUEUED_ASSIGNMENT] >= 0) {
            next = put(next, pw_record(&run->queue, k), 3);
            counts[PW_QUEUED]++;
        }
    }
    counts[PW_PIECES] = (double)run->history.end;
    job->nsnapshot = (size_t)(put(next, run->history.data, recorded) - counts);
    return PW_OK;
}

static const double *take_known(double *to, const double *from, int count)
{
    for (int i = 0; i < count; i++)
        to[i] = isnan(from[i]) ? to[i] : from[i];
    return from + count;
}

/* An input that differs from the snapshot's jumps at the first event, so that `pre` has its former value. */
static void take_inputs(pw_run *run, const double *former)
{
    const pw_model *model = run->model;
    double *u = run->w + model->u, *slopes = run->w + model->du;
    for (int i = 0; i < model->nu; i++) {
        if (fabs(u[i] - former[i]) > 4 * PW_SAME * (fabs(u[i]) + fabs(slopes[i] * run->state.t))) {
            run->given[i] = u[i];
            run->given_slopes[i] = slopes[i];
            u[i] = former[i];
            run->state.inputs_changed = true;
        }
    }
}

static const double *take_queue(pw_run *run, const double *entry, size_t count)
{
    for (; count; count--, entry += 3) {
        const int assignment = (int)entry[PW_QUEUED_ASSIGNMENT];
        const double t = entry[PW_QUEUED_TIME] + (assignment < 0 ? run->durations[-1 - assignment] : 0);
        double *queued = assignment < 0 && pw_reached(t, run->state.t) ? NULL : pw_enqueue(run, t, assignment);
        if (queued) {
            memset(queued + PW_QUEUED_VALUE, 0, (run->queue.width - PW_QUEUED_VALUE) * sizeof *queued);
            queued[PW_QUEUED_VALUE] = entry[PW_QUEUED_VALUE];
        }
    }
    return entry;
}

static pw_status take_history(pw_run *run, const double *pieces, size_t count)
{
    for (size_t k = 0; k < count; k++) {
        double *piece = pw_append(run, &run->history);
        if (!piece)
            return PW_NO_MEMORY;
        pw_copy(piece, pieces + k * run->history.width, run->history.width);
    }
    for (int j = 0; j < run->model->ndelays; j++)
        if (!pw_reached(pieces[0] + run->durations[j], run->state.t))
            return pw_fail(run, PW_NO_HISTORY, j);
    return PW_OK;
}

/* A condition that stood on its threshold keeps its value, or rounding could set off its action a second time. */
static void hold_thresholds(pw_run *run)
{
    const pw_model *model = run->model;
    pw_total_noise(run, model->indicators, model->nm, 0, false, run->g_far);
    for (int i = 0; i < model->nm; i++) {
        const double g = run->g[i], noise = run->g_far[i];
        const bool disagrees = pw_holds(&model->conditions[i], g) != (run->w[model->m + i] != 0);
        if (model->conditions[i].detection >= PW_ON_TIME && isfinite(g) && (disagrees || fabs(g) < noise))
            run->bands[i] = 2 * pw_max(fabs(g), noise);
        run->last_switch[i] = -INFINITY;
    }
}

static pw_status resume(pw_run *run, double t, double horizon, const double *snapshot)
{
    const pw_model *model = run->model;
    pw_state *state = &run->state;
    if (pw_begin(run, t, horizon))
        return state->status;
    for (int k = 0; k < model->nclocks; k++)
        run->ticks[k] += pw_reached(run->offsets[k] + run->ticks[k] * run->periods[k], t);
    const double *links = snapshot + PW_COUNTS, *point = links + 3 * (int)snapshot[PW_LINKS];
    const double *inputs = take_known(run->w + 1, point, model->u - 1);
    const double *next = take_known(run->w + model->d, inputs + model->nu, model->nd + model->nm);
    /* With the former indicators, a time event that a new parameter has moved past t switches with the others, at t. */
    pw_copy(run->g, next, model->nm);
    const double *scales = take_known(run->triggered, next + model->nm, count_triggers(model));
    const double *pieces = take_queue(run, scales + model->nx, (size_t)snapshot[PW_QUEUED]);
    if (state->status || take_history(run, pieces, (size_t)snapshot[PW_PIECES]))
        return state->status;
    for (const double *link = links; link < point; link += 3)
        run->w[(int)link[0]] = link[2] * run->w[model->p + (int)link[1]];
    pw_read_delays(run, t, true);
    take_inputs(run, inputs);
    pw_start_scales(run);
    take_known(run->scales, scales, model->nx);
    pw_start_features(run);
    if (model->nm)
        hold_thresholds(run);
    pw_notify(run, PW_NOTE_STARTED, 0, (double *)snapshot);
    state->starting = false;
    state->unsettled = true;
    state->next_event = state->next_stop = t;
    state->ending = PW_ENDS_AT_STOP;
    pw_propagate_discontinuity(run, false);
    return state->status;
}

pw_status pw_start_job(const pw_job *job, pw_run *run)
{
    const double horizon = job->recorder.times[job->recorder.nrows - 1];
    return job->resumed ? resume(run, job->start, horizon, job->resumed) : pw_start(run, job->start, horizon);
}
