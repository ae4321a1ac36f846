/* A run of a model: one copyable state, and a resumable way to advance it. Runs share nothing but the model. */
#ifndef PW_RUN_H
#define PW_RUN_H

#include <math.h>

#include "model.h"

typedef enum {
    PW_OK,
    PW_WANTS_STEP, /* from pw_proceed only */
    PW_PAUSED,     /* the budget of work is used up; call again */
    PW_NO_MEMORY,
    PW_BAD_PARAMETER,  /* index: the parameter check */
    PW_NO_START,       /* the initial system has no solution that could be found */
    PW_CONTRADICTION,  /* index: the surplus initial condition */
    PW_NO_SOLUTION,    /* the algebraic equations have none that could be found */
    PW_NOT_FINITE,     /* the model gives NaN or infinity just ahead */
    PW_STEP_TOO_SMALL,
    PW_OUT_OF_RANGE,   /* index: the row of y */
    PW_CHECK_FAILED,   /* index: the check */
    PW_CHATTERING,     /* index: the condition */
    PW_ENDLESS_ACTION, /* index: the action */
    PW_BAD_ASSIGNMENT, /* index: the assignment, whose value is no number or whose delay is negative */
    PW_NO_HISTORY      /* index: the delay, which reads further back than a snapshot's history goes */
} pw_status;

/* Rows over time that drive some rows of u. Times never fall, and a repeated time is a jump. */
typedef struct {
    const double *times, *values;
    const int *targets;
    ptrdiff_t nrows;
    int ncolumns, hold;
} pw_input_table;

typedef struct {
    double rtol, atol, max_step;
    int method;     /* a pw_method, or -1 to choose as the run goes */
    int log_events;
    const pw_input_table *tables;
    int ntables;
} pw_settings;

typedef struct {
    long long steps, rejected, explicit_steps, pivoted_steps, events;
} pw_statistics;

/* Why the accepted step ends where it does. */
enum { PW_ENDS_AT_STOP = 1, PW_ENDS_AT_CROSSING = 2, PW_ENDS_AT_INPUT = 4, PW_ENDS_AT_FAILURE = 8 };

/* The part of the state that is not an array. */
typedef struct {
    double t;         /* where w stands */
    double t_end;     /* the accepted step is good up to here */
    double t_inputs;  /* where the inputs have the values `run->inputs` */
    double next_stop; /* the next instant that is known ahead: a table's row, a tick, an arrival, a timed condition */
    double next_event, next_row;
    double next_corner; /* where a rejected step showed a corner */
    double horizon;
    double lookback;  /* a caller with a solver of its own may set a time this far in the past */
    double h, stride; /* the next step size, and the next interval between samples of the indicators */
    double stall_start;
    double smooth_step; /* the last step, if all features changed little in it and go on smoothly; else 0 */
    long long next_measurement; /* the step at which `safe_sizes` are renewed */
    int ending, stall_count, rejections, votes;
    bool started, starting, in_step, retrying, to_stop, unsettled, has_slopes, inputs_changed, inputs_move;
    bool near_crossing; /* a zero crossing lies after t_end only by rounding */
    bool has_small_states; /* some tolerance is below the declared one */
    bool is_lenient;    /* a feature has been allowed to change by more than its margin */
    bool clamps;        /* the model has no value just outside a range, so y is kept inside */
    pw_status status; /* once a failure, it stays so */
    int culprit;
    pw_statistics statistics;
} pw_state;

/* Records of `width` numbers. They are appended at the end and dropped from the front. */
typedef struct {
    double *data;
    size_t first, end, capacity, width;
    size_t spare; /* so many dropped records stay in `data` */
} pw_list;

typedef struct pw_run pw_run;

/* What a run tells the code that carries its sensitivities. */
typedef enum {
    PW_NOTE_STARTED, /* `entry` is the snapshot of a resumed run */
    PW_NOTE_REMEMBER,
    PW_NOTE_SWITCH,   /* condition `index` is about to switch, at an instant of its own */
    PW_NOTE_FIXED,    /* inputs are about to jump, at an instant that no parameter moves */
    PW_NOTE_ARRIVAL,  /* `entry` is about to arrive */
    PW_NOTE_ACTION,   /* action `index` is about to run */
    PW_NOTE_ASSIGNED, /* assignment `index` was made, or queued as `entry` */
    PW_NOTE_DONE
} pw_note;

typedef struct {
    void (*notify)(pw_run *run, pw_note note, int index, double *entry);
    pw_stepper stepper;
    int directions;
    size_t memory; /* numbers at `step.dw`, of which the tangents of w are the first */
    const void *context;
} pw_tangents;

