// A bounded channel: a ring whose users sleep on a futex while it is full or empty. For threads
// that should not poll. It makes no system call while nobody waits.
//
// Progress: blocking, by design. Every item that a send accepted is received, also after close.
//
//   lfq::Channel<int> channel{64};              // SpscChannel for one sender and one receiver
//   channel.send(7);
//   channel.close();
//   while (auto item = channel.receive()) use(*item);
#pragma once

#include <chrono>
#include <optional>

#include <lfq/detail/event_count.hpp>
#include <lfq/mpmc_ring.hpp>
#include <lfq/spsc_ring.hpp>

namespace lfq {

enum class ChannelStatus { ok, would_block, timed_out, closed };

template <typename T, typename Ring = MpmcRing<T>, typename Platform = Native>
class Channel {
 public:
  using value_type = T;

  struct Received {
    ChannelStatus status;
    std::optional<T> value;  // present when the status is ok
  };

  // Throws std::invalid_argument unless `capacity` is a power of two up to 2^31.
  explicit Channel(std::size_t capacity) : ring_(capacity) {}

  // Unless the status is ok, `value` is untouched.
  ChannelStatus try_send(T&& value) {
    const std::size_t gate = gate_.fetch_add(one_sender, std::memory_order_relaxed);
    bool full = false;
    const detail::Finally leave{[&] {
      // Release: pairs with the acquire in try_receive, so the last look there finds this item.
      const std::size_t left = gate_.fetch_sub(one_sender, std::memory_order_release);
      if (!full || (left & closed_bit) != 0) not_empty_.notify();
    }};
    if ((gate & closed_bit) != 0) return ChannelStatus::closed;
    full = !ring_.try_push(std::move(value));
    return full ? ChannelStatus::would_block : ChannelStatus::ok;
  }
  ChannelStatus send(T&& value) { return send_until(value, std::nullopt); }
  ChannelStatus send(const T& value) { return send(T(value)); }
  ChannelStatus send_for(T&& value, std::chrono::nanoseconds timeout) {
    return send_until(value, deadline_after(timeout));
  }

  Received try_receive() {
    if (auto value = pop()) return {ChannelStatus::ok, std::move(value)};
    // Acquire: pairs with the release in try_send.
    if (gate_.load(std::memory_order_acquire) != closed_bit) {
      return {ChannelStatus::would_block, std::nullopt};
    }
    auto last = pop();
    return {last ? ChannelStatus::ok : ChannelStatus::closed, std::move(last)};
  }
  // Empty once the channel is closed and drained.
  std::optional<T> receive() { return receive_until(std::nullopt).value; }
  Received receive_for(std::chrono::nanoseconds timeout) {
    return receive_until(deadline_after(timeout));
  }

  // Refuses further sends and wakes everyone. Any thread may call it, any number of times.
  void close() noexcept {
    gate_.fetch_or(closed_bit, std::memory_order_relaxed);
    not_empty_.notify();
    not_full_.notify();
  }

  [[nodiscard]] std::size_t size() const noexcept { return ring_.size(); }
  [[nodiscard]] std::size_t capacity() const noexcept { return ring_.capacity(); }

 private:
  static constexpr std::size_t closed_bit = 1;
  static constexpr std::size_t one_sender = 2;

  static Deadline deadline_after(std::chrono::nanoseconds timeout) {
    const auto now = std::chrono::steady_clock::now();
    if (timeout >= std::chrono::steady_clock::time_point::max() - now) return std::nullopt;
    return now + std::max(timeout, std::chrono::nanoseconds::zero());
  }

  std::optional<T> pop() {
    // A pop that throws has freed a slot too, and so may one that only skipped holes.
    bool freed = true;
    const detail::Finally announce{[&] {
      if (freed) not_full_.notify();
    }};
    std::optional<T> value = ring_.try_pop();
    freed = value.has_value() || !std::is_nothrow_move_constructible_v<T>;
    return value;
  }

  ChannelStatus send_until(T& value, Deadline deadline) {
    ChannelStatus status{};
    const auto attempt = [&] {
      status = try_send(std::move(value));
      return status != ChannelStatus::would_block;
    };
    return not_full_.await(attempt, deadline) ? status : ChannelStatus::timed_out;
  }

  Received receive_until(Deadline deadline) {
    Received result{ChannelStatus::timed_out, std::nullopt};
    const auto attempt = [&] {
      Received received = try_receive();
      if (received.status == ChannelStatus::would_block) return false;
      result.status = received.status;
      if (received.value) result.value.emplace(std::move(*received.value));
      return true;
    };
    not_empty_.await(attempt, deadline);
    return result;
  }

  Ring ring_;
  // The closed bit and the number of sends under way: a closed channel is drained only after them.
  alignas(Platform::padding) typename Platform::template Atomic<std::size_t> gate_{0};
  detail::EventCount<Platform> not_empty_;
  detail::EventCount<Platform> not_full_;
};

template <typename T>
using SpscChannel = Channel<T, SpscRing<T>>;

}  // namespace lfq
