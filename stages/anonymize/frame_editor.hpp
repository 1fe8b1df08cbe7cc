// Changes a frame in place, and keeps count of how that changes any checksum over it. Every call is
// bounded by the packet at hand: a byte past it reads as zero, and is not written.
#pragma once

#include <algorithm>

#include "stages/anonymize/address_cache.hpp"

namespace ringpipe::anonymize {

inline constexpr std::size_t ipv4_size = 4, mac_size = 6, ipv6_size = 16;

// A sum of little-endian 16-bit words. Only its remainder by 0xffff counts, so it may be negative.
using Sum = std::int64_t;

inline Sum sum_of(Bytes bytes) {
  Sum sum = 0;
  std::size_t at = 0;
  for (; at + 4 <= bytes.size(); at += 4) sum += load<std::uint32_t>(&bytes[at]);
  for (unsigned shift = 0; at < bytes.size(); ++at, shift += 8) sum += bytes[at] << shift;
  return sum;
}

template <typename Number>
Sum sum_of_number(Number number) {
  Sum sum = 0;
  for (unsigned shift = 0; shift < 8 * sizeof number; shift += 32)
    sum += static_cast<std::uint32_t>(number >> shift);
  return sum;
}

// What a sum counts for in words that start `offset` bytes away. An odd distance swaps its bytes.
inline Sum aligned(Sum sum, std::size_t offset) {
  return offset % 2 == 0 ? sum : sum % 0xffff * 256;
}

// The sums of an address, for a pseudo-header.
struct Replacement {
  Sum real = 0, made = 0;
};

template <std::size_t Size>
Replacement replace_at(std::uint8_t* address, AddressCache& addresses) {
  const Packed<Size> real = load_address<Size>(address);
  const Packed<Size> made = addresses.replacement_for<Size>(real);
  store_address<Size>(address, made);
  return {sum_of_number(real), sum_of_number(made)};
}

class FrameEditor {
 public:
  FrameEditor(MutableBytes frame, std::size_t wire_length, AddressCache& addresses)
      : frame_(frame),
        addresses_(addresses),
        end_(std::max(wire_length, frame.size())),
        limit_(frame.size()) {}

  [[nodiscard]] Bytes frame() const { return frame_; }
  // Where the innermost packet so far ends by its own account, and where its bytes at hand do.
  [[nodiscard]] std::size_t end() const { return end_; }
  [[nodiscard]] std::size_t limit() const { return limit_; }
  void set_end(std::size_t end) {
    end_ = end;
    limit_ = std::min(end, frame_.size());
  }
  void narrow_to(std::size_t end) { set_end(std::min(end, end_)); }

  [[nodiscard]] std::size_t byte(std::size_t at) const { return at < limit_ ? frame_[at] : 0; }
  [[nodiscard]] std::size_t word(std::size_t at) const { return byte(at) << 8 | byte(at + 1); }
  template <typename Header>
  [[nodiscard]] const Header* view(std::size_t at) const {
    return wire::view<Header>(frame().first(limit_), at);
  }

  // The sum of all changes so far, in words that start at the frame's first byte.
  [[nodiscard]] Sum change() const { return change_; }

  void blank(std::size_t from, std::size_t to) {
    to = std::min(to, limit_);
    if (from >= to) return;
    change_ -= aligned(sum_of(frame_.subspan(from, to - from)), from);
    std::memset(&frame_[from], 0, to - from);
  }

  // Writes a byte or a little-endian word where the caller has seen that there is one.
  template <typename Number>
  void put(std::size_t at, Number number) {
    change_ += aligned(Sum{number} - load<Number>(&frame_[at]), at);
    store(&frame_[at], number);
  }

  // An address that is cut short cannot be mapped, so what there is of it is blanked.
  template <std::size_t Size>
  Replacement replace(std::size_t at) {
    if (at + Size > limit_) [[unlikely]] {
      blank(at, at + Size);
      return {};
    }
    const Replacement sums = replace_at<Size>(&frame_[at], addresses_);
    change_ += aligned(sums.made - sums.real, at);
    return sums;
  }

  // Replaces the addresses that fill [from, to), and returns the last one's sums.
  template <std::size_t Size>
  Replacement replace_list(std::size_t from, std::size_t to) {
    Replacement last;
    for (to = std::min(to, limit_); from + Size <= to; from += Size) last = replace<Size>(from);
    blank(from, to);
    return last;
  }

 private:
  MutableBytes frame_;
  AddressCache& addresses_;
  std::size_t end_, limit_;
  Sum change_ = 0;
};

}  // namespace ringpipe::anonymize
