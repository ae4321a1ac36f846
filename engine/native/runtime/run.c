/* The life of a run: its memory, its start, and saving and loading its state. */
#include "internal.h"

/* Redundant start values must agree with the equations to this fraction, or to the tolerance if that is wider. */
#define AGREEMENT 1e-6
#define MOST_START_ITERATIONS 200

/* So many numbers of the delays' history are kept beyond need, for a delay that is lengthened later. */
#define SPARE_HISTORY 65536

static double *take(pw_run *run, size_t count)
{
    double *array = run->memory ? run->memory + run->memory_size : NULL;
    run->memory_size += count;
    return array;
}

/* Lay the arrays out in `memory`. A first call, while that is NULL, only measures the size. */
static void lay_out(pw_run *run)
{
    const pw_model *model = run->model;
    const size_t size = run->stepper.size, nu = model->nu, nm = model->nm, nclocks = model->nclocks;
    pw_step *step = &run->step;
    run->memory_size = 0;
    step->work = take(run, run->stepper.work);
    step->y0 = take(run, size);
    step->y1 = take(run, size);
    step->q = take(run, 3 * size);
    step->atol = take(run, size);
    step->dw = run->tangents ? take(run, run->tangents->memory) : NULL;
    step->w = run->w = take(run, model->nw);
    step->u0 = take(run, nu);
    step->delayed = take(run, PW_NODES * (size_t)model->ndelays);
    run->out = take(run, model->nout);
    run->results = take(run, model->nout);
    run->newton = take(run, 8 * (size_t)(model->nz + model->initial.pattern.n) +
                                2 * (size_t)(model->algebraic.ndivisors + model->initial.ndivisors));
    run->branches = take(run, model->algebraic.ndeterminants);
    run->kept = take(run, model->d);
    run->present = take(run, model->pre);
    run->beside = take(run, model->nout);
    run->samples = take(run, 3 * (size_t)model->features.count);
    run->pieces = take(run, 3 * (size_t)model->features.count + model->nx);
    run->margins = take(run, model->features.count);
    run->sides = take(run, model->features.count);
    run->scales = take(run, model->nx);
    run->noisy_scales = take(run, model->nx);
    run->safe_sizes = take(run, model->features.exponents);
    run->inputs = take(run, nu);
    run->given = take(run, nu);
    run->given_slopes = take(run, nu);
    run->cursors = take(run, run->settings.ntables);
    run->durations = take(run, model->ndelays);
    run->periods = take(run, nclocks);
    run->offsets = take(run, nclocks);
    run->ticks = take(run, nclocks);
    run->due = take(run, model->nactions);
    run->triggered = take(run, model->nactions - nclocks);
    double **per_condition[] = {&run->g,     &run->g_ahead, &run->g_far,       &run->g_start, &run->slopes,
                                &run->slack, &run->bands,   &run->last_switch, &run->chatter_count,
                                &run->blur};
    for (size_t i = 0; i < sizeof per_condition / sizeof *per_condition; i++)
        *per_condition[i] = take(run, nm);
}

pw_run *pw_create(const pw_model *model, const pw_settings *settings, const pw_tangents *tangents)
{
    pw_run *run = calloc(1, sizeof *run);
    if (!run)
        return NULL;
    run->model = model;
    run->settings = *settings;
    run->tangents = tangents;
    run->stepper = tangents ? tangents->stepper : model->stepper;
    run->queue.width = PW_QUEUED_TANGENTS + (tangents ? 2 * tangents->directions : 0);
    run->history.width = 2 + 5 * (size_t)model->ndelays;
    run->history.spare = SPARE_HISTORY / run->history.width;
    run->log.width = 2;
    lay_out(run);
    run->memory = malloc(run->memory_size * sizeof(double));
    run->algebraic_lu = model->nz ? pw_lu_create(&model->algebraic.pattern) : NULL;
    run->initial_lu = model->initial.pattern.n ? pw_lu_create(&model->initial.pattern) : NULL;
    if (!run->memory || (model->nz && !run->algebraic_lu) || (model->initial.pattern.n && !run->initial_lu)) {
        pw_free(run);
        return NULL;
    }
    lay_out(run);
    return run;
}

void pw_free(pw_run *run)
{
    if (!run)
        return;
    pw_lu_free(run->algebraic_lu);
    pw_lu_free(run->initial_lu);
    pw_lu_free(run->step_lu);
    free(run->queue.data);
    free(run->history.data);
    free(run->log.data);
    free(run->memory);
    free(run);
}

