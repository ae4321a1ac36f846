/* The functions of FMI 3.0 for what these FMUs do not have. The standard wants each to be there all the same. */
#include "fmi3Functions.h"

#include "fmu.h"

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#define NO_SUCH_TYPE(function, ...)                                                                              \
    fmi3Status function(fmi3Instance instance, const fmi3ValueReference references[], size_t count, __VA_ARGS__) \
    {                                                                                                            \
        return (fmi3Status)fmu_no_such_type(instance, __func__, count);                                          \
    }

#define NO_SUCH_NUMBERS(type)                                      \
    NO_SUCH_TYPE(fmi3Get##type, fmi3##type values[], size_t total) \
    NO_SUCH_TYPE(fmi3Set##type, const fmi3##type values[], size_t total)

NO_SUCH_NUMBERS(Float32)
NO_SUCH_NUMBERS(Int8)
NO_SUCH_NUMBERS(UInt8)
NO_SUCH_NUMBERS(Int16)
NO_SUCH_NUMBERS(UInt16)
NO_SUCH_NUMBERS(Int32)
NO_SUCH_NUMBERS(UInt32)
NO_SUCH_NUMBERS(Int64)
NO_SUCH_NUMBERS(UInt64)
NO_SUCH_NUMBERS(Boolean)
NO_SUCH_NUMBERS(String)
NO_SUCH_TYPE(fmi3GetBinary, size_t sizes[], fmi3Binary values[], size_t total)
NO_SUCH_TYPE(fmi3SetBinary, const size_t sizes[], const fmi3Binary values[], size_t total)
NO_SUCH_TYPE(fmi3GetClock, fmi3Clock values[])
NO_SUCH_TYPE(fmi3SetClock, const fmi3Clock values[])
NO_SUCH_TYPE(fmi3GetIntervalDecimal, fmi3Float64 intervals[], fmi3IntervalQualifier qualifiers[])
NO_SUCH_TYPE(fmi3GetIntervalFraction, fmi3UInt64 counters[], fmi3UInt64 resolutions[],
             fmi3IntervalQualifier qualifiers[])
NO_SUCH_TYPE(fmi3GetShiftDecimal, fmi3Float64 shifts[])
NO_SUCH_TYPE(fmi3GetShiftFraction, fmi3UInt64 counters[], fmi3UInt64 resolutions[])
NO_SUCH_TYPE(fmi3SetIntervalDecimal, const fmi3Float64 intervals[])
NO_SUCH_TYPE(fmi3SetIntervalFraction, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[])
NO_SUCH_TYPE(fmi3SetShiftDecimal, const fmi3Float64 shifts[])
NO_SUCH_TYPE(fmi3SetShiftFraction, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[])

static fmi3Status refuse(fmi3Instance instance, const char *function, const char *reason)
{
    fmu_instance *fmu = fmu_enter(instance, function, FMU_ANY_MODE);
    return fmu ? (fmi3Status)fmu_say(fmu, FMU_ERROR, "%s", reason) : fmi3Error;
}

fmi3Status fmi3GetNumberOfVariableDependencies(fmi3Instance instance, fmi3ValueReference reference, size_t *count)
{
    return refuse(instance, __func__, "the dependencies are in the model description");
}

fmi3Status fmi3GetVariableDependencies(fmi3Instance instance, fmi3ValueReference dependent, size_t elements[],
                                       fmi3ValueReference independents[], size_t their_elements[],
                                       fmi3DependencyKind kinds[], size_t count)
{
    return refuse(instance, __func__, "the dependencies are in the model description");
}

fmi3Status fmi3GetAdjointDerivative(fmi3Instance instance, const fmi3ValueReference unknowns[], size_t nunknowns,
                                    const fmi3ValueReference knowns[], size_t nknowns, const fmi3Float64 seeds[],
                                    size_t nseeds, fmi3Float64 results[], size_t nresults)
{
    return refuse(instance, __func__, "this FMU has directional derivatives, and no adjoint ones");
}

fmi3Status fmi3EnterConfigurationMode(fmi3Instance instance)
{
    return refuse(instance, __func__, "this FMU has no structural parameters");
}

fmi3Status fmi3ExitConfigurationMode(fmi3Instance instance)
{
    return refuse(instance, __func__, "this FMU has no structural parameters");
}

fmi3Status fmi3EvaluateDiscreteStates(fmi3Instance instance)
{
    return refuse(instance, __func__, "discrete variables are evaluated whenever they are read");
}

fmi3Status fmi3ActivateModelPartition(fmi3Instance instance, fmi3ValueReference clock, fmi3Float64 time)
{
    return refuse(instance, __func__, "this FMU is for model exchange and co-simulation only");
}
