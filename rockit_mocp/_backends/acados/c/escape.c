/* acados is compiled with exit() renamed to this function, so that its fatal errors return to the caller. */
#include <setjmp.h>
#include <stdlib.h>

#ifndef ROCKIT_MOCP_THREAD_LOCAL
#define ROCKIT_MOCP_THREAD_LOCAL _Thread_local
#endif

static ROCKIT_MOCP_THREAD_LOCAL jmp_buf *landing;

void rockit_mocp_catch_exit(jmp_buf *target) { landing = target; }

void rockit_mocp_exit(int code)
{
    if (landing) longjmp(*landing, 1);
    exit(code);
}

#ifdef MOCP_REPLACE_EXIT
#include <stdio.h>

/* For libraries that were compiled without the renaming. They find this before the C library's. */
void exit(int code)
{
    if (landing) longjmp(*landing, 1);
    fflush(NULL);
    _Exit(code);
}
#endif
