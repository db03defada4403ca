/* Solves the stored problem. Write your own program in a file of another name, so that a new export leaves it be. */
#include <stdio.h>

#include "mpc.h"

int main(void)
{
    mpc *controller = mpc_create();
    if (!controller) {
        fputs("out of memory\n", stderr);
        return 1;
    }
    const mpc_status status = mpc_solve(controller);
    if (status == MPC_SUCCESS) printf("objective %#.8g\n", mpc_objective(controller));
    else fprintf(stderr, "no solution: %s\n", mpc_status_text(status));
    mpc_free(controller);
    return status != MPC_SUCCESS;
}
