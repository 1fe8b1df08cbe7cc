// Numbers in packet bytes, and the Internet checksum.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <span>

namespace ringpipe {

static_assert(std::endian::native == std::endian::little, "the byte swaps here assume it");

using Bytes = std::span<const std::uint8_t>;
using MutableBytes = std::span<std::uint8_t>;

template <typename T>
T load(const void* at) {
  T value{};
  std::memcpy(static_cast<void*>(&value), at, sizeof value);
  return value;
}

template <typename T>
void store(void* at, T value) {
  std::memcpy(at, &value, sizeof value);
}

inline std::uint16_t load_be16(const void* at) {
  return __builtin_bswap16(load<std::uint16_t>(at));
}
inline std::uint32_t load_be32(const void* at) {
  return __builtin_bswap32(load<std::uint32_t>(at));
}
inline void store_be16(void* at, std::size_t value) {
  store(at, __builtin_bswap16(static_cast<std::uint16_t>(value)));
}
inline void store_be32(void* at, std::uint32_t value) { store(at, __builtin_bswap32(value)); }

// A 16-bit number kept in network order, which cannot be taken for a plain one.
class Be16 {
 public:
  constexpr Be16() = default;
  constexpr explicit Be16(std::uint16_t number) : stored_(__builtin_bswap16(number)) {}

  [[nodiscard]] constexpr std::uint16_t value() const { return __builtin_bswap16(stored_); }
  bool operator==(const Be16&) const = default;

 private:
  std::uint16_t stored_ = 0;
};

// RFC 1071. Every part but the last must have an even length.
class Checksum {
 public:
  Checksum& add(Bytes bytes) {
    std::size_t at = 0;
    for (; at + 4 <= bytes.size(); at += 4) sum_ += load<std::uint32_t>(&bytes[at]);
    for (unsigned shift = 0; at < bytes.size(); ++at, shift += 8) sum_ += bytes[at] << shift;
    return *this;
  }

  // `addresses` are the source and the destination, of either IP version.
  Checksum& add_pseudo_header(Bytes addresses, std::uint8_t protocol, std::size_t length) {
    add(addresses);
    sum_ += __builtin_bswap32(static_cast<std::uint32_t>(length));
    sum_ += protocol << 8;
    return *this;
  }

  // Whether what was added includes its own, right, checksum.
  [[nodiscard]] bool is_right() const { return result() == 0; }
  void store_at(void* field) const { store(field, result()); }
  // In UDP, zero means that there is no checksum.
  void store_nonzero_at(void* field) const {
    store<std::uint16_t>(field, result() == 0 ? 0xffff : result());
  }

 private:
  [[nodiscard]] std::uint16_t result() const {
    std::uint64_t sum = (sum_ >> 32) + (sum_ & 0xffffffff);
    for (int fold = 0; fold < 3; ++fold) sum = (sum >> 16) + (sum & 0xffff);
    return static_cast<std::uint16_t>(~sum);
  }

  std::uint64_t sum_ = 0;
};

}  // namespace ringpipe
