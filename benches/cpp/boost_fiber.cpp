// Boost.Fiber's side of the benchmarks. Each returns the nanoseconds that `rounds` rounds took.
#include <boost/fiber/all.hpp>
#include <cstdlib>

#include "timed.hpp"

namespace fibers = boost::fibers;

namespace {

template <typename Channel> uint64_t pass_messages(Channel &channel, uint64_t rounds) {
    equalise_float_flags();
    return nanoseconds([&] {
        fibers::fiber producer{[&] {
            for (uint64_t n = 0; n < rounds; ++n) channel.push(n);
        }};
        for (uint64_t n = 0; n < rounds; ++n) {
            if (channel.value_pop() != n) std::abort();
        }
        producer.join();
    });
}

// The scheduler makes its own fiber once, which then keeps the flags of that moment.
void start() {
    equalise_float_flags();
    boost::this_fiber::yield();
}

} // namespace

extern "C" uint64_t boost_yield(uint64_t rounds) {
    start();
    auto half = [=] {
        for (uint64_t n = 0; n < rounds / 2; ++n) boost::this_fiber::yield();
    };
    return nanoseconds([&] {
        fibers::fiber first{half}, second{half};
        first.join();
        second.join();
    });
}

extern "C" uint64_t boost_spawn_and_join(uint64_t rounds) {
    start();
    fibers::pooled_fixedsize_stack pool;
    uint64_t n = 0;
    return nanoseconds([&] {
        while (n < rounds) fibers::fiber{std::allocator_arg, pool, [&] { ++n; }}.join();
    });
}

extern "C" uint64_t boost_unbuffered_channel(uint64_t rounds) {
    start();
    fibers::unbuffered_channel<uint64_t> channel;
    return pass_messages(channel, rounds);
}

extern "C" uint64_t boost_buffered_channel(uint64_t rounds) {
    start();
    fibers::buffered_channel<uint64_t> channel{2}; // Holds one value.
    return pass_messages(channel, rounds);
}
