// IPv4 and IPv6, with their extension headers and AH.
#pragma once

#include "stages/packet/layers/cursor.hpp"
#include "stages/packet/parser.hpp"

namespace ringpipe::layers {

template <typename Ip>
FlowKey& begin_ip(Cursor& cursor, const Ip& ip, std::uint8_t protocol) {
  constexpr bool ipv4 = std::is_same_v<Ip, wire::Ipv4>;
  if (cursor.in_ip) cursor.headers.has_inner = true;
  if (cursor.needs_frame) cursor.note_frame(ipv4 ? ethertype::ipv4 : ethertype::ipv6);
  cursor.in_ip = true;
  cursor.ip_since_ethernet = true;
  cursor.opaque_type.reset();
  cursor.fragment = nullptr;
  cursor.headers.layered = {static_cast<std::uint16_t>(cursor.at), 0,
                            static_cast<std::uint32_t>(cursor.left())};
  FlowKey& flow = cursor.flow();
  plain::store_flow(flow, plain::words_of(ip.src), plain::words_of(ip.dst), 0, protocol,
                    ipv4 ? Family::ipv4 : Family::ipv6, false);
  return flow;
}

// FabricPath and 802.11 frames come with or without their FCS, and only the lengths tell.
inline void drop_fcs_after(Cursor& cursor, std::size_t content_end) {
  constexpr std::size_t fcs = 4;
  InnerFrame& frame = cursor.headers.frame;
  if (cursor.possible_fcs == 0 || cursor.headers.fragment_count != 0) return;
  for (auto count = std::exchange(cursor.possible_fcs, 0);
       count != 0 && frame.end >= content_end + fcs; --count) {
    if (frame.end > content_end + count * fcs && frame.end - frame.begin < shortest_frame + fcs)
      return;
    frame.end -= fcs;
  }
}

// A length of 0 stands for "all the rest": segmentation offload leaves it so, as do jumbograms.
inline void limit_to(Cursor& cursor, std::size_t length) {
  Headers& headers = cursor.headers;
  if (length != 0) headers.layered.length = length;
  if (std::exchange(cursor.may_be_cut, false) && length > cursor.left())
    cursor.partial = cursor.cut_by_mirror = true;
  if (length > cursor.left()) {
    if (!cursor.partial) cursor.fault(Malformation::ip_length);
    if (cursor.cut_by_mirror && headers.fragment_count == 0 && headers.frame.missing == 0)
      headers.frame.missing = length - cursor.left();
  } else if (length != 0) {
    cursor.end = cursor.at + length;
    cursor.partial = cursor.cut_by_mirror = false;
    cursor.missing = 0;
    drop_fcs_after(cursor, cursor.end);
  }
  if (!headers.has_inner) headers.network_end = static_cast<std::uint32_t>(cursor.end);
}

// True if the next header follows, as it does in the first fragment.
inline bool note_fragment(Cursor& cursor, std::uint32_t id, std::uint32_t offset, bool more) {
  if (offset == 0 && !more) return true;
  Headers& headers = cursor.headers;
  if (headers.fragment_count < headers.fragments.size()) ++headers.fragment_count;
  cursor.fragment = &headers.fragments[headers.fragment_count - 1];
  *cursor.fragment = {.flow = cursor.flow(),
                      .id = id,
                      .offset = offset,
                      .length = static_cast<std::uint32_t>(cursor.left()),
                      .begin = static_cast<std::uint16_t>(cursor.at),
                      .more = more,
                      .outermost = !headers.has_inner,
                      .vnis_outside = headers.vni_count,
                      .inner_vlans_outside = headers.inner_vlan_count};
  headers.continuation = {};
  cursor.partial = true;
  cursor.missing = 0;
  headers.layered.payload = cursor.at;
  return offset == 0;
}

inline Layer after_ip(Cursor& cursor, std::uint8_t protocol) {
  cursor.headers.layered.payload = cursor.at;
  cursor.headers.layered.starts_transport = true;
  switch (protocol) {
    case ip_protocol::ipv4: return enter_tunnel(cursor, layer("ipip"), ethertype::ipv4);
    case ip_protocol::ipv6: return enter_tunnel(cursor, layer("ipip"), ethertype::ipv6);
    case ip_protocol::mpls: return enter_tunnel(cursor, layer("mpls"), ethertype::mpls);
    case ip_protocol::ethernet:
      return enter_tunnel(cursor, layer("ipip"), ethertype::bridged_ethernet);
    default: return layers_by_ip_protocol[protocol];
  }
}

// IP in IP has no header of its own.
template <>
inline Layer read<layer("ipip")>(Cursor& /*cursor*/) {
  return Layer::done;
}

inline bool is_extension(Family family, std::uint8_t protocol) {
  return protocol == ip_protocol::authentication ||
         (family == Family::ipv6 &&
          (protocol == ip_protocol::hop_by_hop || protocol == ip_protocol::routing ||
           protocol == ip_protocol::fragment || protocol == ip_protocol::destination_options));
}

inline std::size_t extension_size(std::uint8_t kind, const wire::Extension& extension) {
  if (kind == ip_protocol::fragment) return sizeof extension;
  const std::size_t units = extension.units;
  return kind == ip_protocol::authentication ? (units + 2) * 4 : (units + 1) * 8;
}

inline Layer after_extensions(Cursor& cursor, FlowKey& flow) {
  bool readable = true;
  while (readable && is_extension(flow.family, flow.proto)) {
    const auto* const extension = cursor.header<wire::Extension>();
    readable = extension != nullptr;
    if (!readable) break;
    const std::uint8_t kind = std::exchange(flow.proto, extension->next_header);
    readable = cursor.skip(extension_size(kind, *extension)) &&
               (kind != ip_protocol::fragment ||
                note_fragment(cursor, extension->id, extension->fragment_offset(),
                              extension->has_more_fragments()));
  }
  if (cursor.fragment != nullptr) cursor.fragment->flow = flow;
  return readable ? after_ip(cursor, flow.proto) : Layer::done;
}

template <>
inline Layer read<layer("ipv4")>(Cursor& cursor) {
  const auto* const ip = cursor.header<wire::Ipv4>();
  if (ip == nullptr) return Layer::done;
  if (ip->version() != 4) return cursor.fault(Malformation::ip_version);
  if (ip->size() < sizeof *ip) return cursor.fault(Malformation::ip_header_length);
  FlowKey& flow = begin_ip(cursor, *ip, ip->protocol);
  if (ip->length != 0 && ip->length < ip->size()) return cursor.fault(Malformation::ip_length);
  limit_to(cursor, ip->length);
  // IPv4 tells datagrams apart by their protocol too.
  const std::uint32_t id = std::uint32_t{ip->protocol} << 16 | ip->id;
  if (!cursor.skip(ip->size()) ||
      !note_fragment(cursor, id, ip->fragment_offset(), ip->has_more_fragments()))
    return Layer::done;
  return after_extensions(cursor, flow);
}

template <>
inline Layer read<layer("ipv6")>(Cursor& cursor) {
  const auto* const ip = cursor.header<wire::Ipv6>();
  if (ip == nullptr) return Layer::done;
  if (ip->version() != 6) return cursor.fault(Malformation::ip_version);
  FlowKey& flow = begin_ip(cursor, *ip, ip->next_header);
  const bool jumbo = ip->payload_length == 0 && ip->next_header != ip_protocol::none;
  limit_to(cursor, jumbo ? 0 : sizeof *ip + ip->payload_length);
  cursor.at += sizeof *ip;
  return after_extensions(cursor, flow);
}

}  // namespace ringpipe::layers
