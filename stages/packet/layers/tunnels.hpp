// Overlays and access tunnels: VXLAN, Geneve, GTP-U and L2TP.
#pragma once

#include "stages/packet/layers/mpls.hpp"
#include "stages/packet/layers/switch_headers.hpp"

namespace ringpipe::layers {

// Receivers ignore VXLAN's reserved bits (RFC 7348), so they are evidence only when clear.
template <>
inline Layer read<layer("vxlan")>(Cursor& cursor) {
  using wire::Vxlan;
  const auto* const vxlan = cursor.peek<Vxlan>();
  if (vxlan == nullptr || (vxlan->flags & Vxlan::has_vni) == 0) return reject_guess(cursor);
  const std::uint16_t named = ethertype_of_next_protocol(vxlan->next_protocol);
  const bool is_gpe = (vxlan->flags & Vxlan::names_payload) != 0 && named != 0;
  const unsigned other_flags =
      vxlan->flags & ~(Vxlan::has_vni | Vxlan::has_policy | Vxlan::names_payload);
  const bool policy_is_clean = (vxlan->flags & Vxlan::has_policy) != 0
                                   ? (vxlan->policy & 0xb700) == 0
                                   : vxlan->policy == 0 && (is_gpe || vxlan->next_protocol == 0);
  const Evidence own = 1 + (other_flags == 0 ? 5 : 0) + (vxlan->reserved == 0 ? 8 : 0) +
                       (!policy_is_clean ? 0 : (vxlan->policy == 0 ? 16 : 7));
  Payload payload;
  if (is_gpe) payload = {sizeof *vxlan, named, of_payload(cursor, sizeof *vxlan, named)};
  if (payload.evidence < convincing)
    payload.consider({sizeof *vxlan, ethertype::bridged_ethernet,
                      of_frame(cursor, sizeof *vxlan) - (is_gpe ? convincing : 0)});
  if (!accept_header(cursor, sizeof *vxlan, own + payload.evidence)) return reject_guess(cursor);
  cursor.note_vni(vxlan->vni);
  return enter_tunnel(cursor, layer("vxlan"), payload.type);
}

inline Evidence of_payload_type(std::uint16_t type) {
  const bool known = type == ethertype::bridged_ethernet || type == ethertype::ppp ||
                     layer_of_ethertype(type) != Layer::done;
  return known ? known_word : 0;
}

template <>
inline Layer read<layer("geneve")>(Cursor& cursor) {
  const auto* const geneve = cursor.peek<wire::Geneve>();
  if (geneve == nullptr || geneve->version() != 0) return reject_guess(cursor);
  const std::size_t size = geneve->size();
  const Evidence own = 2 + of_payload_type(geneve->type) + (geneve->has_reserved_flags() ? 0 : 6) +
                       (geneve->reserved == 0 ? 8 : 0);
  if (of_payload_type(geneve->type) == 0 ||
      !accept_header(cursor, size, own + of_payload(cursor, size, geneve->type)))
    return reject_guess(cursor);
  cursor.note_vni(geneve->vni);
  return enter_tunnel(cursor, layer("geneve"), geneve->type);
}

template <>
inline Layer read<layer("gtp")>(Cursor& cursor) {
  constexpr unsigned version_1 = 3, user_data = 255, optional_fields = 7, extensions = 4;
  const auto* const gtp = cursor.peek<wire::Gtp>();
  if (gtp == nullptr || gtp->flags >> 4 != version_1 || gtp->message != user_data)
    return reject_guess(cursor);
  std::size_t size = sizeof *gtp + ((gtp->flags & optional_fields) != 0 ? 4 : 0);
  // Each header's last byte is the type of the next extension, whose first is its size in words.
  while ((gtp->flags & extensions) != 0) {
    const auto* const next = cursor.peek<std::array<std::uint8_t, 2>>(size - 1);
    if (next != nullptr && (*next)[0] == 0) break;
    if (next == nullptr || (*next)[1] == 0) return reject_guess(cursor);
    size += std::size_t{(*next)[1]} * 4;
  }
  const Evidence own = 12 + std::max(of_length(cursor, sizeof *gtp, gtp->length), 0);
  const std::uint16_t ip = ethertype_of_ip(cursor.first_nibble(size));
  Payload payload{size, ip, ip != 0 ? of_payload(cursor, size, ip) : 0};
  // A 5G session may carry Ethernet.
  if (const Evidence frame = payload.evidence < convincing ? of_frame(cursor, size) : 0;
      frame >= convincing)
    payload = {size, ethertype::bridged_ethernet, frame};
  if (!accept_header(cursor, size, own + payload.evidence)) return reject_guess(cursor);
  return enter_tunnel(cursor, layer("gtp"), payload.type);
}

// Version 3 has a cookie and a sublayer whose sizes only its two ends know.
inline Payload after_l2tp_session(Cursor& cursor, std::size_t offset) {
  Payload best;
  for (const std::size_t skipped : {0, 4, 8, 12}) {
    const std::size_t at = offset + skipped;
    if (!cursor.holds(at + 1)) break;
    best.consider({at, ethertype::bridged_ethernet, of_frame(cursor, at) - 2});
    best.consider({at, ethertype::ppp, of_ppp(cursor, at) - 2});
    const std::uint16_t ip = ethertype_of_ip(cursor.first_nibble(at));
    if (ip != 0) best.consider({at, ip, of_ip(cursor, at) - 2});
  }
  return best.evidence >= convincing - 2 ? best : Payload{};
}

template <>
inline Layer read<layer("l2tp")>(Cursor& cursor) {
  constexpr unsigned control = 0x8000, has_length = 0x4000, has_sequence = 0x0800,
                     has_offset = 0x0200;
  constexpr unsigned reserved = 0x34f0;
  const auto* const first = cursor.peek<wire::U32>();
  if (first == nullptr) return reject_guess(cursor);
  const unsigned flags = *first >> 16, version = flags & 15;
  Payload payload;
  if (!cursor.guessing) {
    if (*first != 0) payload = after_l2tp_session(cursor, sizeof *first);  // over IP; 0 is control
  } else if ((flags & control) == 0 && version == 3) {
    payload = after_l2tp_session(cursor, 2 * sizeof *first);
  } else if ((flags & control) == 0 && version == 2) {
    std::size_t size =
        6 + ((flags & has_length) != 0 ? 2 : 0) + ((flags & has_sequence) != 0 ? 4 : 0);
    if (const auto* const padding =
            (flags & has_offset) != 0 ? cursor.peek<wire::U16>(size) : nullptr)
      size += sizeof *padding + *padding;
    payload = {size, ethertype::ppp, of_ppp(cursor, size)};
  }
  const Evidence own = 4 + ((flags & reserved) == 0 ? 7 : 0);
  if (payload.evidence < 0 || !accept_header(cursor, payload.offset, own + payload.evidence))
    return reject_guess(cursor);
  return enter_tunnel(cursor, layer("l2tp"), payload.type);
}

}  // namespace ringpipe::layers
