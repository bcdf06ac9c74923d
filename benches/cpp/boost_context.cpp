// Boost.Context's side of the benchmarks. Each returns the nanoseconds that `rounds` rounds took.
#include <boost/context/fiber.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>

#include "timed.hpp"

using boost::context::fiber;
using boost::context::stack_context;

namespace {

// Hands out the same memory each time: no allocator can cost less.
struct reused_stack {
    stack_context allocate() {
        alignas(64) static char memory[256 * 1024];
        stack_context stack;
        stack.size = sizeof memory;
        stack.sp = memory + sizeof memory;
        return stack;
    }
    void deallocate(stack_context &) noexcept {}
};

template <typename Allocator> uint64_t create(uint64_t rounds) {
    equalise_float_flags();
    return nanoseconds([&] {
        for (uint64_t round = 0; round < rounds; ++round) {
            fiber{std::allocator_arg, Allocator{}, [](fiber &&caller) { return std::move(caller); }}.resume();
        }
    });
}

struct counted {
    volatile uint64_t &drops;
    ~counted() { drops = drops + 1; }
};

} // namespace

extern "C" uint64_t boost_ping_pong(uint64_t rounds) {
    equalise_float_flags();
    uint64_t value = 0;
    fiber echo{[&](fiber &&caller) -> fiber {
        for (;;) {
            value += 1;
            caller = std::move(caller).resume();
        }
    }};
    return nanoseconds([&] {
        while (value < rounds) {
            echo = std::move(echo).resume();
        }
    });
}

extern "C" uint64_t boost_create_reused(uint64_t rounds) { return create<reused_stack>(rounds); }

extern "C" uint64_t boost_create_guarded(uint64_t rounds) {
    return create<boost::context::protected_fixedsize_stack>(rounds);
}

extern "C" uint64_t boost_drop_suspended(uint64_t rounds) {
    equalise_float_flags();
    volatile uint64_t drops = 0;
    return nanoseconds([&] {
        while (drops < rounds) {
            fiber{std::allocator_arg, reused_stack{}, [&](fiber &&caller) {
                counted local{drops};
                return std::move(caller).resume();
            }}.resume();
        }
    });
}
