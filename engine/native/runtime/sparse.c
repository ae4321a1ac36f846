/* Sparse LU with partial pivoting, one column at a time.
 *
 * After Gilbert and Peierls, "Sparse partial pivoting in time proportional to arithmetic operations".
 */
#include "internal.h"

/* The diagonal gives the least fill-in, so it is the pivot unless it is below this fraction of the largest entry. */
#define PREFERENCE 0.1

typedef struct {
    int row;
    double value;
} lu_entry;

/* Column k of the factors is entries[starts[k]] up to starts[k + 1]: first U's part, then from lower[k] on L's. */
struct pw_lu {
    const pw_pattern *pattern;
    lu_entry *entries;
    size_t capacity;
    double *x, *row_scale, *inverse_pivot;
    int *starts, *lower, *pivot_row, *step_of_row, *seen, *reach, *stack, *resume;
};

pw_lu *pw_lu_create(const pw_pattern *pattern)
{
    const size_t n = pattern->n + 1;
    pw_lu *lu = calloc(1, sizeof *lu + n * (3 * sizeof(double) + 8 * sizeof(int)));
    if (!lu)
        return NULL;
    lu->pattern = pattern;
    lu->x = (double *)(lu + 1);
    lu->row_scale = lu->x + n;
    lu->inverse_pivot = lu->row_scale + n;
    int *next = (int *)(lu->inverse_pivot + n);
    int **arrays[] = {&lu->starts, &lu->lower, &lu->pivot_row, &lu->step_of_row,
                      &lu->seen,   &lu->reach, &lu->stack,     &lu->resume};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++, next += n)
        *arrays[i] = next;
    return lu;
}

void pw_lu_free(pw_lu *lu)
{
    if (lu)
        free(lu->entries);
    free(lu);
}

/* Depth-first search: put the rows that `root` reaches in front of reach[top], in topological order. */
static int search(pw_lu *lu, int root, int top, int mark)
{
    int depth = 0;
    lu->stack[0] = root;
    while (depth >= 0) {
        const int row = lu->stack[depth], step = lu->step_of_row[row], end = step < 0 ? 0 : lu->starts[step + 1];
        if (lu->seen[row] != mark) {
            lu->seen[row] = mark;
            lu->resume[depth] = step < 0 ? 0 : lu->lower[step];
        }
        while (lu->resume[depth] < end && lu->seen[lu->entries[lu->resume[depth]].row] == mark)
            lu->resume[depth]++;
        if (lu->resume[depth] < end) {
            lu->stack[depth + 1] = lu->entries[lu->resume[depth]].row;
            depth++;
        } else {
            lu->reach[--top] = row;
            depth--;
        }
    }
    return top;
}

static bool scale_rows(pw_lu *lu, const double *entries)
{
    const pw_pattern *pattern = lu->pattern;
    for (int i = 0; i < pattern->n; i++) {
        lu->row_scale[i] = lu->x[i] = 0;
        lu->step_of_row[i] = lu->seen[i] = -1;
    }
    for (int e = 0; e < pattern->starts[pattern->n]; e++) {
        if (!isfinite(entries[e]))
            return false;
        lu->row_scale[pattern->rows[e]] = pw_max(lu->row_scale[pattern->rows[e]], fabs(entries[e]));
    }
    for (int i = 0; i < pattern->n; i++)
        if (!isfinite(lu->row_scale[i] = 1 / lu->row_scale[i]))
            return false;
    return true;
}

/* Eliminate with the earlier columns, and return the pivot's row, or -1. */
static int eliminate(pw_lu *lu, int top, int diagonal)
{
    int pivot = -1;
    double largest = 0;
    for (int k = top; k < lu->pattern->n; k++) {
        const int row = lu->reach[k], step = lu->step_of_row[row];
        if (step >= 0) {
            for (int e = lu->lower[step]; e < lu->starts[step + 1]; e++)
                lu->x[lu->entries[e].row] -= lu->entries[e].value * lu->x[row];
        } else if (fabs(lu->x[row]) > largest) {
            largest = fabs(lu->x[row]);
            pivot = row;
        }
    }
    const bool diagonal_serves = lu->step_of_row[diagonal] < 0 && fabs(lu->x[diagonal]) >= PREFERENCE * largest;
    return pivot >= 0 && diagonal_serves ? diagonal : pivot;
}

bool pw_lu_factor(pw_lu *lu, const double *entries)
{
    const pw_pattern *pattern = lu->pattern;
    const int n = pattern->n;
    if (!scale_rows(lu, entries))
        return false;
    for (int step = 0, count = 0; step < n; step++) {
        const int column = pattern->order[step];
        int top = n;
        for (int e = pattern->starts[column]; e < pattern->starts[column + 1]; e++) {
            const int row = pattern->rows[e];
            lu->x[row] = entries[e] * lu->row_scale[row];
            if (lu->seen[row] != step)
                top = search(lu, row, top, step);
        }
        if ((size_t)count + n > lu->capacity) {
            lu_entry *grown = realloc(lu->entries, 2 * ((size_t)count + n) * sizeof *grown);
            if (!grown)
                return false;
            lu->entries = grown;
            lu->capacity = 2 * ((size_t)count + n);
        }
        const int pivot = eliminate(lu, top, column);
        if (pivot < 0)
            return false;
        lu->inverse_pivot[step] = 1 / lu->x[pivot];
        for (int k = top; k < n; k++)
            if (lu->step_of_row[lu->reach[k]] >= 0)
                lu->entries[count++] = (lu_entry){lu->reach[k], lu->x[lu->reach[k]]};
        lu->lower[step] = count;
        lu->pivot_row[step] = pivot;
        lu->step_of_row[pivot] = step;
        for (int k = top; k < n; k++) {
            if (lu->step_of_row[lu->reach[k]] < 0)
                lu->entries[count++] = (lu_entry){lu->reach[k], lu->x[lu->reach[k]] * lu->inverse_pivot[step]};
            lu->x[lu->reach[k]] = 0;
        }
        lu->starts[step + 1] = count;
    }
    return true;
}

void pw_lu_solve(pw_lu *lu, double *b)
{
    const int n = lu->pattern->n;
    double *x = lu->x;
    for (int i = 0; i < n; i++)
        x[i] = b[i] * lu->row_scale[i];
    for (int step = 0; step < n; step++)
        for (int e = lu->lower[step]; e < lu->starts[step + 1]; e++)
            x[lu->entries[e].row] -= lu->entries[e].value * x[lu->pivot_row[step]];
    for (int step = n - 1; step >= 0; step--) {
        const double value = b[lu->pattern->order[step]] = x[lu->pivot_row[step]] * lu->inverse_pivot[step];
        for (int e = lu->starts[step]; e < lu->lower[step]; e++)
            x[lu->entries[e].row] -= lu->entries[e].value * value;
    }
}
