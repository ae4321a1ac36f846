/* One attempt of Rodas5P, a Rosenbrock method of order 5 for M y' = F(t, y). With W = M/(h gamma) - J:
 *
 *     Y_i = y0 + sum_j a_ij k_j        W k_i = F(t + c_i h, Y_i) + h d_i dF/dt + M sum_j C_ij k_j / h
 *     y1 = Y_8 + k_8                   error estimate: k_8
 */

static inline pack with_mass(const work_t *work, int n, pack x)
{
    if (N > NX)
        x *= ((const pack *)work->mass)[n];
    return x;
}

/* After the first stage, whose right side is still in `work->sum`: check the pivots, and estimate the stiffness. */
static void inspect_matrix(step_t *step, work_t *work, real shift)
{
    real *tolerance = work->scratch[1];
    for (int i = 0; i < N; i++)
        tolerance[i] = step->atol[i] + step->rtol * r_abs(step->y0[i]);
    step->bad_pivots =
        is_inexact(work->linear, shift, work->k[0], work->sum, tolerance, work->scratch[2], work->scratch[3]);
    if (N == NX)
        step->stiffness = step->h * fastest_rate(work->linear, tolerance, work->scratch[2]);
}

/* The error estimate holds only at the step's end, where a very stiff or algebraic variable is exact however long the
 * step. So also measure the defect of the interpolating polynomial in the middle of the step.
 */
static real midpoint_error(const step_t *step, work_t *work)
{
    const pack *y0 = (pack *)step->y0, *y1 = (pack *)step->y1, *q = (pack *)step->q;
    pack *point = (pack *)work->point, *defect = (pack *)work->sum;
    const real per_h = 1 / step->h;
    for (int n = 0; n < PACKS; n++)
        point[n] = 0.5 * (y0[n] + y1[n]) + 0.25 * (q[n] + 0.5 * q[PACKS + n] + 0.25 * q[2 * PACKS + n]);
    evaluate(step, 8, RODAS_NODES[8], work->point, work->sum);
    for (int n = 0; n < PACKS; n++)
        defect[n] -= with_mass(work, n, (y1[n] - y0[n] + 0.25 * (q[PACKS + n] + q[2 * PACKS + n])) * per_h);
    solve(step, work, work->sum);
    return error_size(step, work->sum);
}

static void rodas(step_t *step, work_t *work)
{
    const real h = step->h, per_h = 1 / h, shift = per_h / RODAS_GAMMA;
    const pack *y0 = (pack *)step->y0, *time_rate = (pack *)work->time_rate;
    pack(*k)[PACKS] = (pack(*)[PACKS])work->k;
    pack *point = (pack *)work->point, *sum = (pack *)work->sum, *y1 = (pack *)step->y1, *q = (pack *)step->q;

    if (step->carry != PW_RETRY)
        linearise(step, work);
    if (!factor(step, work, shift)) {
        step->error = r_of(1e10);
        return;
    }
    for (int n = 0; n < PACKS; n++)
        k[0][n] = sum[n] = ((pack *)work->f0)[n] + (h * RODAS_D[0]) * time_rate[n];
    solve(step, work, work->k[0]);
    inspect_matrix(step, work, shift);

    UNROLLED for (int i = 1; i < 8; i++) {
        for (int n = 0; n < PACKS; n++) {
            pack y = y0[n] + RODAS_A[i][0] * k[0][n], carried = RODAS_C[i][0] * k[0][n];
            UNROLLED for (int j = 1; j < i; j++) {
                y += RODAS_A[i][j] * k[j][n];
                carried += RODAS_C[i][j] * k[j][n];
            }
            point[n] = y;
            sum[n] = with_mass(work, n, carried * per_h) + (h * RODAS_D[i]) * time_rate[n];
        }
        evaluate(step, i, RODAS_NODES[i], work->point, work->k[i]);
        for (int n = 0; n < PACKS; n++)
            k[i][n] += sum[n];
        solve(step, work, work->k[i]);
    }

    for (int n = 0; n < PACKS; n++) {
        pack q1 = RODAS_DENSE[0][0] * k[0][n], q2 = RODAS_DENSE[1][0] * k[0][n], q3 = RODAS_DENSE[2][0] * k[0][n];
        UNROLLED for (int j = 1; j < 8; j++) {
            q1 += RODAS_DENSE[0][j] * k[j][n];
            q2 += RODAS_DENSE[1][j] * k[j][n];
            q3 += RODAS_DENSE[2][j] * k[j][n];
        }
        y1[n] = point[n] + k[7][n];
        q[n] = q1;
        q[PACKS + n] = q2;
        q[2 * PACKS + n] = q3;
    }
    step->error = error_size(step, work->k[7]);
    const real needed = step->dense * truth((mask)(step->error <= 1));
    if (r_any(needed))
        step->error = blend((mask)(needed != 0), r_max(midpoint_error(step, work), step->error), step->error);
}
