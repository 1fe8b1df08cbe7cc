// Gives interfaces' names numbers, which packets and flows carry. A name is read without a lock.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <mutex>
#include <string_view>

namespace ringpipe {

class InterfaceNames {
 public:
  using Number = std::uint32_t;       // 0 is no name
  using Text = std::array<char, 64>;  // which ends at a zero

  // A longer name is cut short. Returns 0 if every slot is in use.
  Number add(std::string_view name);
  // The name can still be read until all the other slots have had their turn.
  void release(Number number);
  // Empty if the name has been forgotten.
  [[nodiscard]] Text text_of(Number number) const;

 private:
  struct Slot {
    std::atomic<Number> number{0};
    bool is_in_use = false;
    std::array<std::atomic<std::uint64_t>, sizeof(Text) / 8> words{};
  };

  std::mutex mutex_;
  Number last_ = 0;
  std::array<Slot, 1 << 15> slots_{};
};

// The process's one table. Its pages cost memory only once they are used.
extern InterfaceNames interface_names;

}  // namespace ringpipe
