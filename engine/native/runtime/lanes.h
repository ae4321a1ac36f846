/* An ensemble with one run to a vector lane. It is included after the generated code and the steppers.
 *
 * Each lane is an ordinary run, with its own step size, method and events. Only the attempts are made together. A
 * lane's numbers never depend on its neighbours, so results do not depend on how runs are shared out.
 */
#include "internal.h"
#include "job.h"

typedef struct {
    const pw_job *job;    /* what all runs share. Run r records to `job->recorder.out + r * run_stride` */
    const int *varied;    /* rows of p */
    const double *values; /* for each run, one for each of those rows */
    pw_outcome *outcomes;
    ptrdiff_t run_stride, next, end;
    int nvaried;
    volatile int cancelled;
} pw_ensemble;

typedef struct {
    pw_run *run;
    ptrdiff_t index, row; /* the index is -1 while the lane is idle */
} lane_t;

typedef struct {
    real w[NW], y0[SIZE], y1[SIZE], q[3 * SIZE], u0[NU + 1], atol[SIZE], delayed[PW_NODES * NDELAYS + 1];
    work_t work;
} lane_memory;

static inline void gather(real *restrict to, int lane, const double *restrict from, int count)
{
    UNROLLED for (int i = 0; i < count; i++)
        ((double *)(to + i))[lane] = from[i];
}

static inline void scatter(double *restrict to, const real *restrict from, int lane, int count)
{
    UNROLLED for (int i = 0; i < count; i++)
        to[i] = ((const double *)(from + i))[lane];
}

static void begin_run(pw_ensemble *ensemble, lane_t *lane, step_t *step, int at)
{
    const pw_job *job = ensemble->job;
    pw_run *run = lane->run;
    lane->index = ensemble->next++;
    lane->row = 0;
    pw_reset(run, job->p);
    for (int k = 0; k < ensemble->nvaried; k++)
        run->w[AT_P + ensemble->varied[k]] = ensemble->values[lane->index * ensemble->nvaried + k];
    pw_start_job(job, run);
    gather(step->w + AT_P, at, run->w + AT_P, NW - AT_P);
}

/* Record rows and take up new runs until the lane needs a step. False where there is no work left for it. */
static inline bool prepare(pw_ensemble *ensemble, lane_t *lane, step_t *step, int at)
{
    const pw_recorder *recorder = &ensemble->job->recorder;
    pw_run *run = lane->run;
    for (;;) {
        if (lane->index < 0) {
            if (ensemble->next == ensemble->end)
                return false;
            begin_run(ensemble, lane, step, at);
        }
        double *out = recorder->out + lane->index * ensemble->run_stride;
        pw_status status = PW_OK;
        while ((lane->row = pw_write_quiet_rows(run, recorder, out, lane->row)) < recorder->nrows &&
               !(status = pw_proceed(run, recorder->times[lane->row], true)))
            pw_write_row(run, recorder, out + lane->row++ * recorder->row_stride);
        if (status == PW_WANTS_STEP)
            return true;
        for (; lane->row < recorder->nrows; lane->row++)
            for (int c = 0; c < recorder->ncolumns; c++)
                out[lane->row * recorder->row_stride + c * recorder->column_stride] = NAN;
        ensemble->outcomes[lane->index] = (pw_outcome){status, run->state.culprit, run->state.t};
        lane->index = -1;
    }
}

static inline void load_lane(step_t *step, int at, const pw_run *run)
{
    gather(&step->t, at, &run->step.t, 1);
    gather(&step->h, at, &run->step.h, 1);
    gather(&step->dense, at, &run->step.dense, 1);
    gather(step->y0, at, run->step.y0, N);
    gather(step->atol, at, run->step.atol, N);
    gather(step->u0, at, run->step.u0, NU);
    gather(step->delayed, at, run->step.delayed, PW_NODES * NDELAYS);
    gather(step->w + AT_U + NU, at, run->w + AT_U + NU, AT_DU - AT_U);
}

static inline void store_lane(const step_t *step, int at, pw_run *run)
{
    run->step.carry = PW_FRESH;
    if (step->bad_pivots[at] != 0 || run->state.clamps) {
        pw_attempt(run);
        return;
    }
    scatter(run->step.y1, step->y1, at, N);
    UNROLLED for (int k = 0; k < 3; k++)
        scatter(run->step.q + k * run->stepper.size, step->q + k * SIZE, at, N);
    run->step.error = step->error[at];
    run->step.stiffness = step->stiffness[at];
}

/* Attempt steps with the method that most lanes want. Lanes that want the other method wait for their turn. */
static void run_lanes(pw_ensemble *ensemble, lane_t *lanes, step_t *step)
{
    bool waiting[PW_LANES] = {false};
    while (!ensemble->cancelled) {
        int wanting[2] = {0, 0};
        for (int at = 0; at < PW_LANES; at++) {
            if (!waiting[at] && (waiting[at] = prepare(ensemble, &lanes[at], step, at)))
                load_lane(step, at, lanes[at].run);
            wanting[lanes[at].run->step.method] += waiting[at];
        }
        if (!wanting[PW_RODAS] && !wanting[PW_DOPRI])
            return;
        step->method = wanting[PW_DOPRI] >= wanting[PW_RODAS] ? PW_DOPRI : PW_RODAS;
        step->bad_pivots = r_of(0);
        attempt(step);
        for (int at = 0; at < PW_LANES; at++) {
            if (waiting[at] && lanes[at].run->step.method == step->method) {
                store_lane(step, at, lanes[at].run);
                pw_judge(lanes[at].run);
                waiting[at] = false;
            }
        }
    }
}

pw_status pw_run_ensemble(pw_ensemble *ensemble)
{
    const pw_job *job = ensemble->job;
    lane_t lanes[PW_LANES];
    char *block = calloc(1, sizeof(lane_memory) + sizeof(real));
    bool ready = block != NULL;
    for (int at = 0; at < PW_LANES; at++) {
        lanes[at] = (lane_t){pw_create(job->model, &job->settings, NULL), -1, 0};
        ready &= lanes[at].run != NULL;
    }
    if (ready) {
        lane_memory *m = (lane_memory *)(block + sizeof(real) - (size_t)block % sizeof(real));
        step_t step = {.rtol = r_of(job->settings.rtol), .w = m->w, .y0 = m->y0, .y1 = m->y1, .q = m->q, .u0 = m->u0,
                       .atol = m->atol, .work = (real *)&m->work, .delayed = m->delayed, .carry = PW_FRESH};
        for (int i = 0; i < SIZE; i++)
            m->atol[i] = r_of(1);
        run_lanes(ensemble, lanes, &step);
    }
    for (int at = 0; at < PW_LANES; at++)
        pw_free(lanes[at].run);
    free(block);
    return ready ? PW_OK : PW_NO_MEMORY;
}
