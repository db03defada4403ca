/* The solver as a CasADi external function from (values, start) to (iterate, status). */
#include <stdatomic.h>
#include <string.h>

#include "driver.h"
#include "tables.h"

typedef long long casadi_int;

static mocp_solver *shared;
static atomic_flag busy = ATOMIC_FLAG_INIT;

static const mocp_setting *settings;
static int setting_count;

/* The settings must outlive every call. */
MOCP_API void mocp_external_configure(const mocp_setting *given, int count)
{
    settings = given;
    setting_count = count;
}

__attribute__((destructor)) static void release(void) { mocp_free(shared); }

MOCP_API casadi_int mocp_external_n_in(void) { return 3; }
MOCP_API casadi_int mocp_external_n_out(void) { return 2; }

static const casadi_int *dense(casadi_int *pattern, int size)
{
    pattern[0] = size;
    pattern[1] = pattern[2] = 1;
    return pattern;
}

MOCP_API const casadi_int *mocp_external_sparsity_in(casadi_int index)
{
    static casadi_int patterns[3][3];
    const int sizes[] = {mocp_problem.value_count, mocp_problem.iterate_size, 1};
    return dense(patterns[index], sizes[index]);
}

MOCP_API const casadi_int *mocp_external_sparsity_out(casadi_int index) { return mocp_external_sparsity_in(index + 1); }

/* The third input is `polish`. */
MOCP_API int mocp_external(const double **arguments, double **results, casadi_int *iw, double *w, int memory)
{
    (void) iw, (void) w, (void) memory;
    if (!arguments[0] || !arguments[1]) return 1;
    /* A second thread gets a solver of its own rather than wait. */
    const int taken = atomic_flag_test_and_set(&busy);
    if (!taken && !shared) shared = mocp_create(settings, setting_count);
    mocp_solver *solver = taken ? mocp_create(settings, setting_count) : shared;
    if (solver) {
        memcpy(mocp_values(solver), arguments[0], mocp_problem.value_count * sizeof(double));
        mocp_values_changed(solver);
        const int code = mocp_solve(solver, arguments[1], NULL, arguments[2] && *arguments[2]);
        mocp_read(solver, results[0], NULL);
        if (results[1]) *results[1] = code;
    }
    if (taken) mocp_free(solver);
    else atomic_flag_clear(&busy);
    return !solver;
}
