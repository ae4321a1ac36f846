/* Find the first corner (kink) of a minimum, a maximum or an absolute value inside a step, so that the step can end
 * there.
 *
 * A corner is not an event: the step is only repeated, up to just past it. A corner's "gap" is the difference of its
 * two branches. A gap within the solver's tolerance counts as having no sign, so a state that rests on a corner costs
 * nothing.
 */
#include "internal.h"

#define NEAR 0.5       /* a gap is near its corner where it changes by this fraction of its least size in a step */
#define OVERSHOOT 1e-3 /* the fraction of a step that may lie past a corner. The error estimate sees that part */
#define PRECISION 1e-7 /* the relative precision to which a corner is located */
#define DRIFT 2e-4     /* a state's corner may move by this fraction when the step is taken again */

/* A gap that still needs shorter pieces after this many is noise. Pieces are then COARSE_PIECE of the step. */
#define CAREFUL_PIECES 200
#define COARSE_PIECE (1.0 / 64)

/* The gaps from `first` to `end`, at the start, the middle and the end of a piece of the step. */
typedef struct {
    pw_run *run;
    int first, end;
    double *a, *m, *b;
} piece;

/* The sign of a gap: 1 or -1, or 0 within its tolerance. */
static inline double side_of(const piece *s, const double *gaps, int j)
{
    return (gaps[j] > s->run->margins[j]) - (gaps[j] < -s->run->margins[j]);
}

/* The gap's sign so far in this step, or else the first sign that it takes in this piece. */
static inline double side_in_piece(const piece *s, int j)
{
    if (s->run->sides[j] != 0)
        return s->run->sides[j];
    return side_of(s, s->m, j) != 0 ? side_of(s, s->m, j) : side_of(s, s->b, j);
}

/* Whether a gap may change its sign more than once in the piece, or dip through zero between the samples. */
static bool is_doubtful(const piece *s)
{
    for (int j = s->first; j < s->end; j++) {
        const double side = side_in_piece(s, j), a = side * s->a[j], m = side * s->m[j], b = side * s->b[j];
        const double bend = fabs(a - 2 * m + b);
        if (fabs(b - a) < 4 * bend && pw_min(a, pw_min(m, b)) - 0.5 * bend < -s->run->margins[j])
            return true;
    }
    return false;
}

static bool has_changed_side(const piece *s, const double *gaps)
{
    for (int j = s->first; j < s->end; j++)
        if (side_of(s, gaps, j) * s->run->sides[j] < 0)
            return true;
    return false;
}

/* No gap has changed its sign at the fraction a of the step, and one has at b. Narrow that, and return its end. */
static double locate_corner(const piece *s, double a, double b)
{
    const pw_run *run = s->run;
    for (int round = 1; round < 200 && b - a > PRECISION * b; round++) {
        double part = round % 4 ? 1 : 0.5;
        for (int j = s->first; round % 4 && j < s->end; j++)
            if (side_of(s, s->b, j) * run->sides[j] < 0)
                part = pw_min(part, (s->a[j] + run->sides[j] * run->margins[j]) / (s->a[j] - s->b[j]));
        const double edge = pw_min(0.5 * PRECISION * (a + part * (b - a)), 0.25 * (b - a));
        const double middle = pw_min(pw_max(a + part * (b - a), a + edge), b - edge);
        pw_sample_features(s->run, middle, s->m);
        const bool crossed = has_changed_side(s, s->m);
        *(crossed ? &b : &a) = middle;
        pw_copy((crossed ? s->b : s->a) + s->first, s->m + s->first, s->end - s->first);
    }
    return b;
}

/* Measure the tolerance of each gap at the point w. This overwrites the piece's middle sample. */
static void measure_tolerances(const piece *s)
{
    const pw_features *features = &s->run->model->features;
    pw_total_noise(s->run, features->evaluate, features->count, 0.5, false, s->m);
    pw_copy(s->run->margins + s->first, s->m + s->first, s->end - s->first);
}

/* The fraction of the step at which it should end. */
static double first_corner(const piece *s)
{
    pw_run *run = s->run;
    const double shortest = pw_max(pw_shortest_step(run->step.t) / run->step.h, 1e-15);
    for (int j = s->first; j < s->end; j++)
        run->sides[j] = side_of(s, s->a, j);
    double a = 0, length = 0.5;
    for (int pieces = 0; a < 1; pieces++) {
        const double finest = pieces < CAREFUL_PIECES ? shortest : pw_max(shortest, COARSE_PIECE);
        const double b = pw_min(a + pw_max(length, finest), 1);
        pw_sample_features(run, b, s->b);
        pw_sample_features(run, 0.5 * (a + b), s->m);
        if (b - a > 2 * finest && is_doubtful(s)) {
            measure_tolerances(s);
            length = 0.5 * (b - a);
            continue;
        }
        for (int j = s->first; j < s->end; j++)
            run->sides[j] = side_in_piece(s, j);
        if (has_changed_side(s, s->b)) {
            const double corner = locate_corner(s, a, b);
            const piece of_states = {run, run->model->features.state_corners, s->end, s->a, s->m, s->b};
            const double past = has_changed_side(&of_states, s->b) ? pw_min(corner * (1 + DRIFT), b) : corner;
            return b == 1 && corner > 1 - OVERSHOOT ? 1 : pw_max(past, shortest);
        }
        pw_copy(s->a + s->first, s->b + s->first, s->end - s->first);
        length = pw_min(2 * (b - a), 0.5);
        a = b;
    }
    return 1;
}

/* Whether a gap that is near its corner is further from it than its tolerance, somewhere in the step. */
static bool leaves_corner(const piece *s)
{
    for (int j = s->first; j < s->end; j++) {
        double nearest;
        const double change = pw_spread(s->run, j, &nearest);
        if (NEAR * nearest < change && nearest + change > s->run->margins[j])
            return true;
    }
    return false;
}

double pw_find_corner(pw_run *run, int end)
{
    const pw_features *features = &pw_model_of(run)->features;
    const int count = features->count, first = features->corners;
    const double t = run->step.t, h = run->step.h;
    if (h <= 2 * pw_shortest_step(t) || !pw_is_near_corner(run, end, NEAR))
        return INFINITY;
    const piece s = {run, first, end, run->pieces, run->pieces + count, run->pieces + 2 * count};
    pw_sample_features(run, 0, s.m);
    measure_tolerances(&s);
    if (!leaves_corner(&s))
        return INFINITY;
    pw_copy(s.a, run->samples, count);
    const double fraction = first_corner(&s);
    return fraction < 1 ? t + fraction * h : INFINITY;
}
