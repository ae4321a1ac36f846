/* The functions of FMI 2.0. */
#include "fmi2Functions.h"

#include "fmu.h"

/* Declare `fmu`, and return an error if the call is not allowed in the instance's present mode. */
#define ENTER(modes)                                   \
    fmu_instance *fmu = fmu_enter(c, __func__, modes); \
    if (!fmu)                                          \
    return fmi2Error

static void log_message(const fmu_instance *fmu, fmu_status status, const char *message)
{
    const fmi2CallbackLogger logger = (fmi2CallbackLogger)fmu->importer.callback;
    logger(fmu->importer.environment, fmu->importer.name, (fmi2Status)status, fmu_category(status), message);
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[])
{
    ENTER(FMU_ANY_MODE);
    (void)on;
    return (fmi2Status)fmu_check_categories(fmu, count, categories);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging)
{
    (void)resources, (void)visible, (void)logging;
    const fmu_importer importer = {
        .log = log_message,
        .callback = functions ? (void (*)(void))functions->logger : NULL,
        .environment = functions ? functions->componentEnvironment : NULL,
        .name = name,
        .doubled = "%#", /* the message is a format, in which # marks a variable */
        .interface = type == fmi2ModelExchange ? FMU_EXCHANGE : type == fmi2CoSimulation ? FMU_COSIMULATION : 0,
        .uses_event_mode = type == fmi2ModelExchange,
    };
    return fmu_create(&importer, guid, __func__);
}

void fmi2FreeInstance(fmi2Component c) { fmu_free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop)
{
    ENTER(FMU_INSTANTIATED);
    return (fmi2Status)fmu_set_up(fmu, has_tolerance, tolerance, start, has_stop, stop);
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c)
{
    ENTER(FMU_INSTANTIATED);
    fmu->progress.mode = FMU_INITIALISING;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    ENTER(FMU_INITIALISING);
    return (fmi2Status)fmu_end_initialisation(fmu);
}

fmi2Status fmi2Terminate(fmi2Component c)
{
    ENTER(FMU_RUNNING | FMU_FAILED);
    return (fmi2Status)fmu_terminate(fmu);
}

fmi2Status fmi2Reset(fmi2Component c)
{
    ENTER(FMU_ANY_MODE);
    return (fmi2Status)fmu_reset(fmu);
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, fmi2Real values[])
{
    ENTER(FMU_ANY_MODE);
    return (fmi2Status)fmu_get(fmu, references, count, values);
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, const fmi2Real values[])
{
    ENTER(FMU_STARTING | FMU_RUNNING);
    return (fmi2Status)fmu_set(fmu, references, count, values);
}

#define NO_SUCH_TYPE(function, type)                                                                         \
    fmi2Status function(fmi2Component c, const fmi2ValueReference references[], size_t count, type values[]) \
    {                                                                                                        \
        (void)references, (void)values;                                                                      \
        return (fmi2Status)fmu_no_such_type(c, __func__, count);                                             \
    }

