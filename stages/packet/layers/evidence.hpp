// How surely some bytes are a packet or a frame, where no header says so: behind a UDP port, or an
// MPLS label. Evidence is in bits: about one in 2^N random payloads, as ciphertext is, gets N.
#pragma once

#include "stages/packet/layers/cursor.hpp"

namespace ringpipe::layers {

using Evidence = int;

inline constexpr Evidence convincing = 26;
// The bytes are there, and are not what they were said to be.
inline constexpr Evidence refuted = -1000;
// A field of 16 bits that has one of a few values.
inline constexpr Evidence known_word = 14;

// Of a length field: how well it agrees with the bytes that there are from `offset`.
inline Evidence of_length(const Cursor& cursor, std::size_t offset, std::size_t length) {
  constexpr std::size_t most_padding = 64;
  const std::size_t room = cursor.left() + cursor.missing - offset;
  if (length > room)
    return cursor.may_be_cut || (cursor.partial && cursor.missing == 0) ? 0 : refuted;
  return length == room ? 16 : (room - length <= most_padding ? 10 : 0);
}

inline Evidence of_protocol(std::uint8_t protocol) {
  const bool has_no_row = protocol == ip_protocol::ipv4 || protocol == ip_protocol::ipv6 ||
                          protocol == ip_protocol::fragment;
  return has_no_row || layers_by_ip_protocol[protocol] != Layer::done ? 5 : 0;
}

// Too few bytes refute it, unless they were cut off.
inline Evidence of_absence(const Cursor& cursor, std::size_t needed) {
  return needed > cursor.left() && !cursor.partial ? refuted : 0;
}

// The same for an IP header, inside which a mirror's cut may fall.
inline Evidence of_absent_ip(const Cursor& cursor, std::size_t needed) {
  return cursor.may_be_cut ? 0 : of_absence(cursor, needed);
}

inline Evidence of_ipv4(Cursor& cursor, std::size_t offset) {
  const auto* const ip = cursor.peek<wire::Ipv4>(offset);
  if (ip == nullptr) return of_absent_ip(cursor, offset + sizeof(wire::Ipv4));
  if (ip->version() != 4 || ip->size() < sizeof *ip) return refuted;
  if (ip->length != 0 && ip->length < ip->size()) return refuted;
  const Evidence fields = (ip->size() == sizeof *ip ? 8 : 4) + of_protocol(ip->protocol) +
                          (ip->fragment_offset() == 0 ? 13 : 0) - 1;
  const Evidence length = ip->length == 0 ? 0 : of_length(cursor, offset, ip->length);
  if (fields + length >= convincing) return fields + length;
  // A right checksum shows a real packet even if its length is wrong: that one is malformed.
  const bool adds_up =
      cursor.holds(offset + ip->size()) &&
      Checksum{}.add(cursor.bytes.subspan(cursor.at + offset, ip->size())).is_right();
  return adds_up ? fields + std::max(length, 0) + 16 : fields + length;
}

inline Evidence of_ipv6(Cursor& cursor, std::size_t offset) {
  const auto* const ip = cursor.peek<wire::Ipv6>(offset);
  if (ip == nullptr) return of_absent_ip(cursor, offset + sizeof(wire::Ipv6));
  if (ip->version() != 6) return refuted;
  const auto of_address = [](std::uint8_t first) {
    return first == 0 || first >= 0xfc || (first >= 0x20 && first <= 0x2c) ? 4 : 0;
  };
  const Evidence fields =
      4 + of_protocol(ip->next_header) + of_address(ip->src[0]) + of_address(ip->dst[0]);
  if (ip->payload_length == 0) return fields + 16;
  return fields + of_length(cursor, offset, sizeof *ip + ip->payload_length);
}

inline Evidence of_ip(Cursor& cursor, std::size_t offset) {
  return cursor.first_nibble(offset) == 6 ? of_ipv6(cursor, offset) : of_ipv4(cursor, offset);
}

// For headers of many kinds and sizes that end with an IP packet soon after `offset`.
inline Evidence of_ip_nearby(Cursor& cursor, std::size_t offset) {
  constexpr std::size_t reach = 96;
  constexpr Evidence for_searching = 6;
  for (std::size_t skipped = 0; skipped <= reach && cursor.holds(offset + skipped + 1);
       skipped += 2) {
    const std::uint16_t type = ethertype_of_ip(cursor.first_nibble(offset + skipped));
    if (type == 0) continue;
    const Evidence found = of_ip(cursor, offset + skipped) - for_searching;
    if (found < convincing - known_word) continue;
    // Or a frame with a switch's tag would lose to a reading that takes the tag for an address.
    const bool announced = skipped != 0 && *cursor.peek<wire::U16>(offset + skipped - 2) == type;
    return found + (announced ? known_word : 0);
  }
  return 0;
}

// Says how much the bytes at `offset` look like what the ethertype announces.
inline Evidence of_network(Cursor& cursor, std::size_t offset, std::uint16_t type) {
  if (type == ethertype::ipv4) return of_ipv4(cursor, offset);
  if (type == ethertype::ipv6) return of_ipv6(cursor, offset);
  if (type != ethertype::arp) return of_ip_nearby(cursor, offset);
  constexpr std::uint32_t ethernet_and_ipv4 = 0x0001'0800;
  const auto* const kinds = cursor.peek<wire::U32>(offset);
  return kinds != nullptr && *kinds == ethernet_and_ipv4 ? 32 : 0;
}

inline Evidence of_frame(Cursor& cursor, std::size_t offset) {
  const auto* const frame = cursor.peek<wire::Ethernet>(offset);
  if (frame == nullptr) return of_absence(cursor, offset + sizeof(wire::Ethernet));
  std::uint16_t type = frame->type;
  Evidence evidence = 0;
  for (offset += sizeof *frame; ethertype::is_tag(type); offset += sizeof(wire::VlanTag)) {
    evidence += known_word;
    const auto* const tag = cursor.peek<wire::VlanTag>(offset);
    if (tag == nullptr) return evidence + of_absence(cursor, offset + sizeof(wire::VlanTag));
    type = tag->type;
  }
  if (layer_of_ethertype(type) != Layer::done)
    evidence += known_word + of_network(cursor, offset, type);
  const auto* const snap =
      type <= ethertype::longest_length ? cursor.peek<wire::Snap>(offset) : nullptr;
  if (snap != nullptr && snap->holds_ethertype()) evidence += 48;
  // Broadcast, and the groups of bridges and of Cisco's protocols.
  const std::uint32_t group = load_be32(frame->dst.data());
  return evidence + (group == 0xffffffff || group == 0x0180c200 || group == 0x01000ccc ? 30 : 0);
}

// Of a tunnel's payload, whose type is as for enter_tunnel.
inline Evidence of_payload(Cursor& cursor, std::size_t offset, std::uint16_t type) {
  if (offset > cursor.left()) return of_absence(cursor, offset);
  return type == ethertype::bridged_ethernet ? of_frame(cursor, offset)
                                             : of_network(cursor, offset, type);
}

// The header that a UDP port suggested is not there. Returns what else to try.
inline Layer reject_guess(Cursor& cursor) {
  if (!cursor.guessing) return Layer::done;
  if (cursor.trace != nullptr) cursor.trace->cut_at(cursor.at);
  return std::exchange(cursor.second_guess, Layer::done);
}

// Moves past a tunnel's header of `size`, unless it was a guess and there is too little to show it.
inline bool accept_header(Cursor& cursor, std::size_t size, Evidence evidence) {
  if (cursor.guessing && (evidence < convincing || !cursor.holds(size))) return false;
  cursor.guessing = false;
  return cursor.skip(size);
}

}  // namespace ringpipe::layers
