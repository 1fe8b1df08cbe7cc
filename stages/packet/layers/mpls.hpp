// MPLS does not say what it carries: IP, or a pseudo-wire with or without a control word.
#pragma once

#include "stages/packet/layers/ethernet.hpp"
#include "stages/packet/layers/evidence.hpp"

namespace ringpipe::layers {

struct Payload {
  std::size_t offset = 0;
  std::uint16_t type = 0;  // as for enter_tunnel
  Evidence evidence = refuted;

  void consider(const Payload& other) {
    if (other.evidence > evidence) *this = other;
  }
};

// Says how much the bytes at `offset` look like a PPP frame.
inline Evidence of_ppp(Cursor& cursor, std::size_t offset) {
  if (!cursor.holds(offset + 4)) return 0;
  const PppHeader ppp = read_ppp(cursor.bytes.subspan(cursor.at + offset, 4));
  const Evidence of_header = 8 * static_cast<Evidence>(ppp.size) - 2;
  if (ppp.type == 0) return ppp.is_control ? of_header - 8 : 0;
  return of_header + of_network(cursor, offset + ppp.size, ppp.type);
}

// The likeliest reading of the bytes at `offset`. A MAC address may start with 0, 4 or 6 too.
inline Payload under_labels(Cursor& cursor, std::size_t offset) {
  constexpr std::uint16_t frame = ethertype::bridged_ethernet;
  const unsigned nibble = cursor.first_nibble(offset);
  Payload best;
  if (ethertype_of_ip(nibble) != 0) best = {offset, ethertype_of_ip(nibble), of_ip(cursor, offset)};
  if (best.evidence >= convincing + 10) return best;
  const auto* const control = cursor.peek<wire::U32>(offset);
  if (control != nullptr && nibble == 0) {
    // Its flags are nearly always clear, and its sequence number often unused.
    const Evidence word = *control == 0 ? 20 : (*control >> 16 == 0 ? 10 : 2);
    const std::size_t after = offset + sizeof *control;
    const auto* const inside = cursor.peek<wire::Ethernet>(after);
    const bool has_sender =
        inside != nullptr && inside->src != wire::Mac{} && inside->src[0] % 2 == 0;
    best.consider(
        {after, frame, word + of_frame(cursor, after) + (*control == 0 && has_sender ? 6 : 0)});
    const std::uint16_t ip = ethertype_of_ip(cursor.first_nibble(after));
    if (const Evidence found = ip != 0 ? of_ip(cursor, after) : 0; found >= convincing)
      best.consider({after, ip, word + found});
    if (const Evidence found = of_ppp(cursor, after); found >= convincing)
      best.consider({after, ethertype::ppp, word + found});
  }
  best.consider({offset, frame, of_frame(cursor, offset)});
  if (const Evidence found = of_ppp(cursor, offset); found >= convincing)
    best.consider({offset, ethertype::ppp, found});
  return best;
}

template <>
inline Layer read<layer("mpls")>(Cursor& cursor) {
  constexpr std::uint32_t bottom_of_stack = 0x100;
  constexpr std::size_t most_labels_in_udp = 16;
  if (cursor.guessing) {
    std::size_t size = 0;
    for (bool bottom = false; !bottom; size += sizeof(wire::U32)) {
      const auto* const label = cursor.peek<wire::U32>(size);
      if (label == nullptr || size == most_labels_in_udp * sizeof *label)
        return reject_guess(cursor);
      bottom = (*label & bottom_of_stack) != 0;
    }
    if (!accept_header(cursor, 0, under_labels(cursor, size).evidence)) return reject_guess(cursor);
    if (enter_tunnel(cursor, layer("mpls"), ethertype::mpls) == Layer::done) return Layer::done;
  }
  const auto* const label = cursor.take<wire::U32>();
  if (label == nullptr) return Layer::done;
  if ((*label & bottom_of_stack) == 0) return layer("mpls");

  const Payload payload = under_labels(cursor, 0);
  const std::uint16_t ip = ethertype_of_ip(cursor.first_nibble());
  constexpr Evidence plausible = 10;  // a control word's two zero bytes, or a known ethertype
  if (payload.evidence < plausible || (payload.offset == 0 && payload.type == ip))
    return ip != 0 ? after_ethertype(cursor, ip) : Layer::done;
  cursor.at += payload.offset;
  return enter_tunnel(cursor, layer("mpls"), payload.type);
}

}  // namespace ringpipe::layers
