/* Solve a model's equations for some entries of w: damped Newton within bounds, then homotopy, then other guesses.
 *
 * All of these stay on the side of each pole on which the first guess lies, as long as there is a solution there.
 */
#include "internal.h"

#define MOST_ITERATIONS 150
#define SMALLEST_DAMPING 1e-6
#define CONVERGED 1e-3 /* in units of the tolerance */
#define OTHER_GUESSES 12

/* An unknown far below its tolerance is refined until its correction is this fraction of it, or stops shrinking. */
#define REFINED 1e-5
#define MOST_TURNS 3

typedef struct {
    pw_run *run;
    const pw_problem *problem;
    pw_lu *lu;
    int n;
    double *x, *correction, *next, *shift, *guess, *anchor, *scale, *residuals;
    double blend; /* the equations are residual = blend * shift */
    double *first_divisors, *divisors; /* at the first guess, and at x */
    bool blindly, keeps_side, has_first_divisors;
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

/* Put the negative residuals in `b`, and return their 1-norm. `run->out` gets the residuals and then the Jacobian. */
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

/* The divisors of the last evaluation, and then its determinants. */
static const double *divisors_of(const solver *s) { return s->run->out + s->n + s->problem->pattern.starts[s->n]; }

/* The fraction of the way from a point to the last evaluation at which the first pole lies; 1 where there is none. */
static double way_to_pole(const solver *s, const double *before)
{
    const double *after = divisors_of(s);
    double way = 1;
    for (int j = 0; s->keeps_side && j < s->problem->ndivisors; j++)
        if ((before[j] > 0 && after[j] <= 0) || (before[j] < 0 && after[j] >= 0))
            way = pw_min(way, pw_min(pw_max(before[j] / (before[j] - after[j]), 0.01), 0.999));
    return way;
}

/* Move as far as the damping says, but at most nine tenths of the way to a pole. Leaves the residuals in `next`. */
static double move_and_evaluate(const solver *s, double *damping)
{
    for (int round = 0;; round++) {
        move(s, round < 200 ? *damping : 0);
        const double residual = evaluate(s, s->next), way = way_to_pole(s, s->divisors);
        if (way == 1 || round == 200)
            return residual;
        *damping *= 0.9 * way;
    }
}

/* Among the unknowns without a nominal value, the one with the largest relative correction; or -1 if all are small. */
static int least_refined(const solver *s)
{
    int worst = -1;
    double largest = pw_max(REFINED, s->run->settings.rtol);
    for (int k = 0; k < s->n; k++) {
        const double size = fabs(s->x[k]) + 1e-30;
        if (bounds_of(s, k).nominal == 1 && fabs(s->correction[k]) > largest * size) {
            largest = fabs(s->correction[k]) / size;
            worst = k;
        }
    }
    return worst;
}

/* Deuflhard's test: accept a step if the next correction, with the same Jacobian, is smaller. It does not depend on row
 * scales, but never accepts a step over a sharp kink. With `blindly`, half steps are taken without the test.
 */
static bool damped_newton(solver *s, int iterations)
{
    const pw_settings *settings = &s->run->settings;
    double residual = evaluate(s, s->correction), last_refinement = 0;
    int turns = 0;
    bool is_solved = false;
    if (!s->has_first_divisors)
        pw_copy(s->first_divisors, divisors_of(s), s->problem->ndivisors);
    s->has_first_divisors = true;
    if (way_to_pole(s, s->first_divisors) < 1)
        return false;
    for (int iteration = 0; iteration < iterations && isfinite(residual); iteration++) {
        if (residual == 0)
            return true;
        if (!pw_lu_factor(s->lu, s->run->out + s->n))
            return is_solved;
        pw_lu_solve(s->lu, s->correction);
        get_unknowns(s, s->x);
        pw_copy(s->divisors, divisors_of(s), s->problem->ndivisors);
        for (int k = 0; k < s->n; k++)
            s->scale[k] = settings->atol * bounds_of(s, k).nominal + settings->rtol * fabs(s->x[k]);
        const double size = scaled_size(s, s->correction);
        const int small = size <= 1 ? least_refined(s) : -1;
        is_solved = size <= CONVERGED;
        /* A correction that reverses or repeats shows that only rounding noise is left. */
        if (small >= 0)
            turns += s->correction[small] * last_refinement < 0 || s->correction[small] == last_refinement;
        const bool refines = small >= 0 && turns < MOST_TURNS;
        last_refinement = refines ? s->correction[small] : 0;
        if (is_solved && !refines) {
            move(s, 1);
            return true;
        }
        for (double damping = s->blindly && !refines ? 0.5 : 1;; damping *= 0.4) {
            if (!(damping >= SMALLEST_DAMPING / pw_max(1, size * settings->rtol)) || !isfinite(size)) {
                set_unknowns(s, s->x);
                return is_solved;
            }
            residual = move_and_evaluate(s, &damping);
            pw_copy(s->residuals, s->next, s->n);
            pw_lu_solve(s->lu, s->next);
            const double next_size = scaled_size(s, s->next);
            if (s->blindly || (refines && isfinite(residual)) || next_size <= (1 - 0.1 * damping) * size)
                break;
            if (size <= 1 && next_size <= 1) /* rounding allows no better */
                return true;
        }
        pw_copy(s->correction, s->residuals, s->n);
    }
    return is_solved && isfinite(residual);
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

/* Try a new guess, further from the first at each attempt, on alternating sides, and irregular to break symmetry. */
static void guess_again(const solver *s, int attempt, double growth)
{
    double distance = attempt % 2 ? -0.01 : 0.01;
    for (int i = 0; i < attempt / 2; i++)
        distance *= growth;
    for (int k = 0; k < s->n; k++) {
        const double spread = 0.6180339887 * (k + 1) * (attempt + 1);
        s->x[k] = isfinite(s->guess[k]) ? s->guess[k] : 0;
        s->correction[k] = distance * (0.5 + spread - floor(spread)) * pw_max(fabs(s->x[k]), bounds_of(s, k).nominal);
        s->scale[k] = 0;
    }
    move(s, 1);
}

static bool search_for_root(solver *s)
{
    set_unknowns(s, s->guess);
    if (damped_newton(s, MOST_ITERATIONS))
        return true;
    set_unknowns(s, s->guess);
    if (homotopy(s))
        return true;
    set_unknowns(s, s->guess);
    s->blindly = true;
    bool is_solved = damped_newton(s, MOST_ITERATIONS);
    s->blindly = false;
    for (int attempt = 0; !is_solved && attempt < OTHER_GUESSES; attempt++) {
        guess_again(s, attempt, 10);
        is_solved = damped_newton(s, MOST_ITERATIONS);
    }
    return is_solved;
}

/* Whether a loop's determinant has a different sign at the last evaluation than at the last solution. */
static bool has_turned_determinant(const solver *s)
{
    const double *determinants = divisors_of(s) + s->problem->ndivisors;
    for (int j = 0; j < s->problem->ndeterminants; j++)
        if (determinants[j] * s->run->branches[j] < 0)
            return true;
    return false;
}

/* After a jump, the old solution may lie nearer to another branch than to its own. Where a determinant has changed its
 * sign, look for a solution with the old one.
 */
static void keep_branch(solver *s)
{
    bool has_moved = false;
    get_unknowns(s, s->anchor);
    for (int k = 0; k < s->n; k++)
        has_moved |= fabs(s->anchor[k] - s->guess[k]) > 1e-3 * fabs(s->guess[k]);
    if (has_moved && has_turned_determinant(s)) {
        int attempt = 0;
        for (; attempt < OTHER_GUESSES; attempt++) {
            guess_again(s, attempt, 1000);
            if (damped_newton(s, MOST_ITERATIONS) && !has_turned_determinant(s))
                break;
        }
        if (attempt == OTHER_GUESSES)
            set_unknowns(s, s->anchor);
        evaluate(s, s->correction);
    }
    pw_copy(s->run->branches, divisors_of(s) + s->problem->ndivisors, s->problem->ndeterminants);
}

bool pw_newton(pw_run *run, const pw_problem *problem, pw_lu *lu)
{
    const int n = problem->pattern.n;
    double *memory = run->newton;
    solver s = {.run = run, .problem = problem, .lu = lu, .n = n, .x = memory, .correction = memory + n,
                .next = memory + 2 * n, .shift = memory + 3 * n, .guess = memory + 4 * n, .scale = memory + 5 * n,
                .anchor = memory + 6 * n, .residuals = memory + 7 * n, .divisors = memory + 8 * n,
                .first_divisors = memory + 8 * n + problem->ndivisors, .keeps_side = true};
    get_unknowns(&s, s.guess);
    bool is_solved = search_for_root(&s);
    if (!is_solved && problem->ndivisors && !problem->keeps_side) {
        s.keeps_side = false;
        is_solved = search_for_root(&s);
    }
    if (is_solved) {
        keep_branch(&s);
        return true;
    }
    /* On failure, end where plain Newton does, since the residuals there say most about the fault. */
    set_unknowns(&s, s.guess);
    return damped_newton(&s, MOST_ITERATIONS);
}
