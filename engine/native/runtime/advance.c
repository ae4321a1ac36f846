/* Advancing a run: plan a step, judge it, and move through it to the time that the caller asks for.
 *
 * Steps do not stop where the caller does. An accepted step is kept, and w is interpolated inside it.
 */
#include "internal.h"

#define SAFETY 0.9
#define MOST_GROWTH 8.0
#define MOST_SHRINKAGE 0.2

/* The explicit method is stable up to 3.3 times the fastest time constant, and gives way before it gets there. */
#define STIFF 1.8
#define NOT_STIFF 0.9
#define VOTES_FOR_IMPLICIT 2
#define VOTES_FOR_EXPLICIT 6

/* A run that takes this many attempts to gain this fraction of its time is stuck. */
#define STALL_ATTEMPTS 20000
#define STALL_FRACTION 1e-9

/* The next step aims at this roughness, which leaves room for a divisor that goes on shrinking. */
#define AIMED_ROUGHNESS 0.4

/* A step is smooth where no feature changes by more than this fraction of what is allowed. */
#define SMOOTH 0.25

static inline int count_tangents(const pw_run *run)
{
    return run->tangents ? (pw_model_of(run)->nx + pw_model_of(run)->nz) * run->tangents->directions : 0;
}

/* Make w, and its tangents, hold one of the step's y arrays. */
static inline void put_point(pw_run *run, const double *y)
{
    const int tangents = count_tangents(run);
    pw_copy(run->w + 1, y, pw_model_of(run)->nx + pw_model_of(run)->nz);
    if (tangents)
        pw_copy(run->step.dw + run->tangents->directions, y + run->stepper.size - tangents, tangents);
}

static inline void get_point(const pw_run *run, double *y)
{
    const int tangents = count_tangents(run);
    pw_copy(y, run->w + 1, pw_model_of(run)->nx + pw_model_of(run)->nz);
    if (tangents)
        pw_copy(y + run->stepper.size - tangents, run->step.dw + run->tangents->directions, tangents);
}

static inline void evaluate_polynomial(const pw_run *run, double s, int first, int count, double *restrict y)
{
    const int size = run->stepper.size;
    const double *y0 = run->step.y0 + first, *y1 = run->step.y1 + first, *q = run->step.q + first;
    for (int i = 0; i < count; i++)
        y[i] = pw_dense(s, y0[i], y1[i], q[i], q[size + i], q[2 * size + i]);
}

/* Move each entry of y that lies outside its range to the range's end. Returns whether there was one. */
static bool clamp(const pw_model *model, double *y)
{
    bool moved = false;
    for (int k = 0; k < model->nranged; k++) {
        const int i = model->ranged[k];
        moved |= y[i] < model->low[i] || y[i] > model->high[i];
        y[i] = pw_min(pw_max(y[i], model->low[i]), model->high[i]);
    }
    return moved;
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

/* The same inside a step, where y may be outside its range by the tolerance. A root, say, has no value there. */
static inline int failed_check_in_range(pw_run *run)
{
    const int check = pw_failed_check(run);
    if (check < 0 || !clamp(pw_model_of(run), run->w + 1))
        return check;
    run->state.clamps = true;
    return pw_failed_check(run);
}

/* A check fails at time `bad` of the accepted step. End the step at the first time at which one does. */
static void end_at_failure(pw_run *run, double bad, int check)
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

/* A step whose size is a small part of the time in which y would change by its own size. */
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
    return h > 0 && h < 1e-3 * span ? h : 1e-3 * span;
}

/* What all attempts at a step share. */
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
        end_at_failure(run, t, check);
    else
        run->state.t = t;
    return check < 0;
}

/* A step holds z to the absolute tolerance only. Newton's method finds a small one to its own size. */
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
        if (state->ending & (PW_ENDS_AT_CROSSING | PW_ENDS_AT_FAILURE) || ((state->ending || pw_reached(t, state->t)) && has_small_algebraics(run)))
            pw_solve_algebraics(run);
        if (state->ending & PW_ENDS_AT_FAILURE)
            return pw_fail(run, PW_CHECK_FAILED, state->culprit);
    }
    const bool reached = pw_reached(t, state->t);
    if (state->ending && (through || !reached) && pw_handle_instant(run))
        return state->status;
    /* A zero crossing that only rounding puts after t belongs to that instant. It takes one more step to find. */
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

/* The first row of y that lies outside its range by more than a fraction of its tolerance, or -1. */
static inline int out_of_range(const pw_run *run, const double *y, double fraction)
{
    const pw_model *model = pw_model_of(run);
    for (int k = 0; k < model->nranged; k++) {
        const int i = model->ranged[k];
        const double excess = pw_max(model->low[i] - y[i], y[i] - model->high[i]);
        if (excess > 0 && excess > fraction * pw_declared_tolerance(run, i, y[i]))
            return i;
    }
    return -1;
}

