#pragma once
#include <cfenv>
#include <chrono>
#include <cstdint>

// Boost reloads MXCSR at each switch, which is many times slower when the two sides' status flags
// differ. Call this before making a fiber, and do no floating-point work until the end.
inline void equalise_float_flags() { std::feclearexcept(FE_ALL_EXCEPT); }

template <typename Work> uint64_t nanoseconds(Work work) {
    auto start = std::chrono::steady_clock::now();
    work();
    return std::chrono::nanoseconds(std::chrono::steady_clock::now() - start).count();
}
