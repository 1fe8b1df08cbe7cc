// The parser's position in a packet. A layer is a function that takes a Cursor at its header,
// records what it finds, moves past it and returns the next layer. It reads only bytes that
// `need` or `holds` has vouched for.
#pragma once

#include <algorithm>

#include "stages/packet/headers.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/packet/trace.hpp"

namespace ringpipe::layers {

using config::Tunnel;

struct Cursor {
  Bytes bytes;
  std::size_t end;  // of the innermost packet so far, by its own account; may be past `bytes`
  Headers& headers;
  std::size_t at = 0;

  bool partial = false;  // in a fragment or a quotation, where the rest is rightly missing
  bool in_ip = false;
  bool ip_since_ethernet = false;
  std::size_t depth = 0;
  std::size_t ethernet = 0;      // the last Ethernet header
  std::size_t quotation = 0;     // where an ICMP error quotes a packet
  Fragment* fragment = nullptr;  // if the current IP layer is one

  [[nodiscard]] const std::uint8_t* here() const { return bytes.data() + at; }
  [[nodiscard]] std::uint8_t u8(std::size_t offset) const { return here()[offset]; }
  [[nodiscard]] std::uint16_t u16(std::size_t offset) const { return load_be16(here() + offset); }
  [[nodiscard]] std::uint32_t u32(std::size_t offset) const { return load_be32(here() + offset); }
  [[nodiscard]] std::size_t left() const { return end - at; }
  [[nodiscard]] Flow& flow() const { return headers.has_inner ? headers.tunnelled : headers.outer; }

  // For a guess, where too few bytes are no fault.
  bool holds(std::size_t count) {
    if (count > left()) return false;
    if (at + count <= bytes.size()) return true;
    headers.ran_out = true;
    return false;
  }

  // A packet that a snap length has cut is not malformed; one that ends too soon is.
  bool need(std::size_t count) {
    if (count > left() && !partial) fault(Malformation::short_header);
    return holds(count);
  }

  bool skip(std::size_t count) {
    if (!need(count)) return false;
    at += count;
    return true;
  }

  Layer fault(Malformation error) {
    if (headers.error == Malformation::none) headers.error = error;
    return Layer::done;
  }

  // Only what lies outside the first IP header is the packet's link layer.
  void reach_network(std::uint16_t type) {
    if (in_ip) return;
    headers.ethertype = type;
    headers.network = static_cast<std::uint16_t>(at);
  }

  void note_tunnel(Tunnel tunnel) {
    headers.tunnels |= config::tunnel_bit(tunnel);
    for (std::size_t i = 0; i < headers.fragment_count; ++i) {
      headers.fragments[i].tunnels_inside |= config::tunnel_bit(tunnel);
    }
  }

  void note_vni(std::uint32_t vni) {
    if (headers.vni_count < headers.vnis.size()) headers.vnis[headers.vni_count++] = vni;
  }

  // What starts here could stand alone as a packet. Part of one, in a fragment, could not.
  void note_frame(std::uint16_t type) {
    if (headers.fragment_count != 0) return;
    headers.frame = static_cast<std::uint16_t>(at);
    headers.frame_end = static_cast<std::uint32_t>(end);
    headers.frame_type = type;
    headers.frame_link = static_cast<std::uint16_t>(ethernet);
  }
};

inline Layer layer_of(std::uint16_t type) {
  switch (type) {
    case ethertype::ipv4: return Layer::ipv4;
    case ethertype::ipv6: return Layer::ipv6;
    case ethertype::vlan:
    case ethertype::service_vlan:
    case ethertype::legacy_vlan: return Layer::vlan;
    case ethertype::mpls:
    case ethertype::mpls_multicast: return Layer::mpls;
    case ethertype::pppoe: return Layer::pppoe;
    case ethertype::arp: return Layer::arp;
    default: return Layer::done;
  }
}

// Steps into a tunnel's payload, which starts at the cursor and has the given ethertype.
inline Layer enter_tunnel(Cursor& cursor, Tunnel tunnel, std::uint16_t type) {
  cursor.note_tunnel(tunnel);
  if (++cursor.depth > max_tunnel_depth) return cursor.fault(Malformation::too_deep);
  if (type == ethertype::ppp) return Layer::ppp;
  const Layer next = type == ethertype::bridged_ethernet ? Layer::eth : layer_of(type);
  if (next == Layer::mpls) cursor.note_tunnel(Tunnel::mpls);
  if (next == Layer::eth && cursor.holds(ethernet_header_size)) cursor.note_frame(type);
  return next;
}

}  // namespace ringpipe::layers