static void choose_method(pw_run *run, bool vote)
{
    pw_step *step = &run->step;
    if (run->settings.method >= 0 || pw_model_of(run)->nz)
        return;
    run->state.votes = vote ? run->state.votes + 1 : 0;
    if (run->state.votes >= (step->method == PW_DOPRI ? VOTES_FOR_IMPLICIT : VOTES_FOR_EXPLICIT)) {
        step->method = step->method == PW_DOPRI ? PW_RODAS : PW_DOPRI;
        step->carry = PW_FRESH;
        run->state.votes = 0;
    }
}

/* Solve for the z of one of the step's ends again, unless that leads to another branch. */
static void polish(pw_run *run, double *y, double t)
{
    const pw_model *model = pw_model_of(run);
    put_point(run, y);
    pw_set_time(run, t);
    bool is_near = pw_solve_algebraics(run);
    for (int i = model->nx; i < model->nx + model->nz; i++)
        is_near &= fabs(run->w[1 + i] - y[i]) <= 100 * (run->step.atol[i] + run->step.rtol * fabs(y[i]));
    if (is_near)
        get_point(run, y);
}

static void accept(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    pw_state *state = &run->state;
    pw_step *step = &run->step;
    state->statistics.steps++;
    state->statistics.explicit_steps += step->method == PW_DOPRI;
    state->in_step = true;
    state->retrying = false;
    state->rejections = 0;
    state->ending = pw_reached(state->next_stop, state->t_end) ? PW_ENDS_AT_STOP : 0;
    if (model->nmixtures)
        polish(run, step->y1, state->t_end);
    if (model->conditions_move)
        pw_find_zero_crossing(run);
    if (pw_checks_move(run)) {
        pw_interpolate(run, state->t_end);
        const int check = state->ending & PW_ENDS_AT_CROSSING ? -1 : failed_check_in_range(run);
        if (check >= 0)
            end_at_failure(run, state->t_end, check);
    }
    if (model->ndelays)
        pw_record_delays(run);
}

static bool creep(pw_run *run)
{
    if (!pw_creep(run))
        return false;
    run->state.h = pw_max(run->step.h, 1e-6 * fabs(run->state.t));
    accept(run);
    run->step.carry = PW_FRESH;
    return true;
}

/* No step is possible. Fail at the last good point. */
static void give_up(pw_run *run, pw_status status, int culprit)
{
    put_point(run, run->step.y0);
    pw_set_time(run, run->state.t);
    pw_fail(run, status, culprit);
}

static bool is_stalled(pw_state *state)
{
    if (++state->stall_count < STALL_ATTEMPTS)
        return false;
    const bool stalled = state->t - state->stall_start <= STALL_FRACTION * fabs(state->t);
    state->stall_start = state->t;
    state->stall_count = 0;
    return stalled;
}

/* Both methods estimate an error of fifth order in h. A double's bits are nearly its logarithm, and one step of
 * Newton's method brings that guess of the root within 1 %, which is plenty for a step size.
 */
static inline double step_factor(double error)
{
    union { double number; long long bits; } given = {pw_min(pw_max(error, 1e-10), 1e10)}, one = {1}, root;
    root.bits = one.bits - (given.bits - one.bits) / 5 - (1LL << 48);
    const double square = root.number * root.number;
    return SAFETY * 0.2 * root.number * (6 - given.number * root.number * square * square);
}

/* Whether row i of y stands at the end of its range, and is driven out of it. */
static bool leaves_range(pw_run *run, int i)
{
    const pw_model *model = pw_model_of(run);
    const double *y0 = run->step.y0, outward = run->step.y1[i] < model->low[i] ? -1 : 1;
    if (!run->state.clamps || y0[i] != (outward < 0 ? model->low[i] : model->high[i]))
        return out_of_range(run, y0, 0.99) == i;
    put_point(run, y0);
    pw_set_time(run, run->state.t);
    model->derivatives(run->w, run->out);
    return i >= model->nx || outward * run->step.h * run->out[i] > 0.1 * pw_declared_tolerance(run, i, y0[i]);
}

/* The model may have no value just outside a range, as sqrt(h) has none below h = 0. Try again inside the ranges. */
static bool start_clamping(pw_run *run)
{
    if (run->state.clamps || !pw_model_of(run)->nranged)
        return false;
    run->state.clamps = true;
    clamp(pw_model_of(run), run->step.y0);
    run->state.h = pw_max(run->step.h, 1e-6 * fabs(run->state.t));
    run->step.carry = PW_FRESH;
    return true;
}

/* Try the step again, although its error is within the tolerance. */
static void retry(pw_run *run)
{
    run->state.statistics.rejected++;
    run->state.retrying = true;
    run->step.carry = PW_RETRY;
    if (is_stalled(&run->state))
        give_up(run, PW_STEP_TOO_SMALL, 0);
}

