/* An FMI 2 FMU that owes nothing to plantwire: while it is open, it meters `gear` times a flow into `volume`.
 * At `dose` it empties and counts a batch. In co-simulation it holds its inputs, and looks only at each step's end.
 */
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

enum { FLOW, VOLUME, RATE, DOSE, TEMPERATURE, RISE, FAIL_AT, END_AT, TIME, REALS };
enum { GEAR, BATCHES, MODE, STEPS, LETTERS, INSTANCES, INTEGERS };
enum { OPEN, HALF_FULL, BOOLEANS };

typedef struct {
    double reals[REALS];
    int integers[INTEGERS], booleans[BOOLEANS];
    const fmi2CallbackFunctions *importer;
} meter;

static int instances;

static meter *updated(fmi2Component c)
{
    meter *m = c;
    m->reals[RATE] = m->booleans[OPEN] * m->integers[GEAR] * m->reals[FLOW];
    return m;
}

static void look(meter *m)
{
    if (m->reals[VOLUME] > m->reals[DOSE]) {
        m->reals[VOLUME] -= m->reals[DOSE];
        m->integers[BATCHES]++;
    }
    m->booleans[HALF_FULL] = m->reals[VOLUME] > m->reals[DOSE] / 2;
}

static fmi2Status check(meter *m)
{
    if (m->reals[TIME] <= m->reals[FAIL_AT])
        return fmi2OK;
    m->importer->logger(m->importer->componentEnvironment, "meter", fmi2Error, "", "the gear broke at %g s", m->reals[FAIL_AT]);
    return fmi2Error;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *importer, fmi2Boolean visible, fmi2Boolean logging)
{
    (void)name, (void)type, (void)resources, (void)visible, (void)logging;
    if (strcmp(guid, "meter")) {
        importer->logger(importer->componentEnvironment, name, fmi2Error, "", "the GUID %s is not mine", guid);
        return NULL;
    }
    meter *m = malloc(sizeof *m);
    *m = (meter){{1, 0, 0, 100, 20, 5, 1e9, 1e9, 0}, {1, 0, 1, 0, 0, ++instances}, {1, 0}, importer};
    return m;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

#define ACCESS(Type, field)                                                                               \
    fmi2Status fmi2Get##Type(fmi2Component c, const fmi2ValueReference *vr, size_t n, fmi2##Type *values) \
    {                                                                                                     \
        while (n--)                                                                                       \
            values[n] = updated(c)->field[vr[n]];                                                         \
        return fmi2OK;                                                                                    \
    }                                                                                                     \
    fmi2Status fmi2Set##Type(fmi2Component c, const fmi2ValueReference *vr, size_t n, const fmi2##Type *values) \
    {                                                                                                     \
        while (n--)                                                                                       \
            updated(c)->field[vr[n]] = values[n];                                                         \
        return fmi2OK;                                                                                    \
    }
ACCESS(Real, reals)
ACCESS(Integer, integers)
ACCESS(Boolean, booleans)

/* From here on, the standard's signatures have more than this model needs. */
#pragma GCC diagnostic ignored "-Wunused-parameter"
#define DOES(name, work, ...) fmi2Status fmi2##name(fmi2Component c, ##__VA_ARGS__) { work; return fmi2OK; }
#define LACKS(name, ...) fmi2Status fmi2##name(fmi2Component c, ##__VA_ARGS__) { return fmi2Error; }

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

DOES(SetString, updated(c)->integers[LETTERS] = strlen(*s), const fmi2ValueReference *vr, size_t n, const fmi2String *s)
DOES(SetupExperiment, updated(c)->reals[TIME] = t, fmi2Boolean a, fmi2Real tolerance, fmi2Real t, fmi2Boolean b, fmi2Real stop)
DOES(EnterInitializationMode, )
DOES(ExitInitializationMode, )
DOES(Terminate, )
DOES(EnterEventMode, )
DOES(EnterContinuousTimeMode, )
DOES(NewDiscreteStates, look(c); memset(info, 0, sizeof *info), fmi2EventInfo *info)
DOES(CompletedIntegratorStep, *event = 0; *end = updated(c)->reals[TIME] >= updated(c)->reals[END_AT]; return check(c),
     fmi2Boolean a, fmi2Boolean *event, fmi2Boolean *end)
DOES(SetTime, updated(c)->reals[TIME] = t, fmi2Real t)
DOES(SetContinuousStates, updated(c)->reals[VOLUME] = *x, const fmi2Real *x, size_t n)
DOES(GetContinuousStates, *x = updated(c)->reals[VOLUME], fmi2Real *x, size_t n)
DOES(GetNominalsOfContinuousStates, *x = 1, fmi2Real *x, size_t n)
DOES(GetDerivatives, *x = updated(c)->reals[RATE], fmi2Real *x, size_t n)
DOES(GetEventIndicators, const double *r = updated(c)->reals; z[0] = r[VOLUME] - r[DOSE]; z[1] = r[VOLUME] - r[DOSE] / 2,
     fmi2Real *z, size_t n)
DOES(GetFMUstate, *s = memcpy(realloc(*s, sizeof(meter)), c, sizeof(meter)), fmi2FMUstate *s)
DOES(SetFMUstate, memcpy(c, s, sizeof(meter)), fmi2FMUstate s)
DOES(FreeFMUstate, free(*s); *s = NULL, fmi2FMUstate *s)
DOES(GetBooleanStatus, *value = updated(c)->reals[TIME] >= updated(c)->reals[END_AT], fmi2StatusKind k, fmi2Boolean *value)
DOES(GetRealStatus, *value = updated(c)->reals[TIME], fmi2StatusKind k, fmi2Real *value)

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean no_return)
{
    meter *m = updated(c);
    m->reals[VOLUME] += h * m->reals[RATE];
    m->reals[TIME] = t + h;
    m->integers[STEPS]++;
    look(m);
    return m->reals[TIME] >= m->reals[END_AT] ? fmi2Discard : check(m);
}

LACKS(SetDebugLogging, fmi2Boolean on, size_t n, const fmi2String *categories)
LACKS(Reset)
LACKS(CancelStep)
LACKS(GetString, const fmi2ValueReference *vr, size_t n, fmi2String *s)
LACKS(SerializedFMUstateSize, fmi2FMUstate s, size_t *n)
LACKS(SerializeFMUstate, fmi2FMUstate s, fmi2Byte *bytes, size_t n)
LACKS(DeSerializeFMUstate, const fmi2Byte *bytes, size_t n, fmi2FMUstate *s)
LACKS(GetDirectionalDerivative, const fmi2ValueReference *a, size_t m, const fmi2ValueReference *b, size_t n,
      const fmi2Real *seed, fmi2Real *out)
LACKS(SetRealInputDerivatives, const fmi2ValueReference *vr, size_t n, const fmi2Integer *order, const fmi2Real *x)
LACKS(GetRealOutputDerivatives, const fmi2ValueReference *vr, size_t n, const fmi2Integer *order, fmi2Real *x)
LACKS(GetStatus, fmi2StatusKind k, fmi2Status *value)
LACKS(GetIntegerStatus, fmi2StatusKind k, fmi2Integer *value)
LACKS(GetStringStatus, fmi2StatusKind k, fmi2String *value)
