/* Transport delays. Their inputs are recorded as piecewise quartics, and read back as inputs of the model.
 *
 * A piece holds its first and last time, then five equally spaced values for each delay. The first piece reaches back
 * to minus infinity with the start values. A discontinuity of a delay's input propagates: a step ends one delay later.
 */
#include "internal.h"
#include "tableaus.h"

#define MOST_HALVINGS 24

/* A step reads no more than this many pieces, so that it cannot pass over a detail that took several to record. */
#define MOST_PIECES 6

static inline int first_delayed(const pw_model *model) { return model->nu - model->ndelays; }

/* The piece that holds time t. Where two meet, `after` chooses the later. */
static size_t find_piece(const pw_run *run, double t, double now, bool after)
{
    const double margin = PW_SAME * fabs(now), wanted = after ? t + margin : t - margin;
    size_t low = run->history.first, high = run->history.end - 1;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        const double end = pw_record(&run->history, middle)[1];
        if (after ? end > wanted : end >= wanted)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

/* The quartic through v at x = 0, 1, 2, 3, 4, in Newton's form, and its slope in x. */
static double quartic(const double *v, double x, double *slope)
{
    const double differences[] = {v[0], v[1] - v[0], (v[2] - 2 * v[1] + v[0]) / 2,
                                  (v[3] - 3 * v[2] + 3 * v[1] - v[0]) / 6,
                                  (v[4] - 4 * v[3] + 6 * v[2] - 4 * v[1] + v[0]) / 24};
    double value = differences[4];
    *slope = 0;
    for (int k = 3; k >= 0; k--) {
        *slope = *slope * (x - k) + value;
        value = value * (x - k) + differences[k];
    }
    return value;
}

static double read_delay(const pw_run *run, int j, double now, bool after, double *slope)
{
    const double t = now - run->durations[j], *piece = pw_record(&run->history, find_piece(run, t, now, after));
    const double per_time = 4 / (piece[1] - piece[0]);
    const double place = per_time > 0 ? pw_min(pw_max((t - piece[0]) * per_time, 0), 4) : 0;
    const double value = quartic(piece + 2 + 5 * j, place, slope);
    *slope *= per_time;
    return value;
}

void pw_read_delays(pw_run *run, double t, bool after)
{
    const pw_model *model = run->model;
    for (int j = 0, row = first_delayed(model); j < model->ndelays && run->history.end; j++, row++)
        run->w[model->u + row] = read_delay(run, j, t, after, &run->w[model->du + row]);
}

/* At the start, set each delay's output to its input. Returns whether they were equal already. */
bool pw_match_delays(pw_run *run)
{
    const pw_model *model = run->model;
    if (!model->ndelays)
        return true;
    run->history.end = 0;
    double *piece = pw_append(run, &run->history), *delayed = run->w + model->u + first_delayed(model);
    if (!piece)
        return true;
    bool matched = true;
    piece[0] = -INFINITY;
    piece[1] = run->state.t;
    model->sources(run->w, run->out);
    for (int j = 0; j < model->ndelays; j++) {
        const double value = isfinite(run->out[j]) ? run->out[j] : 1;
        matched &= fabs(value - delayed[j]) <= 1e-3 * run->settings.rtol * fabs(value);
        delayed[j] = value;
        for (int k = 0; k < 5; k++)
            piece[2 + 5 * j + k] = value;
    }
    return matched;
}

double pw_delay_limit(const pw_run *run)
{
    const double now = run->state.t;
    double limit = INFINITY;
    for (int j = 0; j < run->model->ndelays; j++) {
        const size_t last = find_piece(run, now - run->durations[j], now, true) + MOST_PIECES;
        const double reach = last < run->history.end ? pw_record(&run->history, last)[1] : now;
        limit = pw_min(limit, pw_max(reach - (now - run->durations[j]), 1e-3 * run->durations[j]));
    }
    return limit;
}

void pw_plan_delays(pw_run *run)
{
    const pw_model *model = run->model;
    pw_step *step = &run->step;
    const double *nodes = step->method == PW_RODAS ? RODAS_NODES : DOPRI_NODES;
    for (int j = 0; j < model->ndelays; j++) {
        double slope;
        for (int i = PW_NODES - 1; i >= 0; i--)
            step->delayed[i * model->ndelays + j] =
                read_delay(run, j, step->t + nodes[i] * step->h, nodes[i] == 0, &slope);
        run->w[model->du + first_delayed(model) + j] = slope;
    }
    step->carry = PW_FRESH;
}

static void sample(pw_run *run, double t)
{
    pw_interpolate(run, t);
    pw_read_delays(run, t, t == run->state.t);
    pw_solve_algebraics(run);
    run->model->sources(run->w, run->out);
}

/* Record [a, b] as one quartic if that also fits an extra sample, and else as two halves. */
static void record(pw_run *run, double a, double b, int halvings)
{
    const int count = run->model->ndelays;
    double *values = run->results, slope;
    for (int k = 0; k < 5; k++) {
        sample(run, k < 4 ? a + k * (b - a) / 4 : b);
        for (int j = 0; j < count; j++)
            values[5 * j + k] = run->out[j];
    }
    sample(run, a + 0.09 * (b - a));
    for (int j = 0; j < count && halvings < MOST_HALVINGS; j++) {
        const double size = pw_max(fabs(values[5 * j]), fabs(values[5 * j + 4]));
        const double tolerance = run->settings.atol + run->settings.rtol * size;
        if (fabs(quartic(values + 5 * j, 0.36, &slope) - run->out[j]) > 0.5 * tolerance &&
            !pw_same(a, a + (b - a) / 16)) {
            record(run, a, 0.5 * (a + b), halvings + 1);
            record(run, 0.5 * (a + b), b, halvings + 1);
            return;
        }
    }
    double *piece = pw_append(run, &run->history);
    if (piece) {
        piece[0] = a;
        piece[1] = b;
        pw_copy(piece + 2, values, 5 * (size_t)count);
    }
}

void pw_record_delays(pw_run *run)
{
    double longest = 0;
    for (int j = 0; j < run->model->ndelays; j++)
        longest = pw_max(longest, run->durations[j]);
    run->history.first = find_piece(run, run->state.t - run->state.lookback - longest, run->state.t, false);
    record(run, run->state.t, run->state.t_end, 0);
}

void pw_propagate_discontinuity(pw_run *run, bool only_jumps)
{
    const pw_model *model = run->model;
    pw_list *history = &run->history;
    if (!model->ndelays || !history->end)
        return;
    /* If a new input cut the last step short, discard what was recorded beyond the present. */
    const double now = run->state.t;
    history->end = find_piece(run, now, now, false) + 1;
    double *last = pw_record(history, history->end - 1), slope;
    model->sources(run->w, run->out);
    for (int j = 0; j < model->ndelays; j++) {
        double *values = last + 2 + 5 * j, kept[5];
        if (!pw_reached(last[1], now) && last[0] < now) {
            for (int k = 0; k < 5; k++)
                kept[k] = quartic(values, k * (now - last[0]) / (last[1] - last[0]), &slope);
            pw_copy(values, kept, 5);
        }
        const double tolerance = run->settings.atol + run->settings.rtol * fabs(values[4]);
        if (!only_jumps || fabs(run->out[j] - values[4]) > tolerance)
            pw_enqueue(run, now + run->durations[j], -1);
    }
    last[1] = pw_min(last[1], now);
}
