// What the parser learns of a packet.
#pragma once

#include <array>
#include <string_view>

#include "config/model.hpp"
#include "stages/packet/bytes.hpp"

namespace ringpipe {

using config::Family;

// One IP packet's five-tuple; without IP, the MAC addresses. The classifier reads it in place.
struct Flow {
  config::Address src{}, dst{};
  Be16 src_port{}, dst_port{};  // zero unless has_ports
  std::uint8_t proto = 0;
  Family family = Family::none;
  bool has_ports = false;
  std::uint8_t spare = 0;

  bool operator==(const Flow&) const = default;
};

enum class Malformation : std::uint8_t {
  none,
  short_header,
  ip_version,
  ip_header_length,
  ip_length,
  tcp_header_length,
  udp_length,
  tunnel_header,
  too_deep,
};
inline constexpr std::array<std::string_view, 9> malformation_names{"",
                                                                    "packet ends inside a header",
                                                                    "wrong IP version",
                                                                    "bad IP header length",
                                                                    "bad IP length",
                                                                    "bad TCP header length",
                                                                    "bad UDP length",
                                                                    "bad tunnel header",
                                                                    "too many nested tunnels"};

// What ringpipe_parsed_packets_total counts: the innermost protocol.
enum class Content : std::uint8_t { tcp, udp, icmp, sctp, other_ip, arp, non_ip, malformed };
inline constexpr std::array<std::string_view, 8> content_names{
    "tcp", "udp", "icmp", "sctp", "other_ip", "arp", "non_ip", "malformed"};

inline constexpr std::size_t max_tunnel_depth = 8;
inline constexpr std::size_t max_recorded_vlans = 8;

// An IP layer that is a fragment.
struct Fragment {
  Flow flow;
  std::uint32_t id = 0;
  std::uint32_t offset = 0;
  std::uint32_t length = 0;
  bool more = false;
  bool outermost = false;
  config::TunnelSet tunnels_inside = 0;
  std::uint8_t vnis_outside = 0;
};

// The part of Headers that is set for every packet, with one or two stores.
struct HeaderSummary {
  std::uint32_t network_end = 0;  // where the outer IP packet says it ends; 0 without IP
  std::uint16_t network = 0;      // where the link headers end
  std::uint16_t ethertype = 0;    // of what starts there
  std::uint16_t frame = 0;        // where the innermost tunnel's payload starts; 0 if none
  Content content = Content::non_ip;
  Malformation error = Malformation::none;
  config::TunnelSet tunnels = 0;
  std::uint8_t vlan_count = 0;
  std::uint8_t vni_count = 0;
  std::uint8_t fragment_count = 0;
  bool has_inner = false;
  bool has_affinity = false;
  bool has_icmp = false;  // of the innermost packet, as are the next two
  std::uint8_t icmp_type = 0;
  std::uint8_t icmp_code = 0;
  bool ran_out = false;  // a header went on past the bytes at hand
  std::uint16_t spare = 0;

  bool operator==(const HeaderSummary&) const = default;
};

struct alignas(64) Headers : HeaderSummary {
  Flow outer;

  // The rest is valid only where the outline says so.
  Flow tunnelled;
  Flow affinity;  // the flow that an ICMP error quotes, or a tunnelled frame's MAC addresses
  std::array<std::uint16_t, max_recorded_vlans> vlans{};  // outside the outer IP header
  std::array<std::uint32_t, max_tunnel_depth> vnis{};
  std::array<Fragment, 2> fragments{};  // the outermost and the innermost
  std::uint32_t frame_end = 0;
  std::uint16_t frame_type = 0;  // an ethertype; bridged_ethernet for a whole frame
  std::uint16_t frame_link = 0;  // the last Ethernet header before the frame

  [[nodiscard]] const Flow& inner() const { return has_inner ? tunnelled : outer; }
  // What balancing and sampling keep together.
  [[nodiscard]] const Flow& conversation() const { return has_affinity ? affinity : inner(); }
};

}  // namespace ringpipe
