// Ethernet, and what may stand between it and IP.
#pragma once

#include "stages/packet/layers/cursor.hpp"

namespace ringpipe::layers {

inline Layer after_ethertype(Cursor& cursor, std::uint16_t type) {
  const bool is_length = type <= ethertype::longest_length;
  cursor.reach_network(is_length ? 0 : type);
  return is_length ? Layer::llc : layer_of(type);
}

inline Layer eth(Cursor& cursor) {
  if (!cursor.need(ethernet_header_size)) return Layer::done;
  cursor.ethernet = cursor.at;
  cursor.ip_since_ethernet = false;
  const std::uint16_t type = cursor.u16(ethertype_offset);
  cursor.at += ethernet_header_size;
  return after_ethertype(cursor, type);
}

inline Layer vlan(Cursor& cursor) {
  if (!cursor.need(vlan_tag_size)) return Layer::done;
  Headers& headers = cursor.headers;
  if (!cursor.in_ip && headers.vlan_count < headers.vlans.size()) {
    headers.vlans[headers.vlan_count++] = cursor.u16(0) & 0xfff;
  }
  const std::uint16_t type = cursor.u16(2);
  cursor.at += vlan_tag_size;
  return after_ethertype(cursor, type);
}

inline Layer llc(Cursor& cursor) {
  constexpr std::uint32_t snap = 0xaaaa03;
  constexpr std::uint32_t bridge_tunnel = 0x0000f8;
  if (!cursor.holds(8) || cursor.u32(0) >> 8 != snap) return Layer::done;
  const std::uint32_t organisation = cursor.u32(2) & 0xffffff;
  if (organisation != 0 && organisation != bridge_tunnel) return Layer::done;
  const std::uint16_t type = cursor.u16(6);
  cursor.at += 8;
  cursor.reach_network(type);
  return layer_of(type);
}

inline bool looks_like_ethernet(Cursor& cursor, std::size_t offset) {
  return cursor.holds(offset + ethernet_header_size) &&
         layer_of(cursor.u16(offset + ethertype_offset)) != Layer::done;
}

// A MAC address may start with 4 or 6 too, so the length has to fit the frame.
inline bool looks_like_ip(Cursor& cursor) {
  constexpr std::size_t most_padding = 46;
  if (!cursor.holds(6)) return false;
  const unsigned version = cursor.u8(0) >> 4;
  const std::size_t length = version == 4 ? cursor.u16(2) : cursor.u16(4) + 40U;
  return (version == 6 || (version == 4 && (cursor.u8(0) & 15) >= 5)) &&
         (cursor.partial || (length <= cursor.left() && cursor.left() - length <= most_padding));
}

// MPLS does not say what it carries.
inline Layer mpls(Cursor& cursor) {
  if (!cursor.need(4)) return Layer::done;
  const bool bottom = (cursor.u8(2) & 1) != 0;
  cursor.at += 4;
  if (!bottom) return Layer::mpls;
  if (!cursor.holds(2)) return Layer::done;
  const unsigned version = cursor.u8(0) >> 4;
  if (!looks_like_ip(cursor)) {
    const bool bare = looks_like_ethernet(cursor, 0);
    const bool control_word =
        version == 0 && (looks_like_ethernet(cursor, 4) ||
                         (!bare && cursor.u16(0) == 0 && cursor.holds(4 + ethernet_header_size)));
    if (control_word) cursor.at += 4;
    if (control_word || bare)
      return enter_tunnel(cursor, Tunnel::mpls, ethertype::bridged_ethernet);
  }
  if (version != 4 && version != 6) return Layer::done;
  return after_ethertype(cursor, version == 4 ? ethertype::ipv4 : ethertype::ipv6);
}

inline Layer pppoe(Cursor& cursor) { return cursor.skip(6) ? Layer::ppp : Layer::done; }

inline Layer ppp(Cursor& cursor) {
  if (cursor.holds(2) && cursor.u16(0) == 0xff03) cursor.at += 2;  // HDLC address and control
  if (!cursor.holds(2)) return Layer::done;
  const bool compressed = (cursor.u8(0) & 1) != 0;
  const unsigned protocol = compressed ? cursor.u8(0) : cursor.u16(0);
  cursor.at += compressed ? 1 : 2;
  switch (protocol) {
    case 0x0021: return after_ethertype(cursor, ethertype::ipv4);
    case 0x0057: return after_ethertype(cursor, ethertype::ipv6);
    case 0x0281: return after_ethertype(cursor, ethertype::mpls);
    default: return Layer::done;
  }
}

inline Layer arp(Cursor& cursor) {
  cursor.headers.content = Content::arp;
  if (cursor.need(8)) cursor.need(8 + 2 * (std::size_t{cursor.u8(4)} + cursor.u8(5)));
  return Layer::done;
}

}  // namespace ringpipe::layers
