/* Calls that depend on the floating-point state. Plain C99, which MSVC compiles too. */
#include <fenv.h>
#include <stdio.h>

/* A variadic callee spills its vector registers with stores that fault on a misaligned stack. */
int format_doubles(char *buffer, size_t size, double first, double second) {
    return snprintf(buffer, size, "%.2f %.2f", first, second);
}

int rounds_upward(void) { return fegetround() == FE_UPWARD; }

/* Calls back with the rounding mode changed, and says whether it still is afterwards. */
int keeps_rounding_upward(void (*callback)(void *), void *argument) {
    volatile double one = 1, three = 3;
    volatile double nearest = one / three;
    fesetround(FE_UPWARD);
    callback(argument);
    volatile double third = one / three;
    int kept = rounds_upward() && third > nearest;
    fesetround(FE_TONEAREST);
    return kept;
}
