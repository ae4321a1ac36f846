/* Advancing a run: plan a step, and move through it to the time that the caller asks for.
 *
 * Steps do not stop where the caller does. An accepted step is kept, and w is interpolated inside it.
 */
#include "points.h"

static inline void evaluate_polynomial(const pw_run *run, double s, int first, int count, double *restrict y)
{
    const int size = run->stepper.size;
    const double *y0 = run->step.y0 + first, *y1 = run->step.y1 + first, *q = run->step.q + first;
    for (int i = 0; i < count; i++)
        y[i] = pw_dense(s, y0[i], y1[i], q[i], q[size + i], q[2 * size + i]);
}

void pw_interpolate(pw_run *run, double t)
{
    const pw_step *step = &run->step;
    const double elapsed = t - step->t;
    if (elapsed == step->h || t == step->t + step->h) {
        put_point(run, step->y1);
    } else {
        const int tangents = count_tangents(run);
        const double s = elapsed * (1 / step->h);
        evaluate_polynomial(run, s, 0, pw_model_of(run)->nx + pw_model_of(run)->nz, run->w + 1);
        if (tangents)
            evaluate_polynomial(run, s, run->stepper.size - tangents, tangents, step->dw + run->tangents->directions);
    }
    if (run->state.clamps)
        clamp(pw_model_of(run), run->w + 1);
    pw_set_time(run, t);
}

int pw_failed_check(pw_run *run)
{
    if (pw_model_of(run)->nchecks)
        pw_model_of(run)->checks(run->w, run->out);
    for (int i = 0; i < pw_model_of(run)->nchecks; i++)
        if (run->out[i] != 1)
            return i;
    return -1;
}

/* A check fails at time `bad` of the accepted step. End the step at the first time at which one does. */
void pw_end_at_failure(pw_run *run, double bad, int check)
{
    double good = run->state.t;
    for (int i = 0; i < 60 && bad - good > 1e-13 * fabs(bad); i++) {
        const double middle = 0.5 * (good + bad);
        pw_interpolate(run, middle);
        pw_solve_algebraics(run);
        const int failed = pw_failed_check(run);
        *(failed < 0 ? &good : &bad) = middle;
        check = failed < 0 ? check : failed;
    }
    run->state.t_end = bad;
    run->state.ending = PW_ENDS_AT_FAILURE;
    run->state.culprit = check;
}

/* The first step size: a small fraction of the time in which y would change by its own size. */
static double first_step(pw_run *run, double span)
{
    const pw_model *model = pw_model_of(run);
    double size = 1, rate = 0;
    model->derivatives(run->w, run->out);
    for (int i = 0; i < model->nx; i++) {
        const double tolerance = pw_declared_tolerance(run, i, run->w[1 + i]);
        size = pw_max(size, fabs(run->w[1 + i]) / tolerance);
        rate = pw_max(rate, fabs(run->out[i]) / tolerance);
    }
    const double h = 0.01 * size / rate;
    /* A run that starts late must not begin with a step that the precision of its time would lose. */
    return pw_max(h > 0 && h < 1e-3 * span ? h : 1e-3 * span, 1e-10 * fabs(run->state.t));
}

/* Set up what stays the same for all attempts at one step. */
static inline void begin_step(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    pw_step *step = &run->step;
    get_point(run, step->y0);
    pw_copy(step->u0, run->w + model->u, model->nu);
    step->t = run->state.t;
    const int count = model->features.count;
    if (count && step->carry == PW_CONTINUE)
        pw_copy(run->samples, run->samples + 2 * count, count);
    else if (count)
        model->features.evaluate(run->w, run->samples);
    if (step->carry != PW_CONTINUE)
        run->state.smooth_step = 0;
    bool has_decays = false, is_near_pole = run->state.statistics.steps >= run->state.next_measurement;
    for (int k = 0; k < model->features.ngrowing; k++)
        has_decays |= pw_has_decayed(run, model->features.growing[k]);
    for (int j = 0; j < model->features.exponents; j++)
        is_near_pole |= fabs(run->samples[j]) < run->safe_sizes[j];
    is_near_pole &= model->features.nin_divisors > 0;
    if (run->state.has_small_states || has_decays || is_near_pole)
        pw_scale_small_states(run, is_near_pole);
    if (run->state.next_corner <= step->t)
        run->state.next_corner = INFINITY;
}

