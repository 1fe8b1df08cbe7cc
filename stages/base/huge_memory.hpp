#pragma once

#include <cstddef>

namespace ringpipe {

// Zeroed memory on huge pages: reserved ones if enough are free, else transparent ones. Either is
// worth 2.5 times in packet rate over 4 KiB pages.
class HugeMemory {
 public:
  static constexpr std::size_t page_size = std::size_t{2} << 20;

  // Reserved pages are all taken at once; transparent ones as they are touched.
  enum class Pages { any, transparent };

  explicit HugeMemory(std::size_t size, Pages pages = Pages::any);
  HugeMemory(const HugeMemory&) = delete;
  HugeMemory& operator=(const HugeMemory&) = delete;
  ~HugeMemory();

  [[nodiscard]] void* data() const { return data_; }
  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] bool is_reserved() const { return reserved_; }

 private:
  std::size_t size_;
  std::size_t mapped_size_;
  void* mapping_;
  void* data_;
  bool reserved_;
};

// A table of a type for which all zeros is a valid value. It costs memory only where it is used.
template <typename T>
class ZeroedArray {
 public:
  explicit ZeroedArray(std::size_t count)
      : memory_(count * sizeof(T), HugeMemory::Pages::transparent) {}

  // For a live run, where a page fault on an lcore would lose packets.
  void touch_all() const {
    for (std::size_t at = 0; at < memory_.size(); at += 4096)
      static_cast<volatile char*>(memory_.data())[at] = 0;
  }

  T& operator[](std::size_t index) const { return static_cast<T*>(memory_.data())[index]; }

 private:
  HugeMemory memory_;
};

}  // namespace ringpipe
