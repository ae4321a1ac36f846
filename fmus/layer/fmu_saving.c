/* An instance's whole state as one block of bytes, which holds no pointer and so is its own serialised form. */
#include <stdint.h>

#include "fmu.h"

#define FORMAT "plantwire state 1"

/* The instance's arrays follow, then the run, then the run as it was before this instant's events. */
typedef struct {
    uint64_t checksum; /* of all after it; in serialised states only */
    char format[24], token[40];
    uint64_t size, run_size, before_size;
    int interface;
    fmu_progress progress;
} state_head;

fmu_status fmu_save(fmu_instance *fmu, void **state)
{
    if (fmu_is_missing(fmu, 1, state))
        return FMU_ERROR;
    const size_t kept = fmu->kept * sizeof(double), run_size = pw_saved_size(fmu->run);
    const size_t before_size = fmu->progress.undoable ? fmu->before_size : 0;
    const size_t size = sizeof(state_head) + kept + run_size + before_size;
    state_head *head = realloc(*state, size);
    if (!head)
        return fmu_say(fmu, FMU_ERROR, "there is not enough memory");
    *state = memset(head, 0, sizeof *head);
    memcpy(head->format, FORMAT, sizeof FORMAT);
    strncpy(head->token, fmu_exported.token, sizeof head->token - 1);
    head->size = size;
    head->run_size = run_size;
    head->before_size = before_size;
    head->interface = fmu->importer.interface;
    memcpy(&head->progress, &fmu->progress, sizeof head->progress);
    char *arrays = memcpy(head + 1, fmu->memory, kept);
    pw_save(fmu->run, arrays + kept);
    if (before_size)
        memcpy(arrays + kept + run_size, fmu->before, before_size);
    return FMU_OK;
}

static fmu_status check_head(fmu_instance *fmu, const state_head *head)
{
    if (memcmp(head->format, FORMAT, sizeof FORMAT))
        return fmu_say(fmu, FMU_ERROR, "this is not a state in the format '" FORMAT "'");
    if (strncmp(head->token, fmu_exported.token, sizeof head->token))
        return fmu_say(fmu, FMU_ERROR, "the state is that of another FMU");
    if (head->interface != fmu->importer.interface)
        return fmu_say(fmu, FMU_ERROR, "a state cannot pass between model exchange and co-simulation");
    return FMU_OK;
}

fmu_status fmu_restore(fmu_instance *fmu, const void *state)
{
    const state_head *head = state;
    if (fmu_is_missing(fmu, 1, state) || check_head(fmu, head) || !fmu_reserve_before(fmu, head->before_size))
        return FMU_ERROR;
    const size_t kept = fmu->kept * sizeof(double);
    const char *arrays = (const char *)(head + 1);
    const pw_settings settings = fmu->run->settings;
    fmu_set_tolerances(fmu, head->progress.rtol);
    if (!pw_load(fmu->run, arrays + kept, head->run_size)) {
        fmu->run->settings = settings;
        return fmu_say(fmu, FMU_ERROR, "there is not enough memory for the state");
    }
    memcpy(fmu->memory, arrays, kept);
    memcpy(&fmu->progress, &head->progress, sizeof head->progress);
    if ((fmu->before_size = head->before_size))
        memcpy(fmu->before, arrays + kept + head->run_size, head->before_size);
    fmu_forget_results(fmu);
    return FMU_OK;
}

fmu_status fmu_discard(void **state)
{
    if (state) {
        free(*state);
        *state = NULL;
    }
    return FMU_OK;
}

/* FNV-1a, after Fowler, Noll and Vo. */
static uint64_t checksum_of(const unsigned char *bytes, size_t size)
{
    uint64_t hash = 0xcbf29ce484222325;
    for (size_t i = sizeof hash; i < size; i++)
        hash = (hash ^ bytes[i]) * 0x100000001b3;
    return hash;
}

fmu_status fmu_serialised_size(fmu_instance *fmu, const void *state, size_t *size)
{
    if (fmu_is_missing(fmu, 1, state) || fmu_is_missing(fmu, 1, size))
        return FMU_ERROR;
    *size = ((const state_head *)state)->size;
    return FMU_OK;
}

fmu_status fmu_serialise(fmu_instance *fmu, const void *state, void *bytes, size_t size)
{
    size_t needed;
    if (fmu_serialised_size(fmu, state, &needed) || fmu_is_missing(fmu, 1, bytes))
        return FMU_ERROR;
    if (size < needed)
        return fmu_say(fmu, FMU_ERROR, "the state takes %.0f bytes, and there is room for %.0f", (double)needed,
                       (double)size);
    const uint64_t checksum = checksum_of(memcpy(bytes, state, needed), needed);
    memcpy(bytes, &checksum, sizeof checksum);
    return FMU_OK;
}

fmu_status fmu_deserialise(fmu_instance *fmu, const void *bytes, size_t size, void **state)
{
    state_head head;
    if (fmu_is_missing(fmu, 1, bytes) || fmu_is_missing(fmu, 1, state))
        return FMU_ERROR;
    if (size < sizeof head)
        return fmu_say(fmu, FMU_ERROR, "the state is cut short");
    if (check_head(fmu, memcpy(&head, bytes, sizeof head)))
        return FMU_ERROR;
    if (head.size > size || head.checksum != checksum_of(bytes, head.size) ||
        head.size != sizeof head + fmu->kept * sizeof(double) + head.run_size + head.before_size)
        return fmu_say(fmu, FMU_ERROR, "the state is damaged or cut short");
    /* The standards do not promise that `*state` is valid on entry, so it is not reused as in `fmu_save`. */
    void *copy = malloc(head.size);
    if (!copy)
        return fmu_say(fmu, FMU_ERROR, "there is not enough memory");
    *state = memcpy(copy, bytes, head.size);
    return FMU_OK;
}