static bool reserve(pw_list *list, size_t capacity)
{
    if (capacity <= list->capacity)
        return true;
    double *data = realloc(list->data, capacity * list->width * sizeof *data);
    if (data) {
        list->data = data;
        list->capacity = capacity;
    }
    return data != NULL;
}

double *pw_append(pw_run *run, pw_list *list)
{
    if (list->end == list->capacity) {
        if (2 * list->first > list->end + 2 * list->spare) {
            const size_t gone = list->first - list->spare;
            memmove(list->data, pw_record(list, gone), (list->end - gone) * list->width * sizeof(double));
            list->end -= gone;
            list->first -= gone;
        } else if (!reserve(list, 2 * list->capacity + 64)) {
            pw_fail(run, PW_NO_MEMORY, 0);
            return NULL;
        }
    }
    return pw_record(list, list->end++);
}

void pw_reset(pw_run *run, const double *p)
{
    const pw_model *model = run->model;
    memset(run->memory, 0, run->memory_size * sizeof(double));
    memset(&run->state, 0, sizeof run->state);
    run->queue.first = run->queue.end = run->history.first = run->history.end = run->log.end = 0;
    pw_copy(run->w + model->p, p, model->np);
    for (int i = 0; i < model->nu; i++)
        run->given[i] = NAN;
}

static void start_stepper(pw_run *run)
{
    const pw_model *model = run->model;
    const int n = model->nx + model->nz, directions = run->tangents ? run->tangents->directions : 0;
    pw_step *step = &run->step;
    double *tangent_atol = step->atol + run->stepper.size - n * directions;
    for (int i = 0; i < run->stepper.size; i++)
        step->atol[i] = 1;
    for (int i = 0; i < n; i++) {
        step->atol[i] = run->settings.atol * model->nominal[i];
        for (int k = 0; k < directions; k++)
            tangent_atol[i * directions + k] = step->atol[i];
    }
    for (int k = 0; k < model->nmixtures && !run->tangents; k++)
        step->atol[model->nx + model->mixtures[k]] *= 1e12;
    step->rtol = run->settings.rtol;
    step->method = model->nz || run->settings.method == PW_RODAS ? PW_RODAS : PW_DOPRI;
    step->carry = PW_FRESH;
    step->pivoting = NULL;
    step->low = step->high = NULL;
    step->t = run->state.t;
    step->h = 0;
}

/* Take the start values, and all else that follows from the parameters alone. */
static pw_status read_parameters(pw_run *run)
{
    const pw_model *model = run->model;
    const int n = model->nx + model->nz;
    model->constants(run->w, run->w + model->p + model->np);
    model->start(run->w, run->out);
    const double *next = run->out + n + model->nu;
    pw_copy(run->w + 1, run->out, n);
    pw_start_inputs(run, run->out + n);
    pw_copy(run->w + model->d, next, model->nd);
    next += model->nd;
    for (int k = 0; k < model->nclocks; k++) {
        run->periods[k] = *next++;
        run->offsets[k] = *next++;
        double tick = pw_max(0, floor((run->state.t - run->offsets[k]) / run->periods[k]));
        run->ticks[k] = tick + !pw_reached(run->state.t, run->offsets[k] + tick * run->periods[k]);
    }
    pw_copy(run->durations, next, model->ndelays);
    next += model->ndelays;
    for (int i = 0; i < model->nparameter_checks; i++)
        if (next[i] != 1)
            return pw_fail(run, PW_BAD_PARAMETER, i);
    return PW_OK;
}

static pw_status solve_initial_system(pw_run *run)
{
    const pw_model *model = run->model;
    const bool general = model->initial.pattern.n > 0;
    int switched = -1;
    pw_match_delays(run);
    pw_update_conditions(run, false);
    for (int iteration = 0; iteration < MOST_START_ITERATIONS; iteration++) {
        const bool solved = general ? pw_newton(run, &model->initial, run->initial_lu)
                                    : !model->nz || pw_newton(run, &model->algebraic, run->algebraic_lu);
        const bool matched = pw_match_delays(run);
        switched = pw_update_conditions(run, iteration > 10);
        if (switched < 0 && matched)
            return solved ? PW_OK : pw_fail(run, PW_NO_START, 0);
    }
    return switched < 0 ? pw_fail(run, PW_NO_START, 0) : pw_fail(run, PW_CHATTERING, switched);
}

