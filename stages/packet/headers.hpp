// What the parser learns of a packet.
#pragma once

#include <array>
#include <string_view>
#include <tuple>

#include "config/model.hpp"
#include "stages/packet/bytes.hpp"
#include "stages/packet/layer_table.hpp"

namespace ringpipe {

using config::Family;

// One IP packet's five-tuple; without IP, the MAC addresses. The classifier reads it in place.
struct FlowKey {
  config::Address src{}, dst{};
  Be16 src_port{}, dst_port{};  // zero unless has_ports
  std::uint8_t proto = 0;
  Family family = Family::none;
  bool has_ports = false;
  std::uint8_t spare = 0;

  [[nodiscard]] FlowKey reversed() const {
    return {dst, src, dst_port, src_port, proto, family, has_ports, spare};
  }
  // True for one of a flow's two directions: that whose `src` sorts after its `dst`.
  [[nodiscard]] bool is_descending() const {
    return std::tuple{dst, dst_port.value()} < std::tuple{src, src_port.value()};
  }
  bool operator==(const FlowKey&) const = default;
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
  FlowKey flow;
  std::uint32_t id = 0;
  std::uint32_t offset = 0;
  std::uint32_t length = 0;
  std::uint16_t begin = 0;  // of those bytes in the packet
  bool more = false;
  bool outermost = false;
  config::TunnelSet tunnels_inside = 0;
  std::uint8_t vnis_outside = 0;
  std::uint8_t inner_vlans_outside = 0;
};

// The part of Headers that is set for every packet, with one or two stores.
struct HeaderSummary {
  std::uint32_t network_end = 0;  // where the outer IP packet says it ends; 0 without IP
  config::TunnelSet tunnels = 0;  // and switch tags: a bit for each wrapper of the layer table
  std::uint16_t network = 0;      // where the link headers end
  std::uint16_t ethertype = 0;    // of what starts there
  bool is_wrapped = false;        // `decap` has something to remove
  Content content = Content::non_ip;
  Malformation error = Malformation::none;
  std::uint8_t vlan_count = 0;
  std::uint8_t inner_vlan_count = 0;
  std::uint8_t vni_count = 0;
  std::uint8_t fragment_count = 0;
  bool has_inner = false;
  bool has_affinity = false;
  bool has_icmp = false;  // in the innermost packet
  bool ran_out = false;   // a header went on past the bytes at hand
  bool is_layered =
      false;  // there is more to it than an IP header without options, then TCP or UDP

  // True if nothing is valid of a Headers but this summary, the outer flow and the tags.
  [[nodiscard]] bool is_plain() const {
    return !is_layered && !is_wrapped && tunnels == 0 && !has_icmp && !has_affinity;
  }
  bool operator==(const HeaderSummary&) const = default;
};

// What `decap` keeps: the innermost frame or packet. All are offsets in the packet as it came.
struct InnerFrame {
  struct Span {
    std::uint16_t begin, end;
  };

  std::uint16_t begin = 0;
  std::uint16_t type = 0;                  // an ethertype; bridged_ethernet for a whole frame
  std::uint16_t dst_mac = 0, src_mac = 0;  // for a packet that is no frame
  std::uint32_t end = 0;
  std::uint32_t missing = 0;  // bytes that a mirror has cut off
  std::uint8_t switch_tag_count = 0;
  std::array<Span, 4> switch_tags{};  // runs of them, between its VLAN tags

  // In place: a temporary would be written in pieces and read whole, which stalls the processor.
  void start(std::size_t its_begin, std::uint16_t its_type, std::size_t its_dst_mac,
             std::size_t its_src_mac, std::size_t its_end) {
    begin = static_cast<std::uint16_t>(its_begin);
    type = its_type;
    dst_mac = static_cast<std::uint16_t>(its_dst_mac);
    src_mac = static_cast<std::uint16_t>(its_src_mac);
    end = static_cast<std::uint32_t>(its_end);
    missing = 0;
    switch_tag_count = 0;
  }
};

// Where the innermost IP packet lies.
struct InnerPacket {
  std::uint16_t begin = 0;
  std::uint16_t payload = 0;      // past its extension headers; 0 if they are cut off
  std::uint32_t length = 0;       // by its own account
  bool starts_transport = false;  // as a later fragment does not
};

// The part of the innermost TCP or UDP payload that a later fragment carries.
struct Continuation {
  std::uint32_t position = 0;  // TCP's sequence number, or the offset in UDP's payload
  std::uint16_t begin = 0;
  std::uint16_t length = 0;  // 0 if that is not known
};

struct alignas(64) Headers : HeaderSummary {
  FlowKey outer;

  // The rest is valid only where the summary says so.
  FlowKey tunnelled;
  FlowKey affinity;  // the flow that an ICMP error quotes, or a tunnelled frame's MAC addresses
  std::array<std::uint16_t, max_recorded_vlans> vlans{};        // outside the outer IP header
  std::array<std::uint16_t, max_recorded_vlans> inner_vlans{};  // inside a tunnel, or ERSPAN's
  std::array<std::uint32_t, max_tunnel_depth> vnis{};
  std::array<Fragment, 2> fragments{};  // the outermost and the innermost
  Continuation continuation;
  InnerFrame frame;
  InnerPacket layered;
  std::uint8_t icmp_type = 0, icmp_code = 0;

  // parse_plain does not set these.
  std::optional<std::uint16_t> opaque_type;  // where the walk stopped short of IP; 0 is 802.3 LLC
  std::uint32_t content_end = 0;             // without IP: where padding or a trailer starts
  bool content_end_is_known = false;         // otherwise that is the end of the frame

  [[nodiscard]] const FlowKey& inner() const { return has_inner ? tunnelled : outer; }
  [[nodiscard]] InnerPacket inner_packet() const {
    if (is_layered) return layered;
    const std::size_t header = outer.family == Family::ipv4 ? 20 : 40;
    return {network, static_cast<std::uint16_t>(network + header), network_end - network, true};
  }
  // What balancing and sampling keep together.
  [[nodiscard]] const FlowKey& conversation() const { return has_affinity ? affinity : inner(); }
  // As `match.tunnel` sees them.
  [[nodiscard]] config::TunnelSet wrappers() const {
    return tunnels | ((tunnels & every_tunnel) == 0 ? config::no_tunnel : 0);
  }
};

// Copies only what is valid, which for plain TCP and UDP is one cache line, and the tags.
inline void copy_headers(const Headers& from, Headers& to) {
  if (!from.is_plain()) {
    to = from;
    return;
  }
  static_cast<HeaderSummary&>(to) = static_cast<const HeaderSummary&>(from);
  to.outer = from.outer;
  if (from.vlan_count != 0) to.vlans = from.vlans;
}

}  // namespace ringpipe
