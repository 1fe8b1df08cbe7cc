// Ethernet, and the common things between it and IP.
#pragma once

#include "stages/packet/layers/cursor.hpp"
#include "stages/packet/link_headers.hpp"

namespace ringpipe::layers {

// The lengths that some protocols without IP give for themselves.
inline void measure_content(Cursor& cursor, std::uint16_t type) {
  if (type <= ethertype::longest_length) return cursor.note_content(type);
  if (type == ethertype::eapol) {
    if (const auto* const length = cursor.peek<wire::U16>(2)) cursor.note_content(4 + *length);
  } else if (type == ethertype::pppoe_discovery) {
    if (const auto* const pppoe = cursor.peek<wire::Pppoe>())
      cursor.note_content(sizeof *pppoe + pppoe->length);
  } else if (type == ethertype::lldp) {
    constexpr unsigned length_bits = 0x1ff;
    for (std::size_t size = 0; const auto* const item = cursor.peek<wire::U16>(size);) {
      size += sizeof *item + (*item & length_bits);
      if (*item == 0) return cursor.note_content(size);
    }
  }
}

inline Layer after_ethertype(Cursor& cursor, std::uint16_t type) {
  const bool is_length = type <= ethertype::longest_length;
  cursor.reach_network(is_length ? 0 : type);
  const Layer next = is_length ? layer("llc") : layer_of_ethertype(type);
  if (is_length || next == Layer::done) measure_content(cursor, type);
  return next;
}

template <>
inline Layer read<layer("eth")>(Cursor& cursor) {
  const auto* const frame = cursor.take<wire::Ethernet>();
  if (frame == nullptr) return Layer::done;
  cursor.dst_mac = cursor.at - sizeof *frame;
  cursor.src_mac = cursor.dst_mac + sizeof frame->dst;
  cursor.ip_since_ethernet = false;
  return after_ethertype(cursor, frame->type);
}

template <>
inline Layer read<layer("vlan")>(Cursor& cursor) {
  const auto* const tag = cursor.take<wire::VlanTag>();
  if (tag == nullptr) return Layer::done;
  Headers& headers = cursor.headers;
  if (!cursor.in_ip && headers.vlan_count < headers.vlans.size())
    headers.vlans[headers.vlan_count++] = tag->id();
  if (cursor.depth != 0) cursor.note_inner_vlan(tag->id());
  return after_ethertype(cursor, tag->type);
}

template <>
inline Layer read<layer("llc")>(Cursor& cursor) {
  const auto* const snap = cursor.peek<wire::Snap>();
  if (snap == nullptr || !snap->holds_ethertype()) return Layer::done;
  cursor.at += sizeof *snap;
  cursor.reach_network(snap->type);
  return layer_of_ethertype(snap->type);
}

template <>
inline Layer read<layer("pppoe")>(Cursor& cursor) {
  const auto* const pppoe = cursor.take<wire::Pppoe>();
  if (pppoe == nullptr) return Layer::done;
  cursor.note_content(pppoe->length);
  return layer("ppp");
}

template <>
inline Layer read<layer("ppp")>(Cursor& cursor) {
  cursor.holds(4);  // notes that a chain's next buffer is needed
  const PppHeader ppp =
      read_ppp(cursor.bytes.first(std::min(cursor.end, cursor.bytes.size())).subspan(cursor.at));
  cursor.at += ppp.size;
  return ppp.type != 0 ? after_ethertype(cursor, ppp.type) : Layer::done;
}

template <>
inline Layer read<layer("arp")>(Cursor& cursor) {
  struct Arp {
    wire::U16 hardware, protocol;
    std::uint8_t hardware_size, protocol_size;
    wire::U16 operation;
  };
  cursor.headers.content = Content::arp;
  if (const auto* const arp = cursor.header<Arp>()) {
    const std::size_t size =
        sizeof *arp + 2 * (std::size_t{arp->hardware_size} + arp->protocol_size);
    if (cursor.need(size)) cursor.note_content(size);
  }
  return Layer::done;
}

}  // namespace ringpipe::layers
