/* The instants at which the importer stops: the start, events and communication points.
 *
 * At an instant inputs jump first, and then clocks tick. But an importer may read outputs before it has set all inputs.
 * So an instant's events run when something is read, and are undone and run again if an input changes after that. They
 * are final once the importer leaves event mode or takes a step, even one of length zero.
 */
#include "fmu.h"

/* The importer's times are sums with rounding. They may be off by this fraction. */
#define DRIFT 1e-9

/* A step may pass its target by this many times the time itself. A longer one could not locate events precisely. */
#define REACH 8

static fmu_status start_run(fmu_instance *fmu)
{
    pw_run *run = fmu->run;
    fmu_set_tolerances(fmu, fmu->progress.rtol);
    pw_reset(run, fmu->p);
    const double t = fmu_model_time(fmu->progress.time);
    bool ramps = false;
    for (int i = 0; i < fmu_exported.nfree; i++)
        ramps |= fmu->slopes[i] != 0 && isnan(fmu->inputs[i]);
    if (ramps) { /* an unset input ramps from its default, which a trial start computes */
        pw_start(run, t, t);
        pw_copy(fmu->anchor, run->w + fmu->model.u, fmu_exported.nfree);
        pw_reset(run, fmu->p);
    }
    for (int i = 0; i < fmu_exported.nfree; i++)
        if (!isnan(fmu->inputs[i]) || fmu->slopes[i] != 0)
            pw_set_input(run, i, isnan(fmu->inputs[i]) ? fmu->anchor[i] : fmu->inputs[i], fmu->slopes[i]);
    return pw_start(run, t, fmu_model_time(fmu->progress.stop)) ? fmu_explain(fmu) : FMU_OK;
}

static bool has_own_event(const pw_state *state) { return !state->in_step && (state->ending || state->near_crossing); }

bool fmu_is_due(const fmu_instance *fmu) { return fmu->run->state.inputs_changed || has_own_event(&fmu->run->state); }

bool fmu_reserve_before(fmu_instance *fmu, size_t size)
{
    if (size <= fmu->before_capacity)
        return true;
    char *grown = realloc(fmu->before, 2 * size);
    if (!grown)
        return !fmu_say(fmu, FMU_ERROR, "there is not enough memory");
    fmu->before = grown;
    fmu->before_capacity = 2 * size;
    return true;
}

/* Run the events of this instant. If the importer uses event mode, those at the end of a step wait for it. */
static fmu_status run_instant(fmu_instance *fmu)
{
    pw_run *run = fmu->run;
    const bool may_wait = fmu->importer.uses_event_mode && fmu->progress.mode == FMU_STEPPING;
    if (!fmu->progress.undoable && fmu_is_due(fmu) && !(may_wait && has_own_event(&run->state))) {
        if (!fmu_reserve_before(fmu, pw_saved_size(run)))
            return FMU_ERROR;
        fmu->before_size = pw_saved_size(run);
        pw_save(run, fmu->before);
        fmu->progress.undoable = true;
        /* An importer that integrates with fixed steps may have passed several ticks. */
        while (!pw_advance(run, run->state.t, true, NULL) && pw_reached(run->state.next_stop, run->state.t))
            run->state.ending = PW_ENDS_AT_STOP;
    }
    return run->state.status ? fmu_explain(fmu) : FMU_OK;
}

/* Make w agree with all that the importer has set. */
fmu_status fmu_update(fmu_instance *fmu)
{
    const int mode = fmu->progress.mode;
    fmu_status status;
    if (fmu->progress.current || (mode & FMU_ENDED))
        return FMU_OK;
    if (mode & FMU_STARTING)
        status = start_run(fmu);
    else if (mode != FMU_CONTINUOUS)
        status = run_instant(fmu);
    else if (fmu_place(fmu))
        status = FMU_OK;
    else
        status = fmu_say(fmu, FMU_DISCARD, "at t = %.10g %s: %s", fmu->progress.time, fmu_exported.time_unit,
                         fmu_exported.reasons[PW_NO_SOLUTION]->text);
    fmu->progress.current = !status;
    return status;
}

/* Run this instant's events, and make them final. */
fmu_status fmu_conclude(fmu_instance *fmu)
{
    const fmu_status status = fmu_update(fmu);
    fmu->progress.undoable = false;
    return status;
}

/* Give an input a value, and a slope in the model's time. */
void fmu_drive(fmu_instance *fmu, int row, double value, double slope)
{
    fmu_progress *progress = &fmu->progress;
    if (value == fmu->inputs[row] && slope == fmu->slopes[row])
        return;
    fmu->inputs[row] = value;
    fmu->slopes[row] = slope;
    fmu_outdate(fmu);
    if (!(progress->mode & (FMU_EVENT | FMU_STEPPING)))
        return;
    if (progress->undoable)
        pw_load(fmu->run, fmu->before, fmu->before_size);
    progress->undoable = false;
    progress->driven = true;
    pw_set_input(fmu->run, row, value, slope);
}

fmu_status fmu_do_step(fmu_instance *fmu, double from, double size)
{
    fmu_progress *progress = &fmu->progress;
    const char *unit = fmu_exported.time_unit;
    const double to = from + size, drift = DRIFT * pw_max(fabs(from), fabs(to));
    if (!(size >= 0) || !isfinite(to))
        return fmu_say(fmu, FMU_ERROR, "a step must be finite and go forward, but goes from %g by %g", from, size);
    if (fabs(from - progress->time) > drift + 1e-6 * size)
        return fmu_say(fmu, FMU_ERROR, "the step starts at %.12g %s, but the instance stands at %.12g %s", from, unit,
                       progress->time, unit);
    if (to > progress->stop + drift + 1e-6 * size)
        return fmu_say(fmu, FMU_ERROR, "the step ends at %.12g %s, after the stop time, %.12g %s", to, unit,
                       progress->stop, unit);
    const double target = fmu_model_time(to);
    progress->time = to;
    if (pw_reached(target, fmu->run->state.t))
        return fmu_conclude(fmu);
    /* Inputs that have just changed are likely to change again, so stop at the target. Else the solver may pass it. */
    const double farthest = target + REACH * pw_max(fabs(target), target - fmu->run->state.t);
    pw_set_horizon(fmu->run, progress->driven ? target : pw_min(farthest, fmu_model_time(progress->stop)));
    progress->undoable = progress->driven = false;
    fmu_outdate(fmu);
    if (pw_advance(fmu->run, target, false, NULL))
        return fmu_fail(fmu);
    pw_copy(fmu->inputs, fmu->run->w + fmu->model.u, fmu_exported.nfree);
    progress->current = !fmu_is_due(fmu);
    return FMU_OK;
}