static void plan(pw_run *run, double target)
{
    const pw_model *model = pw_model_of(run);
    pw_state *state = &run->state;
    pw_step *step = &run->step;
    if (!state->retrying)
        begin_step(run);
    if (state->near_crossing)
        target += 0.8 * PW_SAME * fabs(target);
    const double stop = pw_min(pw_min(state->next_stop, state->next_corner), pw_max(state->horizon, target));
    const double left = stop - state->t;
    if (state->h == 0)
        state->stride = state->h = first_step(run, (isfinite(stop) ? stop : target) - state->t);
    const double longest = pw_min(run->settings.max_step, model->ndelays ? pw_delay_limit(run) : INFINITY);
    const double h = pw_min(state->h, longest);
    state->to_stop = left <= pw_min(1.05 * h, longest * (1 + 1e-9));
    step->h = state->to_stop ? left : left < 2 * h ? 0.5 * left : h;
    state->t_end = state->to_stop ? stop : state->t + step->h;
    if (!state->to_stop)
        step->h = state->t_end - state->t;
    step->dense = model->conditions_move || model->ndelays || !pw_reached(state->t_end, target);
    if (model->ndelays)
        pw_plan_delays(run);
    state->in_step = false;
}

/* Move to a time inside the accepted step. False where a check fails on the way. */
static bool visit(pw_run *run, double t)
{
    pw_interpolate(run, t);
    if (pw_model_of(run)->nz && !pw_solve_algebraics(run)) {
        run->state.t = t;
        pw_fail(run, PW_NO_SOLUTION, 0);
        return false;
    }
    const int check = pw_checks_move(run) ? failed_check_in_range(run) : -1;
    if (check >= 0)
        pw_end_at_failure(run, t, check);
    else
        run->state.t = t;
    return check < 0;
}

/* Whether some z is small. A step gets z only to the absolute tolerance, so it is then refined by Newton's method. */
static inline bool has_small_algebraics(const pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    for (int i = model->nx; i < model->nx + model->nz; i++)
        if (run->w[1 + i] != 0 && fabs(run->w[1 + i]) < PW_SMALL * model->nominal[i])
            return true;
    return false;
}

pw_status pw_proceed(pw_run *run, double t, bool through)
{
    pw_state *state = &run->state;
    if (state->status)
        return state->status;
    if (state->retrying) {
        plan(run, t);
        return PW_WANTS_STEP;
    }
    if (state->inputs_changed) {
        state->ending = (state->in_step ? 0 : state->ending) | PW_ENDS_AT_INPUT;
        state->t_end = state->t;
        state->in_step = false;
    }
    if (state->in_step) {
        if (!pw_reached(state->t_end, t) && (visit(run, t) || state->status))
            return state->status;
        pw_interpolate(run, state->t_end);
        state->t = state->t_end;
        state->in_step = false;
        const bool is_read = state->ending || pw_reached(t, state->t);
        const bool may_near_pole = pw_model_of(run)->features.exponents && state->smooth_step == 0;
        if (state->ending & (PW_ENDS_AT_CROSSING | PW_ENDS_AT_FAILURE) ||
            ((is_read || may_near_pole) && has_small_algebraics(run))) {
            pw_solve_algebraics(run);
            run->step.carry = PW_FRESH;
        }
        if (state->ending & PW_ENDS_AT_FAILURE)
            return pw_fail(run, PW_CHECK_FAILED, state->culprit);
        if (pw_model_of(run)->ndelays && state->t >= state->next_corner) { /* the corner comes out of the delays */
            pw_propagate_discontinuity(run, false);
            pw_schedule(run);
        }
    }
    const bool reached = pw_reached(t, state->t);
    if (state->ending && (through || !reached) && pw_handle_instant(run))
        return state->status;
    /* A zero crossing that lies after t only by rounding belongs to that instant. One more step will find it. */
    if (reached && !(through && state->near_crossing && state->t - t < 0.1 * PW_SAME * fabs(t)))
        return PW_OK;
    plan(run, t);
    return PW_WANTS_STEP;
}

void pw_attempt(pw_run *run)
{
    pw_step *step = &run->step;
    step->bad_pivots = 0;
    step->low = run->state.clamps ? pw_model_of(run)->low : NULL;
    step->high = pw_model_of(run)->high;
    run->stepper.attempt(step);
    if (step->bad_pivots == 0)
        return;
    if (!run->step_lu && !(run->step_lu = pw_lu_create(&pw_model_of(run)->jacobian))) {
        pw_fail(run, PW_NO_MEMORY, 0);
        return;
    }
    step->pivoting = run->step_lu;
    step->carry = PW_FRESH;
    run->stepper.attempt(step);
    step->pivoting = NULL;
    run->state.statistics.pivoted_steps++;
}

void pw_set_horizon(pw_run *run, double horizon) { run->state.horizon = horizon; }

pw_status pw_advance(pw_run *run, double t, bool through, long long *budget)
{
    for (;;) {
        if (budget && --*budget < 0)
            return PW_PAUSED;
        const pw_status status = pw_proceed(run, t, through);
        if (status != PW_WANTS_STEP)
            return status;
        pw_attempt(run);
        pw_judge(run);
    }
}
