/* The ping-pong on swapcontext. Returns the nanoseconds that `rounds` round trips took. */
#include <stdint.h>
#include <time.h>
#include <ucontext.h>

static ucontext_t caller, callee;
static uint64_t value;

static void echo(void) {
    for (;;) {
        value += 1;
        swapcontext(&callee, &caller);
    }
}

static uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

uint64_t ucontext_ping_pong(uint64_t rounds) {
    static char stack[64 * 1024];
    getcontext(&callee);
    callee.uc_stack.ss_sp = stack;
    callee.uc_stack.ss_size = sizeof stack;
    makecontext(&callee, echo, 0);
    uint64_t start = now();
    for (value = 0; value < rounds;) {
        swapcontext(&caller, &callee);
    }
    return now() - start;
}
