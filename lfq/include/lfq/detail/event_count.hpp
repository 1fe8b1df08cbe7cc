// Lets threads sleep until a condition on lock-free data may have changed.
#pragma once

#include <cstdint>

#include <lfq/detail/cell.hpp>
#include <lfq/platform.hpp>

namespace lfq::detail {

template <typename Platform>
class alignas(Platform::padding) EventCount {
 public:
  // Calls `attempt` until it returns true, sleeping in between. False if the deadline comes first.
  template <typename Attempt>
  bool await(Attempt attempt, Deadline deadline) {
    for (unsigned spin = 0; spin < Platform::patience; ++spin) {
      if (attempt()) return true;
      Platform::pause();
    }
    waiters_.fetch_add(1, std::memory_order_relaxed);
    const Finally leave{[this] { waiters_.fetch_sub(1, std::memory_order_relaxed); }};
    for (;;) {
      // Acq_rel: pairs with the first operation in notify. Whichever comes second sees the other:
      // either `attempt` sees the change, or the notifier sees this waiter.
      const std::uint32_t seen = word_.fetch_or(armed, std::memory_order_acq_rel) | armed;
      if (attempt()) return true;
      if (!Platform::wait(word_, seen, deadline)) return false;
    }
  }

  // Call after the change. It wakes every waiter: a stalled thread can hide several items in an
  // MpmcRing, and all appear with its one notification.
  void notify() noexcept {
    // Acq_rel: pairs with the one in await. A plain load could pass the caller's change.
    std::uint32_t word = word_.fetch_add(0, std::memory_order_acq_rel);
    if ((word & armed) == 0) return;
    // Adding one disarms the word and makes it differ from what any waiter has seen. If that
    // fails, another notifier has done it. Acquire: pairs with await, to count a waiter that
    // arrived since the line above.
    if (word_.compare_exchange_strong(word, word + 1, std::memory_order_acquire) &&
        waiters_.load(std::memory_order_relaxed) != 0) {
      Platform::wake_all(word_);
    }
  }

 private:
  static constexpr std::uint32_t armed = 1;
  typename Platform::template Atomic<std::uint32_t> word_{0};
  // The word stays armed after a timeout; this tells that nobody is left to wake.
  typename Platform::template Atomic<std::uint32_t> waiters_{0};
};

}  // namespace lfq::detail
