// The parser's position in a packet. A layer's `read` takes a Cursor at its header, records what it
// finds, moves past it and returns the next layer. The Cursor checks every bound.
#pragma once

#include <algorithm>
#include <utility>

#include "stages/packet/headers.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/packet/trace.hpp"
#include "stages/packet/wire.hpp"

namespace ringpipe::layers {

struct Cursor;

template <Layer TheLayer>
Layer read(Cursor& cursor);

struct Cursor {
  Bytes bytes;
  std::size_t end;  // of the innermost packet so far, by its own account; may be past `bytes`
  Headers& headers;
  std::size_t at = 0;

  bool partial = false;  // in a fragment, a quotation or a cut copy: the rest is rightly missing
  Trace* trace = nullptr;
  std::size_t missing = 0;  // how much, if a UDP header has said
  bool cut_by_mirror = false;
  // In a mirror's tunnel, until its IP header has been read. Cloud mirrors cut packets without
  // saying so, and only that header's length shows it.
  bool may_be_cut = false;
  bool in_ip = false;
  bool ip_since_ethernet = false;
  bool needs_frame = false;       // a tunnel's payload has begun, and has had no Ethernet header
  std::uint8_t possible_fcs = 0;  // how many of the frames since the last IP header may end in one
  std::size_t depth = 0;
  std::size_t dst_mac = 0, src_mac = 6;  // the last that were seen
  std::size_t quotation = 0;             // where an ICMP error quotes a packet
  Fragment* fragment = nullptr;          // if the current IP layer is one
  std::optional<std::uint16_t> opaque_type{};

  // After UDP, a port has only suggested the tunnel whose header is being read.
  bool guessing = false;
  Layer second_guess = Layer::done;

  [[nodiscard]] std::size_t left() const { return end - at; }
  [[nodiscard]] FlowKey& flow() const {
    return headers.has_inner ? headers.tunnelled : headers.outer;
  }

  // Says whether this many bytes follow. It serves guesses, so too few do not make the packet
  // malformed.
  bool holds(std::size_t count) {
    if (count > left()) return false;
    if (at + count <= bytes.size()) return true;
    headers.ran_out = true;
    return false;
  }

  // A packet that a snap length has cut is not malformed; one that ends too soon is.
  bool need(std::size_t count) {
    if (count > left() && !partial && !may_be_cut && !guessing) fault(Malformation::short_header);
    return holds(count);
  }

  bool skip(std::size_t count) {
    if (!need(count)) return false;
    at += count;
    return true;
  }

  // Null if it is not all there.
  template <typename Header>
  const Header* peek(std::size_t offset = 0) {
    return holds(offset + sizeof(Header)) ? wire::view<Header>(bytes, at + offset) : nullptr;
  }
  // The same, for a header that must be there.
  template <typename Header>
  const Header* header() {
    return need(sizeof(Header)) ? wire::view<Header>(bytes, at) : nullptr;
  }
  // Returns the header at the cursor, and moves past it.
  template <typename Header>
  const Header* take() {
    const auto* const taken = header<Header>();
    if (taken != nullptr) at += sizeof(Header);
    return taken;
  }

  // 4 or 6 at the start of an IP packet; 0 if there is no byte.
  unsigned first_nibble(std::size_t offset = 0) {
    const auto* const byte = peek<std::uint8_t>(offset);
    return byte != nullptr ? *byte >> 4 : 0;
  }

  Layer fault(Malformation error) {
    if (headers.error == Malformation::none) headers.error = error;
    return Layer::done;
  }

  // Only what lies outside the first IP header is the packet's link layer.
  void reach_network(std::uint16_t type) {
    opaque_type = type;
    if (in_ip) return;
    headers.ethertype = type;
    headers.network = static_cast<std::uint16_t>(at);
  }

  void note_wrapper(Layer wrapper) {
    headers.tunnels |= bit_of(wrapper);
    for (std::size_t i = 0; i < headers.fragment_count; ++i) {
      headers.fragments[i].tunnels_inside |= bit_of(wrapper);
    }
  }

  void note_vni(std::uint32_t vni) {
    if (headers.vni_count < headers.vnis.size()) headers.vnis[headers.vni_count++] = vni;
  }

  void note_inner_vlan(std::uint16_t id) {
    if (headers.inner_vlan_count < headers.inner_vlans.size())
      headers.inner_vlans[headers.inner_vlan_count++] = id;
  }

  // What starts here could stand alone as a packet. Part of one, in a fragment, could not.
  void note_frame(std::uint16_t type) {
    needs_frame = false;
    if (headers.fragment_count != 0) return;
    headers.is_wrapped = true;
    headers.frame.start(at, type, dst_mac, src_mac, end);
  }

  // Says how long a frame without IP is, so that its padding can be told from it.
  void note_content(std::size_t length) const {
    if (headers.content_end_is_known || length > left()) return;
    headers.content_end_is_known = true;
    headers.content_end = static_cast<std::uint32_t>(at + length);
  }
};

inline std::uint16_t ethertype_of_ip(unsigned version) {
  return version == 4 ? ethertype::ipv4 : (version == 6 ? ethertype::ipv6 : 0);
}

// Steps into a tunnel's payload, which starts at the cursor and has the given ethertype.
inline Layer enter_tunnel(Cursor& cursor, Layer tunnel, std::uint16_t type) {
  cursor.note_wrapper(tunnel);
  if (++cursor.depth > max_tunnel_depth) return cursor.fault(Malformation::too_deep);
  cursor.needs_frame = true;
  cursor.headers.content_end_is_known = false;
  cursor.opaque_type = type;
  if (type == ethertype::ppp) return layer("ppp");
  if (type == ethertype::wlan) return layer("wlan");
  if (type == ethertype::bridged_ethernet) {
    if (cursor.holds(ethernet_header_size)) cursor.note_frame(type);
    cursor.may_be_cut = (cursor.may_be_cut || row_of(tunnel).carries_mirrors) &&
                        cursor.left() >= ethernet_header_size;
    return layer("eth");
  }
  cursor.reach_network(type);
  const Layer next = layer_of_ethertype(type);
  if (next == layer("mpls")) cursor.note_wrapper(next);
  return next;
}

}  // namespace ringpipe::layers