NO_SUCH_TYPE(fmi2GetInteger, fmi2Integer)
NO_SUCH_TYPE(fmi2GetBoolean, fmi2Boolean)
NO_SUCH_TYPE(fmi2GetString, fmi2String)
NO_SUCH_TYPE(fmi2SetInteger, const fmi2Integer)
NO_SUCH_TYPE(fmi2SetBoolean, const fmi2Boolean)
NO_SUCH_TYPE(fmi2SetString, const fmi2String)

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    ENTER(FMU_ANY_MODE);
    return (fmi2Status)fmu_save(fmu, state);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    ENTER(FMU_ANY_MODE);
    return (fmi2Status)fmu_restore(fmu, state);
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    ENTER(FMU_ANY_MODE);
    return (fmi2Status)fmu_discard(state);
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size)
{
    ENTER(FMU_ANY_MODE);
    return (fmi2Status)fmu_serialised_size(fmu, state, size);
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
{
    ENTER(FMU_ANY_MODE);
    return (fmi2Status)fmu_serialise(fmu, state, bytes, size);
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state)
{
    ENTER(FMU_ANY_MODE);
    return (fmi2Status)fmu_deserialise(fmu, bytes, size, state);
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[], size_t nunknowns,
                                        const fmi2ValueReference knowns[], size_t nknowns, const fmi2Real seeds[],
                                        fmi2Real results[])
{
    ENTER(FMU_READABLE);
    return (fmi2Status)fmu_differentiate(fmu, unknowns, nunknowns, knowns, nknowns, seeds, results);
}

/* Model exchange */

fmi2Status fmi2EnterEventMode(fmi2Component c)
{
    ENTER(FMU_EXCHANGE | FMU_RUNNING);
    return (fmi2Status)fmu_enter_event(fmu);
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info)
{
    ENTER(FMU_EXCHANGE | FMU_EVENT);
    fmu_event event = {0};
    if (fmu_is_missing(fmu, 1, info) || fmu_run_event(fmu, &event))
        return fmi2Error;
    *info = (fmi2EventInfo){.valuesOfContinuousStatesChanged = event.states_changed,
                            .nextEventTimeDefined = event.has_next_time,
                            .nextEventTime = event.next_time};
    return fmi2OK;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c)
{
    ENTER(FMU_EXCHANGE | FMU_EVENT);
    return (fmi2Status)fmu_leave_event(fmu);
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_way_back, fmi2Boolean *enter_event_mode,
                                       fmi2Boolean *terminate)
{
    ENTER(FMU_EXCHANGE | FMU_CONTINUOUS);
    (void)no_way_back;
    if (fmu_is_missing(fmu, 1, enter_event_mode) || fmu_is_missing(fmu, 1, terminate))
        return fmi2Error;
    bool needs_event = false;
    const fmu_status status = fmu_complete_step(fmu, &needs_event);
    *enter_event_mode = needs_event;
    *terminate = fmi2False;
    return (fmi2Status)status;
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time)
{
    ENTER(FMU_EXCHANGE | FMU_STARTING | FMU_RUNNING);
    return (fmi2Status)fmu_set_time(fmu, time);
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real states[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_RUNNING);
    return fmu_is_misfit(fmu, count, fmu->model.nx, states) ? fmi2Error
                                                            : (fmi2Status)fmu_set_states(fmu, 0, count, states);
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real derivatives[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_READABLE);
    return (fmi2Status)fmu_get_derivatives(fmu, derivatives, count);
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_READABLE);
    return (fmi2Status)fmu_get_indicators(fmu, indicators, count);
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real states[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_READABLE);
    return (fmi2Status)fmu_get_states(fmu, states, count);
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_ANY_MODE);
    return (fmi2Status)fmu_get_nominals(fmu, nominals, count);
}

/* Co-simulation */

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                       const fmi2Integer orders[], const fmi2Real values[])
{
    ENTER(FMU_COSIMULATION | FMU_STARTING | FMU_STEPPING);
    return (fmi2Status)fmu_set_slopes(fmu, references, count, orders, values);
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                        const fmi2Integer orders[], fmi2Real values[])
{
    ENTER(FMU_COSIMULATION | FMU_STEPPING | FMU_ENDED);
    return (fmi2Status)fmu_get_slopes(fmu, references, count, orders, values);
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real from, fmi2Real size, fmi2Boolean no_way_back)
{
    ENTER(FMU_COSIMULATION | FMU_STEPPING);
    (void)no_way_back;
    return (fmi2Status)fmu_do_step(fmu, from, size);
}

fmi2Status fmi2CancelStep(fmi2Component c)
{
    ENTER(FMU_COSIMULATION | FMU_ANY_MODE);
    return (fmi2Status)fmu_say(fmu, FMU_ERROR, "no step is ever pending");
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    ENTER(FMU_COSIMULATION | FMU_STEPPING | FMU_ENDED);
    if (fmu_is_missing(fmu, 1, value))
        return fmi2Error;
    *value = fmu->progress.time;
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    ENTER(FMU_COSIMULATION | FMU_STEPPING | FMU_ENDED);
    if (fmu_is_missing(fmu, 1, value))
        return fmi2Error;
    *value = fmi2False;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

#define NO_SUCH_STATUS(function, type)                                            \
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value)  \
    {                                                                             \
        ENTER(FMU_COSIMULATION | FMU_STEPPING | FMU_ENDED);                       \
        (void)kind, (void)value;                                                  \
        return fmi2Discard;                                                       \
    }

NO_SUCH_STATUS(fmi2GetStatus, fmi2Status)
NO_SUCH_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_SUCH_STATUS(fmi2GetStringStatus, fmi2String)
