/* The functions of FMI 3.0. */
#include "fmi3Functions.h"

#include "fmu.h"

/* Declare `fmu`, and return an error if the call is not allowed in the instance's present mode. */
#define ENTER(modes)                                          \
    fmu_instance *fmu = fmu_enter(instance, __func__, modes); \
    if (!fmu)                                                 \
    return fmi3Error

static void log_message(const fmu_instance *fmu, fmu_status status, const char *message)
{
    const fmi3LogMessageCallback logger = (fmi3LogMessageCallback)fmu->importer.callback;
    logger(fmu->importer.environment, (fmi3Status)status, fmu_category(status), message);
}

static fmi3Instance instantiate(const char *function, int interface, bool uses_event_mode, fmi3String name,
                                fmi3String token, fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger)
{
    const fmu_importer importer = {
        .log = log_message,
        .callback = (void (*)(void))logger,
        .environment = environment,
        .name = name,
        .doubled = "#", /* it marks a variable */
        .interface = interface,
        .uses_event_mode = uses_event_mode,
    };
    return fmu_create(&importer, token, function);
}

static bool counts_differ(fmu_instance *fmu, size_t references, size_t values)
{
    return references != values && fmu_say(fmu, FMU_ERROR, "each variable has one value, but there are %.0f for %.0f",
                                           (double)values, (double)references);
}

const char *fmi3GetVersion(void) { return fmi3Version; }

fmi3Status fmi3SetDebugLogging(fmi3Instance instance, fmi3Boolean on, size_t count, const fmi3String categories[])
{
    ENTER(FMU_ANY_MODE);
    (void)on;
    return (fmi3Status)fmu_check_categories(fmu, count, categories);
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                          fmi3Boolean logging, fmi3InstanceEnvironment environment,
                                          fmi3LogMessageCallback logger)
{
    (void)resources, (void)visible, (void)logging;
    return instantiate(__func__, FMU_EXCHANGE, true, name, token, environment, logger);
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                         fmi3Boolean logging, fmi3Boolean uses_event_mode, fmi3Boolean may_return_early,
                                         const fmi3ValueReference intermediates[], size_t nintermediates,
                                         fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
                                         fmi3IntermediateUpdateCallback update)
{
    (void)resources, (void)visible, (void)logging, (void)may_return_early;
    (void)intermediates, (void)nintermediates, (void)update;
    return instantiate(__func__, FMU_COSIMULATION, uses_event_mode, name, token, environment, logger);
}

fmi3Instance fmi3InstantiateScheduledExecution(fmi3String name, fmi3String token, fmi3String resources,
                                               fmi3Boolean visible, fmi3Boolean logging,
                                               fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
                                               fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
                                               fmi3UnlockPreemptionCallback unlock)
{
    (void)resources, (void)visible, (void)logging, (void)update, (void)lock, (void)unlock;
    return instantiate(__func__, 0, false, name, token, environment, logger);
}

void fmi3FreeInstance(fmi3Instance instance) { fmu_free(instance); }

fmi3Status fmi3EnterInitializationMode(fmi3Instance instance, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start, fmi3Boolean has_stop, fmi3Float64 stop)
{
    ENTER(FMU_INSTANTIATED);
    if (fmu_set_up(fmu, has_tolerance, tolerance, start, has_stop, stop))
        return fmi3Error;
    fmu->progress.mode = FMU_INITIALISING;
    return fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance instance)
{
    ENTER(FMU_INITIALISING);
    return (fmi3Status)fmu_end_initialisation(fmu);
}

fmi3Status fmi3EnterEventMode(fmi3Instance instance)
{
    ENTER(FMU_RUNNING);
    if (!fmu->importer.uses_event_mode)
        return (fmi3Status)fmu_say(fmu, FMU_ERROR, "this instance was made without eventModeUsed");
    return (fmi3Status)fmu_enter_event(fmu);
}

fmi3Status fmi3Terminate(fmi3Instance instance)
{
    ENTER(FMU_RUNNING | FMU_FAILED);
    return (fmi3Status)fmu_terminate(fmu);
}

