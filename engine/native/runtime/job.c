/* The thin loop over the rows of a whole run. */
#include "job.h"

#include "internal.h"

/* This many rows are written column by column. More would leave the processor's cache. */
#define LONGEST_BLOCK 64

/* Samples beside an instant lie this fraction of the time from it: just far enough to count as another time. */
#define BESIDE (20 * PW_SAME)

void pw_write_row(pw_run *run, const pw_recorder *recorder, double *row)
{
    if (!recorder->columns) {
        pw_copy(row, run->w + 1, pw_model_of(run)->du - 1);
        return;
    }
    if (recorder->reads_values)
        pw_model_of(run)->values(run->w, run->out);
    for (int c = 0; c < recorder->ncolumns; c++) {
        const int column = recorder->columns[c];
        row[c * recorder->column_stride] = column >= 0 ? run->w[column] : run->out[-1 - column];
    }
}

/* Write several output rows of one entry of w, inside an accepted step in which only the states change. */
static inline void write_column(const pw_run *run, int place, const double *restrict times, ptrdiff_t count,
                                double *restrict out, ptrdiff_t stride)
{
    const pw_step *step = &run->step;
    const int i = place - 1, size = run->stepper.size;
    if (i >= pw_model_of(run)->nx) {
        for (ptrdiff_t row = 0; row < count; row++)
            out[row * stride] = run->w[place];
        return;
    }
    const double start = step->t, per_h = 1 / step->h, y0 = step->y0[i], y1 = step->y1[i];
    const double q1 = step->q[i], q2 = step->q[size + i], q3 = step->q[2 * size + i];
    for (ptrdiff_t row = 0; row < count; row++)
        out[row * stride] = pw_dense((times[row] - start) * per_h, y0, y1, q1, q2, q3);
}

ptrdiff_t pw_write_quiet_rows(pw_run *run, const pw_recorder *recorder, double *out, ptrdiff_t first)
{
    const pw_model *model = pw_model_of(run);
    const pw_state *state = &run->state;
    if (!state->in_step || state->status || state->inputs_move || model->nz || run->tangents || pw_checks_move(run))
        return first;
    ptrdiff_t end = first;
    while (end < recorder->nrows && end < first + LONGEST_BLOCK && recorder->times[end] < (1 - 1e-10) * state->t_end)
        end++;
    if (end - first < 2 || recorder->reads_values)
        return first;
    for (int c = 0; c < (recorder->columns ? recorder->ncolumns : model->du - 1); c++)
        write_column(run, recorder->columns ? recorder->columns[c] : 1 + c, recorder->times + first, end - first,
                     out + first * recorder->row_stride + c * recorder->column_stride, recorder->row_stride);
    return end;
}

void pw_read(pw_run *run, const int *columns, int ncolumns, double *out)
{
    pw_recorder recorder = {.columns = columns, .ncolumns = ncolumns, .column_stride = 1};
    for (int c = 0; c < ncolumns; c++)
        recorder.reads_values |= columns[c] < 0;
    pw_write_row(run, &recorder, out);
}

void pw_report(pw_job *job)
{
    const pw_run *run = job->run;
    job->outcome = (pw_outcome){run->state.status, run->state.culprit, run->state.t};
    job->statistics = run->state.statistics;
    job->w = run->w;
    job->events = run->log.data;
    job->nevents = run->log.end;
}

pw_status pw_open(pw_job *job, const pw_tangents *tangents)
{
    if (!(job->run = pw_create(job->model, &job->settings, tangents)))
        return job->outcome.status = PW_NO_MEMORY;
    pw_reset(job->run, job->p);
    pw_start_job(job, job->run);
    pw_report(job);
    return PW_OK;
}

pw_status pw_move(pw_job *job, double t, bool through)
{
    long long budget = job->budget;
    const pw_status status = pw_advance(job->run, t, through, &budget);
    pw_report(job);
    return status;
}

double pw_upcoming(const pw_run *run) { return run->state.next_stop; }

pw_status pw_work_on(pw_job *job, const pw_tangents *tangents, void (*write)(pw_job *job))
{
    const pw_recorder *recorder = &job->recorder;
    if (!job->run && pw_open(job, tangents))
        return PW_NO_MEMORY;
    pw_status status = PW_OK;
    for (long long budget = job->budget; job->rows_done < recorder->nrows;) {
        if ((status = pw_advance(job->run, recorder->times[job->rows_done], true, &budget)))
            break;
        write(job);
        job->rows_done = pw_write_quiet_rows(job->run, recorder, recorder->out, job->rows_done + 1);
    }
    pw_report(job);
    return status;
}

static void write_values(pw_job *job)
{
    pw_write_row(job->run, &job->recorder, job->recorder.out + job->rows_done * job->recorder.row_stride);
}

pw_status pw_simulate(pw_job *job) { return pw_work_on(job, NULL, write_values); }

static double next_sample(const pw_run *run, int parts, double stop)
{
    const pw_state *state = &run->state;
    const double end = state->in_step ? state->t_end : state->t, before_end = (1 - BESIDE) * end;
    if (state->in_step && state->t < before_end)
        return pw_min(before_end, state->t + pw_max((end - run->step.t) / parts, BESIDE * end));
    return pw_max((1 + BESIDE) * end, 1e-3 * BESIDE * stop);
}

pw_status pw_sample(pw_job *job, pw_samples *samples)
{
    const pw_recorder *recorder = &job->recorder;
    const double stop = recorder->times[recorder->nrows - 1];
    if (!job->run && pw_open(job, NULL))
        return PW_NO_MEMORY;
    pw_status status = PW_OK;
    for (long long budget = job->budget; job->rows_done < recorder->nrows;) {
        const double row = recorder->times[job->rows_done];
        const double t = pw_min(row, next_sample(job->run, samples->parts, stop));
        if ((status = samples->count < samples->room ? pw_advance(job->run, t, true, &budget) : PW_PAUSED))
            break;
        pw_write_row(job->run, recorder, recorder->out + samples->count * recorder->row_stride);
        samples->times[samples->count++] = t;
        job->rows_done += t == row;
    }
    pw_report(job);
    return status;
}

void pw_release(pw_job *job)
{
    pw_free(job->run);
    free(job->snapshot);
    job->run = NULL;
    job->snapshot = NULL;
}
