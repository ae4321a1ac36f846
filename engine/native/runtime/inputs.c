/* Inputs: straight lines in time, taken from tables or given by the caller. */
#include "internal.h"

void pw_set_time(pw_run *run, double t)
{
    const pw_model *model = pw_model_of(run);
    const double elapsed = t - run->state.t_inputs, *restrict slopes = run->w + model->du, *restrict base = run->inputs;
    double *restrict u = run->w + model->u;
    run->w[0] = t;
    for (int i = 0; i < model->nu; i++)
        u[i] = base[i] + elapsed * slopes[i];
    if (model->ndelays)
        pw_read_delays(run, t, false);
}

void pw_set_input(pw_run *run, int row, double value, double slope)
{
    const pw_model *model = pw_model_of(run);
    const bool unchanged = value == run->w[model->u + row] && slope == run->w[model->du + row];
    if (unchanged && run->state.started && isnan(run->given[row]))
        return;
    run->given[row] = value;
    run->given_slopes[row] = slope;
    run->state.inputs_changed = true;
}

/* The number of a table's rows that lie at or before t. */
static ptrdiff_t rows_until(const pw_input_table *table, ptrdiff_t passed, double t)
{
    while (passed < table->nrows && pw_reached(table->times[passed], t))
        passed++;
    return passed;
}

bool pw_inputs_jump(const pw_run *run)
{
    for (int f = 0; f < run->settings.ntables; f++) {
        const pw_input_table *table = &run->settings.tables[f];
        const ptrdiff_t before = (ptrdiff_t)run->cursors[f], after = rows_until(table, before, run->state.t);
        const ptrdiff_t left = table->hold && before ? before - 1 : before, right = after - 1;
        for (int j = 0; right > left && j < table->ncolumns; j++)
            if (table->values[left * table->ncolumns + j] != table->values[right * table->ncolumns + j])
                return true;
    }
    return pw_model_of(run)->nslopes > 0;
}

/* Set inputs and slopes from the table's present segment. Outside its rows, the end values are held. */
static void follow(pw_run *run, const pw_input_table *table, ptrdiff_t passed)
{
    const ptrdiff_t row = passed ? passed - 1 : 0;
    const double t = run->state.t, *from = table->values + row * table->ncolumns;
    const bool level = table->hold || !passed || passed == table->nrows;
    const double *to = level ? from : from + table->ncolumns;
    const double per_time = level ? 0 : 1 / (table->times[passed] - table->times[row]);
    const double elapsed = pw_same(t, table->times[row]) ? 0 : t - table->times[row];
    double *u = run->w + pw_model_of(run)->u, *slopes = run->w + pw_model_of(run)->du;
    for (int j = 0; j < table->ncolumns; j++) {
        const double slope = (to[j] - from[j]) * per_time;
        slopes[table->targets[j]] = slope;
        u[table->targets[j]] = from[j] + elapsed * slope;
    }
}

void pw_update_inputs(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    pw_state *state = &run->state;
    for (int i = 0; state->inputs_changed && i < model->nu; i++) {
        if (!isnan(run->given[i])) {
            run->w[model->u + i] = run->given[i];
            run->w[model->du + i] = run->given_slopes[i];
            run->given[i] = NAN;
        }
    }
    state->inputs_changed = false;
    state->next_row = INFINITY;
    for (int f = 0; f < run->settings.ntables; f++) {
        const pw_input_table *table = &run->settings.tables[f];
        const ptrdiff_t passed = rows_until(table, (ptrdiff_t)run->cursors[f], state->t);
        run->cursors[f] = (double)passed;
        follow(run, table, passed);
        if (passed < table->nrows)
            state->next_row = pw_min(state->next_row, table->times[passed]);
    }
    for (const int *pair = model->slopes; pair < model->slopes + 2 * model->nslopes; pair += 2)
        run->w[model->u + pair[0]] = run->w[model->du + pair[1]];
    pw_copy(run->inputs, run->w + model->u, model->nu);
    state->t_inputs = state->t;
    state->inputs_move = model->ndelays > 0;
    for (int i = 0; i < model->nu; i++)
        state->inputs_move |= run->w[model->du + i] != 0;
}

void pw_start_inputs(pw_run *run, const double *defaults)
{
    pw_copy(run->w + pw_model_of(run)->u, defaults, pw_model_of(run)->nu);
    pw_update_inputs(run);
}