fmi3Status fmi3Reset(fmi3Instance instance)
{
    ENTER(FMU_ANY_MODE);
    return (fmi3Status)fmu_reset(fmu);
}

fmi3Status fmi3GetFloat64(fmi3Instance instance, const fmi3ValueReference references[], size_t count,
                          fmi3Float64 values[], size_t nvalues)
{
    ENTER(FMU_ANY_MODE);
    return counts_differ(fmu, count, nvalues) ? fmi3Error : (fmi3Status)fmu_get(fmu, references, count, values);
}

fmi3Status fmi3SetFloat64(fmi3Instance instance, const fmi3ValueReference references[], size_t count,
                          const fmi3Float64 values[], size_t nvalues)
{
    ENTER(FMU_STARTING | FMU_RUNNING);
    return counts_differ(fmu, count, nvalues) ? fmi3Error : (fmi3Status)fmu_set(fmu, references, count, values);
}

fmi3Status fmi3GetFMUState(fmi3Instance instance, fmi3FMUState *state)
{
    ENTER(FMU_ANY_MODE);
    return (fmi3Status)fmu_save(fmu, state);
}

fmi3Status fmi3SetFMUState(fmi3Instance instance, fmi3FMUState state)
{
    ENTER(FMU_ANY_MODE);
    return (fmi3Status)fmu_restore(fmu, state);
}

fmi3Status fmi3FreeFMUState(fmi3Instance instance, fmi3FMUState *state)
{
    ENTER(FMU_ANY_MODE);
    return (fmi3Status)fmu_discard(state);
}

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance instance, fmi3FMUState state, size_t *size)
{
    ENTER(FMU_ANY_MODE);
    return (fmi3Status)fmu_serialised_size(fmu, state, size);
}

fmi3Status fmi3SerializeFMUState(fmi3Instance instance, fmi3FMUState state, fmi3Byte bytes[], size_t size)
{
    ENTER(FMU_ANY_MODE);
    return (fmi3Status)fmu_serialise(fmu, state, bytes, size);
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance instance, const fmi3Byte bytes[], size_t size, fmi3FMUState *state)
{
    ENTER(FMU_ANY_MODE);
    return (fmi3Status)fmu_deserialise(fmu, bytes, size, state);
}

fmi3Status fmi3GetDirectionalDerivative(fmi3Instance instance, const fmi3ValueReference unknowns[], size_t nunknowns,
                                        const fmi3ValueReference knowns[], size_t nknowns, const fmi3Float64 seeds[],
                                        size_t nseeds, fmi3Float64 results[], size_t nresults)
{
    ENTER(FMU_READABLE);
    if (counts_differ(fmu, nknowns, nseeds) || counts_differ(fmu, nunknowns, nresults))
        return fmi3Error;
    return (fmi3Status)fmu_differentiate(fmu, unknowns, nunknowns, knowns, nknowns, seeds, results);
}

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance instance, fmi3Boolean *needs_update, fmi3Boolean *terminate,
                                    fmi3Boolean *nominals_changed, fmi3Boolean *states_changed,
                                    fmi3Boolean *has_next_time, fmi3Float64 *next_time)
{
    ENTER(FMU_EVENT);
    fmu_event event = {0};
    const bool complete = needs_update && terminate && nominals_changed && states_changed && has_next_time;
    if (fmu_is_missing(fmu, 1, complete ? next_time : NULL) || fmu_run_event(fmu, &event))
        return fmi3Error;
    *needs_update = *terminate = *nominals_changed = false;
    *states_changed = event.states_changed;
    *has_next_time = event.has_next_time;
    *next_time = event.next_time;
    return fmi3OK;
}

/* Model exchange */

fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance instance)
{
    ENTER(FMU_EXCHANGE | FMU_EVENT);
    return (fmi3Status)fmu_leave_event(fmu);
}

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance instance, fmi3Boolean no_way_back, fmi3Boolean *enter_event_mode,
                                       fmi3Boolean *terminate)
{
    ENTER(FMU_EXCHANGE | FMU_CONTINUOUS);
    (void)no_way_back;
    if (fmu_is_missing(fmu, 1, enter_event_mode) || fmu_is_missing(fmu, 1, terminate))
        return fmi3Error;
    *terminate = false;
    return (fmi3Status)fmu_complete_step(fmu, enter_event_mode);
}

fmi3Status fmi3SetTime(fmi3Instance instance, fmi3Float64 time)
{
    ENTER(FMU_EXCHANGE | FMU_STARTING | FMU_RUNNING);
    return (fmi3Status)fmu_set_time(fmu, time);
}

fmi3Status fmi3SetContinuousStates(fmi3Instance instance, const fmi3Float64 states[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_RUNNING);
    return fmu_is_misfit(fmu, count, fmu->model.nx, states) ? fmi3Error
                                                            : (fmi3Status)fmu_set_states(fmu, 0, count, states);
}

fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance instance, fmi3Float64 derivatives[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_READABLE);
    return (fmi3Status)fmu_get_derivatives(fmu, derivatives, count);
}

fmi3Status fmi3GetEventIndicators(fmi3Instance instance, fmi3Float64 indicators[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_READABLE);
    return (fmi3Status)fmu_get_indicators(fmu, indicators, count);
}

fmi3Status fmi3GetContinuousStates(fmi3Instance instance, fmi3Float64 states[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_READABLE);
    return (fmi3Status)fmu_get_states(fmu, states, count);
}

fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance instance, fmi3Float64 nominals[], size_t count)
{
    ENTER(FMU_EXCHANGE | FMU_ANY_MODE);
    return (fmi3Status)fmu_get_nominals(fmu, nominals, count);
}

fmi3Status fmi3GetNumberOfEventIndicators(fmi3Instance instance, size_t *count)
{
    ENTER(FMU_EXCHANGE | FMU_ANY_MODE);
    if (fmu_is_missing(fmu, 1, count))
        return fmi3Error;
    *count = fmu_exported.nindicators;
    return fmi3OK;
}

fmi3Status fmi3GetNumberOfContinuousStates(fmi3Instance instance, size_t *count)
{
    ENTER(FMU_EXCHANGE | FMU_ANY_MODE);
    if (fmu_is_missing(fmu, 1, count))
        return fmi3Error;
    *count = fmu->model.nx;
    return fmi3OK;
}

/* Co-simulation */

fmi3Status fmi3EnterStepMode(fmi3Instance instance)
{
    ENTER(FMU_COSIMULATION | FMU_EVENT);
    const fmu_status status = fmu_conclude(fmu);
    if (!status)
        fmu->progress.mode = FMU_STEPPING;
    return (fmi3Status)status;
}

fmi3Status fmi3GetOutputDerivatives(fmi3Instance instance, const fmi3ValueReference references[], size_t count,
                                    const fmi3Int32 orders[], fmi3Float64 values[], size_t nvalues)
{
    ENTER(FMU_COSIMULATION | FMU_RUNNING | FMU_ENDED);
    return counts_differ(fmu, count, nvalues) ? fmi3Error
                                              : (fmi3Status)fmu_get_slopes(fmu, references, count, orders, values);
}

fmi3Status fmi3DoStep(fmi3Instance instance, fmi3Float64 from, fmi3Float64 size, fmi3Boolean no_way_back,
                      fmi3Boolean *needs_event, fmi3Boolean *terminate, fmi3Boolean *returned_early,
                      fmi3Float64 *reached)
{
    ENTER(FMU_COSIMULATION | FMU_STEPPING);
    (void)no_way_back;
    if (fmu_is_missing(fmu, 1, needs_event && terminate && returned_early ? reached : NULL))
        return fmi3Error;
    const fmu_status status = fmu_do_step(fmu, from, size);
    *needs_event = !status && fmu->importer.uses_event_mode && fmu_is_due(fmu);
    *terminate = *returned_early = false;
    *reached = fmu->progress.time;
    return (fmi3Status)status;
}