/* Whether the step resolves the features of the model, and how rough it is. If it does not, the next attempt is set up. */
static inline bool resolves_features(pw_run *run, double *roughness)
{
    const pw_features *features = &pw_model_of(run)->features;
    pw_state *state = &run->state;
    const double h = run->step.h, shortest = pw_shortest_step(state->t);
    *roughness = pw_roughness(run);
    if (*roughness > 1 && h > 2 * shortest) {
        state->h = pw_max(h * pw_max(MOST_SHRINKAGE, AIMED_ROUGHNESS / *roughness), shortest);
        retry(run);
        return false;
    }
    if (*roughness > 1) {
        pw_allow_roughness(run);
        *roughness = 0;
    }
    if (state->is_lenient && pw_crosses_pole(run)) {
        give_up(run, PW_STEP_TOO_SMALL, 0);
        return false;
    }
    const bool is_near_corner = pw_is_near_corner(run, features->count, SMOOTH);
    const double corner = is_near_corner ? pw_find_corner(run, features->count) : INFINITY;
    state->smooth_step = *roughness < SMOOTH && !is_near_corner ? h : 0;
    if (corner < state->t_end) {
        state->next_corner = corner;
        retry(run);
    }
    return !(corner < state->t_end);
}

static void reject(pw_run *run, int stray)
{
    pw_state *state = &run->state;
    pw_step *step = &run->step;
    const bool finite = isfinite(step->error);
    const double factor = !finite ? MOST_SHRINKAGE : stray >= 0 ? 0.5 : step_factor(step->error);
    state->statistics.rejected++;
    state->h = step->h * pw_min(pw_max(factor, MOST_SHRINKAGE), 0.85);
    state->retrying = true;
    step->carry = PW_RETRY;
    if (++state->rejections > 2 && step->method == PW_DOPRI)
        choose_method(run, true);
    /* Near a kink, algebraic variables that are only within their tolerance can spoil every step, however short. */
    if (state->rejections == 3 && run->model->nz) {
        polish(run, step->y0, state->t);
        step->carry = PW_FRESH;
    }
    /* A corner is the likely cause of a large error, and the failed step shows roughly where it is. */
    const pw_features *features = &pw_model_of(run)->features;
    if (finite && state->rejections == 1 && features->corners < features->count && pw_roughness(run) <= 1)
        state->next_corner = pw_min(state->next_corner, pw_find_corner(run, features->count));
    if (state->has_small_states)
        pw_loosen_scales(run);
    const bool stalled = is_stalled(state);
    const bool stuck = stalled || state->h <= pw_max(4 * DBL_EPSILON * fabs(state->t), 1e-200);
    if (stray >= 0 && (stuck || leaves_range(run, stray)))
        give_up(run, PW_OUT_OF_RANGE, stray);
    else if (stuck && (stalled || !(creep(run) || (!finite && start_clamping(run)))))
        give_up(run, finite ? PW_STEP_TOO_SMALL : PW_NOT_FINITE, 0);
}

void pw_judge(pw_run *run)
{
    pw_state *state = &run->state;
    pw_step *step = &run->step;
    if (state->status)
        return;
    const int stray = step->error <= 1 ? out_of_range(run, step->y1, 1) : -1;
    if (!(step->error <= 1) || stray >= 0) {
        reject(run, stray);
        return;
    }
    if (step->h == 0 || (is_stalled(state) && !state->to_stop)) {
        give_up(run, PW_STEP_TOO_SMALL, 0);
        return;
    }
    double roughness = 0;
    if (pw_model_of(run)->features.count && !resolves_features(run, &roughness))
        return;
    /* A step that a stop cut short gives no reason for a shorter one, unless its error was large all the same. */
    const bool cut_short = step->h < 0.7 * state->h;
    const double next = step->h * pw_min(step_factor(step->error), state->retrying ? 1 : MOST_GROWTH);
    state->h = cut_short && step->error <= 0.1 ? pw_max(state->h, next) : next;
    if (roughness * state->h > AIMED_ROUGHNESS * step->h)
        state->h = pw_max(AIMED_ROUGHNESS * step->h / roughness, pw_shortest_step(state->t_end));
    step->carry = PW_CONTINUE;
    accept(run);
    if (state->to_stop)
        state->smooth_step = 0;
    /* Zero crossings are found to a fraction of the step, so it must not grow far past the part of it that is used. */
    if (state->ending & PW_ENDS_AT_CROSSING)
        state->h = pw_min(state->h, pw_max(0.5 * step->h, MOST_GROWTH * (state->t_end - state->t)));
    choose_method(run, step->method == PW_DOPRI ? step->stiffness > STIFF && !cut_short : step->stiffness < NOT_STIFF);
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
