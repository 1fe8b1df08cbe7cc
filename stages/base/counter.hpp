#pragma once

#include <atomic>
#include <cstdint>

namespace ringpipe {

// A number with one writer, which any thread may read. No locked instruction is needed.
class Counter {
 public:
  void add(std::uint64_t amount) { set(value_.load(std::memory_order_relaxed) + amount); }
  // Release: pairs with the acquire in get. A reader that has seen a packet counted as sent then
  // sees it counted as received.
  void set(std::uint64_t value) { value_.store(value, std::memory_order_release); }
  [[nodiscard]] std::uint64_t get() const { return value_.load(std::memory_order_acquire); }

 private:
  std::atomic<std::uint64_t> value_{0};
};

struct Traffic {
  Counter packets;
  Counter bytes;

  void add(std::uint64_t packet_count, std::uint64_t byte_count) {
    packets.add(packet_count);
    bytes.add(byte_count);
  }
};

}  // namespace ringpipe
