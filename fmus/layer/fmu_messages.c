/* Refuse calls that cannot be carried out, and tell the importer why. A refused call changes nothing. */
#include <stdarg.h>
#include <stdio.h>

#include "fmu.h"

const char *fmu_category(fmu_status status)
{
    return status == FMU_WARNING ? "logStatusWarning" : status == FMU_DISCARD ? "logStatusDiscard" : "logStatusError";
}

fmu_status fmu_say(fmu_instance *fmu, fmu_status status, const char *format, ...)
{
    char message[1000], escaped[2 * sizeof message], *end = escaped;
    const int used = snprintf(message, sizeof message, "%.200s: ", fmu->function);
    va_list arguments;
    va_start(arguments, format);
    const int length = vsnprintf(message + used, sizeof message - used, format, arguments);
    va_end(arguments);
    if (used + length >= (int)sizeof message) {
        size_t cut = sizeof message - 4;
        while ((message[cut] & 0xC0) == 0x80) /* do not cut inside a UTF-8 character */
            cut--;
        memcpy(message + cut, "...", 4);
    }
    for (const char *sign = message; (*end++ = *sign); sign++)
        if (strchr(fmu->importer.doubled, *sign))
            *end++ = *sign;
    if (fmu->importer.callback)
        fmu->importer.log(fmu, status, escaped);
    return status;
}

static const char *mode_in_words(int mode)
{
    switch (mode) {
    case FMU_INSTANTIATED:
        return "before initialisation";
    case FMU_INITIALISING:
        return "in initialisation mode";
    case FMU_EVENT:
        return "in event mode";
    case FMU_CONTINUOUS:
        return "in continuous-time mode";
    case FMU_STEPPING:
        return "in step mode";
    case FMU_TERMINATED:
        return "after the run was terminated";
    default:
        return "after the run has failed. Reset the instance, or restore a saved state";
    }
}

fmu_instance *fmu_enter(void *instance, const char *function, int modes)
{
    fmu_instance *fmu = instance;
    if (!fmu)
        return NULL;
    fmu->function = function;
    const int interface = modes & (FMU_EXCHANGE | FMU_COSIMULATION);
    if (interface && interface != fmu->importer.interface)
        fmu_say(fmu, FMU_ERROR, "this instance is not for %s",
                modes & FMU_EXCHANGE ? "model exchange" : "co-simulation");
    else if (!(modes & fmu->progress.mode))
        fmu_say(fmu, FMU_ERROR, "this call is not allowed %s", mode_in_words(fmu->progress.mode));
    else
        return fmu;
    return NULL;
}

/* Say why the run has stopped. */
fmu_status fmu_explain(fmu_instance *fmu)
{
    const pw_state *state = &fmu->run->state;
    const fmu_reason unknown = {"the solver cannot go on", -1, ""};
    const fmu_reason *reasons = (int)state->status < fmu_exported.nreasons ? fmu_exported.reasons[state->status] : NULL;
    const fmu_reason *reason = reasons ? &reasons[state->culprit] : &unknown;
    char value[40] = "";
    if (reason->value >= 0)
        snprintf(value, sizeof value, "%.10g", fmu_shown_value(fmu, reason->value));
    return fmu_say(fmu, FMU_ERROR, "at t = %.10g %s: %s%s%s", state->t * fmu_exported.time_scale,
                   fmu_exported.time_unit, reason->text, value, reason->rest);
}

/* Put the instance in the failed mode, and log why. Its last point can still be read. */
fmu_status fmu_fail(fmu_instance *fmu)
{
    fmu->progress.mode = FMU_FAILED;
    fmu->progress.time = fmu->run->state.t * fmu_exported.time_scale;
    fmu_forget_results(fmu);
    return fmu_explain(fmu);
}

bool fmu_is_missing(fmu_instance *fmu, size_t count, const void *array)
{
    return count && !array && fmu_say(fmu, FMU_ERROR, "an argument is a null pointer");
}

bool fmu_is_misfit(fmu_instance *fmu, size_t count, int wanted, const void *array)
{
    if (count != (size_t)wanted)
        return fmu_say(fmu, FMU_ERROR, "the array must have %d entries, but has %.0f", wanted, (double)count);
    return fmu_is_missing(fmu, count, array);
}

/* Check the names of log categories. Only faults are logged, and they always are, so nothing is switched. */
fmu_status fmu_check_categories(fmu_instance *fmu, size_t count, const char *const *categories)
{
    if (fmu_is_missing(fmu, count, categories))
        return FMU_ERROR;
    for (size_t k = 0; k < count; k++) {
        bool known = false;
        for (int status = FMU_WARNING; categories[k] && status <= FMU_ERROR; status++)
            known |= !strcmp(categories[k], fmu_category((fmu_status)status));
        if (!known)
            return fmu_say(fmu, FMU_WARNING, "there is no log category '%s'", categories[k] ? categories[k] : "");
    }
    return FMU_OK;
}
