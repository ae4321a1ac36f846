/* Model exchange: the importer integrates, and the run supplies derivatives, event indicators and events. */
#include "fmu.h"

/* The smallest size of an indicator. It is never zero, since importers detect a zero crossing by the sign. */
#define TINY 1e-100

/* An importer that stops within this fraction of an announced event time is taken to be at that time. */
#define NEARNESS 1e-9

/* The importer's tolerance is not known, so a state may leave its range by this fraction of its nominal value. */
#define STRAY 1e-3

/* Put the importer's time and inputs into w, and solve for z. Where that fails, z stays as a guess for the next try. */
bool fmu_place(fmu_instance *fmu)
{
    const pw_model *model = &fmu->model;
    const fmu_progress *progress = &fmu->progress;
    pw_run *run = fmu->run;
    const double t = fmu_model_time(progress->time);
    pw_set_time(run, t);
    pw_copy(run->w + model->u, fmu->inputs, fmu_exported.nfree);
    pw_copy(run->w + model->du, fmu->slopes, fmu_exported.nfree);
    for (const int *pair = model->slopes; pair < model->slopes + 2 * model->nslopes; pair += 2)
        run->w[model->u + pair[0]] = run->w[model->du + pair[1]];
    if (model->ndelays) { /* a delayed jump takes effect only at its time event */
        const bool after = pw_reached(t, progress->last_event);
        pw_read_delays(run, after ? progress->last_event : pw_min(t, progress->next_event), after);
    }
    double *z = run->w + 1 + model->nx;
    pw_copy(fmu->spare, z, model->nz);
    if (pw_solve_algebraics(run))
        return true;
    pw_copy(z, fmu->spare, model->nz);
    return false;
}

/* The event indicators: each is positive while its condition should hold. After an event, rounding may leave one with
 * the wrong sign. It is then shifted to the right sign until the next event.
 */
void fmu_compute_indicators(fmu_instance *fmu, double *indicators)
{
    double *g = fmu->spare;
    fmu->model.indicators(fmu->run->w, g);
    for (int k = 0; k < fmu_exported.nindicators; k++) {
        const int i = fmu_exported.indicators[k];
        const pw_condition *condition = &fmu->model.conditions[i];
        if (fmu->progress.mode & (FMU_STARTING | FMU_EVENT)) {
            const bool holds = fmu_holds(fmu, k);
            fmu->shifts[k] =
                holds == pw_holds(condition, g[i]) || isnan(g[i]) ? 0 : (holds ? 2 : -2) * (fabs(g[i]) + TINY);
        }
        const double value = g[i] + fmu->shifts[k], size = pw_min(pw_max(TINY, fabs(value)), 1 / TINY);
        indicators[k] = pw_holds(condition, value) ? size : -size;
    }
}

/* Whether an indicator has crossed zero. With `mark`, each such condition is flagged in the run. */
static bool has_crossings(fmu_instance *fmu, bool mark)
{
    const double *indicators = fmu_results(fmu, FMU_INDICATOR);
    bool any = false;
    for (int k = 0; k < fmu_exported.nindicators; k++) {
        const bool crossed = (indicators[k] > 0) != fmu_holds(fmu, k);
        if (!crossed)
            fmu->sizes[k] = fabs(indicators[k]) < 1 / TINY ? fabs(indicators[k]) : 0;
        else if (mark)
            fmu->run->slack[fmu_exported.indicators[k]] = pw_max(DBL_MIN, 1e-12 * fmu->sizes[k]);
        any |= crossed;
    }
    return any;
}

/* The importer reports only the ends of its steps, which may be far apart. To record the inputs of the transport delays
 * in between, the run integrates that interval again, with its own inputs interpolated linearly.
 */
static bool retrace(fmu_instance *fmu, double from, double to)
{
    const pw_model *model = &fmu->model;
    const int n = model->nx + model->nz;
    pw_run *run = fmu->run;
    pw_state *state = &run->state;
    const double next_stop = state->next_stop;
    pw_copy(fmu->spare, run->w + 1, n);
    pw_copy(run->w + 1, fmu->anchor, n + model->nu);
    for (int i = 0; i < fmu_exported.nfree; i++)
        run->w[model->du + i] = (fmu->inputs[i] - fmu->anchor[n + i]) / (to - from);
    pw_copy(run->inputs, run->w + model->u, model->nu);
    run->w[0] = state->t = state->t_end = state->t_inputs = from;
    state->next_stop = INFINITY;
    state->lookback = to - from;
    run->step.carry = PW_FRESH;
    pw_set_horizon(run, to);
    /* A failure near the end is harmless: a branch may be undefined past a switch that the importer placed later. */
    if (pw_advance(run, to, false, NULL) && (state->status == PW_NO_MEMORY || to - state->t > 1e-3 * (to - from)))
        return false;
    state->status = PW_OK;
    state->in_step = state->retrying = false;
    state->ending = 0;
    state->next_stop = next_stop;
    pw_copy(run->w + 1, fmu->spare, n);
    fmu_place(fmu);
    return true;
}

