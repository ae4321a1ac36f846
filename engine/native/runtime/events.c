/* Handle one instant: inputs jump, delayed values arrive, clocked actions run, and then comes the event iteration. */
#include "internal.h"

#define MOST_EVENT_ITERATIONS 1000

/* A condition's chattering counter rises by 1 for a switch within CHATTER_WINDOW of the time (or the noise in its zero
 * crossing) after the last. It rises by 0.001 for a gap up to 100 times as long, and a longer gap resets it.
 */
#define CHATTER_LIMIT 10
#define ZENO_LIMIT 2 /* the lower limit for a switch that triggers an action */
#define CHATTER_WINDOW 1e-10

static inline void log_event(pw_run *run, int code)
{
    double *entry = run->settings.log_events ? pw_append(run, &run->log) : NULL;
    if (entry) {
        entry[0] = run->state.t;
        entry[1] = code;
    }
}

static inline double next_tick(const pw_run *run, int clock)
{
    return run->offsets[clock] + run->ticks[clock] * run->periods[clock];
}

static inline bool is_timed(const pw_condition *condition)
{
    return condition->detection == PW_RISING || condition->detection == PW_FALLING;
}

/* Whether condition i must switch, by the indicators in `run->g`. One that has just crossed gets some slack. */
static bool must_switch(const pw_run *run, int i)
{
    const pw_condition *condition = &pw_model_of(run)->conditions[i];
    const bool mode = run->w[pw_model_of(run)->m + i] != 0;
    if (is_timed(condition) && run->state.starting && pw_same(run->state.t, run->g[i]))
        return mode == condition->strict; /* the start comes before the events of its instant */
    if (is_timed(condition))
        return mode != (pw_reached(run->g[i], run->state.t) == (condition->detection == PW_RISING));
    return mode != pw_holds(condition, run->g[i]) && !(fabs(run->g[i]) < pw_max(run->slack[i], run->bands[i]));
}

static void switch_condition(pw_run *run, int i)
{
    const pw_model *model = pw_model_of(run);
    run->w[model->m + i] = 1 - run->w[model->m + i];
    run->bands[i] = 0;
    run->state.unsettled = true;
    if (run->state.ending)
        log_event(run, model->nactions + model->nassignments + i);
}

/* Switch the conditions that must, and return the last of them, or -1. */
int pw_update_conditions(pw_run *run, bool first_only)
{
    int switched = -1;
    if (pw_model_of(run)->nm)
        pw_model_of(run)->indicators(run->w, run->g);
    for (int i = 0; i < pw_model_of(run)->nm && !(first_only && switched >= 0); i++)
        if (must_switch(run, i))
            switch_condition(run, switched = i);
    return switched;
}

bool pw_solve_algebraics(pw_run *run)
{
    return !pw_model_of(run)->nz || pw_newton(run, &pw_model_of(run)->algebraic, run->algebraic_lu);
}

pw_status pw_settle(pw_run *run)
{
    int switched = -1;
    for (int iteration = 0; iteration < MOST_EVENT_ITERATIONS + pw_model_of(run)->nm; iteration++) {
        const bool solved = pw_solve_algebraics(run);
        /* Switching all at once can go round in circles where switching one at a time does not (Murty's rule). */
        switched = pw_update_conditions(run, iteration > 10);
        if (switched < 0) {
            run->state.unsettled = false;
            return solved ? PW_OK : pw_fail(run, PW_NO_SOLUTION, 0);
        }
    }
    return pw_fail(run, PW_CHATTERING, switched);
}

static inline pw_status settled(pw_run *run)
{
    return run->state.unsettled && (pw_model_of(run)->nz || pw_model_of(run)->nm) ? pw_settle(run) : run->state.status;
}

double *pw_enqueue(pw_run *run, double t, int assignment)
{
    pw_list *queue = &run->queue;
    double *entry = pw_append(run, queue);
    if (!entry)
        return NULL;
    for (; entry > pw_record(queue, queue->first) && !pw_reached(*(entry - queue->width), t); entry -= queue->width)
        pw_copy(entry, entry - queue->width, queue->width);
    entry[PW_QUEUED_TIME] = t;
    entry[PW_QUEUED_ASSIGNMENT] = assignment;
    return entry;
}

