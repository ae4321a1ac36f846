/* Judging an attempt at a step: accept it or reject it, and choose the size and the method of the next. */
#include "points.h"

#define SAFETY 0.9
#define MOST_GROWTH 8.0
#define MOST_SHRINKAGE 0.2

/* Limits on h times the fastest rate, for switching methods. The explicit one is stable up to 3.3. */
#define STIFF 1.8
#define NOT_STIFF 0.9
#define VOTES_FOR_IMPLICIT 2
#define VOTES_FOR_EXPLICIT 6

/* A run that takes this many attempts to gain this fraction of its time is stuck. */
#define STALL_ATTEMPTS 20000
#define STALL_FRACTION 1e-9

/* The roughness (see features.c) that the next step aims at. It is below 1, since a divisor may go on shrinking. */
#define AIMED_ROUGHNESS 0.4

/* A step is smooth where no feature changes by more than this fraction of what is allowed. */
#define SMOOTH 0.25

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
            pw_end_at_failure(run, state->t_end, check);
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

/* SAFETY * error^(-1/5), since both methods' error estimates are of fifth order in h. A double's bits approximate its
 * logarithm, and one Newton step brings that guess of the root within 1 %, which is enough for a step size.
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

/* Whether the step resolves the model's features, and how rough it is. If it does not, the next attempt is set up. */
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
    /* A step that was cut short to reach a stop does not reduce the step size, unless its error was large anyway. */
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
