/* Get and set variables by their value references. */
#include "fmu.h"

const fmu_variable *fmu_find(fmu_instance *fmu, fmu_reference reference)
{
    if (reference < (fmu_reference)fmu_exported.nvariables)
        return &fmu_exported.variables[reference];
    fmu_say(fmu, FMU_ERROR, "no variable has the value reference %u", reference);
    return NULL;
}

/* The array of one origin's values, computed at the first request. w must be up to date. */
const double *fmu_results(fmu_instance *fmu, fmu_origin origin)
{
    double *results = fmu->results[origin];
    if (fmu->known[origin])
        return results;
    if (origin == FMU_VALUE)
        fmu->model.values(fmu->run->w, results);
    else if (origin == FMU_RATE)
        fmu->model.derivatives(fmu->run->w, results);
    else if (origin == FMU_INDICATOR)
        fmu_compute_indicators(fmu, results);
    fmu->known[origin] = true;
    return results;
}

/* The value that was set for a variable, which can be read without solving; NaN if there is none. */
static double given_value(const fmu_instance *fmu, const fmu_variable *variable)
{
    if (variable->role == FMU_INPUT)
        return fmu->inputs[variable->row];
    if (variable->role == FMU_SLOPE)
        return fmu->slopes[variable->row] * variable->factor;
    const bool is_given = variable->role == FMU_PARAMETER || (fmu->progress.mode & FMU_STARTING);
    return is_given && variable->row >= 0 ? fmu->p[variable->row] : NAN;
}

fmu_status fmu_get(fmu_instance *fmu, const fmu_reference *references, size_t count, double *values)
{
    if (fmu_is_missing(fmu, count, references) || fmu_is_missing(fmu, count, values))
        return FMU_ERROR;
    bool current = false;
    for (size_t k = 0; k < count; k++) {
        const fmu_variable *variable = fmu_find(fmu, references[k]);
        if (!variable)
            return FMU_ERROR;
        if (!current) {
            if (!isnan(values[k] = given_value(fmu, variable)))
                continue;
            const fmu_status status = fmu_update(fmu);
            if (status)
                return status;
            current = !(fmu->progress.mode & FMU_STARTING);
        }
        const fmu_origin origin = variable->origin;
        const double *results =
            origin <= FMU_POINT || fmu->known[origin] ? fmu->results[origin] : fmu_results(fmu, origin);
        values[k] = variable->factor * results[variable->index];
    }
    return FMU_OK;
}

static fmu_status check_range(fmu_instance *fmu, const fmu_variable *variable, double value)
{
    const fmu_parameter *range = &fmu_exported.parameters[variable->row];
    const bool low = value < range->low || (range->above && value == range->low);
    if (!low && !(value > range->high || (range->below && value == range->high)))
        return FMU_OK;
    const char *rule = low ? (range->above ? "above" : "at least") : (range->below ? "below" : "at most");
    return fmu_say(fmu, FMU_ERROR, "%s must be %s %.10g%s, but is %.10g%s", variable->name, rule,
                   low ? range->low : range->high, range->unit, value, range->unit);
}

static fmu_status check_setting(fmu_instance *fmu, const fmu_variable *variable, double value)
{
    const int mode = fmu->progress.mode;
    if (isnan(value) || (isinf(value) && variable->role != FMU_PARAMETER))
        return fmu_say(fmu, FMU_ERROR, "%s must be a finite number, but is %s", variable->name,
                       isnan(value) ? "NaN" : "infinite");
    if (variable->role == FMU_INPUT || variable->role == FMU_SLOPE ||
        (variable->role == FMU_STATE && mode == FMU_CONTINUOUS))
        return FMU_OK;
    if (variable->row < 0)
        return fmu_say(fmu, FMU_ERROR, "%s cannot be set: the model determines it", variable->name);
    if (mode & FMU_STARTING)
        return check_range(fmu, variable, value);
    if (variable->role == FMU_PARAMETER && value == fmu->p[variable->row])
        return FMU_OK;
    return fmu_say(fmu, FMU_ERROR, "%s can only be set before initialisation ends", variable->name);
}

fmu_status fmu_set(fmu_instance *fmu, const fmu_reference *references, size_t count, const double *values)
{
    if (fmu_is_missing(fmu, count, references) || fmu_is_missing(fmu, count, values))
        return FMU_ERROR;
    for (size_t k = 0; k < count; k++) {
        const fmu_variable *variable = fmu_find(fmu, references[k]);
        if (!variable || check_setting(fmu, variable, values[k]))
            return FMU_ERROR;
    }
    for (size_t k = 0; k < count; k++) {
        const fmu_variable *variable = &fmu_exported.variables[references[k]];
        const int row = variable->row;
        if (variable->role == FMU_INPUT) {
            fmu_drive(fmu, row, values[k], fmu->slopes[row]);
        } else if (variable->role == FMU_SLOPE) {
            fmu_drive(fmu, row, fmu->inputs[row], values[k] * fmu_exported.time_scale);
        } else if (fmu->progress.mode & FMU_STARTING) {
            fmu->p[row] = values[k];
            fmu_outdate(fmu);
        } else if (variable->role == FMU_STATE) {
            fmu_set_states(fmu, variable->index - 1, 1, &values[k]);
        }
    }
    return FMU_OK;
}

fmu_status fmu_set_slopes(fmu_instance *fmu, const fmu_reference *references, size_t count, const int *orders,
                          const double *values)
{
    if (fmu_is_missing(fmu, count, references) || fmu_is_missing(fmu, count, orders) ||
        fmu_is_missing(fmu, count, values))
        return FMU_ERROR;
    for (size_t k = 0; k < count; k++) {
        const fmu_variable *variable = fmu_find(fmu, references[k]);
        if (!variable)
            return FMU_ERROR;
        if (variable->role != FMU_INPUT && variable->role != FMU_SLOPE)
            return fmu_say(fmu, FMU_ERROR, "%s is not an input", variable->name);
        if (orders[k] < 1 || !isfinite(values[k]))
            return fmu_say(fmu, FMU_ERROR, "%g is no derivative of order %d for %s", values[k], orders[k],
                           variable->name);
    }
    fmu_status status = FMU_OK;
    for (size_t k = 0; k < count; k++) {
        const fmu_variable *variable = &fmu_exported.variables[references[k]];
        if (orders[k] == 1 && variable->role == FMU_INPUT)
            fmu_drive(fmu, variable->row, fmu->inputs[variable->row], values[k] * fmu_exported.time_scale);
        else if (values[k] != 0)
            status = fmu_say(fmu, FMU_WARNING, "inputs follow straight lines, so derivative %d of %s is not used",
                             orders[k], variable->name);
    }
    return status;
}

fmu_status fmu_no_such_type(void *instance, const char *function, size_t count)
{
    fmu_instance *fmu = fmu_enter(instance, function, FMU_ANY_MODE);
    if (!fmu)
        return FMU_ERROR;
    return count ? fmu_say(fmu, FMU_ERROR, "all variables of this FMU are real numbers of 64 bits") : FMU_OK;
}
