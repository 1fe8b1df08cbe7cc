// TCP, UDP, SCTP and ICMP.
#pragma once

#include "stages/packet/layers/tunnels.hpp"

namespace ringpipe::layers {

inline void read_ports(Cursor& cursor) {
  if (!cursor.holds(4)) return;
  Flow& flow = cursor.flow();
  flow.src_port = Be16{cursor.u16(0)};
  flow.dst_port = Be16{cursor.u16(2)};
  flow.has_ports = true;
  if (cursor.fragment != nullptr) cursor.fragment->flow = flow;
}

inline Layer tcp(Cursor& cursor) {
  read_ports(cursor);
  if (!cursor.need(20)) return Layer::done;
  const std::size_t header = static_cast<std::size_t>(cursor.u8(12) >> 4) * 4;
  if (header < 20 || (header > cursor.left() && !cursor.partial)) {
    return cursor.fault(Malformation::tcp_header_length);
  }
  return Layer::done;
}

inline Layer udp(Cursor& cursor) {
  read_ports(cursor);
  if (!cursor.need(8)) return Layer::done;
  const std::size_t length = cursor.u16(4);
  const bool jumbogram = length == 0 && cursor.left() > 0xffff;
  if (length < 8 && !jumbogram) return cursor.fault(Malformation::udp_length);
  if (length > cursor.left() && !cursor.partial) cursor.fault(Malformation::udp_length);
  if (!jumbogram) cursor.end = std::min(cursor.end, cursor.at + length);
  const std::uint16_t source = cursor.u16(0);
  const std::uint16_t destination = cursor.u16(2);
  cursor.at += 8;
  return udp_tunnel(cursor, source, destination);
}

inline Layer sctp(Cursor& cursor) {
  read_ports(cursor);
  cursor.need(12);
  return Layer::done;
}

inline Layer icmp(Cursor& cursor, bool version6) {
  if (!cursor.need(4)) return Layer::done;
  const std::uint8_t type = cursor.u8(0);
  cursor.headers.has_icmp = true;
  cursor.headers.icmp_type = type;
  cursor.headers.icmp_code = cursor.u8(1);
  const bool is_error =
      version6 ? type >= 1 && type <= 4 : (type >= 3 && type <= 5) || type == 11 || type == 12;
  if (is_error && cursor.need(8)) cursor.quotation = cursor.at + 8;
  return Layer::done;
}

}  // namespace ringpipe::layers
