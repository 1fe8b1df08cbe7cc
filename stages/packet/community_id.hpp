// Community ID, version 1 with seed 0: the flow name that Zeek and Suricata log.
#pragma once

#include <optional>
#include <string>

#include "stages/packet/headers.hpp"
#include "stages/packet/protocols.hpp"

namespace ringpipe {

using CommunityId = std::array<std::uint8_t, 20>;

struct IcmpKind {
  std::uint8_t type, code;
};

constexpr bool is_icmp(std::uint8_t protocol) {
  return protocol == ip_protocol::icmp || protocol == ip_protocol::icmpv6;
}

// The ICMP type that answers, or is answered by, `type`.
inline std::optional<std::uint8_t> icmp_counterpart(std::uint8_t protocol, std::uint8_t type) {
  using Pair = std::pair<std::uint8_t, std::uint8_t>;
  using Pairs = std::span<const Pair>;
  static constexpr std::array<Pair, 5> version4{{{8, 0}, {13, 14}, {15, 16}, {10, 9}, {17, 18}}};
  static constexpr std::array<Pair, 6> version6{
      {{128, 129}, {130, 131}, {133, 134}, {135, 136}, {139, 140}, {144, 145}}};
  for (const Pair& pair : protocol == ip_protocol::icmp ? Pairs{version4} : Pairs{version6}) {
    if (pair.first == type) return pair.second;
    if (pair.second == type) return pair.first;
  }
  return std::nullopt;
}

// The key with ICMP's type and its counterpart, or else its code, in place of ports.
FlowKey with_icmp_ports(FlowKey flow, IcmpKind kind);

// None without IP, or when the ports or the ICMP type that it needs are missing. The ports of any
// other protocol are hashed if `has_ports` is set, as Suricata hashes two zeros for ESP.
std::optional<CommunityId> community_id(FlowKey flow, std::optional<IcmpKind> icmp);
// Of the innermost flow, as text.
std::optional<std::string> community_id(const Headers& headers);

std::string to_text(const CommunityId& id);
std::optional<CommunityId> parse_community_id(std::string_view text);

}  // namespace ringpipe