static void drop_anchor(fmu_instance *fmu, double t)
{
    fmu->progress.accepted = t;
    pw_copy(fmu->anchor, fmu->run->w + 1, fmu->model.nx + fmu->model.nz + fmu->model.nu);
}

/* Accept the present point as part of the solution, and record the delays' history up to it. */
static fmu_status accept_point(fmu_instance *fmu)
{
    const double t = fmu_model_time(fmu->progress.time), from = fmu->progress.accepted;
    if (!fmu->progress.current && !fmu_place(fmu))
        pw_fail(fmu->run, PW_NO_SOLUTION, 0);
    else if (fmu->model.ndelays && !pw_reached(t, from) && !retrace(fmu, from, t))
        return fmu_fail(fmu);
    fmu->run->state.t = t;
    if (fmu->run->state.status)
        return fmu_fail(fmu);
    fmu->progress.current = true;
    if (t >= from)
        drop_anchor(fmu, t);
    return FMU_OK;
}

static bool is_near(double a, double b) { return fabs(a - b) <= NEARNESS * fabs(a); }

static fmu_status warn_of_strays(fmu_instance *fmu)
{
    const pw_model *model = &fmu->model;
    const double *x = fmu->run->w + 1;
    for (int i = 0; i < model->nx && !fmu->progress.strayed; i++)
        if ((fmu->progress.strayed = pw_max(model->low[i] - x[i], x[i] - model->high[i]) > STRAY * model->nominal[i]))
            return fmu_say(fmu, FMU_WARNING, "at t = %.10g %s: %s", fmu->progress.time, fmu_exported.time_unit,
                           fmu_exported.reasons[PW_OUT_OF_RANGE][i].text);
    return FMU_OK;
}

fmu_status fmu_complete_step(fmu_instance *fmu, bool *needs_event)
{
    pw_run *run = fmu->run;
    const bool is_placed = fmu->progress.current = fmu->progress.current || fmu_place(fmu);
    const bool passed_pole = is_placed && pw_has_passed_pole(run, fmu->progress.accepted, fmu->anchor);
    if (accept_point(fmu))
        return FMU_ERROR;
    const int missed = fmu_missed_bounce(fmu);
    if (missed >= 0) {
        pw_fail(run, PW_CHATTERING, missed);
        return fmu_fail(fmu);
    }
    const bool crossed = has_crossings(fmu, false);
    *needs_event = crossed || pw_reached(fmu->progress.next_event, run->state.t);
    const int check = *needs_event ? -1 : pw_failed_check(run);
    if (check < 0 && passed_pole)
        return fmu_say(fmu, FMU_WARNING, "at t = %.10g %s: the last step crossed a pole, where an equation divides "
                       "by zero. The values from here on are wrong. Use a tighter tolerance, or co-simulation",
                       fmu->progress.time, fmu_exported.time_unit);
    if (check < 0)
        return warn_of_strays(fmu);
    pw_fail(run, PW_CHECK_FAILED, check);
    return fmu_fail(fmu);
}

fmu_status fmu_enter_event(fmu_instance *fmu)
{
    pw_state *state = &fmu->run->state;
    if (fmu->progress.mode == FMU_CONTINUOUS) {
        if (accept_point(fmu))
            return FMU_ERROR;
        if (is_near(state->t, state->next_stop))
            fmu->run->w[0] = state->t = state->next_stop;
        state->ending = has_crossings(fmu, true) ? PW_ENDS_AT_CROSSING : 0;
        fmu_note_approach(fmu);
        state->ending |= pw_reached(state->next_stop, state->t) ? PW_ENDS_AT_STOP : 0;
        pw_copy(fmu->reported, fmu->run->w + 1, fmu->model.nx);
    }
    fmu->progress.mode = FMU_EVENT;
    fmu_outdate(fmu);
    return FMU_OK;
}

/* The time event to announce. A transport delay can only read recorded history, so the importer must stop at least once
 * per delay time. It must also stop on the way to each pulse, wave or kink in time, which its solver could miss.
 */
static double next_event(const fmu_instance *fmu)
{
    pw_run *run = fmu->run;
    if (fmu->importer.interface != FMU_EXCHANGE)
        return run->state.next_stop;
    double next = pw_resolved_until(run, run->state.next_stop);
    next = is_near(next, run->state.next_stop) ? run->state.next_stop : next;
    for (int j = 0; j < fmu->model.ndelays; j++)
        if (run->state.t + run->durations[j] < next && !is_near(run->state.t + run->durations[j], next))
            next = run->state.t + run->durations[j];
    return next;
}

