// TCP, UDP, SCTP and ICMP.
#pragma once

#include "stages/packet/layers/cursor.hpp"
#include "stages/packet/parser.hpp"

namespace ringpipe::layers {

inline void read_ports(Cursor& cursor) {
  const auto* const ports = cursor.peek<wire::Ports>();
  if (ports == nullptr) return;
  FlowKey& flow = cursor.flow();
  flow.src_port = load<Be16>(&ports->src);
  flow.dst_port = load<Be16>(&ports->dst);
  flow.has_ports = true;
  if (cursor.fragment != nullptr) cursor.fragment->flow = flow;
}

template <>
inline Layer read<layer("tcp")>(Cursor& cursor) {
  read_ports(cursor);
  const auto* const tcp = cursor.header<wire::Tcp>();
  if (tcp != nullptr &&
      (tcp->size() < sizeof *tcp || (tcp->size() > cursor.left() && !cursor.partial)))
    cursor.fault(Malformation::tcp_header_length);
  return Layer::done;
}

template <>
inline Layer read<layer("udp")>(Cursor& cursor) {
  read_ports(cursor);
  const auto* const udp = cursor.header<wire::Udp>();
  if (udp == nullptr) return Layer::done;
  const std::size_t length = udp->length;
  const bool jumbogram = length == 0 && cursor.left() > 0xffff;
  if (length < sizeof *udp && !jumbogram) return cursor.fault(Malformation::udp_length);
  if (length > cursor.left() && !cursor.partial) cursor.fault(Malformation::udp_length);
  cursor.missing = std::max(length, cursor.left()) - cursor.left();
  if (!jumbogram) cursor.end = std::min(cursor.end, cursor.at + length);
  cursor.at += sizeof *udp;

  Layer by_destination = tunnel_ports.at_destination(udp->ports.dst);
  if (by_destination != Layer::done && cursor.depth == 0 &&
      tunnel_ports.is_any_tunnels(udp->ports.dst)) [[unlikely]] {
    const Layer found = tunnel_in_udp_payload(cursor.bytes.subspan(cursor.at), cursor.left());
    if (found != Layer::done) by_destination = found;
  }
  const Layer by_source = tunnel_ports.at_source(udp->ports.src);
  cursor.guessing = true;
  if (by_destination == Layer::done || by_destination == by_source) return by_source;
  cursor.second_guess = by_source;
  return by_destination;
}

template <>
inline Layer read<layer("sctp")>(Cursor& cursor) {
  constexpr std::size_t common_header = 12;
  read_ports(cursor);
  cursor.need(common_header);
  return Layer::done;
}

inline bool is_icmp_error(std::uint8_t type, bool version6) {
  return version6 ? type >= 1 && type <= 4 : (type >= 3 && type <= 5) || type == 11 || type == 12;
}

inline Layer read_icmp(Cursor& cursor, bool version6) {
  struct Icmp {
    std::uint8_t type, code;
    wire::U16 checksum;
  };
  constexpr std::size_t error_header = 8;
  const auto* const icmp = cursor.header<Icmp>();
  if (icmp == nullptr) return Layer::done;
  const std::uint8_t type = icmp->type;
  cursor.headers.has_icmp = true;
  cursor.headers.icmp_type = type;
  cursor.headers.icmp_code = icmp->code;
  if (is_icmp_error(type, version6) && cursor.need(error_header))
    cursor.quotation = cursor.at + error_header;
  return Layer::done;
}

template <>
inline Layer read<layer("icmp")>(Cursor& cursor) {
  return read_icmp(cursor, false);
}

template <>
inline Layer read<layer("icmpv6")>(Cursor& cursor) {
  return read_icmp(cursor, true);
}

}  // namespace ringpipe::layers
