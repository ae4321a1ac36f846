/* Exact derivatives in one direction. Tangents pass through the equations, and through the solution of each loop. */
#include "fmu.h"

/* Where each group starts in the output of `push`. */
typedef struct {
    int derivatives, indicators, algebraic, initial, first, shown;
} groups;

static groups groups_of(const pw_model *model)
{
    groups at = {.derivatives = model->nvalues};
    at.indicators = at.derivatives + model->nx;
    at.algebraic = at.indicators + fmu_exported.nindicators;
    at.initial = at.algebraic + model->nz;
    at.first = at.initial + model->initial.pattern.n;
    at.shown = at.first + model->nx + model->nz + model->nu + model->nd;
    return at;
}

static void clear_seeds(fmu_instance *fmu)
{
    pw_copy(fmu->point, fmu->run->w, fmu->model.p + fmu->model.np);
    memset(fmu->seeds, 0, fmu_exported.push_point * sizeof(double));
}

static void push(fmu_instance *fmu) { fmu_exported.push(fmu->point, fmu->seeds, fmu->out, fmu->dout); }

double fmu_shown_value(fmu_instance *fmu, int index)
{
    clear_seeds(fmu);
    push(fmu);
    return fmu->out[groups_of(&fmu->model).shown + index];
}

/* Give a problem's unknowns the tangents with which its residuals stay zero. */
static bool solve_tangents(fmu_instance *fmu, const pw_problem *problem, pw_lu *lu, int residuals)
{
    const int n = problem->pattern.n;
    for (int k = 0; k < n; k++)
        fmu->seeds[problem->unknowns[k]] = 0;
    push(fmu);
    problem->evaluate(fmu->run->w, fmu->run->out);
    if (!pw_lu_factor(lu, fmu->run->out + n))
        return false;
    pw_lu_solve(lu, fmu->dout + residuals);
    for (int k = 0; k < n; k++)
        fmu->seeds[problem->unknowns[k]] = -fmu->dout[residuals + k];
    return true;
}

/* From the tangents of the knowns to all others. At the start, states follow from parameters and initial equations. */
static bool propagate(fmu_instance *fmu)
{
    const pw_model *model = &fmu->model;
    const groups at = groups_of(model);
    const bool starting = fmu->progress.mode & FMU_STARTING;
    bool regular = true;
    if (starting) {
        push(fmu);
        pw_copy(fmu->seeds + 1, fmu->dout + at.first, model->nx + model->nz);
        pw_copy(fmu->seeds + model->d, fmu->dout + at.first + model->d - 1, model->nd);
    }
    if (starting && model->initial.pattern.n)
        regular = solve_tangents(fmu, &model->initial, fmu->run->initial_lu, at.initial);
    else if (model->nz)
        regular = solve_tangents(fmu, &model->algebraic, fmu->run->algebraic_lu, at.algebraic);
    push(fmu);
    return regular;
}

static fmu_status read_tangents(fmu_instance *fmu, const fmu_reference *references, size_t count, double *results)
{
    if (!propagate(fmu))
        return fmu_say(fmu, FMU_ERROR, "there are no derivatives at this point, since the equations are singular");
    const groups at = groups_of(&fmu->model);
    const double *origins[] = {fmu->seeds, fmu->seeds, fmu->dout, fmu->dout + at.derivatives,
                               fmu->dout + at.indicators};
    for (size_t k = 0; k < count; k++) {
        const fmu_variable *variable = fmu_find(fmu, references[k]);
        if (!variable)
            return FMU_ERROR;
        const double factor = variable->origin == FMU_TIME ? fmu_exported.time_scale : variable->factor;
        results[k] = factor * origins[variable->origin][variable->index];
    }
    return FMU_OK;
}

/* Seed the time, and with it the inputs from row `first` on: tables, transport delays and, from 0, free inputs. */
static void seed_time(fmu_instance *fmu, double seed, int first)
{
    fmu->seeds[0] += seed;
    for (int i = first; i < fmu->model.nu; i++)
        fmu->seeds[fmu->model.u + i] += seed * fmu->run->w[fmu->model.du + i];
}

static fmu_status seed_known(fmu_instance *fmu, const fmu_variable *known, double seed)
{
    const bool starting = fmu->progress.mode & FMU_STARTING;
    if (!isfinite(seed))
        return fmu_say(fmu, FMU_ERROR, "the seed of %s must be a finite number, but is %g", known->name, seed);
    if (known->origin == FMU_TIME)
        seed_time(fmu, fmu_model_time(seed), fmu_exported.nfree);
    else if (known->role == FMU_INPUT || known->role == FMU_SLOPE || (known->role == FMU_STATE && !starting))
        fmu->seeds[known->index] += seed / known->factor;
    else if (known->role == FMU_PARAMETER || (starting && known->row >= 0))
        fmu->seeds[fmu->model.p + known->row] += seed;
    else
        return fmu_say(fmu, FMU_ERROR, "%s is not a known, since the model determines it", known->name);
    return FMU_OK;
}

fmu_status fmu_differentiate(fmu_instance *fmu, const fmu_reference *unknowns, size_t nunknowns,
                             const fmu_reference *knowns, size_t nknowns, const double *seeds, double *results)
{
    if (fmu_is_missing(fmu, nunknowns, unknowns) || fmu_is_missing(fmu, nunknowns, results) ||
        fmu_is_missing(fmu, nknowns, knowns) || fmu_is_missing(fmu, nknowns, seeds))
        return FMU_ERROR;
    if (fmu->model.ndelays && (fmu->progress.mode & FMU_STARTING))
        return fmu_say(fmu, FMU_ERROR, "a model with a transport delay has derivatives only after initialisation");
    const fmu_status status = fmu_update(fmu);
    if (status)
        return status;
    clear_seeds(fmu);
    for (size_t k = 0; k < nknowns; k++) {
        const fmu_variable *known = fmu_find(fmu, knowns[k]);
        if (!known || seed_known(fmu, known, seeds[k]))
            return FMU_ERROR;
    }
    return read_tangents(fmu, unknowns, nunknowns, results);
}

static void seed_motion(fmu_instance *fmu)
{
    const double *derivatives = fmu_results(fmu, FMU_RATE), per_time = fmu_model_time(1);
    clear_seeds(fmu);
    seed_time(fmu, per_time, 0);
    for (int i = 0; i < fmu->model.nx; i++)
        fmu->seeds[1 + i] = per_time * derivatives[i];
}

/* The time derivatives of some variables at the present point. */
fmu_status fmu_get_slopes(fmu_instance *fmu, const fmu_reference *references, size_t count, const int *orders,
                          double *values)
{
    if (fmu_is_missing(fmu, count, references) || fmu_is_missing(fmu, count, orders) ||
        fmu_is_missing(fmu, count, values))
        return FMU_ERROR;
    for (size_t k = 0; k < count; k++)
        if (orders[k] != 1)
            return fmu_say(fmu, FMU_ERROR, "outputs have derivatives of order 1, not %d", orders[k]);
    if (fmu_update(fmu))
        return FMU_ERROR;
    seed_motion(fmu);
    return read_tangents(fmu, references, count, values);
}

/* The time derivatives of the event indicators, or NULL. One that reads a free input gets NaN: its slope is unknown. */
const double *fmu_indicator_slopes(fmu_instance *fmu)
{
    seed_motion(fmu);
    for (int i = 0; i < fmu_exported.nfree; i++)
        fmu->seeds[fmu->model.u + i] = NAN;
    return propagate(fmu) ? fmu->dout + groups_of(&fmu->model).indicators : NULL;
}
