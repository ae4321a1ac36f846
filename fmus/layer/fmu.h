/* What FMI 2 and FMI 3 have in common: an instance of a model, for model exchange or for co-simulation.
 *
 * The importer's times and derivatives are in the FMU's time unit, and those of the run are in the model's.
 */
#ifndef FMU_H
#define FMU_H

#include "internal.h"

/* The numbers are those of both standards. */
typedef enum { FMU_OK, FMU_WARNING, FMU_DISCARD, FMU_ERROR } fmu_status;

typedef unsigned int fmu_reference;

/* Where a variable's value is: the importer's time, w, or the array of values, derivatives or event indicators. */
typedef enum { FMU_TIME, FMU_POINT, FMU_VALUE, FMU_RATE, FMU_INDICATOR } fmu_origin;

/* What setting a variable means in a run. A slope is an input that holds the rate of change of another. */
typedef enum { FMU_COMPUTED, FMU_PARAMETER, FMU_STATE, FMU_INPUT, FMU_SLOPE } fmu_role;

typedef struct {
    const char *name;
    fmu_origin origin;
    int index;
    double factor;
    fmu_role role;
    int row; /* of u for an input or a slope; else the row of p that it sets before the run, or -1 */
} fmu_variable;

typedef struct {
    double value, low, high;
    bool above, below; /* the ends themselves are out of range */
    const char *unit;
} fmu_parameter;

/* The message for a failure. Unless `value` is -1, the shown value with that index goes between the two texts. */
typedef struct {
    const char *text;
    int value;
    const char *rest;
} fmu_reason;

typedef struct {
    const pw_model *model;
    const char *token, *time_unit;
    double time_scale; /* how many of the FMU's time units make one of the model's */
    double rtol, atol;
    int nvariables, nfree, ntables, nindicators, nunset, nreasons;
    const fmu_variable *variables; /* by value reference: time, the states, their derivatives, and all others */
    const fmu_parameter *parameters;
    const pw_input_table *tables;
    const int *indicators;            /* the conditions whose zero crossings the importer locates */
    const int *unset;                 /* the references of inputs that have no default */
    const fmu_reason *const *reasons; /* by status, then by the index of what is at fault */

    /* Values and their tangents in one direction, in the order
     *     values | derivatives | indicators | algebraic residuals | initial residuals | first y and d | shown values
     */
    void (*push)(double *w, double *dw, double *out, double *dout);
    int push_point, push_out; /* the lengths of its arrays */
} fmu_description;

extern const fmu_description fmu_exported;

enum {
    FMU_INSTANTIATED = 1,
    FMU_INITIALISING = 2,
    FMU_EVENT = 4,
    FMU_CONTINUOUS = 8,
    FMU_STEPPING = 16,
    FMU_TERMINATED = 32,
    FMU_FAILED = 64,

    FMU_STARTING = FMU_INSTANTIATED | FMU_INITIALISING,
    FMU_RUNNING = FMU_EVENT | FMU_CONTINUOUS | FMU_STEPPING,
    FMU_ENDED = FMU_TERMINATED | FMU_FAILED,
    FMU_ANY_MODE = FMU_STARTING | FMU_RUNNING | FMU_ENDED,
    FMU_READABLE = FMU_ANY_MODE & ~FMU_INSTANTIATED,

    FMU_EXCHANGE = 128,
    FMU_COSIMULATION = 256
};

/* The part of an instance's state that is not an array. */
typedef struct {
    int mode;
    double time, stop; /* as the importer gave them */
    double rtol;
    double accepted, last_event, next_event; /* for model exchange, in the model's time */
    bool current;                            /* w agrees with all that was set */
    /* This instant's events have run, and `before` holds the run before them. */
    bool undoable;
    bool driven;                             /* an input has changed since the last step */
    bool strayed;                            /* the importer has been told that a state is out of its range */
} fmu_progress;

typedef struct fmu_instance fmu_instance;

/* The importer's side. `log` is the FMI layer's, and knows the type of `callback`. */
typedef struct {
    void (*log)(const fmu_instance *fmu, fmu_status status, const char *message);
    void (*callback)(void);
    void *environment;
    const char *name;
    const char *doubled; /* characters that the logger treats as special, unless they are doubled */
    int interface;
    bool uses_event_mode;
} fmu_importer;

struct fmu_instance {
    fmu_importer importer;
    const char *function; /* the one that the importer is calling */
    pw_model model;
    pw_run *run;
    fmu_progress progress;

    double *memory; /* holds the arrays below. The first `kept` numbers are part of the state */
    size_t kept;
    double *p, *inputs, *slopes; /* an input is NaN until it is set or the run starts */
    double *shifts, *sizes;      /* of each event indicator: its offset after an event, and its last size */
    double *arrivals, *approaches, *depths; /* of each indicator: value and slope before an event, limit after it */
    double *anchor, *reported;   /* y and u at the last accepted step; x as the importer knows it */
    double *results[FMU_INDICATOR + 1];
    bool known[FMU_INDICATOR + 1];
    double *spare, *point, *seeds, *out, *dout;

    char *before;
    size_t before_size, before_capacity;
};

/* fmu_instance.c */
fmu_instance *fmu_create(const fmu_importer *importer, const char *token, const char *function);
void fmu_free(fmu_instance *fmu);
fmu_status fmu_reset(fmu_instance *fmu);
fmu_status fmu_set_up(fmu_instance *fmu, bool has_tolerance, double tolerance, double start, bool has_stop,
                      double stop);
