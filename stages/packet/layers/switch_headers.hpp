// What switches put into a frame, or around it.
#pragma once

#include "stages/packet/layers/ethernet.hpp"

namespace ringpipe::layers {

// A tag of `size` after its own ethertype, and then the next ethertype.
inline Layer skip_switch_tag(Cursor& cursor, Layer tag, std::size_t size) {
  if (!cursor.skip(size)) return Layer::done;
  const auto* const next = cursor.take<wire::U16>();
  if (next == nullptr) return Layer::done;
  cursor.note_wrapper(tag);
  Headers& headers = cursor.headers;
  // Only a tag that follows an Ethernet header can be cut out of it.
  if (!cursor.needs_frame && headers.fragment_count == 0) {
    if (!std::exchange(headers.is_wrapped, true))
      headers.frame.start(0, ethertype::bridged_ethernet, 0, 0, cursor.end);
    InnerFrame& frame = headers.frame;
    const auto end = static_cast<std::uint16_t>(cursor.at - sizeof *next);
    const auto begin = static_cast<std::uint16_t>(end - size - sizeof *next);
    if (frame.type != ethertype::bridged_ethernet && frame.begin == begin + sizeof *next) {
      frame.begin = static_cast<std::uint16_t>(cursor.at);  // as after an 802.11 header
      frame.type = *next;
    } else if (frame.switch_tag_count != 0 &&
               frame.switch_tags[frame.switch_tag_count - 1].end == begin) {
      frame.switch_tags[frame.switch_tag_count - 1].end = end;
    } else if (frame.switch_tag_count < frame.switch_tags.size() && begin >= frame.begin) {
      frame.switch_tags[frame.switch_tag_count++] = {begin, end};
    }
  }
  return after_ethertype(cursor, *next);
}

template <>
inline Layer read<layer("vntag")>(Cursor& cursor) {
  return skip_switch_tag(cursor, layer("vntag"), 4);
}

template <>
inline Layer read<layer("etag")>(Cursor& cursor) {
  return skip_switch_tag(cursor, layer("etag"), 6);
}

template <>
inline Layer read<layer("ttag")>(Cursor& cursor) {
  return skip_switch_tag(cursor, layer("ttag"), 6);
}

template <>
inline Layer read<layer("trustsec")>(Cursor& cursor) {
  struct Metadata {
    std::uint8_t version, words;
  };
  const auto* const metadata = cursor.header<Metadata>();
  if (metadata == nullptr) return Layer::done;
  return skip_switch_tag(cursor, layer("trustsec"),
                         sizeof *metadata + 4 * std::max<std::size_t>(metadata->words, 1));
}

template <>
inline Layer read<layer("arista")>(Cursor& cursor) {
  struct Arista {
    wire::U16 subtype, version;
  };
  constexpr unsigned timestamp = 1, of_64_bits = 1, of_48_bits = 2;
  const auto* const arista = cursor.header<Arista>();
  if (arista == nullptr || arista->subtype != timestamp) return Layer::done;
  const unsigned format = arista->version >> 4 & 15;
  if (format != of_64_bits && format != of_48_bits) return Layer::done;
  return skip_switch_tag(cursor, layer("arista"), sizeof *arista + (format == of_64_bits ? 8 : 6));
}

template <>
inline Layer read<layer("macsec")>(Cursor& cursor) {
  struct SecTag {
    std::uint8_t flags;
    std::uint8_t short_length;  // of what it protects, if padding follows the check value
    wire::U32 number;
  };
  constexpr unsigned names_channel = 0x20, encrypted_or_changed = 0x0c;
  constexpr std::size_t check_value = 16;
  const auto* const tag = cursor.header<SecTag>();
  if (tag == nullptr || (tag->flags & encrypted_or_changed) != 0) return Layer::done;
  const std::size_t size = sizeof *tag + ((tag->flags & names_channel) != 0 ? 8 : 0);
  if (!cursor.partial) {
    const std::size_t length = tag->short_length & 0x3f;
    if (size + std::max<std::size_t>(length, 2) + check_value > cursor.left())
      return cursor.fault(Malformation::short_header);
    cursor.end = length != 0 ? cursor.at + size + length : cursor.end - check_value;
    if (!cursor.needs_frame && cursor.headers.fragment_count == 0)
      cursor.headers.frame.end = static_cast<std::uint32_t>(cursor.end);
  }
  return skip_switch_tag(cursor, layer("macsec"), size);
}

template <>
inline Layer read<layer("pbb")>(Cursor& cursor) {
  constexpr std::size_t service_tag = 4;
  if (!cursor.skip(service_tag)) return Layer::done;
  return enter_tunnel(cursor, layer("pbb"), ethertype::bridged_ethernet);
}

template <>
inline Layer read<layer("fabricpath")>(Cursor& cursor) {
  constexpr std::size_t tag_and_ttl = 2;
  if (!cursor.skip(tag_and_ttl)) return Layer::done;
  ++cursor.possible_fcs;
  return enter_tunnel(cursor, layer("fabricpath"), ethertype::bridged_ethernet);
}

// The payloads of NSH and VXLAN-GPE.
inline std::uint16_t ethertype_of_next_protocol(std::uint8_t protocol) {
  constexpr std::array<std::uint16_t, 6> types{0,
                                               ethertype::ipv4,
                                               ethertype::ipv6,
                                               ethertype::bridged_ethernet,
                                               ethertype::nsh,
                                               ethertype::mpls};
  return protocol < types.size() ? types[protocol] : 0;
}

template <>
inline Layer read<layer("nsh")>(Cursor& cursor) {
  struct Nsh {
    wire::U16 version_to_length;
    std::uint8_t metadata_type, next_protocol;
    wire::U32 path;
  };
  const auto* const nsh = cursor.header<Nsh>();
  if (nsh == nullptr) return Layer::done;
  const std::size_t size = std::size_t{nsh->version_to_length & 0x3f} * 4;
  if (nsh->version_to_length >> 14 != 0 || size < sizeof *nsh)
    return cursor.fault(Malformation::tunnel_header);
  const std::uint16_t type = ethertype_of_next_protocol(nsh->next_protocol);
  if (type == 0 || !cursor.skip(size)) return Layer::done;
  return enter_tunnel(cursor, layer("nsh"), type);
}

}  // namespace ringpipe::layers