enum { PW_QUEUED_TIME, PW_QUEUED_ASSIGNMENT, PW_QUEUED_VALUE, PW_QUEUED_TANGENTS };

struct pw_run {
    const pw_model *model;
    const pw_tangents *tangents;
    pw_stepper stepper;
    pw_settings settings;
    pw_state state;
    pw_step step;

    double *memory; /* holds every array below, and those of `step` */
    size_t memory_size;
    double *w, *out, *results, *newton;
    double *inputs, *given, *given_slopes, *cursors, *durations;
    double *periods, *offsets, *ticks, *due, *triggered;
    double *g, *g_ahead, *g_far, *slopes, *slack, *last_switch, *chatter_count;
    double *g_start, *bands;  /* the indicators at the step's start; the dead bands of those that rest on zero */
    double *blur;             /* the uncertainty that noise gives the time of each zero crossing */
    double *samples, *margins, *sides; /* of the features: values in a step, the change that is always allowed, signs */
    double *pieces;           /* room for the search for corners */
    double *scales;           /* of x, up to the nominal values. They only grow */
    double *noisy_scales;     /* the scales that the noise of the derivatives demanded of late */
    double *safe_sizes;       /* above its safe size, a divisor is blurred little by the states' tolerances */
    double *branches;         /* the determinants of the algebraic loops at their last solution */
    double *present;          /* the point of a caller with its own solver, saved while w is used */
    double *kept, *beside;    /* t, y and u while w is disturbed, and a function's values there */

    pw_list queue;    /* delayed assignments, in the order of arrival */
    pw_list history;  /* the recorded inputs of the transport delays */
    pw_list log;      /* time and code of each event: an action, an arriving assignment, a condition, or a jump */
    pw_lu *algebraic_lu, *initial_lu, *step_lu;
};

/* The settings are copied, but their tables must outlive the run. `tangents` may be NULL. NULL is out of memory. */
pw_run *pw_create(const pw_model *model, const pw_settings *settings, const pw_tangents *tangents);
void pw_free(pw_run *run);

/* Forget all of the last run, and take these parameters. Inputs may be set next, and then comes pw_start. */
void pw_reset(pw_run *run, const double *p);

/* Find the first point. The events of that instant are left to the first pw_advance. */
pw_status pw_start(pw_run *run, double t, double horizon);

/* Give an input that no table drives a value and a slope from now on. It takes effect with the next advance. */
void pw_set_input(pw_run *run, int row, double value, double slope);

/* No step goes past the horizon, unless the caller advances there. Set it to where the inputs will next change. */
void pw_set_horizon(pw_run *run, double horizon);

/* Move w to time t, which is not in the past. The events at t itself happen only if `through` is set.
 * Each step takes one from `budget`, which may be NULL.
 */
pw_status pw_advance(pw_run *run, double t, bool through, long long *budget);

/* pw_advance in pieces: while pw_proceed says PW_WANTS_STEP, attempt `run->step` and call pw_judge. */
pw_status pw_proceed(pw_run *run, double t, bool through);
void pw_attempt(pw_run *run);
void pw_judge(pw_run *run);

/* The whole state as bytes, for a run with the same model and settings. Loading fails on bytes of another size. */
size_t pw_saved_size(const pw_run *run);
void pw_save(const pw_run *run, void *bytes);
bool pw_load(pw_run *run, const void *bytes, size_t size);

/* For a caller that has a solver of its own: it writes x into w, and these do the rest. */
void pw_set_time(pw_run *run, double t);     /* with the inputs of that time */
bool pw_solve_algebraics(pw_run *run);       /* z, with the conditions as they are */
pw_status pw_settle(pw_run *run);            /* z and the conditions */
pw_status pw_handle_instant(pw_run *run);    /* all that `state.ending` says is due at `state.t` */
int pw_failed_check(pw_run *run);            /* -1 where all hold */

/* Also for such a caller: how far towards t its next step may go without missing a feature in time; and whether it has
 * crossed a pole since the time `from`, at which y and u were `before`.
 */
double pw_resolved_until(pw_run *run, double t);
bool pw_has_passed_pole(pw_run *run, double from, const double *before);

/* Instants that are equal to 12 digits are one. */
#define PW_SAME 5e-12
static inline bool pw_same(double a, double b) { return fabs(a - b) <= PW_SAME * fabs(a) && isfinite(a); }
static inline bool pw_reached(double instant, double t) { return instant <= t || pw_same(t, instant); }

#endif
