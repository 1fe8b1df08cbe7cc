// Finds the number of an item, which is kept elsewhere, by its hash. It probes linearly, and closes
// the gap at each removal, so it never needs rebuilding.
#pragma once

#include <cstdint>

#include "stages/base/huge_memory.hpp"

namespace ringpipe {

class HashIndex {
 public:
  using Number = std::uint32_t;  // from 1
  static constexpr Number none = 0;

  static constexpr std::size_t bytes_for(std::size_t items) {
    return size_for(items) * sizeof(Slot);
  }

  explicit HashIndex(std::size_t most_items) : size_(size_for(most_items)), slots_(size_) {}

  // Faults its pages in, so that no lcore waits for them. The index must be empty.
  void touch_all() const { slots_.touch_all(); }
  void prefetch(std::uint32_t hash) const { __builtin_prefetch(&slots_[home_of(hash)]); }

  // The first with this hash that `is_wanted`.
  template <typename Predicate>
  Number find(std::uint32_t hash, Predicate is_wanted) const {
    for (std::size_t at = home_of(hash);; at = after(at)) {
      const Slot slot = slots_[at];
      if (slot.number == none || (slot.hash == hash && is_wanted(slot.number))) return slot.number;
    }
  }

  void insert(std::uint32_t hash, Number number) {
    std::size_t at = home_of(hash);
    while (slots_[at].number != none) at = after(at);
    slots_[at] = {hash, number};
  }

  // It must be there.
  void erase(std::uint32_t hash, Number number) {
    std::size_t gap = home_of(hash);
    while (slots_[gap].number != number) gap = after(gap);
    for (std::size_t at = after(gap); slots_[at].number != none; at = after(at)) {
      if (steps(home_of(slots_[at].hash), at) < steps(gap, at)) continue;
      slots_[gap] = slots_[at];
      gap = at;
    }
    slots_[gap] = {};
  }

 private:
  struct Slot {
    std::uint32_t hash;
    Number number;
  };

  static constexpr std::size_t size_for(std::size_t items) { return items + items / 2 + 8; }
  [[nodiscard]] std::size_t home_of(std::uint32_t hash) const { return hash * size_ >> 32; }
  [[nodiscard]] std::size_t after(std::size_t at) const { return at + 1 == size_ ? 0 : at + 1; }
  [[nodiscard]] std::size_t steps(std::size_t from, std::size_t to) const {
    return to >= from ? to - from : to + size_ - from;
  }

  std::size_t size_;
  ZeroedArray<Slot> slots_;
};

}  // namespace ringpipe
