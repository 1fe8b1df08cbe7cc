// GRE, ERSPAN, and the tunnels over UDP.
#pragma once

#include "stages/packet/layers/cursor.hpp"

namespace ringpipe::layers {

// A tunnel's port is also somebody's ephemeral one, so the header has to look right as well.
inline Layer udp_tunnel(Cursor& cursor, std::uint16_t source, std::uint16_t destination) {
  if (!udp_port::may_be_tunnel(source, destination) || !cursor.holds(8)) return Layer::done;
  const std::uint8_t first = cursor.u8(0);
  constexpr std::uint16_t first_user_port = 1024;
  if (source < first_user_port && source != 0 && first != 0x08 && destination != udp_port::gtp) {
    return Layer::done;  // a reply from a service such as DNS
  }
  switch (destination) {
    case udp_port::vxlan:
    case udp_port::linux_vxlan:
    case udp_port::vxlan_gpe:
      return (first & 0x08) != 0 && cursor.u8(7) == 0 ? Layer::vxlan : Layer::done;
    case udp_port::geneve: return first >> 6 == 0 ? Layer::geneve : Layer::done;
    case udp_port::mpls: return enter_tunnel(cursor, Tunnel::mpls, ethertype::mpls);
    default: return first >> 4 == 3 ? Layer::gtp : Layer::done;
  }
}

inline Layer vxlan(Cursor& cursor) {
  std::uint16_t type = ethertype::bridged_ethernet;
  if (const bool names_payload = (cursor.u8(0) & 0x04) != 0; names_payload) {
    constexpr std::array<std::uint16_t, 6> payloads{
        0, ethertype::ipv4, ethertype::ipv6, ethertype::bridged_ethernet, 0, ethertype::mpls};
    type = cursor.u8(3) < payloads.size() ? payloads[cursor.u8(3)] : 0;
  }
  cursor.note_vni(cursor.u32(4) >> 8);
  cursor.at += 8;
  return enter_tunnel(cursor, Tunnel::vxlan, type);
}

inline Layer geneve(Cursor& cursor) {
  const std::uint16_t type = cursor.u16(2);
  cursor.note_tunnel(Tunnel::geneve);
  cursor.note_vni(cursor.u32(4) >> 8);
  if (!cursor.skip(8 + std::size_t{cursor.u8(0) & 0x3fU} * 4)) return Layer::done;
  return enter_tunnel(cursor, Tunnel::geneve, type);
}

inline Layer gtp(Cursor& cursor) {
  constexpr std::uint8_t user_data = 255;
  const std::uint8_t flags = cursor.u8(0);
  if (cursor.u8(1) != user_data) return Layer::done;
  cursor.note_tunnel(Tunnel::gtp);
  if (!cursor.skip((flags & 7) != 0 ? 12 : 8)) return Layer::done;
  // Each header's last byte is the type of the next extension.
  while ((flags & 4) != 0 && cursor.bytes[cursor.at - 1] != 0) {
    if (!cursor.need(1)) return Layer::done;
    if (cursor.u8(0) == 0) return cursor.fault(Malformation::tunnel_header);
    if (!cursor.skip(std::size_t{cursor.u8(0)} * 4)) return Layer::done;
  }
  const unsigned version = cursor.holds(1) ? cursor.u8(0) >> 4 : 0;
  if (version != 4 && version != 6) return Layer::done;
  return enter_tunnel(cursor, Tunnel::gtp, version == 4 ? ethertype::ipv4 : ethertype::ipv6);
}

inline Layer gre(Cursor& cursor) {
  constexpr unsigned checksum = 0x8000, routing = 0x4000, key = 0x2000, sequence = 0x1000;
  constexpr unsigned acknowledgement = 0x0080;  // version 1 alone
  if (!cursor.need(4)) return Layer::done;
  cursor.note_tunnel(Tunnel::gre);
  const unsigned flags = cursor.u16(0);
  const std::uint16_t type = cursor.u16(2);
  const unsigned version = flags & 7;
  if (version > 1) return cursor.fault(Malformation::tunnel_header);
  if ((flags & routing) != 0) return Layer::done;
  const unsigned present =
      flags & (checksum | key | sequence | (version == 1 ? acknowledgement : 0));
  if (!cursor.skip(4 + 4 * static_cast<std::size_t>(std::popcount(present)))) return Layer::done;
  if (cursor.left() == 0) return Layer::done;  // a keep-alive or an acknowledgement
  if (type == ethertype::erspan && (flags & sequence) == 0) {
    return enter_tunnel(cursor, Tunnel::erspan, ethertype::bridged_ethernet);  // type I: no header
  }
  if (type == ethertype::erspan || type == ethertype::erspan3) return Layer::erspan;
  if (type != ethertype::cisco_metadata) return enter_tunnel(cursor, Tunnel::gre, type);
  // A TrustSec tag, which starts with the real type.
  if (!cursor.skip(8)) return Layer::done;
  return enter_tunnel(cursor, Tunnel::gre, load_be16(cursor.here() - 8));
}

inline Layer erspan(Cursor& cursor) {
  cursor.note_tunnel(Tunnel::erspan);
  if (!cursor.need(8)) return Layer::done;
  const unsigned version = cursor.u8(0) >> 4;
  if (version == 1) {
    cursor.at += 8;
    return enter_tunnel(cursor, Tunnel::erspan, ethertype::bridged_ethernet);
  }
  if (version != 2) return cursor.fault(Malformation::tunnel_header);
  if (!cursor.need(12)) return Layer::done;
  const unsigned frame_type = cursor.u8(10) >> 2 & 31;
  const bool has_subheader = (cursor.u8(11) & 1) != 0;
  if (!cursor.skip(has_subheader ? 20 : 12)) return Layer::done;
  if (frame_type == 0) return enter_tunnel(cursor, Tunnel::erspan, ethertype::bridged_ethernet);
  if (frame_type != 2 || !cursor.need(1)) return Layer::done;
  return enter_tunnel(cursor, Tunnel::erspan,
                      cursor.u8(0) >> 4 == 6 ? ethertype::ipv6 : ethertype::ipv4);
}

}  // namespace ringpipe::layers
