#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>

namespace lfq {

// The first value of a ring's counters. Tests start near the maximum to reach the wrap-around.
struct StartAt {
  std::size_t position = 0;
};

namespace detail {

inline constexpr std::size_t max_capacity = std::size_t{1} << 31;

template <typename T>
inline constexpr std::size_t items_per_line = std::max<std::size_t>(1, 64 / sizeof(T));

inline std::size_t checked_capacity(std::size_t capacity) {
  if (capacity == 0 || capacity > max_capacity) {
    throw std::invalid_argument("lfq: capacity " + std::to_string(capacity) +
                                " is not between 1 and 2^31");
  }
  return capacity;
}

inline std::size_t ring_capacity(std::size_t capacity) {
  if (!std::has_single_bit(capacity)) {
    throw std::invalid_argument("lfq: capacity " + std::to_string(capacity) +
                                " is not a power of two");
  }
  return checked_capacity(capacity);
}

// Counters read one after the other can be any distance apart, in either direction.
inline std::size_t clamped_size(std::size_t head, std::size_t tail, std::size_t capacity) {
  const auto distance = static_cast<std::ptrdiff_t>(tail - head);
  return distance < 0 ? 0 : std::min(static_cast<std::size_t>(distance), capacity);
}

// A fixed array that shares no cache line with another allocation.
template <typename T, std::size_t Padding>
class Array {
 public:
  explicit Array(std::size_t size) : size_(size) {
    if (size > (PTRDIFF_MAX - alignment) / sizeof(T)) throw std::bad_array_new_length();
    const std::size_t bytes = (size * sizeof(T) + alignment - 1) / alignment * alignment;
    items_ = static_cast<T*>(::operator new (bytes, std::align_val_t{alignment}));
    std::uninitialized_default_construct_n(items_, size);
  }
  Array(const Array&) = delete;
  Array& operator=(const Array&) = delete;
  ~Array() {
    std::destroy_n(items_, size_);
    ::operator delete (items_, std::align_val_t{alignment});
  }

  T& operator[](std::size_t index) const noexcept { return items_[index]; }
  [[nodiscard]] std::size_t size() const noexcept { return size_; }

 private:
  static constexpr std::size_t alignment = std::max(Padding, alignof(T));
  T* items_;
  std::size_t size_;
};

}  // namespace detail
}  // namespace lfq
