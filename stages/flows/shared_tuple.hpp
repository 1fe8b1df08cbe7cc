// Some five-tuples are no conversation: every host on a link sends with them, or a relay does for
// every client. Their flows never go idle, so a budget once spent would hide all those hosts.
#pragma once

#include <algorithm>

#include "stages/packet/headers.hpp"
#include "stages/packet/protocols.hpp"

namespace ringpipe {

// Multicast that is routed, as a video stream is, has one sender and is an ordinary flow.
inline bool is_for_discovery(const config::Address& dst, Family family) {
  if (family == Family::ipv4) {
    constexpr std::uint32_t broadcast = 0xffffffff, link_local_groups = 0xe00000;
    constexpr std::uint32_t ssdp = 0xeffffffa, slp = 0xeffffffd;
    const std::uint32_t address = load_be32(dst.data());
    return address == broadcast || address >> 8 == link_local_groups || address == ssdp ||
           address == slp;
  }
  // The groups that are assigned for good, such as SSDP's at any scope, have no flags.
  constexpr std::uint8_t multicast = 0xff, link_local_scope = 2, site_local_scope = 5;
  return dst[0] == multicast && ((dst[1] & 15) <= link_local_scope || dst[1] <= site_local_scope);
}

inline bool is_dhcp(const FlowKey& flow) {
  const auto is_its_port = [](Be16 port) {
    return std::ranges::count(std::array{67, 68, 546, 547}, port.value()) != 0;
  };
  return flow.proto == ip_protocol::udp && is_its_port(flow.src_port) && is_its_port(flow.dst_port);
}

// Packet generators send anything to Ethernet's broadcast address. A subnet's address ends in ones.
inline bool is_subnet_broadcast(const FlowKey& flow) {
  return flow.family == Family::ipv4 && (flow.dst[3] & 3) == 3;
}

// `start` is the first bytes of the packet, whose Ethernet address alone shows a subnet's
// broadcast.
inline bool has_shared_tuple(const Headers& headers, Bytes start) {
  constexpr wire::Mac broadcast{0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
  const FlowKey& flow = headers.conversation();
  if (flow.proto == ip_protocol::tcp) return false;
  const bool has_own_frame =
      headers.is_wrapped && headers.frame.type == ethertype::bridged_ethernet;
  const auto* const frame =
      wire::view<wire::Ethernet>(start, has_own_frame ? headers.frame.begin : 0);
  const bool is_broadcast =
      (has_own_frame || !headers.has_inner) && frame != nullptr && frame->dst == broadcast;
  return flow.src == config::Address{} || is_for_discovery(flow.dst, flow.family) ||
         is_dhcp(flow) || (is_broadcast && is_subnet_broadcast(flow));
}

}  // namespace ringpipe
