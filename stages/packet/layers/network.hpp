// IPv4 and IPv6.
#pragma once

#include "stages/packet/layers/cursor.hpp"

namespace ringpipe::layers {

inline Flow& begin_ip(Cursor& cursor, Family family) {
  if (cursor.in_ip) {
    cursor.headers.has_inner = true;
    // An IP packet that a tunnel carries without an Ethernet header.
    if (cursor.ip_since_ethernet) {
      cursor.note_frame(family == Family::ipv4 ? ethertype::ipv4 : ethertype::ipv6);
    }
  }
  cursor.in_ip = true;
  cursor.ip_since_ethernet = true;
  cursor.fragment = nullptr;
  return cursor.flow() = {.family = family};
}

// A length of 0 stands for "all the rest": segmentation offload leaves it so, as do jumbograms.
inline void limit_to(Cursor& cursor, std::size_t length) {
  if (length > cursor.left()) {
    if (!cursor.partial) cursor.fault(Malformation::ip_length);
  } else if (length != 0) {
    cursor.end = cursor.at + length;
    cursor.partial = false;
  }
  if (!cursor.headers.has_inner)
    cursor.headers.network_end = static_cast<std::uint32_t>(cursor.end);
}

// True if the next header follows, as it does in the first fragment.
inline bool note_fragment(Cursor& cursor, std::uint32_t id, std::uint32_t offset, bool more) {
  if (offset == 0 && !more) return true;
  Headers& headers = cursor.headers;
  if (headers.fragment_count < headers.fragments.size()) ++headers.fragment_count;
  cursor.fragment = &headers.fragments[headers.fragment_count - 1];
  *cursor.fragment = {
      cursor.flow(),      id, offset,           static_cast<std::uint32_t>(cursor.left()), more,
      !headers.has_inner, 0,  headers.vni_count};
  cursor.partial = true;
  return offset == 0;
}

inline Layer after_ip(Cursor& cursor, std::uint8_t protocol) {
  switch (protocol) {
    case ip_protocol::tcp: return Layer::tcp;
    case ip_protocol::udp: return Layer::udp;
    case ip_protocol::sctp: return Layer::sctp;
    case ip_protocol::icmp: return Layer::icmp;
    case ip_protocol::icmpv6: return Layer::icmpv6;
    case ip_protocol::gre: return Layer::gre;
    case ip_protocol::ipv4: return enter_tunnel(cursor, Tunnel::ipip, ethertype::ipv4);
    case ip_protocol::ipv6: return enter_tunnel(cursor, Tunnel::ipip, ethertype::ipv6);
    case ip_protocol::mpls: return enter_tunnel(cursor, Tunnel::mpls, ethertype::mpls);
    case ip_protocol::ethernet:
      return enter_tunnel(cursor, Tunnel::ipip, ethertype::bridged_ethernet);
    default: return Layer::done;
  }
}

inline Layer ipv4(Cursor& cursor) {
  if (!cursor.need(20)) return Layer::done;
  if (cursor.u8(0) >> 4 != 4) return cursor.fault(Malformation::ip_version);
  const std::size_t header = std::size_t{cursor.u8(0) & 15U} * 4;
  if (header < 20) return cursor.fault(Malformation::ip_header_length);
  Flow& flow = begin_ip(cursor, Family::ipv4);
  std::copy_n(cursor.here() + 12, 4, flow.src.begin());
  std::copy_n(cursor.here() + 16, 4, flow.dst.begin());
  flow.proto = cursor.u8(9);
  const std::size_t length = cursor.u16(2);
  if (length != 0 && length < header) return cursor.fault(Malformation::ip_length);
  limit_to(cursor, length);
  // IPv4 tells datagrams apart by their protocol too.
  const std::uint32_t id = std::uint32_t{flow.proto} << 16 | cursor.u16(4);
  const std::uint32_t placement = cursor.u16(6);
  if (!cursor.skip(header)) return Layer::done;
  if (!note_fragment(cursor, id, (placement & 0x1fff) * 8, (placement & 0x2000) != 0)) {
    return Layer::done;
  }
  return after_ip(cursor, flow.proto);
}

// Moves past one extension header; false at the first header that is none, or cannot be read.
inline bool skip_extension(Cursor& cursor, Flow& flow, bool& readable) {
  const std::uint8_t kind = flow.proto;
  if (kind != ip_protocol::hop_by_hop && kind != ip_protocol::routing &&
      kind != ip_protocol::fragment && kind != ip_protocol::authentication &&
      kind != ip_protocol::destination_options) {
    return false;
  }
  readable = cursor.need(8);
  if (!readable) return false;
  flow.proto = cursor.u8(0);
  const std::size_t units = cursor.u8(1);
  if (kind == ip_protocol::fragment) {
    const std::uint32_t id = cursor.u32(4);
    const std::uint32_t placement = cursor.u16(2);
    cursor.at += 8;
    readable = note_fragment(cursor, id, placement & 0xfff8, (placement & 1) != 0);
  } else {
    readable = cursor.skip(kind == ip_protocol::authentication ? (units + 2) * 4 : (units + 1) * 8);
  }
  return readable;
}

inline Layer ipv6(Cursor& cursor) {
  constexpr std::size_t header = 40;
  if (!cursor.need(header)) return Layer::done;
  if (cursor.u8(0) >> 4 != 6) return cursor.fault(Malformation::ip_version);
  Flow& flow = begin_ip(cursor, Family::ipv6);
  std::copy_n(cursor.here() + 8, 16, flow.src.begin());
  std::copy_n(cursor.here() + 24, 16, flow.dst.begin());
  flow.proto = cursor.u8(6);
  const std::size_t payload = cursor.u16(4);
  limit_to(cursor, payload == 0 && flow.proto != ip_protocol::none ? 0 : header + payload);
  cursor.at += header;
  bool readable = true;
  while (skip_extension(cursor, flow, readable)) {
  }
  if (cursor.fragment != nullptr) cursor.fragment->flow = flow;
  return readable ? after_ip(cursor, flow.proto) : Layer::done;
}

}  // namespace ringpipe::layers
