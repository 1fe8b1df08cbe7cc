// Mirrors and access points that send over UDP: TZSP, HP ERM and CAPWAP, and 802.11 inside them.
#pragma once

#include "stages/packet/layers/ethernet.hpp"
#include "stages/packet/layers/evidence.hpp"

namespace ringpipe::layers {

inline std::optional<WlanData> peek_wlan_data(Cursor& cursor, std::size_t offset) {
  constexpr std::size_t longest_header = 44;
  if (!cursor.holds(offset)) return std::nullopt;
  cursor.holds(std::min(offset + longest_header,
                        cursor.left()));  // notes that a chain's next buffer is needed
  return read_wlan_data(
      cursor.bytes.first(std::min(cursor.end, cursor.bytes.size())).subspan(cursor.at + offset));
}

inline Evidence of_wlan_or_ethernet(Cursor& cursor, std::size_t offset, std::uint16_t type) {
  if (type != ethertype::wlan) return of_payload(cursor, offset, type);
  const std::optional<WlanData> data = peek_wlan_data(cursor, offset);
  return data ? 48 + of_payload(cursor, offset + data->payload, data->type) : 0;
}

// Management, control and encrypted frames stay in their tunnel.
template <>
inline Layer read<layer("wlan")>(Cursor& cursor) {
  cursor.note_wrapper(layer("wlan"));
  const std::optional<WlanData> data = peek_wlan_data(cursor, 0);
  if (!data) return Layer::done;
  cursor.dst_mac = cursor.at + data->dst_mac;
  cursor.src_mac = cursor.at + data->src_mac;
  cursor.ip_since_ethernet = false;
  cursor.at += data->payload;
  cursor.note_frame(data->type);
  ++cursor.possible_fcs;
  return after_ethertype(cursor, data->type);
}

template <>
inline Layer read<layer("tzsp")>(Cursor& cursor) {
  struct Tzsp {
    std::uint8_t version, message;
    wire::U16 encapsulation;
  };
  constexpr unsigned ethernet = 1, wlan = 18;
  constexpr std::uint8_t padding_tag = 0, end_tag = 1, frame_length_tag = 41;
  const auto* const tzsp = cursor.peek<Tzsp>();
  if (tzsp == nullptr || tzsp->version != 1 || tzsp->message > 1 ||
      (tzsp->encapsulation != ethernet && tzsp->encapsulation != wlan)) {
    return reject_guess(cursor);
  }
  std::size_t size = sizeof *tzsp;
  std::size_t frame_length = 0;
  for (;; ++size) {
    const auto* const tag = cursor.peek<std::array<std::uint8_t, 2>>(size);
    if (tag == nullptr) return reject_guess(cursor);
    const auto [kind, length] = *tag;
    if (kind == end_tag) break;
    const auto* const value = cursor.peek<wire::U16>(size + 2);
    if (kind == frame_length_tag && length == 2 && value != nullptr) frame_length = *value;
    if (kind != padding_tag) size += 1 + length;
  }
  ++size;
  const std::uint16_t type =
      tzsp->encapsulation == wlan ? ethertype::wlan : ethertype::bridged_ethernet;
  if (!cursor.partial && size + frame_length > cursor.left())
    cursor.partial = cursor.cut_by_mirror = true;
  if (!accept_header(cursor, size, 30 + of_wlan_or_ethernet(cursor, size, type)))
    return reject_guess(cursor);
  return enter_tunnel(cursor, layer("tzsp"), type);
}

// Its twelve bytes are not documented, so only the frame behind them is evidence.
template <>
inline Layer read<layer("hp_erm")>(Cursor& cursor) {
  constexpr std::size_t size = 12;
  if (!accept_header(cursor, size, of_payload(cursor, size, ethertype::bridged_ethernet)))
    return reject_guess(cursor);
  return enter_tunnel(cursor, layer("hp_erm"), ethertype::bridged_ethernet);
}

// What DTLS protects, and CAPWAP's own fragments and keep-alives, stay ordinary UDP.
template <>
inline Layer read<layer("capwap")>(Cursor& cursor) {
  struct Capwap {
    std::uint8_t preamble;
    wire::U24 size_to_flags;
    wire::U16 fragment_id, fragment_offset;
  };
  constexpr unsigned native_frame = 0x100, fragment_or_keep_alive = 0x88;
  const auto* const capwap = cursor.peek<Capwap>();
  if (capwap == nullptr || capwap->preamble != 0 ||
      (capwap->size_to_flags & fragment_or_keep_alive) != 0)
    return reject_guess(cursor);
  const std::size_t size = std::size_t{capwap->size_to_flags >> 19} * 4;
  const std::uint16_t type =
      (capwap->size_to_flags & native_frame) != 0 ? ethertype::wlan : ethertype::bridged_ethernet;
  const Evidence own = 10 + (capwap->fragment_offset == 0 ? 16 : 0);
  if (size < sizeof *capwap ||
      !accept_header(cursor, size, own + of_wlan_or_ethernet(cursor, size, type)))
    return reject_guess(cursor);
  return enter_tunnel(cursor, layer("capwap"), type);
}

}  // namespace ringpipe::layers
