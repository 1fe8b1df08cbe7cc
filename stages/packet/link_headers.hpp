// Link headers other than Ethernet's, which are found both in tunnels and in capture files.
#pragma once

#include <optional>

#include "stages/packet/protocols.hpp"
#include "stages/packet/wire.hpp"

namespace ringpipe {

struct PppHeader {
  std::size_t size = 0;
  std::uint16_t type = 0;  // the ethertype of what it carries, or 0 if that has none
  bool is_control = false;
};

inline PppHeader read_ppp(Bytes bytes) {
  constexpr unsigned hdlc_address_and_control = 0xff03;
  const auto* word = wire::view<wire::U16>(bytes, 0);
  const std::size_t start = word != nullptr && *word == hdlc_address_and_control ? 2 : 0;
  word = wire::view<wire::U16>(bytes, start);
  if (word == nullptr) return {start};
  const bool compressed = (bytes[start] & 1) != 0;
  const std::size_t size = start + (compressed ? 1 : 2);
  switch (const unsigned protocol = compressed ? unsigned{bytes[start]} : unsigned{*word}) {
    case 0x0021: return {size, ethertype::ipv4};
    case 0x0057: return {size, ethertype::ipv6};
    case 0x0281: return {size, ethertype::mpls};
    default: return {size, 0, protocol >> 8 == 0x80 || (protocol >> 8 & 0xfd) == 0xc0};
  }
}

// Offsets in an 802.11 data frame.
struct WlanData {
  std::size_t dst_mac, src_mac, payload;
  std::uint16_t type;
};

// None unless it is a data frame in the clear with one packet. Cisco's access points swap the two
// bytes of the frame control, and some drivers pad the header or leave QoS out.
inline std::optional<WlanData> read_wlan_data(Bytes frame) {
  constexpr std::size_t first = 4, second_address = 10, third = 16, fourth = 24;
  constexpr unsigned kind_bits = 0x4f, data = 0x08, qos = 0x80;
  constexpr unsigned to_wire = 0x01, from_wire = 0x02, more_fragments = 0x04, encrypted = 0x40,
                     ordered = 0x80;
  if (frame.size() < fourth) return std::nullopt;
  for (const std::size_t swapped : {0, 1}) {
    const unsigned kind = frame[swapped], flags = frame[1 - swapped];
    if ((kind & kind_bits) != data || (flags & (encrypted | more_fragments)) != 0) continue;
    const bool to = (flags & to_wire) != 0, from = (flags & from_wire) != 0;
    const std::size_t qos_size = (kind & qos) == 0 ? 0 : ((flags & ordered) != 0 ? 6 : 2);
    const std::size_t size = fourth + (to && from ? 6 : 0) + qos_size;
    for (const std::size_t snap_at : {size, (size + 3) / 4 * 4, size - qos_size}) {
      const auto* const snap = wire::view<wire::Snap>(frame, snap_at);
      if (snap == nullptr || !snap->holds_ethertype()) continue;
      return WlanData{to ? third : first, from ? (to ? fourth : third) : second_address,
                      snap_at + sizeof *snap, static_cast<std::uint16_t>(snap->type)};
    }
  }
  return std::nullopt;
}

}  // namespace ringpipe
