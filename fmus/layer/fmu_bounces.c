/* Detect Zeno behaviour in model exchange: a bounce too small for the importer's solver lets a ball fall through its
 * floor.
 *
 * A bounce is an event that changes states so that an event indicator reverses just after its zero crossing. In the
 * exact solution the indicator crosses back at once. If it goes on away from zero instead, a bounce was missed.
 */
#include "fmu.h"

static bool can_bounce(const fmu_instance *fmu) { return fmu->model.nx && fmu->model.nactions > fmu->model.nclocks; }

/* Before an event: record the value of each indicator, and the slope of each that has crossed zero. */
void fmu_note_approach(fmu_instance *fmu)
{
    const double *indicators = fmu_results(fmu, FMU_INDICATOR);
    const double *slopes = can_bounce(fmu) ? fmu_indicator_slopes(fmu) : NULL;
    for (int k = 0; k < fmu_exported.nindicators; k++) {
        fmu->arrivals[k] = indicators[k];
        fmu->approaches[k] = slopes && (indicators[k] > 0) != fmu_holds(fmu, k) ? slopes[k] : 0;
    }
}

/* After an event: set a limit for each indicator that has bounced. `anchor` still holds the old states. */
void fmu_note_bounces(fmu_instance *fmu)
{
    if (!can_bounce(fmu) || !memcmp(fmu->anchor, fmu->run->w + 1, fmu->model.nx * sizeof(double)))
        return;
    const double *indicators = fmu_results(fmu, FMU_INDICATOR), *slopes = fmu_indicator_slopes(fmu);
    for (int k = 0; k < fmu_exported.nindicators; k++) {
        const double depth = 2 * fabs(fmu->arrivals[k]) + fmu_exported.atol;
        const bool stays = (indicators[k] > 0) == (fmu->arrivals[k] > 0) && fabs(indicators[k]) <= depth;
        fmu->depths[k] = slopes && stays && slopes[k] * fmu->approaches[k] < 0 ? depth : 0;
        fmu->approaches[k] = 0;
    }
}

/* At the end of a step: the condition whose bounce was missed, or -1. */
int fmu_missed_bounce(fmu_instance *fmu)
{
    const double *indicators = fmu_results(fmu, FMU_INDICATOR);
    for (int k = 0; k < fmu_exported.nindicators; k++) {
        if ((indicators[k] > 0) != fmu_holds(fmu, k))
            fmu->depths[k] = 0;
        if (fmu->depths[k] > 0 && fabs(indicators[k]) > fmu->depths[k])
            return fmu_exported.indicators[k];
    }
    return -1;
}
