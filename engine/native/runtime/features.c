/* Keep a step from passing over what its error estimate cannot see: a narrow pulse, a wave, a pole, or a corner.
 *
 * The "features" are the arguments of the model's sharp functions. They are sampled at a step's start, middle and end.
 * Near a pole or a narrow pulse such an argument goes as a power of the distance, so three samples around that place
 * differ by a factor of 3 at least. Steps that keep the factor below 3 therefore approach the place, and cannot skip
 * it.
 */
#include "internal.h"

#define MOST_CHANGE 1.5    /* of a divisor or an exponent in one step, as a multiple of its least size there */
#define EXPONENT_MARGIN 2. /* what an exponent may change by in addition */
#define ANGLE_MARGIN 3.5   /* what an angle may change by */

#define NO_ROUGHNESS 0.04 /* below this, a roughness limits no step */

void pw_start_features(pw_run *run)
{
    const pw_features *features = &pw_model_of(run)->features;
    for (int j = features->exponents; j < features->corners; j++)
        run->margins[j] = j < features->angles ? EXPONENT_MARGIN : ANGLE_MARGIN;
}

/* The roughness of argument j, which is its change over the change allowed; or `worst` if that is larger. */
static inline double rougher(const pw_run *run, int j, double worst)
{
    const pw_features *features = &pw_model_of(run)->features;
    double nearest;
    const double change = pw_spread(run, j, &nearest);
    const double allowed = run->margins[j] + (j < features->angles ? MOST_CHANGE * nearest : 0);
    if (!(change > worst * allowed))
        return worst;
    /* No step, however short, changes an argument by a bounded factor where it starts from zero or infinity. */
    return isfinite(change) && (run->samples[j] != 0 || j >= features->exponents) ? change / allowed : worst;
}

double pw_roughness(pw_run *run)
{
    const pw_features *features = &pw_model_of(run)->features;
    double *middle = run->samples + features->count, *end = middle + features->count;
    pw_sample_features(run, 1, end);
    /* A step that is hardly longer than a smooth one before it cannot get to the far side of a sharp place. */
    if (run->step.h < 1.5 * run->state.smooth_step)
        pw_copy(middle, end, features->count);
    else
        pw_sample_features(run, 0.5, middle);
    double worst = NO_ROUGHNESS;
    for (int j = 0; j < features->corners; j++)
        worst = rougher(run, j, worst);
    return worst > NO_ROUGHNESS ? worst : 0;
}

/* The shortest step is still too rough. It shows a singular point or rounding noise, and from now on changes of this
 * size are allowed, as long as they cross no true pole.
 */
void pw_allow_roughness(pw_run *run)
{
    double nearest;
    for (int j = 0; j < pw_model_of(run)->features.corners; j++)
        if (rougher(run, j, 1) > 1)
            run->margins[j] = 10 * pw_spread(run, j, &nearest);
    run->state.is_lenient = true;
}
