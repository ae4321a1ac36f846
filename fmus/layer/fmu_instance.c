/* The life of an instance. All that changes lives in it, so instances and threads share nothing. */
#include "fmu.h"

#define TIGHTEST 1e-14

/* Lay the arrays out in `memory`. A first call, while that is NULL, only measures the size. */
static size_t share_out(fmu_instance *fmu)
{
    const pw_model *model = &fmu->model;
    const int n = model->nx + model->nz, nindicators = fmu_exported.nindicators;
    const struct {
        double **array;
        int size;
    } arrays[] = {
        {&fmu->p, model->np},
        {&fmu->inputs, fmu_exported.nfree},
        {&fmu->slopes, fmu_exported.nfree},
        {&fmu->shifts, nindicators},
        {&fmu->sizes, nindicators},
        {&fmu->arrivals, nindicators},
        {&fmu->approaches, nindicators},
        {&fmu->depths, nindicators},
        {&fmu->anchor, n + model->nu},
        {&fmu->reported, model->nx},
        {&fmu->results[FMU_VALUE], model->nvalues},
        {&fmu->results[FMU_RATE], model->nout},
        {&fmu->results[FMU_INDICATOR], nindicators},
        {&fmu->spare, n + model->nm},
        {&fmu->point, fmu_exported.push_point},
        {&fmu->seeds, fmu_exported.push_point},
        {&fmu->out, fmu_exported.push_out},
        {&fmu->dout, fmu_exported.push_out},
    };
    size_t used = 0;
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; used += arrays[i++].size) {
        *arrays[i].array = fmu->memory ? fmu->memory + used : NULL;
        if (arrays[i].array == &fmu->results[FMU_VALUE])
            fmu->kept = used;
    }
    return used;
}

static bool allocate(fmu_instance *fmu)
{
    const pw_settings settings = {
        .max_step = INFINITY, .method = -1, .tables = fmu_exported.tables, .ntables = fmu_exported.ntables};
    fmu->model = *fmu_exported.model;
    if (fmu->importer.interface == FMU_EXCHANGE) {
        /* The run's own steps only serve to record transport delays. Events and failures are the importer's to find. */
        fmu->model.conditions_move = fmu->model.checks_move = false;
        fmu->model.nranged = 0;
    }
    fmu->run = pw_create(&fmu->model, &settings, NULL);
    fmu->memory = calloc(share_out(fmu) + 1, sizeof(double));
    if (!fmu->run || !fmu->memory)
        return false;
    share_out(fmu);
    fmu->results[FMU_TIME] = &fmu->progress.time;
    fmu->results[FMU_POINT] = fmu->run->w;
    return true;
}

fmu_instance *fmu_create(const fmu_importer *importer, const char *token, const char *function)
{
    fmu_instance unborn = {.importer = *importer, .function = function};
    const char *name = unborn.importer.name = importer->name ? importer->name : "";
    if (!token || strcmp(token, fmu_exported.token)) {
        fmu_say(&unborn, FMU_ERROR, "the model description is not this binary's, whose token is %s",
                fmu_exported.token);
        return NULL;
    }
    if (!importer->interface) {
        fmu_say(&unborn, FMU_ERROR, "this FMU is for model exchange and co-simulation only");
        return NULL;
    }
    fmu_instance *fmu = malloc(sizeof *fmu + strlen(name) + 1);
    if (fmu) {
        *fmu = unborn;
        fmu->importer.name = memcpy(fmu + 1, name, strlen(name) + 1);
    }
    if (!fmu || !allocate(fmu)) {
        fmu_say(&unborn, FMU_ERROR, "there is not enough memory");
        fmu_free(fmu);
        return NULL;
    }
    fmu_reset(fmu);
    return fmu;
}

void fmu_free(fmu_instance *fmu)
{
    if (!fmu)
        return;
    pw_free(fmu->run);
    free(fmu->memory);
    free(fmu->before);
    free(fmu);
}

fmu_status fmu_reset(fmu_instance *fmu)
{
    memset(&fmu->progress, 0, sizeof fmu->progress);
    fmu->progress.mode = FMU_INSTANTIATED;
    fmu->progress.stop = INFINITY;
    fmu->progress.rtol = fmu_exported.rtol;
    memset(fmu->memory, 0, fmu->kept * sizeof(double));
    for (int i = 0; i < fmu->model.np; i++)
        fmu->p[i] = fmu_exported.parameters[i].value;
    for (int i = 0; i < fmu_exported.nfree; i++)
        fmu->inputs[i] = NAN;
    pw_reset(fmu->run, fmu->p);
    fmu_outdate(fmu);
    return FMU_OK;
}

fmu_status fmu_set_up(fmu_instance *fmu, bool has_tolerance, double tolerance, double start, bool has_stop, double stop)
{
    if (has_tolerance && !(tolerance >= 0 && tolerance < 1))
        return fmu_say(fmu, FMU_ERROR, "the tolerance must be from 0 to below 1, but is %g", tolerance);
    if (!isfinite(start))
        return fmu_say(fmu, FMU_ERROR, "the start time must be a finite number, but is %g", start);
    if (has_stop && !(stop >= start))
        return fmu_say(fmu, FMU_ERROR, "the stop time must be at least the start time, %g, but is %g", start, stop);
    fmu->progress.rtol = has_tolerance && tolerance > 0 ? pw_max(tolerance, TIGHTEST) : fmu_exported.rtol;
    fmu->progress.time = start;
    fmu->progress.stop = has_stop ? stop : INFINITY;
    fmu_outdate(fmu);
    return FMU_OK;
}

static fmu_status warn_of_unset_inputs(fmu_instance *fmu)
{
    fmu_status status = FMU_OK;
    for (int k = 0; k < fmu_exported.nunset; k++) {
        const fmu_variable *input = &fmu_exported.variables[fmu_exported.unset[k]];
        if (isnan(fmu->inputs[input->row]))
            status = fmu_say(fmu, FMU_WARNING, "the input %s has no default and has not been set, so it starts at %g",
                             input->name, fmu->run->w[input->index]);
    }
    return status;
}

fmu_status fmu_end_initialisation(fmu_instance *fmu)
{
    fmu_progress *progress = &fmu->progress;
    if (fmu_update(fmu))
        return FMU_ERROR;
    const fmu_status status = warn_of_unset_inputs(fmu);
    pw_copy(fmu->inputs, fmu->run->w + fmu->model.u, fmu_exported.nfree);
    pw_copy(fmu->reported, fmu->run->w + 1, fmu->model.nx);
    progress->accepted = progress->last_event = fmu->run->state.t;
    progress->mode = fmu->importer.uses_event_mode ? FMU_EVENT : FMU_STEPPING;
    fmu_outdate(fmu);
    return status;
}

fmu_status fmu_terminate(fmu_instance *fmu)
{
    const fmu_status status = fmu_update(fmu) ? FMU_ERROR : FMU_OK;
    if (fmu->progress.mode != FMU_FAILED)
        fmu->progress.mode = status ? FMU_FAILED : FMU_TERMINATED;
    return status;
}
