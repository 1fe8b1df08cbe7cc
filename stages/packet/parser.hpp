// Reads a frame's headers. It never reads outside `bytes`, and needs nothing of DPDK.
#pragma once

#include "stages/packet/headers.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/packet/trace.hpp"

namespace ringpipe {

// Any frame. `bytes` are the first of `wire_length`.
void parse_deep(Bytes bytes, std::size_t wire_length, Headers& headers, Trace* trace = nullptr);

namespace plain {

// The IP packet at `ip`, whose first 28 bytes are there.
template <Family TheFamily>
[[gnu::always_inline]] inline bool parse_ip(Bytes bytes, std::size_t ip, Headers& headers) {
  constexpr bool ipv4 = TheFamily == Family::ipv4;
  constexpr std::size_t header_size = ipv4 ? 20 : 40;
  const std::uint8_t* const header = bytes.data() + ip;
  const bool simple =
      ipv4 ? header[0] == 0x45 && (load_be16(header + 6) & 0x3fff) == 0 : header[0] >> 4 == 6;
  const std::size_t length = ipv4 ? load_be16(header + 2) : header_size + load_be16(header + 4);
  if (!simple || ip + length > bytes.size() || length < header_size + 8) [[unlikely]] {
    return false;
  }

  const std::uint8_t* const transport = header + header_size;
  const std::size_t payload = length - header_size;
  const std::uint32_t protocol = header[ipv4 ? 9 : 6];
  const bool tcp = protocol == ip_protocol::tcp;
  if (tcp ? payload < 20 || transport[12] < 0x50 || std::size_t{transport[12]} / 16 * 4 > payload
          : protocol != ip_protocol::udp || load_be16(transport + 4) != payload ||
                udp_port::may_be_tunnel(load_be16(transport), load_be16(transport + 2)))
      [[unlikely]] {
    return false;
  }

  // Whole words, since the compiler would store these fields a byte at a time.
  using Words [[gnu::vector_size(16)]] = std::uint32_t;
  const Words src = ipv4 ? Words{load<std::uint32_t>(header + 12)} : load<Words>(header + 8);
  const Words dst = ipv4 ? Words{load<std::uint32_t>(header + 16)} : load<Words>(header + 24);
  const std::uint64_t ports = load<std::uint32_t>(transport);
  const std::uint64_t traits = protocol | static_cast<unsigned>(TheFamily) << 8 | 1 << 16;
  static_assert(offsetof(Flow, has_ports) == offsetof(Flow, src_port) + 6);
  store(&headers.outer.src, src);
  store(&headers.outer.dst, dst);
  store(reinterpret_cast<std::uint8_t*>(&headers.outer) + offsetof(Flow, src_port),
        ports | traits << 32);
  std::memset(static_cast<void*>(static_cast<HeaderSummary*>(&headers)), 0, sizeof(HeaderSummary));
  headers.network_end = ip + length;
  headers.network = ip;
  headers.ethertype = ipv4 ? ethertype::ipv4 : ethertype::ipv6;
  headers.content = tcp ? Content::tcp : Content::udp;
  return true;
}

}  // namespace plain

// Well-formed, unfragmented TCP or UDP that is no tunnel, under at most two tags; false for
// anything else. Where it succeeds, it finds exactly what parse_deep does.
[[gnu::always_inline]] inline bool parse_plain(Bytes bytes, Headers& headers) {
  constexpr std::size_t least_packet = 20 + 8;
  std::size_t ip = ethernet_header_size;
  if (bytes.size() < ip + least_packet) return false;
  std::uint16_t type = load_be16(&bytes[ip - 2]);
  if (type == ethertype::ipv4) return plain::parse_ip<Family::ipv4>(bytes, ip, headers);

  std::uint8_t tags = 0;
  for (; tags < 2 && ethertype::is_tag(type); ip += vlan_tag_size) {
    headers.vlans[tags++] = load_be16(&bytes[ip]) & 0xfff;
    type = load_be16(&bytes[ip + 2]);
  }
  const bool parsed =
      bytes.size() >= ip + least_packet &&
      (type == ethertype::ipv4
           ? plain::parse_ip<Family::ipv4>(bytes, ip, headers)
           : type == ethertype::ipv6 && plain::parse_ip<Family::ipv6>(bytes, ip, headers));
  headers.vlan_count = tags;
  return parsed;
}

inline void parse(Bytes bytes, std::size_t wire_length, Headers& headers) {
  if (!parse_plain(bytes, headers)) parse_deep(bytes, wire_length, headers);
}

}  // namespace ringpipe
