/* Forward sensitivities: the tangents of a run in PW_DIRECTIONS directions of its parameters. It is included after the
 * generated code, whose functions also give tangents, and after the steppers, which integrate them between events.
 *
 * An event's time may depend on the parameters. While it is handled, the tangents are therefore total derivatives along
 * that moving time: each has its time derivative times the tangent of the time added, which is kept in dw[0]. The
 * events of one instant may move differently, so the tangents are shifted ("retimed") for each, and back at the end.
 */
#include "internal.h"
#include "job.h"

typedef void tangent_function(double *w, tangent *dw, double *out, tangent *dout);

typedef struct {
    tangent dw[NW];
    tangent rate[NW]; /* d/dt of w, in every direction */
    tangent out[NOUT], results[NOUT], inputs[NU + 1], clocks[2 * NCLOCKS + 1];
    double values[NOUT], column[NOUT];
    tangent first;  /* the tangent of the time of the last instant's first event */
    double instant; /* that time, once `has_instant` */
    int has_instant, moved;
} tangent_memory;

typedef struct {
    pw_job job;
    const int *rows;      /* the row of p for each direction, or -1 */
    const double *scales; /* the change of that parameter which the tangents stand for */
    double *out;          /* as the recorder's, with PW_DIRECTIONS numbers in place of each one */
    ptrdiff_t ties;       /* a bit for each direction that separates simultaneous events, or an event and a row */
    pw_tangents tangents;
} pw_sensitivity_job;

static inline tangent_memory *memory_of(const pw_run *run) { return (tangent_memory *)run->step.dw; }

static inline tangent *call(pw_run *run, tangent_function *function, tangent *dw)
{
    tangent_memory *memory = memory_of(run);
    function(run->w, dw, memory->values, memory->out);
    return memory->out;
}

/* Give a problem's unknowns the tangents that keep its equations true. */
static void solve_tangents(pw_run *run, const pw_problem *problem, tangent_function *function, pw_lu *lu, tangent *dw)
{
    tangent_memory *memory = memory_of(run);
    const int n = problem->pattern.n;
    if (!n)
        return;
    for (int i = 0; i < n; i++)
        dw[problem->unknowns[i]] = (tangent){0};
    const tangent *residuals = call(run, function, dw);
    const bool regular = pw_lu_factor(lu, memory->values + n);
    for (int k = 0; k < PW_DIRECTIONS; k++) {
        for (int i = 0; i < n; i++)
            memory->column[i] = regular ? -residuals[i][k] : NAN;
        if (regular)
            pw_lu_solve(lu, memory->column);
        for (int i = 0; i < n; i++)
            dw[problem->unknowns[i]][k] = memory->column[i];
    }
}

static inline void solve_algebraic_tangents(pw_run *run, tangent *dw)
{
    if (N > NX)
        solve_tangents(run, &run->model->algebraic, algebraic, run->algebraic_lu, dw);
}

static void find_derivatives(pw_run *run)
{
    tangent_memory *memory = memory_of(run);
    const tangent one = (tangent){0} + 1;
    pw_solve_algebraics(run);
    run->model->derivatives(run->w, memory->column);
    memory->rate[0] = one;
    for (int i = 0; i < NX; i++)
        memory->rate[1 + i] = one * memory->column[i];
    for (int i = 0; i < NU; i++)
        memory->rate[AT_U + i] = one * run->w[AT_DU + i];
    solve_algebraic_tangents(run, memory->rate);
}

/* Shift the tangents to an event time whose own tangent is `instant`. With `settle`, first update the conditions, since
 * the switches that the last event caused belong to that event's time.
 */
static void retime(pw_run *run, tangent instant, bool settle)
{
    tangent_memory *memory = memory_of(run);
    const tangent shift = instant - memory->dw[0];
    bool moves = false;
    for (int k = 0; k < PW_DIRECTIONS; k++)
        moves |= shift[k] != 0;
    if (!moves || (settle && run->state.unsettled && pw_settle(run)))
        return;
    find_derivatives(run);
    memory->dw[0] = instant;
    for (int i = 1; i <= NX; i++)
        memory->dw[i] += memory->rate[i] * shift;
    for (int i = 0; i < NU; i++)
        memory->dw[AT_U + i] = memory->inputs[i] + memory->rate[AT_U + i] * instant;
    for (int i = AT_PRE; i < AT_P; i++)
        memory->dw[i] += memory->rate[i] * shift;
}

/* Retime for the next event, and note the directions in which it separates from others at the same instant. */
static void meet_event(pw_run *run, tangent instant, bool settle)
{
    pw_sensitivity_job *job = (pw_sensitivity_job *)run->tangents->context;
    tangent_memory *memory = memory_of(run);
    if (!memory->has_instant || memory->instant != run->state.t) {
        memory->first = instant;
        memory->instant = run->state.t;
        memory->has_instant = true;
        memory->moved = 0;
    }
    for (int k = 0; k < PW_DIRECTIONS; k++) {
        job->ties |= (fabs(instant[k] - memory->first[k]) > 1e-9 * fabs(instant[k])) << k;
        memory->moved |= (instant[k] != 0) << k;
    }
    retime(run, instant, settle);
}

/* The tangents of all that follows from the parameters alone. */
static void begin_tangents(pw_run *run)
{
    const pw_sensitivity_job *job = run->tangents->context;
    tangent_memory *memory = memory_of(run);
    tangent *dw = memory->dw;
    for (int k = 0; k < PW_DIRECTIONS; k++)
        if (job->rows[k] >= 0)
            dw[AT_P + job->rows[k]][k] = job->scales[k];
    constants(run->w, dw, run->w + AT_P + NP, dw + AT_P + NP);
    const tangent *first = call(run, start, dw);
    memcpy(dw + 1, first, (N + NU + ND) * sizeof *dw);
    memcpy(memory->clocks, first + N + NU + ND, 2 * NCLOCKS * sizeof *dw);
    for (int f = 0; f < run->settings.ntables; f++)
        for (int j = 0; j < run->settings.tables[f].ncolumns; j++)
            dw[AT_U + run->settings.tables[f].targets[j]] = (tangent){0};
    memcpy(memory->inputs, dw + AT_U, NU * sizeof *dw);
}

