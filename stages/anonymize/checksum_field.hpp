// An Internet checksum over bytes that are being anonymized. One that was right stays right. Any
// other is replaced, since it would tell the sum of the real addresses or of a payload that is cut.
#pragma once

#include "stages/anonymize/frame_editor.hpp"

namespace ringpipe::anonymize {
namespace checksum {

inline constexpr std::uint16_t unknown = 0xffff;

inline std::uint16_t reduce(Sum sum) {
  constexpr Sum above_any_sum = Sum{0xffff} << 40;
  return static_cast<std::uint64_t>(sum + above_any_sum) % 0xffff;
}

inline Sum of_length_and_protocol(std::size_t length, std::uint8_t protocol) {
  return Sum{__builtin_bswap32(static_cast<std::uint32_t>(length))} + (protocol << 8);
}

// Takes the sums of all that a checksum covers, before and after the changes. Both include `old`.
inline std::uint16_t repaired(std::uint16_t old, Sum before, Sum after) {
  constexpr std::uint16_t wrong = 0xd0ba;
  // One's complement has two zeros, and over bytes that are all zero only 0xffff is right.
  const std::uint16_t right = after == old ? 0xffff : reduce(old - after);
  if (reduce(before) == 0) [[likely]]
    return right;
  if (old == 0 && right != 0) return 0;
  return right == wrong ? wrong + 1 : wrong;
}

// In UDP, zero means that there is no checksum.
inline std::uint16_t for_udp(std::uint16_t old, std::uint16_t made) {
  return old == 0 ? 0 : (made == 0 ? 0xffff : made);
}

}  // namespace checksum

// It is noted before any byte that it covers is changed, and repaired after the last.
struct ChecksumField {
  std::size_t at, begin, end;
  bool is_partial;        // it covers more than [begin, end), as in a fragment or a quotation
  bool may_be_offloaded;  // which it never is in a fragment
  bool is_udp;
  Sum change_before;
  Sum real_addresses, made_addresses, rest_of_pseudo_header;

  // `kept` bytes of the frame leave. If `is_cut`, those are fewer than came.
  void repair(FrameEditor& editor, std::size_t kept, bool is_cut) const {
    if (at + 2 > std::min(kept, end)) return editor.blank(at, at + 1);
    const auto old = load<std::uint16_t>(&editor.frame()[at]);
    const Sum change =
        aligned(editor.change() - change_before, begin) + made_addresses - real_addresses;
    std::uint16_t made = checksum::unknown;
    if (!is_partial && end <= kept) {
      const Sum after = sum_of(editor.frame().subspan(begin, end - begin)) + made_addresses +
                        rest_of_pseudo_header;
      made = checksum::repaired(old, after - change, after);
    } else if (!is_cut && !is_left_to_offload(old)) {
      made = checksum::reduce(old - change);
    }
    editor.put(at, is_udp ? checksum::for_udp(old, made) : made);
  }

  // With checksum offload, the field holds nothing or the sum of the pseudo-header, which for TSO
  // lacks the length.
  [[nodiscard]] bool is_left_to_offload(Sum old) const {
    const Sum difference = real_addresses + rest_of_pseudo_header - old;
    return may_be_offloaded &&
           (old == 0 || checksum::reduce(difference) == 0 ||
            checksum::reduce(difference - checksum::of_length_and_protocol(end - begin, 0)) == 0);
  }
};

}  // namespace ringpipe::anonymize
