/* One attempt of the explicit pair of Dormand and Prince, of order 5, for plants that are not stiff. */

/* The last two stages lie at the same time, so their difference shows the fastest rate (Hairer and Wanner, "Solving
 * Ordinary Differential Equations II", section IV.2).
 */
static real stiffness_seen(const step_t *step, const work_t *work)
{
    real in_derivatives = r_of(0), in_states = r_of(1e-300);
    for (int i = 0; i < SIZE; i++) {
        const real weight = 1 / (step->atol[i] + step->rtol * r_abs(step->y0[i]));
        in_derivatives += weight * r_abs(work->k[6][i] - work->k[5][i]);
        in_states += weight * r_abs(step->y1[i] - work->point[i]);
    }
    return step->h * in_derivatives / in_states;
}

static void dopri(step_t *step, work_t *work)
{
    const real h = step->h;
    const pack *y0 = (pack *)step->y0, *y1 = (pack *)step->y1;
    pack(*k)[PACKS] = (pack(*)[PACKS])work->k;
    pack *error = (pack *)work->sum, *q = (pack *)step->q;

    if (step->carry == PW_CONTINUE)
        copy(work->k[0], work->k[6], SIZE);
    if (step->carry == PW_FRESH)
        evaluate(step, 0, 0, step->y0, work->k[0]);
    UNROLLED for (int i = 1; i < 7; i++) {
        real *point = i < 6 ? work->point : step->y1;
        for (int n = 0; n < PACKS; n++) {
            pack y = y0[n];
            UNROLLED for (int j = 0; j < i; j++)
                y += (h * DOPRI_A[i][j]) * k[j][n];
            ((pack *)point)[n] = y;
        }
        evaluate(step, i, DOPRI_NODES[i], point, work->k[i]);
    }

    for (int n = 0; n < PACKS; n++) {
        pack estimate = DOPRI_ERROR[0] * k[0][n], bulge = DOPRI_DENSE[0] * k[0][n];
        UNROLLED for (int j = 2; j < 7; j++) {
            estimate += DOPRI_ERROR[j] * k[j][n];
            bulge += DOPRI_DENSE[j] * k[j][n];
        }
        const pack change = y1[n] - y0[n];
        error[n] = h * estimate;
        q[n] = h * k[0][n] - change;
        q[PACKS + n] = change - h * k[6][n] - q[n] + h * bulge;
        q[2 * PACKS + n] = -h * bulge;
    }
    step->error = error_size(step, work->sum);
    step->stiffness = stiffness_seen(step, work);
}
