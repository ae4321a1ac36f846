/* What the steppers need of a model. It is included after the generated code, so that all sizes are constants.
 *
 * The steppers see plain arrays of SIZE numbers: y, padded to whole packs, and then y's tangents if there are any.
 * Only the functions here know which is which.
 */
#include <string.h>

#include "elimination.h"
#include "tableaus.h"

#ifdef PW_LANES
typedef struct {
    PW_STEP_FIELDS(real)
} step_t;
#else
typedef pw_step step_t;
#endif

#define PADDED ((N + PACK - 1 + (N == 0)) / PACK * PACK)
#ifdef PW_DIRECTIONS
#define SIZE (PADDED + N * PW_DIRECTIONS)
#define TANGENTS(y) ((tangent *)((y) + PADDED))
#else
#define SIZE PADDED
#endif
#define PACKS (SIZE / PACK)

typedef struct {
    real k[8][SIZE], f0[SIZE], time_rate[SIZE], point[SIZE], sum[SIZE], mass[SIZE];
    real linear[NNZ + 2 * N + 1]; /* J, dF/dt and F */
    real lu[NLU + 1], scratch[4][PADDED];
#ifdef PW_DIRECTIONS
    tangent linear_tangents[NNZ + 2 * N + 1];
#endif
} work_t;

static inline void copy(real *restrict to, const real *restrict from, int count)
{
    memcpy(to, from, (size_t)count * sizeof *to);
}

/* Put w at node i of the step, which lies at the fraction c of it. */
static inline void move_to(const step_t *step, int i, double c, const real *restrict y)
{
    real *restrict w = step->w;
    const real elapsed = c * step->h;
    w[0] = step->t + elapsed;
    for (int j = 0; N <= 8 && j < N; j++)
        w[1 + j] = y[j];
    if (N > 8)
        copy(w + 1, y, N);
#ifndef PW_LANES
    for (int j = 0; step->low && j < N; j++)
        w[1 + j] = r_min(r_max(w[1 + j], step->low[j]), step->high[j]);
#endif
    int j = 0;
    for (; PACK > 1 && j + PACK <= NU - NDELAYS; j += PACK)
        *(pack *)(w + AT_U + j) = *(const pack *)(step->u0 + j) + elapsed * *(const pack *)(w + AT_DU + j);
    for (; j < NU - NDELAYS; j++)
        w[AT_U + j] = step->u0[j] + elapsed * w[AT_DU + j];
    for (j = 0; j < NDELAYS; j++)
        w[AT_U + NU - NDELAYS + j] = step->delayed[i * NDELAYS + j];
#ifdef PW_DIRECTIONS
    copy(step->dw + PW_DIRECTIONS, y + PADDED, N * PW_DIRECTIONS);
#endif
}

static inline void evaluate(const step_t *step, int i, double c, const real *y, real *f)
{
    move_to(step, i, c, y);
#ifdef PW_DIRECTIONS
    derivatives(step->w, (tangent *)step->dw, f, TANGENTS(f));
#else
    derivatives(step->w, f);
#endif
}

/* F, J and dF/dt at the start of the step. An infinite derivative, as of sqrt at zero, is taken as zero. */
static void linearise(const step_t *step, work_t *work)
{
    move_to(step, 0, 0, step->y0);
#ifdef PW_DIRECTIONS
    jacobian(step->w, (tangent *)step->dw, work->linear, work->linear_tangents);
    for (int e = 0; e < (NNZ + N) * PW_DIRECTIONS; e++)
        ((double *)work->linear_tangents)[e] = r_finite(((double *)work->linear_tangents)[e]);
    for (int i = 0; i < N; i++) {
        TANGENTS(work->time_rate)[i] = work->linear_tangents[NNZ + i];
        TANGENTS(work->f0)[i] = work->linear_tangents[NNZ + N + i];
        TANGENTS(work->mass)[i] = (tangent){0} + (double)(i < NX);
    }
#else
    jacobian(step->w, work->linear);
#endif
    for (int e = 0; e < NNZ + N; e++)
        work->linear[e] = r_finite(work->linear[e]);
    copy(work->time_rate, work->linear + NNZ, N);
    copy(work->f0, work->linear + NNZ + N, N);
    for (int i = 0; N > NX && i < NX; i++)
        work->mass[i] = r_of(1);
}

/* Factorise W = shift M - J. False if pivoting finds it singular; with the fixed order, only solutions show that. */
static bool factor(const step_t *step, work_t *work, real shift)
{
#ifndef PW_LANES
    if (step->pivoting) {
        for (int j = 0; j < N; j++)
            for (int e = JACOBIAN_STARTS[j]; e < JACOBIAN_STARTS[j + 1]; e++)
                work->lu[e] = (JACOBIAN_ROWS[e] == j && j < NX ? shift : 0) - work->linear[e];
        return pw_lu_factor(step->pivoting, work->lu);
    }
#endif
    (void)step;
    factorise(work->linear, shift, work->lu);
    return true;
}

/* Solve W x = b in place. The tangents of x share the factors: W dx = db + dJ x. */
static inline void solve(const step_t *step, work_t *work, real *b)
{
#ifdef PW_LANES
    (void)step;
    substitute(work->lu, b);
#else
    if (step->pivoting)
        pw_lu_solve(step->pivoting, b);
    else
        substitute(work->lu, b);
#endif
#ifdef PW_DIRECTIONS
    tangent *db = TANGENTS(b);
    for (int j = 0; j < N; j++)
        for (int e = JACOBIAN_STARTS[j]; e < JACOBIAN_STARTS[j + 1]; e++)
            db[JACOBIAN_ROWS[e]] += work->linear_tangents[e] * b[j];
    if (!step->pivoting)
        substitute_tangents(work->lu, db);
    for (int k = 0; step->pivoting && k < PW_DIRECTIONS; k++) {
        for (int i = 0; i < N; i++)
            work->scratch[0][i] = db[i][k];
        pw_lu_solve(step->pivoting, work->scratch[0]);
        for (int i = 0; i < N; i++)
            db[i][k] = work->scratch[0][i];
    }
#endif
}

/* The largest entry in units of the tolerance; NaN if an entry or the new point is not finite. */
static real error_size(const step_t *step, const real *error)
{
    real largest = r_of(0), nothing = r_of(0);
    for (int i = 0; i < SIZE; i++) {
        const real tolerance = step->atol[i] + step->rtol * r_max(r_abs(step->y1[i]), r_abs(step->y0[i]));
        largest = r_max(largest, r_abs(error[i]) / tolerance);
        nothing += 0 * (error[i] + step->y1[i]);
    }
    return largest + nothing;
}

#include "dopri.h"
#include "rodas.h"

static void attempt(step_t *step)
{
    if (N == NX && step->method == PW_DOPRI)
        dopri(step, (work_t *)step->work);
    else
        rodas(step, (work_t *)step->work);
}

#define STEPPER {attempt, SIZE, (sizeof(work_t) + sizeof(real) - 1) / sizeof(real)}
