/* An importer with no Python: importer LIBRARY GUID STEP COUNT REFERENCE... prints a row for each step.
 * It goes back and takes each step twice, so that saved states are used too.
 */
#include <stdio.h>
#include <stdlib.h>

#include "fmi2Functions.h"

#ifdef _WIN32
#include <windows.h>
#define dlopen(path, mode) LoadLibraryA(path)
#define dlsym (void *)GetProcAddress
#else
#include <dlfcn.h>
#endif

#define FUNCTION(name) ((name##TYPE *)dlsym(library, #name))

static void logger(fmi2ComponentEnvironment environment, fmi2String name, fmi2Status status, fmi2String category,
                   fmi2String message, ...)
{
    (void)environment;
    fprintf(stderr, "%s %d %s: %s\n", name, status, category, message);
}

static void must(fmi2Status status)
{
    if (status != fmi2OK)
        exit(1);
}

int main(int count, char **arguments)
{
    void *library = count > 5 ? dlopen(arguments[1], RTLD_NOW) : NULL;
    if (!library)
        return 2;
    const fmi2CallbackFunctions callbacks = {.logger = logger};
    const double step = atof(arguments[3]);
    fmi2Component fmu = FUNCTION(fmi2Instantiate)("plant", fmi2CoSimulation, arguments[2], "", &callbacks, 0, 0);
    fmi2FMUstate state = NULL;
    must(FUNCTION(fmi2SetupExperiment)(fmu, fmi2True, 1e-10, 0, fmi2False, 0));
    must(FUNCTION(fmi2EnterInitializationMode)(fmu));
    must(FUNCTION(fmi2ExitInitializationMode)(fmu));
    for (int k = 0; k <= atoi(arguments[4]); k++) {
        for (int i = 5; i < count; i++) {
            const fmi2ValueReference reference = atoi(arguments[i]);
            double value;
            must(FUNCTION(fmi2GetReal)(fmu, &reference, 1, &value));
            printf("%.17g%c", value, i + 1 < count ? ' ' : '\n');
        }
        must(FUNCTION(fmi2GetFMUstate)(fmu, &state));
        must(FUNCTION(fmi2DoStep)(fmu, k * step, 3 * step, fmi2False));
        must(FUNCTION(fmi2SetFMUstate)(fmu, state));
        must(FUNCTION(fmi2DoStep)(fmu, k * step, step, fmi2True));
    }
    must(FUNCTION(fmi2FreeFMUstate)(fmu, &state));
    must(FUNCTION(fmi2Terminate)(fmu));
    FUNCTION(fmi2FreeInstance)(fmu);
    return 0;
}
