/* Checks the callee-saved registers of a Unix, in the C of GCC and clang. */
#include <stdint.h>

#if defined(__x86_64__)
#define INTEGERS(X) X(rbx) FRAME_POINTER(X, rbp) X(r12) X(r13) X(r14) X(r15)
#define FLOATS(X)
#elif defined(__i386__)
#define INTEGERS(X) X(ebx) X(ebp) X(esi) X(edi)
#define FLOATS(X)
#elif defined(__arm__)
#define INTEGERS(X) X(r4) X(r5) X(r6) X(r7) X(r8) X(r9) X(r10) X(r11)
#define FLOATS(X) X(d8) X(d9) X(d10) X(d11) X(d12) X(d13) X(d14) X(d15)
#define FLOAT_REGISTER "+w"
#elif defined(__aarch64__)
/* GCC does not save x29 for a variable. */
#define INTEGERS(X) X(x19) X(x20) X(x21) X(x22) X(x23) X(x24) X(x25) X(x26) X(x27) X(x28)
#define FLOATS(X) X(d8) X(d9) X(d10) X(d11) X(d12) X(d13) X(d14) X(d15)
#define FLOAT_REGISTER "+w"
#elif defined(__riscv)
#define INTEGERS(X) X(s0) X(s1) X(s2) X(s3) X(s4) X(s5) X(s6) X(s7) X(s8) X(s9) X(s10) X(s11)
#define FLOATS(X) X(fs0) X(fs1) X(fs2) X(fs3) X(fs4) X(fs5) X(fs6) X(fs7) X(fs8) X(fs9) X(fs10) X(fs11)
#define FLOAT_REGISTER "+f"
#elif defined(__powerpc64__)
/* GCC reads r1 for a variable in r31. */
#define INTEGERS(X) X(r14) X(r15) X(r16) X(r17) X(r18) X(r19) X(r20) X(r21) X(r22) X(r23) X(r24) X(r25) X(r26) \
    X(r27) X(r28) X(r29) X(r30)
#define FLOATS(X) X(fr14) X(fr15) X(fr16) X(fr17) X(fr18) X(fr19) X(fr20) X(fr21) X(fr22) X(fr23) X(fr24) X(fr25) \
    X(fr26) X(fr27) X(fr28) X(fr29) X(fr30) X(fr31) VECTORS(X)
#define VECTORS(X) X(v20) X(v21) X(v22) X(v23) X(v24) X(v25) X(v26) X(v27) X(v28) X(v29) X(v30) X(v31)
#define FLOAT_REGISTER "+wa"
#elif defined(__s390x__)
#define INTEGERS(X) X(r6) X(r7) X(r8) X(r9) X(r10) X(r11) X(r12) X(r13)
#define FLOATS(X) X(f8) X(f9) X(f10) X(f11) X(f12) X(f13) X(f14) X(f15)
#define FLOAT_REGISTER "+f"
#elif defined(__loongarch64)
#define INTEGERS(X) X(r22) X(r23) X(r24) X(r25) X(r26) X(r27) X(r28) X(r29) X(r30) X(r31)
#define FLOATS(X) X($f24) X($f25) X($f26) X($f27) X($f28) X($f29) X($f30) X($f31)
#define FLOAT_REGISTER "+f"
#endif

#ifdef __APPLE__
#define FRAME_POINTER(X, name) /* Reserved there. */
#else
#define FRAME_POINTER(X, name) X(name)
#endif

/* Fills every callee-saved register from `seed`, calls back, and counts those that changed. */
int count_clobbered(uint64_t seed, void (*callback)(void *), void *argument) {
    volatile uintptr_t next = seed, expected = seed;
    void (*volatile call)(void *) = callback;
    void *volatile with = argument;
    volatile int clobbered = 0;

#define FILL_INTEGER(name) register uintptr_t name __asm__(#name) = next++; __asm__ volatile("" : "+r"(name));
#define FILL_FLOAT(name) register double name __asm__(#name) = (double)next++; __asm__ volatile("" : FLOAT_REGISTER(name));
    INTEGERS(FILL_INTEGER)
    FLOATS(FILL_FLOAT)
    call(with);
#define CHECK_INTEGER(name) __asm__ volatile("" : "+r"(name)); clobbered += name != expected++;
#define CHECK_FLOAT(name) __asm__ volatile("" : FLOAT_REGISTER(name)); clobbered += name != (double)expected++;
    INTEGERS(CHECK_INTEGER)
    FLOATS(CHECK_FLOAT)
    return clobbered;
}
