/* The importer of fmu.py: one co-simulation run with fixed steps, which reads the outputs at each. */
#include "fmi2Functions.h"

typedef struct {
    fmi2InstantiateTYPE *instantiate;
    fmi2SetupExperimentTYPE *set_up;
    fmi2EnterInitializationModeTYPE *enter;
    fmi2ExitInitializationModeTYPE *leave;
    fmi2SetRealTYPE *set;
    fmi2GetRealTYPE *get;
    fmi2DoStepTYPE *step;
    fmi2FreeInstanceTYPE *release;
} functions;

/* `feed` has the input's value for each row, or is NULL. Returns 0 unless a call failed. */
int cosimulate(const functions *fmu, const char *guid, double step, int nrows, unsigned input, const double *feed,
               const unsigned *outputs, int noutputs, double *rows)
{
    const fmi2CallbackFunctions callbacks = {0};
    const fmi2Component instance = fmu->instantiate("benchmark", fmi2CoSimulation, guid, "", &callbacks, 0, 0);
    int failed = fmu->set_up(instance, 0, 0, 0, 1, (nrows - 1) * step) || fmu->enter(instance) || fmu->leave(instance);
    for (int k = 0; k < nrows && !failed; k++) {
        failed |= k && fmu->step(instance, (k - 1) * step, step, 1);
        failed |= feed && fmu->set(instance, &input, 1, feed + k);
        failed |= fmu->get(instance, outputs, noutputs, rows + k * noutputs);
    }
    fmu->release(instance);
    return failed;
}
