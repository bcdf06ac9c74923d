/* Threads and signal handlers that Rust's runtime knows nothing of. */
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct call {
    void (*callback)(void *);
    void *argument;
};

static void *run(void *pointer) {
    struct call *call = pointer;
    call->callback(call->argument);
    return NULL;
}

void on_c_thread(void (*callback)(void *), void *argument) {
    struct call call = {callback, argument};
    pthread_t thread;
    if (pthread_create(&thread, NULL, run, &call) || pthread_join(thread, NULL)) abort();
}

static void report(int signal) {
    static const char message[] = "the earlier handler ran\n";
    (void)signal;
    if (write(STDERR_FILENO, message, sizeof message - 1)) abort();
}

void install_fault_handler(void) {
    signal(SIGSEGV, report);
    signal(SIGBUS, report);
}

void fault(void) {
    int *volatile nowhere = (int *)16;
    *nowhere = 1;
}