pw_status pw_begin(pw_run *run, double t, double horizon)
{
    pw_state *state = &run->state;
    run->w[0] = state->t = state->t_end = state->t_inputs = state->stall_start = t;
    state->horizon = horizon;
    state->next_corner = INFINITY;
    state->started = state->starting = true;
    start_stepper(run);
    return read_parameters(run);
}

pw_status pw_start(pw_run *run, double t, double horizon)
{
    const pw_model *model = run->model;
    pw_state *state = &run->state;
    if (pw_begin(run, t, horizon) || solve_initial_system(run))
        return state->status;
    state->starting = false;
    model->surplus(run->w, run->out);
    for (int i = 0; i < model->nsurplus; i++) {
        const double left = run->out[2 * i], right = run->out[2 * i + 1];
        const double size = pw_max(fabs(left), fabs(right));
        if (!(fabs(left - right) <= pw_max(AGREEMENT, run->settings.rtol) * size + run->settings.atol))
            return pw_fail(run, PW_CONTRADICTION, i);
    }
    for (int i = 0; i < model->nm; i++)
        run->last_switch[i] = -INFINITY;
    pw_start_scales(run);
    pw_start_features(run);
    model->triggers(run->w, run->triggered);
    pw_notify(run, PW_NOTE_STARTED, 0, NULL);
    pw_schedule(run);
    state->next_event = state->next_stop = t;
    state->ending = PW_ENDS_AT_STOP;
    pw_propagate_discontinuity(run, false);
    return state->status;
}

/* The first bytes of a saved state. The arrays follow. */
typedef struct {
    pw_state state;
    double t, h;
    size_t memory, queued, recorded, logged;
    pw_method method;
    pw_carry carry;
} saved_head;

static size_t list_bytes(const pw_list *list, size_t count) { return count * list->width * sizeof(double); }

size_t pw_saved_size(const pw_run *run)
{
    return sizeof(saved_head) + run->memory_size * sizeof(double) +
           list_bytes(&run->queue, run->queue.end - run->queue.first) +
           list_bytes(&run->history, run->history.end - run->history.first);
}

void pw_save(const pw_run *run, void *bytes)
{
    saved_head head;
    memset(&head, 0, sizeof head);
    memcpy(&head.state, &run->state, sizeof head.state);
    head.t = run->step.t;
    head.h = run->step.h;
    head.method = run->step.method;
    head.carry = run->step.carry;
    head.memory = run->memory_size;
    head.queued = run->queue.end - run->queue.first;
    head.recorded = run->history.end - run->history.first;
    head.logged = run->log.end;
    char *next = (char *)memcpy(bytes, &head, sizeof head) + sizeof head;
    next = (char *)memcpy(next, run->memory, head.memory * sizeof(double)) + head.memory * sizeof(double);
    if (head.queued)
        memcpy(next, pw_record(&run->queue, run->queue.first), list_bytes(&run->queue, head.queued));
    next += list_bytes(&run->queue, head.queued);
    if (head.recorded)
        memcpy(next, pw_record(&run->history, run->history.first), list_bytes(&run->history, head.recorded));
}

static const char *load_list(pw_list *list, const char *bytes, size_t count)
{
    if (count)
        memcpy(list->data, bytes, list_bytes(list, count));
    list->first = 0;
    list->end = count;
    return bytes + list_bytes(list, count);
}

bool pw_load(pw_run *run, const void *bytes, size_t size)
{
    saved_head head;
    if (size < sizeof head)
        return false;
    memcpy(&head, bytes, sizeof head);
    const size_t memory = run->memory_size * sizeof(double);
    if (head.memory != run->memory_size || head.queued > size || head.recorded > size ||
        size != sizeof head + memory + list_bytes(&run->queue, head.queued) + list_bytes(&run->history, head.recorded))
        return false;
    if (!reserve(&run->queue, head.queued) || !reserve(&run->history, head.recorded))
        return false;
    const char *next = (const char *)bytes + sizeof head;
    memcpy(run->memory, next, memory);
    load_list(&run->history, load_list(&run->queue, next + memory, head.queued), head.recorded);
    memcpy(&run->state, &head.state, sizeof head.state);
    run->step.t = head.t;
    run->step.h = head.h;
    run->step.method = head.method;
    run->step.carry = head.carry;
    run->step.rtol = run->settings.rtol;
    run->log.end = head.logged < run->log.end ? head.logged : run->log.end;
    return true;
}
