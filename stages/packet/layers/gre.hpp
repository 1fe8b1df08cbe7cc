// GRE, over IP or UDP, and the headers that only it carries: ERSPAN and WCCP.
#pragma once

#include "stages/packet/layers/tunnels.hpp"

namespace ringpipe::layers {

template <>
inline Layer read<layer("gre")>(Cursor& cursor) {
  using wire::Gre;
  const auto* const gre = cursor.header<Gre>();
  if (gre == nullptr) return reject_guess(cursor);
  const std::uint16_t type = gre->type;
  const bool is_erspan = type == ethertype::erspan || type == ethertype::erspan3;
  if (cursor.guessing) {
    const bool clean = !gre->has(~(Gre::checksum | Gre::key | Gre::sequence));
    const Evidence own = is_erspan || type == ethertype::wccp ? known_word : of_payload_type(type);
    if (gre->version() != 0 || gre->has(Gre::routing) || own == 0 ||
        !accept_header(cursor, 0, own + (clean ? 13 : 4) + of_payload(cursor, gre->size(), type))) {
      return reject_guess(cursor);
    }
  }
  cursor.note_wrapper(layer("gre"));
  if (gre->version() > 1) return cursor.fault(Malformation::tunnel_header);
  if (gre->has(Gre::routing) || !cursor.skip(gre->size())) return Layer::done;
  if (cursor.left() == 0) return Layer::done;  // a keep-alive or an acknowledgement
  if (type == ethertype::erspan && !gre->has(Gre::sequence))
    return enter_tunnel(cursor, layer("erspan"), ethertype::bridged_ethernet);  // type I: no header
  if (is_erspan) return layer("erspan");
  if (type == ethertype::wccp) return layer("wccp");
  if (type != ethertype::trustsec) return enter_tunnel(cursor, layer("gre"), type);
  // Here the TrustSec tag starts with the real type.
  struct Tag {
    wire::U16 type;
    std::array<std::uint8_t, 6> metadata;
  };
  const auto* const tag = cursor.take<Tag>();
  if (tag == nullptr) return Layer::done;
  cursor.note_wrapper(layer("trustsec"));
  return enter_tunnel(cursor, layer("gre"), tag->type);
}

template <>
inline Layer read<layer("erspan")>(Cursor& cursor) {
  using wire::ErspanTail;
  cursor.note_wrapper(layer("erspan"));
  const auto* const erspan = cursor.take<wire::Erspan>();
  if (erspan == nullptr) return Layer::done;
  const unsigned version = erspan->version();
  if (version != 1 && version != 2) return cursor.fault(Malformation::tunnel_header);
  if (erspan->vlan() != 0) cursor.note_inner_vlan(erspan->vlan());
  if (erspan->is_truncated()) cursor.partial = cursor.cut_by_mirror = true;
  if (version == 1) return enter_tunnel(cursor, layer("erspan"), ethertype::bridged_ethernet);

  const auto* const tail = cursor.take<ErspanTail>();
  if (tail == nullptr || !cursor.skip(tail->subheader_size())) return Layer::done;
  if (tail->payload() == ErspanTail::frame)
    return enter_tunnel(cursor, layer("erspan"), ethertype::bridged_ethernet);
  if (tail->payload() != ErspanTail::ip || !cursor.need(1)) return Layer::done;
  return enter_tunnel(cursor, layer("erspan"),
                      cursor.first_nibble() == 6 ? ethertype::ipv6 : ethertype::ipv4);
}

// Version 2 has a redirect header, and version 1 none.
template <>
inline Layer read<layer("wccp")>(Cursor& cursor) {
  constexpr std::size_t redirect_header = 4;
  if (of_ip(cursor, 0) < convincing && !cursor.skip(redirect_header)) return Layer::done;
  return enter_tunnel(cursor, layer("wccp"), ethertype_of_ip(cursor.first_nibble()));
}

}  // namespace ringpipe::layers
