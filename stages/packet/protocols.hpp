// Numbers that the protocols' registries assign.
#pragma once

#include <cstddef>
#include <cstdint>

namespace ringpipe {

inline constexpr std::size_t ethernet_header_size = 14;
inline constexpr std::size_t ethertype_offset = 12;
inline constexpr std::size_t vlan_tag_size = 4;
inline constexpr std::size_t shortest_frame = 60;  // without the FCS
inline constexpr std::size_t max_frame_size = 262'144;

namespace ethertype {
inline constexpr std::uint16_t ipv4 = 0x0800, arp = 0x0806, ipv6 = 0x86dd;
inline constexpr std::uint16_t vlan = 0x8100, service_vlan = 0x88a8, legacy_vlan = 0x9100;
inline constexpr std::uint16_t mpls = 0x8847, ppp = 0x880b, nsh = 0x894f, eapol = 0x888e;
inline constexpr std::uint16_t pppoe_discovery = 0x8863, lldp = 0x88cc;
// These are found only in tunnels' headers.
inline constexpr std::uint16_t bridged_ethernet = 0x6558, erspan = 0x88be, erspan3 = 0x22eb;
inline constexpr std::uint16_t wccp = 0x883e, trustsec = 0x8909, wlan = 0x2452;
inline constexpr std::uint16_t longest_length = 1500;  // up to here the field is an 802.3 length

constexpr bool is_tag(std::uint16_t type) {
  return type == vlan || type == service_vlan || type == legacy_vlan;
}
}  // namespace ethertype

namespace ip_protocol {
inline constexpr std::uint8_t hop_by_hop = 0, icmp = 1, ipv4 = 4, tcp = 6, udp = 17, ipv6 = 41;
inline constexpr std::uint8_t routing = 43, fragment = 44, gre = 47, esp = 50, authentication = 51;
inline constexpr std::uint8_t icmpv6 = 58, none = 59, destination_options = 60;
inline constexpr std::uint8_t sctp = 132, mpls = 137, ethernet = 143;
}  // namespace ip_protocol

}  // namespace ringpipe