fmu_status fmu_run_event(fmu_instance *fmu, fmu_event *event)
{
    if (fmu_update(fmu))
        return FMU_ERROR;
    const double *x = fmu->run->w + 1, next = next_event(fmu);
    event->has_next_time = isfinite(next);
    event->next_time = isfinite(next) ? next * fmu_exported.time_scale : 0;
    for (int i = 0; i < fmu->model.nx && fmu->importer.interface == FMU_EXCHANGE; i++)
        event->states_changed |= x[i] != fmu->reported[i];
    pw_copy(fmu->reported, x, fmu->model.nx);
    return FMU_OK;
}

fmu_status fmu_leave_event(fmu_instance *fmu)
{
    fmu_progress *progress = &fmu->progress;
    if (fmu_conclude(fmu))
        return FMU_ERROR;
    const int check = pw_failed_check(fmu->run);
    if (check >= 0) {
        pw_fail(fmu->run, PW_CHECK_FAILED, check);
        return fmu_fail(fmu);
    }
    has_crossings(fmu, false);
    fmu_note_bounces(fmu);
    drop_anchor(fmu, progress->last_event = fmu->run->state.t);
    progress->next_event = next_event(fmu);
    progress->mode = FMU_CONTINUOUS;
    return FMU_OK;
}

/* Change the time or the states. In event mode, that ends one event and begins another. */
static fmu_status change(fmu_instance *fmu, double *numbers, const double *values, size_t count)
{
    const bool in_event = fmu->progress.mode == FMU_EVENT;
    if (!count || !memcmp(numbers, values, count * sizeof *values))
        return FMU_OK;
    if (in_event && fmu_leave_event(fmu))
        return FMU_ERROR;
    pw_copy(numbers, values, count);
    fmu_outdate(fmu);
    return in_event ? fmu_enter_event(fmu) : FMU_OK;
}

fmu_status fmu_set_time(fmu_instance *fmu, double time)
{
    if (!isfinite(time))
        return fmu_say(fmu, FMU_ERROR, "the time must be a finite number, but is %g", time);
    return change(fmu, &fmu->progress.time, &time, 1);
}

fmu_status fmu_set_states(fmu_instance *fmu, int first, size_t count, const double *states)
{
    for (size_t i = 0; i < count; i++)
        if (!isfinite(states[i]))
            return fmu_say(fmu, FMU_ERROR, "%s must be a finite number, but is %g",
                           fmu_exported.variables[1 + first + i].name, states[i]);
    return change(fmu, fmu->run->w + 1 + first, states, count);
}

fmu_status fmu_get_states(fmu_instance *fmu, double *states, size_t count)
{
    if (fmu_is_misfit(fmu, count, fmu->model.nx, states) || (fmu->progress.mode != FMU_CONTINUOUS && fmu_update(fmu)))
        return FMU_ERROR;
    pw_copy(states, fmu->run->w + 1, count);
    return FMU_OK;
}

fmu_status fmu_get_nominals(fmu_instance *fmu, double *nominals, size_t count)
{
    if (fmu_is_misfit(fmu, count, fmu->model.nx, nominals))
        return FMU_ERROR;
    for (size_t i = 0; i < count; i++) { /* a small start value is a better scale than the nominal value */
        const double nominal = fmu->model.nominal[i], scale = pw_scale_for(fmu->run->w[1 + i], nominal);
        nominals[i] = scale > 1e-14 * nominal ? scale : nominal;
    }
    return FMU_OK;
}

fmu_status fmu_get_derivatives(fmu_instance *fmu, double *derivatives, size_t count)
{
    fmu_status status = fmu_is_misfit(fmu, count, fmu->model.nx, derivatives) ? FMU_ERROR : fmu_update(fmu);
    const double *found = status ? NULL : fmu_results(fmu, FMU_RATE);
    for (size_t i = 0; found && i < count; i++) {
        const fmu_variable *rate = &fmu_exported.variables[1 + count + i];
        derivatives[i] = rate->factor * found[i];
        if (!isfinite(derivatives[i]) && !status)
            status = fmu_say(fmu, fmu->progress.mode == FMU_CONTINUOUS ? FMU_DISCARD : FMU_ERROR,
                             "at t = %.10g %s: %s is not a finite number", fmu->progress.time, fmu_exported.time_unit,
                             rate->name);
    }
    return status;
}

fmu_status fmu_get_indicators(fmu_instance *fmu, double *indicators, size_t count)
{
    const fmu_status status =
        fmu_is_misfit(fmu, count, fmu_exported.nindicators, indicators) ? FMU_ERROR : fmu_update(fmu);
    if (!status)
        pw_copy(indicators, fmu_results(fmu, FMU_INDICATOR), count);
    return status;
}
