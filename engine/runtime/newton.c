/* Solve a model's equations for some entries of w: damped Newton within bounds, then homotopy, then other guesses. */
#include "internal.h"

#define MOST_ITERATIONS 150
#define SMALLEST_DAMPING 1e-6
#define CONVERGED 1e-3 /* in units of the tolerance */
#define OTHER_GUESSES 12

typedef struct {
    pw_run *run;
    const pw_problem *problem;
    pw_lu *lu;
    int n;
    double *x, *correction, *next, *shift, *guess, *anchor, *scale, *residuals;
    double blend; /* the equations are residual = blend * shift */
    bool blindly;
} solver;

typedef struct {
    double nominal, low, high;
} bounds;

/* An unknown of the initial system may also be a discrete variable, which has no scale and no range. */
static bounds bounds_of(const solver *s, int k)
{
    const pw_model *model = s->run->model;
    const int row = s->problem->unknowns[k] - 1;
    if (row >= model->nx + model->nz)
        return (bounds){1, -INFINITY, INFINITY};
    return (bounds){model->nominal[row], model->low[row], model->high[row]};
}

static void get_unknowns(const solver *s, double *x)
{
    for (int k = 0; k < s->n; k++)
        x[k] = s->run->w[s->problem->unknowns[k]];
}

static void set_unknowns(const solver *s, const double *x)
{
    for (int k = 0; k < s->n; k++)
        s->run->w[s->problem->unknowns[k]] = x[k];
}

/* Leaves the negative residuals in `b`, and the Jacobian behind the residuals in `run->out`. Returns their size. */
static double evaluate(const solver *s, double *b)
{
    double size = 0;
    s->problem->evaluate(s->run->w, s->run->out);
    for (int k = 0; k < s->n; k++) {
        b[k] = (s->blend != 0 ? s->blend * s->shift[k] : 0) - s->run->out[k];
        size += fabs(b[k]);
    }
    return size;
}

static double scaled_size(const solver *s, const double *correction)
{
    double sum = 0;
    for (int k = 0; k < s->n; k++)
        sum += (correction[k] / s->scale[k]) * (correction[k] / s->scale[k]);
    return sqrt(sum);
}

/* Step from x along the correction. An unknown that would pass a bound goes most of the way to it. */
static void move(const solver *s, double damping)
{
    for (int k = 0; k < s->n; k++) {
        const bounds range = bounds_of(s, k);
        double x = s->x[k] + damping * s->correction[k];
        const double bound = x < range.low ? range.low : x > range.high ? range.high : x;
        if (fabs(x - bound) > CONVERGED * s->scale[k] || (x != bound && s->x[k] != bound))
            x = bound + 0.01 * (s->x[k] - bound);
        s->run->w[s->problem->unknowns[k]] = x;
    }
}

/* Deuflhard's test: a step is good if the next correction, with the same matrix, is smaller. It ignores row scales.
 * It never lets a step over a sharp kink, though. Half steps that are taken blindly get there.
 */
static bool damped_newton(const solver *s, int iterations)
{
    const pw_settings *settings = &s->run->settings;
    double residual = evaluate(s, s->correction);
    for (int iteration = 0; iteration < iterations && isfinite(residual); iteration++) {
        if (residual == 0)
            return true;
        if (!pw_lu_factor(s->lu, s->run->out + s->n))
            return false;
        pw_lu_solve(s->lu, s->correction);
        get_unknowns(s, s->x);
        for (int k = 0; k < s->n; k++)
            s->scale[k] = settings->atol * bounds_of(s, k).nominal + settings->rtol * fabs(s->x[k]);
        const double size = scaled_size(s, s->correction);
        if (size <= CONVERGED) {
            move(s, 1);
            return true;
        }
        for (double damping = s->blindly ? 0.5 : 1;; damping *= 0.4) {
            if (!(damping >= SMALLEST_DAMPING / pw_max(1, size * settings->rtol)) || !isfinite(size)) {
                set_unknowns(s, s->x);
                return false;
            }
            move(s, damping);
            residual = evaluate(s, s->next);
            pw_copy(s->residuals, s->next, s->n);
            pw_lu_solve(s->lu, s->next);
            const double next_size = scaled_size(s, s->next);
            if (s->blindly || next_size <= (1 - 0.1 * damping) * size)
                break;
            if (size <= 1 && next_size <= 1) /* rounding allows no better */
                return true;
        }
        pw_copy(s->correction, s->residuals, s->n);
    }
    return false;
}

/* Follow the solutions of residual = blend * (the residual at the guess), as blend goes from 1 to 0. */
static bool homotopy(solver *s)
{
    s->blend = 0;
    if (!isfinite(evaluate(s, s->correction)))
        return false;
    pw_copy(s->shift, s->run->out, s->n);
    double reached = 1, stride = 0.1;
    for (int round = 0; round < 200 && reached > 0 && stride > 1e-5; round++) {
        get_unknowns(s, s->anchor);
        s->blend = pw_max(0, reached - stride);
        if (damped_newton(s, 20)) {
            reached = s->blend;
            stride *= 2;
        } else {
            set_unknowns(s, s->anchor);
            stride = 0.25 * pw_min(stride, reached);
        }
    }
    s->blend = 0;
    return damped_newton(s, MOST_ITERATIONS);
}

/* Guesses ever further from the first, on both sides of it, and unequal so that no symmetry keeps a matrix singular. */
static void guess_again(const solver *s, int attempt)
{
    double distance = attempt % 2 ? -0.01 : 0.01;
    for (int i = 0; i < attempt / 2; i++)
        distance *= 10;
    for (int k = 0; k < s->n; k++) {
        const double spread = 0.6180339887 * (k + 1) * (attempt + 1);
        s->x[k] = isfinite(s->guess[k]) ? s->guess[k] : 0;
        s->correction[k] = distance * (0.5 + spread - floor(spread)) * pw_max(fabs(s->x[k]), bounds_of(s, k).nominal);
        s->scale[k] = 0;
    }
    move(s, 1);
}

bool pw_newton(pw_run *run, const pw_problem *problem, pw_lu *lu)
{
    const int n = problem->pattern.n;
    double *memory = run->newton;
    solver s = {.run = run, .problem = problem, .lu = lu, .n = n, .x = memory, .correction = memory + n,
                .next = memory + 2 * n, .shift = memory + 3 * n, .guess = memory + 4 * n, .scale = memory + 5 * n,
                .anchor = memory + 6 * n, .residuals = memory + 7 * n};
    get_unknowns(&s, s.guess);
    if (damped_newton(&s, MOST_ITERATIONS))
        return true;
    set_unknowns(&s, s.guess);
    if (homotopy(&s))
        return true;
    set_unknowns(&s, s.guess);
    s.blindly = true;
    if (damped_newton(&s, MOST_ITERATIONS))
        return true;
    s.blindly = false;
    for (int attempt = 0; attempt < OTHER_GUESSES; attempt++) {
        guess_again(&s, attempt);
        if (damped_newton(&s, MOST_ITERATIONS))
            return true;
    }
    /* End where Newton's method does, since the residuals there tell most about the fault. */
    set_unknowns(&s, s.guess);
    return damped_newton(&s, MOST_ITERATIONS);
}
