/* Absolute tolerances for states that are small beside their nominal values.
 *
 * The declared tolerance, atol times the nominal value, would leave such a state to the solver's noise. It is lowered
 *   - to fit the largest size that the state has had, but not into the rounding noise of its derivative, and not where
 *     it started from zero and has a nominal value of its own;
 *   - to fit its present size, where it has decayed and may grow again, as a population;
 *   - to fit its distance from a pole, as for a substrate whose half-saturation constant is small.
 */
#include "internal.h"

/* The least scales, as fractions of the nominal value: of a state that starts at zero or nears a pole, and of any. */
#define LEAST_ASSUMED 1e-16
#define LEAST 1e-60

/* How much a divisor depends on the states is measured again after this many steps. */
#define STEPS_BETWEEN_MEASUREMENTS 64

void pw_start_scales(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    for (int i = 0; i < model->nx; i++)
        run->scales[i] = run->w[1 + i] != 0 ? 0 : model->nominal[i] != 1 ? model->nominal[i] : LEAST_ASSUMED;
    run->state.has_small_states = true;
}

static inline double tolerance_for(const pw_run *run, int i, double scale)
{
    return run->settings.atol * pw_max(scale, LEAST * pw_model_of(run)->nominal[i]);
}

static inline void lower_tolerance(pw_run *run, int i, double scale)
{
    run->step.atol[i] = pw_min(run->step.atol[i], tolerance_for(run, i, scale));
    run->state.has_small_states = true;
}

/* A state that may grow again keeps its relative accuracy, down to the noise of its derivative. */
static void follow_decays(pw_run *run)
{
    const pw_features *features = &pw_model_of(run)->features;
    for (const int *i = features->growing; i < features->growing + features->ngrowing; i++) {
        if (pw_has_decayed(run, *i))
            lower_tolerance(run, *i, pw_max(fabs(run->step.y0[*i]) / PW_DECAYED, run->noisy_scales[*i]));
        run->noisy_scales[*i] *= 0.5; /* the noise may decay with the state. A rejected step measures it again */
    }
}

/* Errors within the states' absolute tolerances must change no divisor by much more than the relative tolerance. */
static void keep_clear_of_poles(pw_run *run)
{
    const pw_features *features = &pw_model_of(run)->features;
    const int *first = features->in_divisors, *end = first + features->nin_divisors;
    const double *y0 = run->step.y0, *atol = run->step.atol, allowed = run->settings.atol / PW_DECAYED;
    double excess = 1;
    for (const int *i = first; i < end; i++)
        run->w[1 + *i] += fabs(pw_scattered(*i + 1)) * atol[*i];
    features->evaluate(run->w, run->out);
    pw_copy(run->w + 1, y0, pw_model_of(run)->nx);
    for (int j = 0; j < features->exponents; j++) {
        const double least_size = fabs(run->out[j] - run->samples[j]) / allowed;
        run->safe_sizes[j] = isnan(least_size) ? INFINITY : 4 * least_size;
        if (run->samples[j] != 0)
            excess = pw_max(excess, least_size / fabs(run->samples[j]));
    }
    for (const int *i = first; excess > 1 && i < end; i++)
        lower_tolerance(run, *i,
                        pw_max(pw_max(atol[*i] / excess / run->settings.atol, fabs(y0[*i]) / PW_DECAYED),
                               LEAST_ASSUMED * pw_model_of(run)->nominal[*i]));
    run->state.next_measurement = run->state.statistics.steps + STEPS_BETWEEN_MEASUREMENTS;
}

/* The tangents of a state that has been anything but zero are as small as the state. */
void pw_scale_small_states(pw_run *run, bool is_near_pole)
{
    const pw_model *model = pw_model_of(run);
    const int directions = run->tangents ? run->tangents->directions : 0;
    pw_step *step = &run->step;
    double *tangent_atol = step->atol + run->stepper.size - (model->nx + model->nz) * directions;
    const bool had_small_states = run->state.has_small_states;
    run->state.has_small_states = false;
    for (int i = 0; had_small_states && i < model->nx; i++) {
        run->scales[i] = pw_max(run->scales[i], pw_scale_for(step->y0[i], model->nominal[i]));
        run->state.has_small_states |= run->scales[i] < model->nominal[i];
        step->atol[i] = tolerance_for(run, i, run->scales[i]);
        for (int k = 0; k < directions && step->y0[i] != 0; k++)
            tangent_atol[i * directions + k] = step->atol[i];
    }
    follow_decays(run);
    if (is_near_pole)
        keep_clear_of_poles(run);
}

/* Keep the scales above the noise, and return to the declared tolerances where no step meets the lower ones. */
void pw_loosen_scales(pw_run *run)
{
    const pw_model *model = pw_model_of(run);
    pw_step *step = &run->step;
    double *noise = run->pieces;
    pw_copy(run->w + 1, step->y0, model->nx + model->nz);
    pw_set_time(run, step->t);
    pw_total_noise(run, model->derivatives, model->nx, 0, model->nz > 0, noise);
    /* Until a state that starts from zero has any size, it can be smaller than the rounding of what it is added to. */
    const double t = fabs(step->t), horizon = isfinite(run->state.horizon) ? fabs(run->state.horizon) : 1;
    const bool gives_up = step->h < 1e-12 * t || t + step->h < 1e-12 * horizon;
    for (int i = 0; i < model->nx; i++) {
        const bool follows_scale = step->atol[i] == tolerance_for(run, i, run->scales[i]);
        run->noisy_scales[i] = pw_min(noise[i] * step->h / run->settings.atol, model->nominal[i]);
        run->scales[i] = pw_max(run->scales[i], run->noisy_scales[i]);
        if (gives_up)
            step->atol[i] = tolerance_for(run, i, model->nominal[i]);
        else if (follows_scale)
            step->atol[i] = tolerance_for(run, i, run->scales[i]);
    }
}
