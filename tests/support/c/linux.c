/* Makes this process's kernel look like another, with seccomp filters on the calling thread. */
#define _GNU_SOURCE
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <ucontext.h>

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define SKIP_UNLESS(value, count) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, count)
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)

static int install(struct sock_filter *filter, size_t size) {
    struct sock_fprog program = {size / sizeof *filter, filter};
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

/* MADV_GUARD_INSTALL does nothing, and gives `error`. Zero is success. */
int fake_guard_advice(int error) {
    struct sock_filter filter[] = {
        LOAD(nr), SKIP_UNLESS(SYS_madvise, 3), LOAD(args[2]), SKIP_UNLESS(102, 1),
        RETURN(SECCOMP_RET_ERRNO | error), RETURN(SECCOMP_RET_ALLOW),
    };
    return install(filter, sizeof filter);
}

/* Any system call but write and exit_group kills the process. */
int forbid_system_calls(void) {
    struct sock_filter filter[] = {
        LOAD(nr), SKIP_UNLESS(SYS_write, 1), RETURN(SECCOMP_RET_ALLOW),
        SKIP_UNLESS(SYS_exit_group, 1), RETURN(SECCOMP_RET_ALLOW), RETURN(SECCOMP_RET_KILL_PROCESS),
    };
    return install(filter, sizeof filter);
}

#ifdef __x86_64__
static void report_shadow_stack(int signal, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    (void)signal, (void)info;
    *(unsigned long *)registers[REG_RSI] = 1;
    registers[REG_RAX] = 0;
}

/* ARCH_SHSTK_STATUS says that the shadow stack is on. */
int fake_shadow_stack(void) {
    struct sigaction action = {.sa_sigaction = report_shadow_stack, .sa_flags = SA_SIGINFO};
    struct sock_filter filter[] = {
        LOAD(nr), SKIP_UNLESS(SYS_arch_prctl, 3), LOAD(args[0]), SKIP_UNLESS(0x5005, 1),
        RETURN(SECCOMP_RET_TRAP), RETURN(SECCOMP_RET_ALLOW),
    };
    return sigaction(SIGSYS, &action, NULL) == 0 && install(filter, sizeof filter);
}
#endif
