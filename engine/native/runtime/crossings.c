/* Find the first zero crossing in an accepted step. A condition's zero-crossing function is called its indicator.
 *
 * A condition may switch on and off again inside one step, since the step size follows the states and not the
 * indicators. So the indicators are sampled at intervals of their own ("strides"). These grow while the indicators are
 * nearly linear, and end where linear extrapolation predicts a zero crossing.
 */
#include "internal.h"

#define PROBE 1e-6 /* the fraction of a stride over which the first slopes are measured */
#define NEARBY 1e-3 /* the fraction by which an algebraic variable may change in pw_creep */
#define BEND 0.25  /* how far an indicator may deviate from its extrapolation, as a fraction of its size */

/* An indicator of the states that still needs short strides after this many samples in one step is noise. From then on,
 * no stride is shorter than FINEST times the step.
 */
#define CAREFUL_LOOKS 200
#define FINEST (1.0 / 1024)

static void look(pw_run *run, double t, double *g)
{
    pw_interpolate(run, t);
    if (run->model->conditions_read_z)
        pw_solve_algebraics(run);
    run->model->indicators(run->w, g);
}

static inline bool has_zero_crossing(const pw_run *run, int i)
{
    return run->model->conditions[i].detection >= PW_ON_TIME;
}

static inline bool has_crossed(const pw_run *run, const double *g, int i)
{
    return has_zero_crossing(run, i) &&
           pw_holds(&run->model->conditions[i], g[i]) != (run->w[run->model->m + i] != 0) &&
           !(fabs(g[i]) < run->bands[i]);
}

static inline bool is_followed(const pw_run *run, int i)
{
    return has_zero_crossing(run, i) && !(fabs(run->g[i]) < run->bands[i]);
}

static bool any_crossed(const pw_run *run, const double *g)
{
    for (int i = 0; i < run->model->nm; i++)
        if (has_crossed(run, g, i))
            return true;
    return false;
}

/* Nothing has crossed zero at a (`run->g`), and something has at b (`run->g_far`). Narrow that, and return its end. */
static double locate(pw_run *run, double a, double b)
{
    const int nm = run->model->nm;
    const double precision = 2 * DBL_EPSILON * pw_max(fabs(b), 1e-3 * (b - a)), stride = b - a;
    for (int round = 1; b - a > 2 * precision; round++) {
        double fraction = round % 4 ? 1 : 0.5;
        for (int i = 0; round % 4 && i < nm; i++) {
            const double secant = run->g[i] / (run->g[i] - run->g_far[i]);
            if (has_crossed(run, run->g_far, i))
                fraction = pw_min(fraction, secant >= 0 && secant <= 1 ? secant : 0.5);
        }
        const double t = pw_min(pw_max(a + fraction * (b - a), a + precision), b - precision);
        look(run, t, run->g_ahead);
        const bool crossed = any_crossed(run, run->g_ahead);
        *(crossed ? &b : &a) = t;
        pw_copy(crossed ? run->g_far : run->g, run->g_ahead, nm);
    }
    /* The indicator is zero up to rounding. Give it slack, so that solving again does not undo the switch. */
    for (int i = 0; i < nm; i++)
        if (has_crossed(run, run->g_far, i))
            run->slack[i] = pw_max(DBL_MIN, 4 * fabs(run->g_far[i]) + 1e-12 * stride * fabs(run->slopes[i]));
    return b;
}

static inline double finest_stride(const pw_run *run, int i, int looks)
{
    const double resolution = 1e-13 * pw_max(fabs(run->state.t), 0.02 * run->step.h);
    const bool noisy = looks > CAREFUL_LOOKS && run->model->conditions[i].detection == PW_ON_STATES;
    return noisy ? pw_max(FINEST * run->step.h, resolution) : resolution;
}

static double next_stride(const pw_run *run, int looks)
{
    double stride = run->state.stride;
    if (!run->state.has_slopes)
        return pw_max(PROBE * pw_min(stride, run->step.h), 8 * DBL_EPSILON * fabs(run->state.t_end));
    for (int i = 0; i < run->model->nm; i++)
        if (is_followed(run, i) && run->g[i] * run->slopes[i] < 0)
            stride = pw_min(stride, finest_stride(run, i, looks) - run->g[i] / run->slopes[i]);
    return pw_max(stride, 8 * DBL_EPSILON * fabs(run->state.t_end));
}

static bool is_bent(const pw_run *run, double stride, int looks)
{
    for (int i = 0; i < run->model->nm; i++) {
        const double before = run->g[i], after = run->g_far[i], expected = before + run->slopes[i] * stride;
        if (is_followed(run, i) && stride > 4 * finest_stride(run, i, looks) &&
            fabs(after - expected) > BEND * (fabs(before) + fabs(after)))
            return true;
    }
    return false;
}

/* Whether a condition that has not crossed at t, where the indicators are g, will do so within the same instant. */
static bool is_about_to_cross(pw_run *run, const double *g, double t)
{
    for (int i = 0; i < run->model->nm; i++)
        run->g_ahead[i] = has_crossed(run, g, i) ? run->g[i] : g[i] + PW_SAME * fabs(t) * run->slopes[i];
    return any_crossed(run, run->g_ahead);
}

/* An indicator that is only rounding noise throughout the step has no zero crossing. Its condition gets a dead band,
 * inside which it keeps its value. The point w is where `run->g_far` was evaluated.
 */
