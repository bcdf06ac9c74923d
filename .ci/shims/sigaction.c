// On loongarch64, qemu 7.2 expects a handler's mask one word further on than Linux does. musl leaves
// that word uninitialised, so handlers would block random signals. This fills both words.
#define _GNU_SOURCE
#include <signal.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

struct kernel_action {
    void (*handler)(int);
    unsigned long flags, mask, qemu_mask;
};

int sigaction(int signal, const struct sigaction *wanted, struct sigaction *previous) {
    struct kernel_action in = {0}, out = {0};
    if (wanted) {
        in.handler = wanted->sa_handler;
        in.flags = (unsigned)wanted->sa_flags;
        memcpy(&in.mask, &wanted->sa_mask, sizeof in.mask);
        in.qemu_mask = in.mask;
    }
    int result = syscall(SYS_rt_sigaction, signal, wanted ? &in : 0, &out, sizeof in.mask);
    if (result == 0 && previous) {
        *previous = (struct sigaction){.sa_handler = out.handler, .sa_flags = out.flags};
        out.mask |= out.qemu_mask;
        memcpy(&previous->sa_mask, &out.mask, sizeof out.mask);
    }
    return result;
}
