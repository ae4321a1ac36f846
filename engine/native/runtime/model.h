/* A compiled model: sizes, tables and functions that need no solver.
 *
 * Every function reads one array, the point `w`:
 *
 *     t | x z | u | d | m | du/dt | pre | p | expressions of p | scratch
 *
 * `y` is x and z together, and starts at w[1]. The model is M y' = F(w), where M is 1 for x and 0 for z.
 */
#ifndef PW_MODEL_H
#define PW_MODEL_H

#include <stdbool.h>
#include <stddef.h>

typedef void pw_function(double *w, double *out);

/* A square sparse matrix in compressed columns, with a full diagonal, and a column order that gives little fill-in. */
typedef struct {
    int n;
    const int *starts, *rows, *order;
} pw_pattern;

/* Equations for the entries `unknowns` of w. `evaluate` gives the residuals, the entries of the Jacobian, the divisors
 * whose zeros are the equations' poles, and the determinants of the nonlinear loops.
 */
typedef struct {
    pw_function *evaluate;
    pw_pattern pattern;
    const int *unknowns;
    int ndivisors, ndeterminants;
    bool keeps_side; /* reject a root beyond a pole, which a steady start could never reach */
} pw_problem;

/* The arguments of the model's sharp functions, which a step must resolve. `evaluate` gives the divisors, exponents and
 * angles, and then the gap between the two sides of each corner. An entry is NaN while its branch is not chosen.
 */
typedef struct {
    pw_function *evaluate;
    int exponents, angles, corners, state_corners, count; /* where each kind begins. The first corners read no state */
    bool follow_time;
    int nin_divisors, ngrowing;
    const int *in_divisors; /* the rows of x that a divisor reads */
    const int *growing;     /* the rows of x that can grow by themselves from near zero */
} pw_features;

typedef enum {
    PW_AT_EVENTS, /* the indicator changes only at events */
    PW_RISING,    /* a time event: the function gives the time from which the condition holds */
    PW_FALLING,   /* a time event: the function gives the time from which it does not */
    PW_ON_TIME,   /* a zero-crossing function of time and inputs only */
    PW_ON_STATES
} pw_detection;

typedef struct {
    pw_detection detection;
    bool strict;
} pw_condition;

/* `value` and `delay` are places in the output of the stage's function. `delay` is -1 where there is none. */
typedef struct {
    int target, value, delay;
} pw_assignment;

/* Actions of which none reads what an earlier one writes, so that one call gives all their values. */
typedef struct {
    pw_function *evaluate;
    int first, end;
    bool reads_solution; /* z or m */
} pw_stage;

typedef enum { PW_RODAS, PW_DOPRI } pw_method;

/* What the stepper may reuse from its last attempt. */
typedef enum { PW_FRESH, PW_RETRY, PW_CONTINUE } pw_carry;

/* A stepper evaluates the model at no more than this many instants of a step. */
#define PW_NODES 9

/* One attempt at a step, over plain numbers or over vectors that hold one run in each lane. Within the step,
 *     y(t + s h) = (1-s) y0 + s (y1 + (1-s) (q1 + s (q2 + s q3))).
 */
#define PW_STEP_FIELDS(real)                                                                                 \
    real t, h, rtol;                                                                                         \
    real dense;      /* 1 where values inside the step will be used, so that they need error control too */  \
    real error;      /* in units of the tolerance; NaN where the model gave no number */                     \
    real stiffness;  /* h times an estimate of the fastest rate */                                           \
    real bad_pivots; /* 1 where the fixed order of elimination lost accuracy */                              \
    real *w, *y0, *y1, *q, *u0, *atol, *work;                                                                \
    real *delayed;   /* the delayed inputs at each node */                                                   \
    pw_method method;                                                                                        \
    pw_carry carry;

typedef struct pw_lu pw_lu;

typedef struct {
    PW_STEP_FIELDS(double)
    pw_lu *pivoting; /* set where the matrix is to be factorised with pivoting */
    double *dw;      /* the tangents of w, in a run that has them */
    const double *low, *high; /* set where the model is to be evaluated inside the ranges of y only */
} pw_step;

/* A stepper, with the length of its y arrays and of its work array. */
typedef struct {
    void (*attempt)(pw_step *step);
    int size, work;
} pw_stepper;

typedef struct {
    int nx, nz, nu, nd, nm, np, nw;
    int u, d, m, du, pre, p; /* places in w */
    int nclocks, nactions, nassignments, nstages, ndelays, nchecks, nparameter_checks, nsurplus, nvalues;
    int nout; /* the longest output of any function */
    bool checks_move, checks_read_states, conditions_move, conditions_read_z;

    const double *nominal, *low, *high; /* of y */
    int nranged;
    const int *ranged; /* the rows of y that have a range */
    int nmixtures;
    const int *mixtures; /* the rows of z that are solved for after each step, in place of error control */
    int nslopes;
    const int *slopes; /* pairs of rows of u, of which the first is the slope of the second */
    const pw_condition *conditions;
    const int *actions; /* where each action's assignments start. Clocked actions come first */
    const pw_assignment *assignments;
    const pw_stage *stages;

    pw_function *constants;  /* the expressions of p */
    pw_function *start;      /* y, u and d; each clock's period and offset; transport delays; parameter checks */
    pw_function *derivatives;      /* F */
    pw_function *indicators; /* one for each condition */
    pw_function *triggers;   /* 0 or 1, for each action that has no clock */
    pw_function *remembered; /* pre */
    pw_function *checks;     /* 1 for each that holds */
    pw_function *surplus;    /* both sides of each redundant initial condition, which is only checked */
    pw_function *sources;    /* the input of each transport delay. Their outputs are the last rows of u */
    pw_function *values;     /* every other variable */
    pw_problem algebraic, initial;
    pw_features features;
    pw_pattern jacobian;
    pw_stepper stepper;
} pw_model;

/* Sparse LU with row scaling and partial pivoting. `pw_lu_factor` fails on a singular matrix, or out of memory. */
pw_lu *pw_lu_create(const pw_pattern *pattern);
bool pw_lu_factor(pw_lu *lu, const double *entries);
void pw_lu_solve(pw_lu *lu, double *b);
void pw_lu_free(pw_lu *lu);

#endif