fmu_status fmu_end_initialisation(fmu_instance *fmu);
fmu_status fmu_terminate(fmu_instance *fmu);

/* fmu_messages.c. `fmu_enter` gives the instance if it is in one of `modes`, and else says why not and gives NULL. */
fmu_instance *fmu_enter(void *instance, const char *function, int modes);
fmu_status fmu_say(fmu_instance *fmu, fmu_status status, const char *format, ...);
fmu_status fmu_explain(fmu_instance *fmu);
fmu_status fmu_fail(fmu_instance *fmu);
bool fmu_is_missing(fmu_instance *fmu, size_t count, const void *array);
bool fmu_is_misfit(fmu_instance *fmu, size_t count, int wanted, const void *array);
fmu_status fmu_check_categories(fmu_instance *fmu, size_t count, const char *const *categories);
const char *fmu_category(fmu_status status);

/* fmu_instants.c */
fmu_status fmu_update(fmu_instance *fmu);
fmu_status fmu_conclude(fmu_instance *fmu);
void fmu_drive(fmu_instance *fmu, int row, double value, double slope);
fmu_status fmu_do_step(fmu_instance *fmu, double from, double size);
bool fmu_is_due(const fmu_instance *fmu);
bool fmu_reserve_before(fmu_instance *fmu, size_t size);

/* fmu_values.c */
const fmu_variable *fmu_find(fmu_instance *fmu, fmu_reference reference);
const double *fmu_results(fmu_instance *fmu, fmu_origin origin);
fmu_status fmu_get(fmu_instance *fmu, const fmu_reference *references, size_t count, double *values);
fmu_status fmu_set(fmu_instance *fmu, const fmu_reference *references, size_t count, const double *values);
fmu_status fmu_set_slopes(fmu_instance *fmu, const fmu_reference *references, size_t count, const int *orders,
                          const double *values);
fmu_status fmu_no_such_type(void *instance, const char *function, size_t count);

/* fmu_exchange.c */
typedef struct {
    bool states_changed, has_next_time;
    double next_time;
} fmu_event;

bool fmu_place(fmu_instance *fmu);
void fmu_compute_indicators(fmu_instance *fmu, double *indicators);
fmu_status fmu_set_time(fmu_instance *fmu, double time);
fmu_status fmu_set_states(fmu_instance *fmu, int first, size_t count, const double *states);
fmu_status fmu_get_states(fmu_instance *fmu, double *states, size_t count);
fmu_status fmu_get_nominals(fmu_instance *fmu, double *nominals, size_t count);
fmu_status fmu_get_derivatives(fmu_instance *fmu, double *derivatives, size_t count);
fmu_status fmu_get_indicators(fmu_instance *fmu, double *indicators, size_t count);
fmu_status fmu_complete_step(fmu_instance *fmu, bool *needs_event);
fmu_status fmu_enter_event(fmu_instance *fmu);
fmu_status fmu_run_event(fmu_instance *fmu, fmu_event *event);
fmu_status fmu_leave_event(fmu_instance *fmu);

/* fmu_bounces.c */
void fmu_note_approach(fmu_instance *fmu);
void fmu_note_bounces(fmu_instance *fmu);
int fmu_missed_bounce(fmu_instance *fmu);

/* fmu_derivatives.c */
const double *fmu_indicator_slopes(fmu_instance *fmu);
double fmu_shown_value(fmu_instance *fmu, int index);
fmu_status fmu_differentiate(fmu_instance *fmu, const fmu_reference *unknowns, size_t nunknowns,
                             const fmu_reference *knowns, size_t nknowns, const double *seeds, double *results);
fmu_status fmu_get_slopes(fmu_instance *fmu, const fmu_reference *references, size_t count, const int *orders,
                          double *values);

/* fmu_saving.c */
fmu_status fmu_save(fmu_instance *fmu, void **state);
fmu_status fmu_restore(fmu_instance *fmu, const void *state);
fmu_status fmu_discard(void **state);
fmu_status fmu_serialised_size(fmu_instance *fmu, const void *state, size_t *size);
fmu_status fmu_serialise(fmu_instance *fmu, const void *state, void *bytes, size_t size);
fmu_status fmu_deserialise(fmu_instance *fmu, const void *bytes, size_t size, void **state);

static inline void fmu_forget_results(fmu_instance *fmu) { memset(fmu->known, 0, sizeof fmu->known); }

static inline void fmu_outdate(fmu_instance *fmu)
{
    fmu->progress.current = false;
    fmu_forget_results(fmu);
}

/* The absolute tolerance keeps its ratio to the relative one. */
static inline void fmu_set_tolerances(fmu_instance *fmu, double rtol)
{
    fmu->run->settings.rtol = rtol;
    fmu->run->settings.atol = fmu_exported.atol * (rtol / fmu_exported.rtol);
}

/* Whether the run takes the condition of indicator k to hold. */
static inline bool fmu_holds(const fmu_instance *fmu, int k)
{
    return fmu->run->w[fmu->model.m + fmu_exported.indicators[k]] != 0;
}

static inline double fmu_model_time(double time) { return time / fmu_exported.time_scale; }

#endif