static inline double next_arrival(const pw_run *run)
{
    return run->queue.first < run->queue.end ? pw_record(&run->queue, run->queue.first)[PW_QUEUED_TIME] : INFINITY;
}

/* Apply the delayed assignments that are due, and return whether there were any. Other entries mark a discontinuity. */
static inline bool deliver(pw_run *run)
{
    bool any = false;
    while (pw_reached(next_arrival(run), run->state.t)) {
        double *entry = pw_record(&run->queue, run->queue.first++);
        const int assignment = (int)entry[PW_QUEUED_ASSIGNMENT];
        run->state.unsettled = true;
        if (assignment >= 0) {
            pw_notify(run, PW_NOTE_ARRIVAL, assignment, entry);
            run->w[pw_model_of(run)->assignments[assignment].target] = entry[PW_QUEUED_VALUE];
            log_event(run, pw_model_of(run)->nactions + assignment);
            any = run->state.unsettled = true;
        }
    }
    return any;
}

static inline pw_status act(pw_run *run, int action)
{
    const pw_model *model = pw_model_of(run);
    const double t = run->state.t;
    pw_notify(run, PW_NOTE_ACTION, action, NULL);
    log_event(run, action);
    for (int j = model->actions[action]; j < model->actions[action + 1]; j++) {
        const pw_assignment *assignment = &model->assignments[j];
        const double value = run->results[assignment->value];
        const double delay = assignment->delay < 0 ? 0 : run->results[assignment->delay];
        double *entry = NULL;
        if (!isfinite(value) || !(delay >= 0))
            return pw_fail(run, PW_BAD_ASSIGNMENT, j);
        if (pw_same(t, t + delay)) {
            run->w[assignment->target] = value;
            run->state.unsettled = true;
        } else if ((entry = pw_enqueue(run, t + delay, j))) {
            entry[PW_QUEUED_VALUE] = value;
        }
        pw_notify(run, PW_NOTE_ASSIGNED, j, entry);
    }
    return run->state.status;
}

/* Run the actions that are marked as due, stage by stage. */
static inline pw_status run_due_actions(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    for (const pw_stage *stage = model->stages; stage < model->stages + model->nstages; stage++) {
        bool evaluated = false;
        for (int action = stage->first; action < stage->end; action++) {
            if (run->due[action] == 0)
                continue;
            if (!evaluated) {
                if (stage->reads_solution && settled(run))
                    return run->state.status;
                stage->evaluate(run->w, run->results);
                evaluated = true;
            }
            run->due[action] = 0;
            if (act(run, action))
                return run->state.status;
            if (action < model->nclocks)
                run->ticks[action]++;
        }
    }
    return PW_OK;
}

static inline void remember(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    if (model->p > model->pre) {
        model->remembered(run->w, run->out);
        pw_copy(run->w + model->pre, run->out, model->p - model->pre);
        pw_notify(run, PW_NOTE_REMEMBER, 0, NULL);
    }
}

static pw_status run_state_events(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    int fired = 0;
    for (int iteration = 0; iteration < MOST_EVENT_ITERATIONS; iteration++) {
        if (settled(run))
            return run->state.status;
        fired = -1;
        model->triggers(run->w, run->out);
        for (int action = model->nclocks, i = 0; action < model->nactions; action++, i++) {
            run->due[action] = run->out[i] != 0 && run->triggered[i] == 0;
            run->triggered[i] = run->out[i];
            fired = run->due[action] != 0 ? action : fired;
        }
        if (fired < 0)
            return PW_OK;
        /* Zeno behaviour, as of a bouncing ball, must stop the run before rounding makes it miss an event. */
        for (int i = 0; i < model->nm; i++)
            if (run->slack[i] > 0 && run->chatter_count[i] >= ZENO_LIMIT)
                return pw_fail(run, PW_CHATTERING, i);
        remember(run);
        if (run_due_actions(run))
            return run->state.status;
    }
    return pw_fail(run, PW_ENDLESS_ACTION, fired);
}