/* A snapshot's values have zero tangents, except the `links` of resume.c and the variables that start afresh. */
static void resume_tangents(pw_run *run, const double *snapshot)
{
    tangent *dw = memory_of(run)->dw;
    const double *links = snapshot + PW_COUNTS, *point = links + 3 * (int)snapshot[PW_LINKS];
    for (int i = 1; i < AT_U + NU + ND; i++)
        if ((i < AT_U || i >= AT_U + NU) && !isnan(point[i - 1]))
            dw[i] = (tangent){0};
    for (const double *link = links; link < point; link += 3)
        dw[(int)link[0]] = link[2] * dw[AT_P + (int)link[1]];
}

static void remember_tangents(pw_run *run)
{
    tangent_memory *memory = memory_of(run);
    find_derivatives(run);
    solve_algebraic_tangents(run, memory->dw);
    memcpy(memory->dw + AT_PRE, call(run, remembered, memory->dw), (AT_P - AT_PRE) * sizeof(tangent));
    memcpy(memory->rate + AT_PRE, call(run, remembered, memory->rate), (AT_P - AT_PRE) * sizeof(tangent));
}

/* The tangent of the instant at which a condition switches: the one that keeps its indicator at zero. */
static tangent switching_instant(pw_run *run, int i)
{
    tangent_memory *memory = memory_of(run);
    const pw_detection detection = run->model->conditions[i].detection;
    if (detection == PW_RISING || detection == PW_FALLING)
        return call(run, indicators, memory->dw)[i];
    find_derivatives(run);
    solve_algebraic_tangents(run, memory->dw);
    const tangent change = call(run, indicators, memory->dw)[i];
    tangent shift = -change / call(run, indicators, memory->rate)[i];
    /* An indicator that only touches zero gives no finite shift. None is needed, since the derivatives agree there. */
    for (int k = 0; k < PW_DIRECTIONS; k++)
        shift[k] = r_finite(shift[k]);
    return memory->dw[0] + shift;
}

static void evaluate_action(pw_run *run, int action)
{
    tangent_memory *memory = memory_of(run);
    int stage = 0;
    if (action < NCLOCKS)
        meet_event(run, memory->clocks[2 * action + 1] + run->ticks[action] * memory->clocks[2 * action], true);
    while (run->model->stages[stage].end <= action)
        stage++;
    if (run->model->stages[stage].reads_solution)
        solve_algebraic_tangents(run, memory->dw);
    STAGES[stage](run->w, memory->dw, memory->values, memory->results);
}

/* A queued entry carries the tangents of its value and of its time of arrival. */
static void notify(pw_run *run, pw_note note, int index, double *entry)
{
    tangent_memory *memory = memory_of(run);
    tangent *dw = memory->dw, *queued = entry ? (tangent *)(entry + PW_QUEUED_TANGENTS) : NULL;
    const pw_assignment *assignments = run->model->assignments;
    switch (note) {
    case PW_NOTE_STARTED:
        begin_tangents(run);
        if (entry)
            resume_tangents(run, entry);
        else
            solve_tangents(run, &run->model->initial, initial, run->initial_lu, dw);
        solve_algebraic_tangents(run, dw);
        break;
    case PW_NOTE_REMEMBER:
        remember_tangents(run);
        break;
    case PW_NOTE_SWITCH:
        meet_event(run, switching_instant(run, index), false);
        break;
    case PW_NOTE_ARRIVAL:
        meet_event(run, queued[1], true);
        dw[assignments[index].target] = queued[0];
        break;
    case PW_NOTE_ACTION:
        evaluate_action(run, index);
        break;
    case PW_NOTE_ASSIGNED:
        *(queued ? queued : dw + assignments[index].target) = memory->results[assignments[index].value];
        if (queued)
            queued[1] = dw[0] + memory->results[assignments[index].delay];
        break;
    case PW_NOTE_FIXED:
    case PW_NOTE_DONE:
        (note == PW_NOTE_FIXED ? meet_event : retime)(run, (tangent){0}, true);
        solve_algebraic_tangents(run, dw);
        break;
    }
}

static void write_tangents(pw_job *job)
{
    const pw_recorder *recorder = &job->recorder;
    const ptrdiff_t first = job->rows_done * recorder->row_stride;
    pw_run *run = job->run;
    tangent *dw = memory_of(run)->dw, *out = (tangent *)((pw_sensitivity_job *)job)->out + first;
    pw_write_row(run, recorder, recorder->out + first);
    if (pw_same(memory_of(run)->instant, run->state.t))
        ((pw_sensitivity_job *)job)->ties |= memory_of(run)->moved;
    solve_algebraic_tangents(run, dw);
    const tangent *computed = recorder->reads_values ? call(run, values, dw) : NULL;
    for (int c = 0; c < recorder->ncolumns; c++) {
        const int column = recorder->columns[c];
        out[c * recorder->column_stride] = column >= 0 ? dw[column] : computed[-1 - column];
    }
}

pw_status pw_simulate_sensitivities(pw_sensitivity_job *job)
{
    job->tangents = (pw_tangents){notify, STEPPER, PW_DIRECTIONS, sizeof(tangent_memory) / sizeof(double), job};
    return pw_work_on(&job->job, &job->tangents, write_tangents);
}
