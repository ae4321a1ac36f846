/* A whole run, or many, as one call from Python. */
#ifndef PW_JOB_H
#define PW_JOB_H

#include "run.h"

/* Row r of column c goes to out[r * row_stride + c * column_stride]. A column is a place in w, or -1 - i for row i of
 * the model's values. With no columns, a row is all of y, u, d and m.
 */
typedef struct {
    const double *times;
    const int *columns;
    double *out;
    ptrdiff_t nrows, row_stride, column_stride;
    int ncolumns, reads_values;
} pw_recorder;

typedef struct {
    int status, culprit;
    double t;
} pw_outcome;

typedef struct {
    const pw_model *model;
    const double *p;
    pw_settings settings;
    pw_recorder recorder;
    long long budget; /* the work that one call may do */
    double start;
    const double *resumed; /* the snapshot to go on from, or NULL for a fresh start */

    pw_run *run;
    ptrdiff_t rows_done;
    pw_outcome outcome;
    pw_statistics statistics;
    const double *w, *events;
    size_t nevents;
    double *snapshot; /* from pw_take_snapshot */
    size_t nsnapshot;
} pw_job;

void pw_write_row(pw_run *run, const pw_recorder *recorder, double *row);

/* From row `first` on, write rows inside the accepted step, if only the states move in it. Returns the next row. */
ptrdiff_t pw_write_quiet_rows(pw_run *run, const pw_recorder *recorder, double *out, ptrdiff_t first);

/* The counts that a snapshot begins with. */
enum { PW_LINKS, PW_QUEUED, PW_PIECES, PW_COUNTS };

/* resume.c. After pw_reset, start a run as the job says. Fill in a job's snapshot from its run. */
pw_status pw_start_job(const pw_job *job, pw_run *run);
pw_status pw_take_snapshot(pw_job *job);

/* Create and start a job's run; then move it to a time, as far as the budget allows. */
pw_status pw_open(pw_job *job, const pw_tangents *tangents);
pw_status pw_move(pw_job *job, double t, bool through);

/* The next instant that is known ahead. */
double pw_upcoming(const pw_run *run);

/* Start a job, or go on with it, until it ends or has used its budget. `write` records one row. */
pw_status pw_work_on(pw_job *job, const pw_tangents *tangents, void (*write)(pw_job *job));

pw_status pw_simulate(pw_job *job);

/* Like pw_simulate, with extra rows that follow the solver: `parts` in each step, and one just inside each end of it,
 * and so on both sides of every event. It pauses once it has written `room` rows and their times.
 */
typedef struct {
    double *times;
    ptrdiff_t room, count;
    int parts;
} pw_samples;

pw_status pw_sample(pw_job *job, pw_samples *samples);

void pw_release(pw_job *job);

/* Copy the present values of some columns. */
void pw_read(pw_run *run, const int *columns, int ncolumns, double *out);

/* Fill in a job's outcome, statistics and events from its run. */
void pw_report(pw_job *job);

#endif
