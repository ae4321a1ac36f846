/* Absolute tolerances for states that are small beside their nominal values.
 *
 * The declared tolerance, atol times the nominal value, would leave such a state to the solver's noise. It is lowered
 *   - to fit the largest size that the state has had, but not into the rounding noise of its rate, and not where it
 *     started from zero and has a nominal value of its own;
 *   - to fit its present size where zero is an equilibrium, as for a population that may grow again;
 *   - to fit its distance from a pole, as for a substrate whose half-saturation constant is small.
 */
#include "internal.h"

#define DECAYED 1e-3   /* a state has decayed at this fraction of its scale */
#define LEAST 1e-16    /* the least tolerance, as a fraction of the declared one */

void pw_start_scales(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    for (int i = 0; i < model->nx; i++)
        run->least_scales[i] = run->w[1 + i] == 0 && model->nominal[i] != 1 ? model->nominal[i] : 0;
}

static void lower_tolerance(pw_run *run, int i, double scale)
{
    run->step.atol[i] = pw_min(run->step.atol[i], run->settings.atol * pw_max(scale, LEAST * pw_model_of(run)->nominal[i]));
}

static inline bool has_decayed(const pw_run *run, int i)
{
    const double size = fabs(run->step.y0[i]);
    return size > 0 && size < DECAYED * pw_min(run->peaks[i] / PW_SMALL, pw_model_of(run)->nominal[i]) && size < run->peaks[i];
}

/* A state whose rate is zero where it is zero keeps its relative accuracy. */
static void follow_decays(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    const double *y0 = run->step.y0;
    bool any = false;
    for (int i = 0; i < model->nx; i++) {
        any |= has_decayed(run, i);
        run->w[1 + i] = has_decayed(run, i) ? 0 : y0[i];
    }
    if (!any)
        return;
    model->derivatives(run->w, run->out);
    pw_copy(run->w + 1, y0, model->nx);
    for (int i = 0; i < model->nx; i++)
        if (run->out[i] == 0 && has_decayed(run, i))
            lower_tolerance(run, i, fabs(y0[i]) / DECAYED);
}

/* Errors within the tolerances of small states must change no divisor by much more than the relative tolerance. */
static void keep_clear_of_poles(pw_run *run)
{
    const pw_features *features = &pw_model_of(run)->features;
    const double *y0 = run->step.y0, allowed = run->settings.atol / DECAYED;
    double *atol = run->step.atol, excess = 1;
    bool any = false;
    for (const int *i = features->states; i < features->states + features->nstates; i++) {
        if (allowed * fabs(y0[*i]) < atol[*i]) {
            run->w[1 + *i] += fabs(pw_scattered(*i + 1)) * atol[*i];
            any = true;
        }
    }
    if (!any)
        return;
    features->evaluate(run->w, run->out);
    pw_copy(run->w + 1, y0, pw_model_of(run)->nx);
    for (int j = 0; j < features->exponents; j++)
        if (run->samples[j] != 0)
            excess = pw_max(excess, fabs(run->out[j] / run->samples[j] - 1) / allowed);
    for (const int *i = features->states; excess > 1 && i < features->states + features->nstates; i++)
        lower_tolerance(run, *i, pw_max(atol[*i] / excess / run->settings.atol, fabs(y0[*i]) / DECAYED));
}

/* At the start of a step. The tangents of a state that has been anything but zero are as small as the state. */
void pw_scale_small_states(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    const int directions = run->tangents ? run->tangents->directions : 0;
    pw_step *step = &run->step;
    double *tangent_atol = step->atol + run->stepper.size - (model->nx + model->nz) * directions;
    for (int i = 0; i < model->nx; i++) {
        run->peaks[i] = pw_max(run->peaks[i], fabs(step->y0[i]));
        step->atol[i] = run->settings.atol * model->nominal[i];
        lower_tolerance(run, i, pw_max(run->least_scales[i], run->peaks[i] / PW_SMALL));
        for (int k = 0; k < directions && run->peaks[i] > 0; k++)
            tangent_atol[i * directions + k] = step->atol[i];
    }
    follow_decays(run);
    keep_clear_of_poles(run);
}

/* After a rejected step. Keep the tolerances above the noise, and return to the declared ones where no step meets them. */
void pw_loosen_scales(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    pw_step *step = &run->step;
    double *noise = run->pieces;
    bool any = false;
    for (int i = 0; i < model->nx; i++)
        any |= step->atol[i] < run->settings.atol * model->nominal[i];
    if (!any)
        return;
    pw_copy(run->w + 1, step->y0, model->nx + model->nz);
    pw_set_time(run, step->t);
    pw_rounding_noise(run, model->derivatives, model->nx, false, noise);
    for (int i = 0; i < model->nx; i++) {
        const double declared = run->settings.atol * model->nominal[i];
        const bool by_size = step->atol[i] >= 0.99 * run->settings.atol * pw_max(run->least_scales[i], run->peaks[i] / PW_SMALL);
        run->least_scales[i] = pw_max(run->least_scales[i], noise[i] * step->h / run->settings.atol);
        if (step->h < 1e-12 * fabs(step->t))
            step->atol[i] = declared;
        else if (by_size)
            step->atol[i] = pw_max(step->atol[i], pw_min(run->settings.atol * run->least_scales[i], declared));
    }
}