static void ignore_noise(pw_run *run)
{
    const pw_model *model = run->model;
    double *noise = run->g_ahead;
    bool any = false;
    pw_total_noise(run, model->indicators, model->nm, 0, model->conditions_read_z, noise);
    for (int i = 0; i < model->nm; i++) {
        run->blur[i] = pw_min(1e-6 * fabs(run->w[0]), noise[i] / fabs(run->slopes[i]));
        const bool slides = run->chatter_count[i] > 0 && run->last_switch[i] > run->state.t - 1e-4 * fabs(run->state.t);
        if (has_crossed(run, run->g_far, i) && !slides && pw_max(fabs(run->g_start[i]), fabs(run->g_far[i])) < noise[i])
            any = true;
        else
            noise[i] = 0;
    }
    if (!any)
        return;
    look(run, run->state.t_end, run->results);
    for (int i = 0; i < model->nm; i++)
        if (fabs(run->results[i]) < noise[i])
            run->bands[i] = noise[i];
}

void pw_find_zero_crossing(pw_run *run)
{
    pw_state *state = &run->state;
    int looks = 0;
    for (int i = 0; i < run->model->nm; i++) {
        run->g_start[i] = run->g[i];
        run->bands[i] = fabs(run->g[i]) < run->bands[i] ? run->bands[i] : 0;
    }
    for (double a = state->t; a < state->t_end; looks++) {
        const double b = pw_min(a + next_stride(run, looks), state->t_end), stride = b - a;
        look(run, b, run->g_far);
        if (state->has_slopes && is_bent(run, stride, looks)) {
            state->stride = 0.4 * stride;
            continue;
        }
        for (int i = 0; i < run->model->nm; i++)
            run->slopes[i] = (run->g_far[i] - run->g[i]) / stride;
        if (any_crossed(run, run->g_far))
            ignore_noise(run);
        if (any_crossed(run, run->g_far)) {
            const double t = locate(run, a, b);
            state->near_crossing = is_about_to_cross(run, run->g_far, t);
            const bool at_end = pw_same(state->t_end, t) && state->ending;
            state->ending = (at_end ? state->ending : 0) | PW_ENDS_AT_CROSSING;
            state->t_end = at_end ? state->t_end : t;
            return;
        }
        pw_copy(run->g, run->g_far, run->model->nm);
        state->stride = pw_max(state->stride, 2 * stride);
        state->has_slopes = true;
        a = b;
    }
    state->near_crossing = state->has_slopes && is_about_to_cross(run, run->g, state->t_end);
}

/* Replace the step by an explicit Euler step of length h. False if that changes y by more than the tolerance. */
static bool lay_line(pw_run *run, const double *derivatives, double h)
{
    const pw_model *model = run->model;
    pw_step *step = &run->step;
    run->state.t_end = run->state.t + h;
    step->h = run->state.t_end - run->state.t;
    for (int i = 0; i < model->nx; i++) {
        step->y1[i] = step->y0[i] + (isfinite(derivatives[i]) ? step->h * derivatives[i] : 0);
        if (!(fabs(step->y1[i] - step->y0[i]) <= step->atol[i] + step->rtol * fabs(step->y0[i])))
            return false;
    }
    return true;
}

/* Whether the derivatives at the line's end keep it within the tolerance, and its z is on the same branch. */
static bool line_ends_well(pw_run *run)
{
    const pw_model *model = run->model;
    pw_step *step = &run->step;
    pw_interpolate(run, run->state.t_end);
    if (!pw_solve_algebraics(run))
        return false;
    model->derivatives(run->w, run->out);
    for (int i = 0; i < model->nx + model->nz; i++) {
        const double change = i < model->nx ? step->h * run->out[i] : run->w[1 + i] - step->y0[i];
        const double size = fabs(step->y0[i]), tolerance = step->atol[i] + step->rtol * size;
        if (!(fabs(change) <= tolerance + (i < model->nx ? 0 : NEARBY * (model->nominal[i] + size))))
            return false;
    }
    pw_copy(step->y1 + model->nx, run->w + 1 + model->nx, model->nz);
    return true;
}

/* Some points allow no step although the solution goes on: a branch such as sqrt(h) is undefined just past its switch,
 * and q |q| = dp is singular where the flow reverses. Pass such a point by an Euler step that is within the tolerance.
 */
bool pw_creep(pw_run *run)
{
    const pw_model *model = run->model;
    pw_step *step = &run->step;
    const double t = run->state.t, span = pw_min(run->state.next_stop, run->state.horizon);
    const double scale = pw_max(fabs(t), isfinite(span) ? 1e-9 * fabs(span) : 1e-9);
    double *derivatives = run->results, good = 0;
    pw_copy(run->w + 1, step->y0, model->nx + model->nz);
    pw_set_time(run, t);
    model->derivatives(run->w, derivatives);
    pw_copy(step->y1, step->y0, run->stepper.size);
    memset(step->q, 0, 3 * (size_t)run->stepper.size * sizeof(double));
    double h = 8 * DBL_EPSILON * scale;
    for (bool well = true; h <= pw_min(run->state.next_stop - t, 1e-4 * scale) && lay_line(run, derivatives, h);
         h *= 2) {
        if ((well = well && line_ends_well(run)))
            good = h;
        if (model->conditions_move)
            look(run, run->state.t_end, run->g_far);
        if (model->conditions_move && any_crossed(run, run->g_far))
            return true;
    }
    return good > 1e-12 * scale && lay_line(run, derivatives, good) && line_ends_well(run);
}
