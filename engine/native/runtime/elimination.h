/* The matrix of a Rosenbrock step, W = M/(h gamma) - J, eliminated in an order that is fixed at compilation.
 *
 * The generated code has J's pattern (JACOBIAN_STARTS, JACOBIAN_ROWS, DIAGONAL), and for a small model `factorise` and
 * `substitute` as straight lines. For a large one it defines LOOPED_ELIMINATION and the tables that are used here:
 * row k of the factors is lu[ROW_STARTS[k]] up to ROW_STARTS[k + 1], with the inverse of its pivot at PIVOTS[k].
 */
#ifdef LOOPED_ELIMINATION

static void factorise(const real *restrict jacobian, real shift, real *restrict lu)
{
    for (int e = 0; e < NLU; e++)
        lu[e] = r_of(0);
    for (int e = 0; e < NNZ; e++)
        lu[PLACES[e]] = -jacobian[e];
    const int *update = UPDATES;
    for (int k = 0; k < N; k++) {
        if (ORDER[k] < NX)
            lu[PIVOTS[k]] += shift;
        for (int e = ROW_STARTS[k]; e < PIVOTS[k]; e++) {
            const int above = RANKS[COLUMNS[e]];
            const real multiplier = lu[e] *= lu[PIVOTS[above]];
            for (int f = PIVOTS[above] + 1; f < ROW_STARTS[above + 1]; f++)
                lu[*update++] -= multiplier * lu[f];
        }
        lu[PIVOTS[k]] = 1 / lu[PIVOTS[k]];
    }
}

#define DEFINE_SUBSTITUTE(name, type)                                   \
    static void name(const real *restrict lu, type *restrict b)         \
    {                                                                   \
        for (int k = 0; k < N; k++) {                                   \
            type sum = b[ORDER[k]];                                     \
            for (int e = ROW_STARTS[k]; e < PIVOTS[k]; e++)             \
                sum -= lu[e] * b[COLUMNS[e]];                           \
            b[ORDER[k]] = sum;                                          \
        }                                                               \
        for (int k = N - 1; k >= 0; k--) {                              \
            type sum = b[ORDER[k]];                                     \
            for (int e = ROW_STARTS[k + 1] - 1; e > PIVOTS[k]; e--)     \
                sum -= lu[e] * b[COLUMNS[e]];                           \
            b[ORDER[k]] = sum * lu[PIVOTS[k]];                          \
        }                                                               \
    }

DEFINE_SUBSTITUTE(substitute, real)
#ifdef PW_DIRECTIONS
DEFINE_SUBSTITUTE(substitute_tangents, tangent)
#endif

#endif

/* Whether x fails to solve W x = b by more than rounding and a small part of the tolerance. This detects bad pivots.
 * Unlike a test of their size, it does not depend on the units of rows and columns.
 */
static real is_inexact(const real *jacobian, real shift, const real *x, const real *b, const real *tolerance,
                       real *restrict residual, real *restrict size)
{
    real inexact = r_of(0);
    UNROLLED_IN_LANES for (int i = 0; i < N; i++) {
        const real diagonal = shift * (double)(i < NX);
        residual[i] = b[i] - diagonal * x[i];
        size[i] = r_abs(b[i]) + r_abs(diagonal * x[i]);
    }
    UNROLLED_IN_LANES for (int j = 0; j < N; j++) {
        const real reach = r_abs(x[j]) + tolerance[j];
        UNROLLED_IN_LANES for (int e = JACOBIAN_STARTS[j]; e < JACOBIAN_STARTS[j + 1]; e++) {
            residual[JACOBIAN_ROWS[e]] += jacobian[e] * x[j];
            size[JACOBIAN_ROWS[e]] += r_abs(jacobian[e]) * reach;
        }
    }
    UNROLLED_IN_LANES for (int i = 0; i < N; i++) {
        const real allowed = 1e-8 * (size[i] + shift * tolerance[i] * (double)(i < NX));
        inexact += 1 - truth((mask)(r_abs(residual[i]) <= allowed));
    }
    return inexact;
}

/* A bound on the fastest rate: the largest column sum of J, with each variable in units of its tolerance. */
static real fastest_rate(const real *jacobian, const real *tolerance, real *restrict weight)
{
    real fastest = r_of(0);
    UNROLLED_IN_LANES for (int i = 0; i < N; i++)
        weight[i] = 1 / tolerance[i];
    UNROLLED_IN_LANES for (int j = 0; j < N; j++) {
        real sum = r_of(0);
        UNROLLED_IN_LANES for (int e = JACOBIAN_STARTS[j]; e < JACOBIAN_STARTS[j + 1]; e++)
            sum += r_abs(jacobian[e]) * weight[JACOBIAN_ROWS[e]];
        fastest = r_max(fastest, sum * tolerance[j]);
    }
    return fastest;
}
