// Reads a frame's headers. It never reads outside `bytes`, and needs nothing of DPDK.
#pragma once

#include "stages/packet/headers.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/packet/trace.hpp"
#include "stages/packet/tunnel_ports.hpp"
#include "stages/packet/wire.hpp"

namespace ringpipe {

// Any frame. `bytes` are the first of `wire_length`.
void parse_deep(Bytes bytes, std::size_t wire_length, Headers& headers, Trace* trace = nullptr);

// The usual tunnels and protocols; false for anything else. Where it succeeds, it finds exactly
// what parse_deep does.
bool parse_common(Bytes bytes, std::size_t wire_length, Headers& headers);

// The tunnel with IP inside that a UDP payload of `length` starts, whatever its port, or
// Layer::done.
Layer tunnel_in_udp_payload(Bytes payload, std::size_t length);

namespace plain {

using Words [[gnu::vector_size(16)]] = std::uint32_t;

template <std::size_t Size>
Words words_of(const std::array<std::uint8_t, Size>& address) {
  if constexpr (Size == sizeof(Words)) return load<Words>(&address);
  return Words{load<std::uint32_t>(&address)};
}

// In whole words, since the compiler would store these fields a byte at a time.
inline void store_flow(FlowKey& flow, Words src, Words dst, std::uint64_t ports,
                       std::uint32_t protocol, Family family, bool has_ports) {
  const std::uint64_t traits = protocol | static_cast<unsigned>(family) << 8 | int{has_ports} << 16;
  static_assert(offsetof(FlowKey, has_ports) == offsetof(FlowKey, src_port) + 6);
  store(&flow.src, src);
  store(&flow.dst, dst);
  store(reinterpret_cast<std::uint8_t*>(&flow) + offsetof(FlowKey, src_port), ports | traits << 32);
}

// A frame without IP has its MAC addresses as its flow's key.
inline void store_macs(FlowKey& flow, const std::uint8_t* src, const std::uint8_t* dst) {
  const auto words = [](const std::uint8_t* mac) {
    return Words{load<std::uint32_t>(mac), load<std::uint16_t>(mac + 4)};
  };
  store_flow(flow, words(src), words(dst), 0, 0, Family::none, false);
}

// The IP packet at `ip`, whose first 28 bytes are there.
template <Family TheFamily>
[[gnu::always_inline]] inline bool parse_ip(Bytes bytes, std::size_t ip, Headers& headers) {
  constexpr bool ipv4 = TheFamily == Family::ipv4;
  using Ip = std::conditional_t<ipv4, wire::Ipv4, wire::Ipv6>;
  // The lengths below bound every read, so these views need no check of their own.
  const auto& header = *reinterpret_cast<const Ip*>(bytes.data() + ip);
  bool simple = false;
  std::size_t length = 0;
  std::uint32_t protocol = 0;
  if constexpr (ipv4) {
    simple = header.version_and_size == Ip::without_options && !header.is_fragment();
    length = header.length;
    protocol = header.protocol;
  } else {
    simple = header.version() == 6;
    length = sizeof header + header.payload_length;
    protocol = header.next_header;
  }
  if (!simple || ip + length > bytes.size() || length < sizeof header + sizeof(wire::Udp))
      [[unlikely]] {
    return false;
  }

  const std::size_t payload = length - sizeof header;
  const auto& udp = *reinterpret_cast<const wire::Udp*>(&header + 1);
  const auto* const segment = reinterpret_cast<const wire::Tcp*>(&header + 1);
  const bool tcp = protocol == ip_protocol::tcp;
  if (tcp ? payload < sizeof *segment || segment->size() < sizeof *segment ||
                segment->size() > payload
          : protocol != ip_protocol::udp || udp.length != payload ||
                tunnel_ports.may_be_tunnel(udp.ports.src, udp.ports.dst)) [[unlikely]] {
    return false;
  }

  store_flow(headers.outer, words_of(header.src), words_of(header.dst),
             load<std::uint32_t>(&udp.ports), protocol, TheFamily, true);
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
  std::uint16_t type = wire::view<wire::Ethernet>(bytes, 0)->type;
  if (type == ethertype::ipv4) return plain::parse_ip<Family::ipv4>(bytes, ip, headers);

  std::uint8_t tags = 0;
  for (; tags < 2 && ethertype::is_tag(type); ip += vlan_tag_size) {
    const auto& tag = *reinterpret_cast<const wire::VlanTag*>(&bytes[ip]);
    headers.vlans[tags++] = tag.id();
    type = tag.type;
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
  if (!parse_plain(bytes, headers) && !parse_common(bytes, wire_length, headers))
    parse_deep(bytes, wire_length, headers);
}

}  // namespace ringpipe