/* Switch the conditions that caused this event: those with a zero crossing, and those with a time event. */
static pw_status switch_on_time(pw_run *run)
{
    const pw_state *state = &run->state;
    for (int i = 0; i < pw_model_of(run)->nm; i++) {
        const bool crossed = (state->ending & PW_ENDS_AT_CROSSING) && run->slack[i] > 0;
        if (!crossed && !(is_timed(&pw_model_of(run)->conditions[i]) && must_switch(run, i)))
            continue;
        const double brief =
            pw_max(CHATTER_WINDOW * pw_max(fabs(state->t), 1e-3 * run->step.h), crossed ? run->blur[i] : 0);
        const double pause = (state->t - run->last_switch[i]) / brief;
        run->chatter_count[i] = pause <= 100 ? run->chatter_count[i] + (pause <= 1 ? 1 : 1e-3) : 0;
        run->last_switch[i] = state->t;
        if (run->chatter_count[i] >= CHATTER_LIMIT)
            return pw_fail(run, PW_CHATTERING, i);
        pw_notify(run, PW_NOTE_SWITCH, i, NULL);
        switch_condition(run, i);
    }
    return PW_OK;
}

void pw_schedule(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    pw_state *state = &run->state;
    double next = next_arrival(run);
    for (int k = 0; k < model->nclocks; k++)
        next = pw_min(next, next_tick(run, k));
    for (int i = 0; i < model->nm; i++)
        if (is_timed(&model->conditions[i]) && !pw_reached(run->g[i], state->t))
            next = pw_min(next, run->g[i]);
    state->next_event = next;
    state->next_stop = pw_min(next, state->next_row);
}

static pw_status run_event(pw_run *run, bool jump)
{
    const pw_model *model = pw_model_of(run);
    pw_state *state = &run->state;
    remember(run);
    if (model->nm && switch_on_time(run))
        return state->status;
    if (jump) {
        pw_notify(run, PW_NOTE_FIXED, 0, NULL);
        log_event(run, model->nactions + model->nassignments + model->nm);
        state->unsettled = true;
    }
    if (jump || pw_reached(state->next_row, state->t)) {
        /* Test thresholds with the table's exact value, and not with the rounded interpolation that led up to it. */
        pw_update_inputs(run);
        for (int i = 0; i < model->nm; i++)
            run->slack[i] *= model->conditions[i].detection != PW_ON_TIME;
        state->unsettled |= state->near_crossing;
    }
    if (model->ndelays)
        pw_read_delays(run, state->t, true);
    bool acted = deliver(run) || jump || (state->ending & PW_ENDS_AT_CROSSING), ticking = false;
    for (int k = 0; k < model->nclocks; k++) {
        run->due[k] = pw_reached(next_tick(run, k), state->t);
        ticking |= run->due[k] != 0;
    }
    if (ticking && run_due_actions(run))
        return state->status;
    if (model->nactions > model->nclocks ? run_state_events(run) : settled(run))
        return state->status;
    pw_notify(run, PW_NOTE_DONE, 0, NULL);
    for (int i = 0; i < model->nm; i++) {
        acted |= run->last_switch[i] == state->t;
        run->slack[i] = 0;
    }
    if (model->ndelays)
        pw_propagate_discontinuity(run, !acted && !ticking);
    state->statistics.events += acted || ticking;
    state->has_slopes = false;
    state->next_corner = INFINITY;
    run->step.carry = PW_FRESH;
    const int check = pw_failed_check(run);
    return check < 0 ? state->status : pw_fail(run, PW_CHECK_FAILED, check);
}

pw_status pw_handle_instant(pw_run *run)
{
    pw_state *state = &run->state;
    const bool jump = state->inputs_changed || (pw_reached(state->next_row, state->t) && pw_inputs_jump(run));
    const bool crossing = (state->ending & PW_ENDS_AT_CROSSING) || state->near_crossing;
    if (jump || crossing || pw_reached(state->next_event, state->t)) {
        run_event(run, jump);
    } else {
        pw_update_inputs(run); /* only their slopes change */
        state->has_slopes = false;
        if (pw_model_of(run)->ndelays)
            pw_propagate_discontinuity(run, false);
    }
    state->ending = 0;
    pw_schedule(run);
    return state->status;
}
