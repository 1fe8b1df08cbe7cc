// Reads a frame's headers. It never reads outside `bytes`, and needs nothing of DPDK.
#pragma once

#include "stages/packet/headers.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/packet/trace.hpp"

namespace ringpipe {

// Any frame. `bytes` are the first of `wire_length`.
void parse_deep(Bytes bytes, std::size_t wire_length, Headers& headers, Trace* trace = nullptr);

// Well-formed, untagged, unfragmented TCP or UDP that is no tunnel; false for anything else.
// Where it succeeds, it finds exactly what parse_deep does.
[[gnu::always_inline]] inline bool parse_plain(Bytes bytes, Headers& headers) {
  constexpr std::size_t ip = ethernet_header_size;
  if (bytes.size() < ip + 20 + 8) return false;
  const std::uint8_t* const frame = bytes.data();
  const std::uint16_t type = load_be16(frame + ethertype_offset);
  Flow& flow = headers.outer;
  std::size_t transport = 0;
  std::size_t end = 0;
  std::uint8_t protocol = 0;
  Family family{};
  if (type == ethertype::ipv4 && frame[ip] == 0x45 && (load_be16(frame + ip + 6) & 0x3fff) == 0) {
    transport = ip + 20;
    end = ip + load_be16(frame + ip + 2);
    protocol = frame[ip + 9];
    family = Family::ipv4;
    using Words [[gnu::vector_size(16)]] = std::uint32_t;
    store(&flow.src, Words{load<std::uint32_t>(frame + ip + 12)});
    store(&flow.dst, Words{load<std::uint32_t>(frame + ip + 16)});
  } else if (type == ethertype::ipv6 && frame[ip] >> 4 == 6 && bytes.size() >= ip + 40) {
    transport = ip + 40;
    end = transport + load_be16(frame + ip + 4);
    protocol = frame[ip + 6];
    family = Family::ipv6;
    flow.src = load<config::Address>(frame + ip + 8);
    flow.dst = load<config::Address>(frame + ip + 24);
  } else {
    return false;
  }
  if (end > bytes.size() || end < transport + 8) return false;

  const std::uint8_t* const ports = frame + transport;
  const std::size_t payload = end - transport;
  if (protocol == ip_protocol::tcp) {
    if (payload < 20 || ports[12] < 0x50 || std::size_t{ports[12]} / 16 * 4 > payload) return false;
  } else if (protocol != ip_protocol::udp || load_be16(ports + 4) != payload ||
             udp_port::may_be_tunnel(load_be16(ports), load_be16(ports + 2))) {
    return false;
  }
  flow.src_port = load<Be16>(ports);
  flow.dst_port = load<Be16>(ports + 2);
  flow.proto = protocol;
  flow.family = family;
  flow.has_ports = true;
  static_cast<Outline&>(headers) = {
      .network_end = static_cast<std::uint32_t>(end),
      .network = ip,
      .ethertype = type,
      .content = protocol == ip_protocol::tcp ? Content::tcp : Content::udp};
  return true;
}

inline void parse(Bytes bytes, std::size_t wire_length, Headers& headers) {
  if (!parse_plain(bytes, headers)) parse_deep(bytes, wire_length, headers);
}

}  // namespace ringpipe
