// Numbers that the protocols' registries assign.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

namespace ringpipe {

inline constexpr std::size_t ethernet_header_size = 14;
inline constexpr std::size_t ethertype_offset = 12;
inline constexpr std::size_t vlan_tag_size = 4;
inline constexpr std::size_t tcp_checksum_offset = 16, udp_checksum_offset = 6;
inline constexpr std::size_t max_frame_size = 262'144;

namespace ethertype {
inline constexpr std::uint16_t ipv4 = 0x0800, arp = 0x0806, ipv6 = 0x86dd;
inline constexpr std::uint16_t vlan = 0x8100, service_vlan = 0x88a8, legacy_vlan = 0x9100;
inline constexpr std::uint16_t mpls = 0x8847, mpls_multicast = 0x8848;
inline constexpr std::uint16_t pppoe = 0x8864, ppp = 0x880b, cisco_metadata = 0x8909;
inline constexpr std::uint16_t bridged_ethernet = 0x6558, erspan = 0x88be, erspan3 = 0x22eb;
inline constexpr std::uint16_t longest_length = 1500;  // up to here the field is an 802.3 length

constexpr bool is_tag(std::uint16_t type) {
  return type == vlan || type == service_vlan || type == legacy_vlan;
}
}  // namespace ethertype

namespace ip_protocol {
inline constexpr std::uint8_t hop_by_hop = 0, icmp = 1, ipv4 = 4, tcp = 6, udp = 17, ipv6 = 41;
inline constexpr std::uint8_t routing = 43, fragment = 44, gre = 47, authentication = 51;
inline constexpr std::uint8_t icmpv6 = 58, none = 59, destination_options = 60;
inline constexpr std::uint8_t sctp = 132, mpls = 137, ethernet = 143;
}  // namespace ip_protocol

namespace udp_port {
inline constexpr std::uint16_t gtp = 2152, vxlan = 4789, vxlan_gpe = 4790, geneve = 6081;
inline constexpr std::uint16_t mpls = 6635, linux_vxlan = 8472;

// No two of them share their low five bits, so one look-up tells.
inline constexpr std::array<std::uint16_t, 32> by_low_bits = [] {
  std::array<std::uint16_t, 32> table{};
  table.fill(gtp);
  for (const std::uint16_t port : {vxlan, vxlan_gpe, geneve, mpls, linux_vxlan})
    table[port % 32] = port;
  return table;
}();

constexpr bool may_be_tunnel(std::uint16_t source, std::uint16_t destination) {
  return source == gtp || by_low_bits[destination % 32] == destination;
}
static_assert(may_be_tunnel(0, gtp) && may_be_tunnel(0, vxlan) && may_be_tunnel(0, vxlan_gpe) &&
              may_be_tunnel(0, geneve) && may_be_tunnel(0, mpls) && may_be_tunnel(0, linux_vxlan));
}  // namespace udp_port

}  // namespace ringpipe
