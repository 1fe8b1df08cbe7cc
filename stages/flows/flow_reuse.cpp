// Tells a new connection on a five-tuple that is still in the table from the old one's packets.
//
// Anybody can send a SYN, and the other end of a live connection ignores it. So such a SYN is only
// a rival: the old flow goes on, and ends when the other end answers the SYN.
#include "stages/flows/flow_table.hpp"

namespace ringpipe {

using wire::Tcp;

// Notes from each side's first packet what tells this connection from a later one.
void FlowTable::note_origin(FlowEntry& flow, const Packet* packet, const Arrival& arrival,
                            bool from_dst) {
  Origin& origin = origin_of(flow);
  const std::size_t side = from_dst ? 1 : 0;
  if (arrival.has_tcp_header) {
    origin[side] = arrival.position;
    if (arrival.has(Tcp::ack) && flow.packets[1 - side] == 0)
      origin[1 - side] = arrival.acknowledgement;
  } else if (flow.key.proto == ip_protocol::udp && !from_dst && origin[0] == 0) {
    if (const auto initial = quic::find_initial(arrival.payload_in(first_segment(packet))))
      origin[0] = quic::hash_id(initial->destination_id);
  }
}

FlowTable::Belonging FlowTable::classify_segment(FlowEntry& flow, const Arrival& arrival,
                                                 bool from_dst) {
  if (flow.has_rival && now_ > rival_of(flow).last + setting_.timeouts.opening)
    dismiss_rival(rival_of(flow));
  if (!arrival.has_tcp_header) return Belonging::this_flow;
  if (flow.has_rival && confirms(rival_of(flow), arrival, from_dst))
    return Belonging::confirms_rival;
  if (!arrival.has(Tcp::syn)) return Belonging::this_flow;

  // The SYN-ACK that a server repeats after a reset belongs to the old connection.
  const bool is_answer = arrival.has(Tcp::ack);
  if (flow.ended != 0 && (!is_answer || flow.packets[1] == 0)) return Belonging::new_flow;
  const std::size_t side = from_dst ? 1 : 0;
  if (arrival.position == origin_of(flow)[side]) return Belonging::this_flow;
  if (!flow.is_established)
    return is_answer || flow.packets[side] == 0 ? Belonging::this_flow : Belonging::new_flow;
  // The client's ACK may have overtaken the SYN-ACK, or a mirror may have sent it first.
  if (is_answer && arrival.acknowledgement == origin_of(flow)[1 - side])
    return Belonging::this_flow;
  hold_rival(flow, arrival, from_dst);
  return Belonging::rival_syn;
}

bool FlowTable::confirms(const RivalSyn& rival, const Arrival& arrival, bool from_dst) const {
  const FlowEntry& flow = *rival.flow;
  const Origin& origin = origin_of(flow);
  const std::size_t side = rival.from_dst ? 1 : 0;
  const bool is_answer = from_dst != rival.from_dst && arrival.has(Tcp::ack);
  const bool acknowledges_it = arrival.acknowledgement - rival.sequence <= 0xffff;
  if (arrival.has(Tcp::syn)) {
    return is_answer && (rival.flags & Tcp::ack) == 0 &&
           (arrival.acknowledgement == rival.sequence || arrival.position != origin[1 - side]);
  }

  // The mirror may have missed the SYN-ACK. Then only numbers that the old connection cannot have
  // reached are evidence, and they must come from the other end if that is heard at all.
  const auto is_foreign = [&](std::uint32_t sequence) {
    return sequence - origin[side] > flow.bytes[side];
  };
  if (arrival.has(Tcp::reset) || !is_foreign(rival.sequence)) return false;
  if (is_answer) return acknowledges_it && is_foreign(arrival.acknowledgement);
  const bool is_unheard =
      flow.packets[1 - side] == 0 || rival.first > flow.last + setting_.timeouts.opening;
  return from_dst == rival.from_dst && arrival.position == rival.sequence && is_unheard;
}

void FlowTable::hold_rival(FlowEntry& flow, const Arrival& arrival, bool from_dst) {
  RivalSyn& rival = rival_of(flow);
  if (rival.flow != nullptr &&
      (rival.flow != &flow || rival.sequence != arrival.position || rival.from_dst != from_dst))
    dismiss_rival(rival);
  if (rival.flow == nullptr)
    rival = {.flow = &flow, .first = now_, .sequence = arrival.position, .from_dst = from_dst};
  flow.has_rival = true;
  rival.last = now_;
  rival.packets += 1;
  rival.bytes += arrival.bytes;
  rival.flags |= arrival.flags;
}

FlowTable::RivalSyn FlowTable::take_rival(RivalSyn& rival) {
  rival.flow->has_rival = false;
  return std::exchange(rival, {});
}

void FlowTable::count_rival(FlowEntry& flow, const RivalSyn& rival, bool from_dst) {
  flow.first = std::min(flow.first, rival.first);
  flow.last = std::max(flow.last, rival.last);
  flow.packets[from_dst ? 1 : 0] += rival.packets;
  flow.bytes[from_dst ? 1 : 0] += rival.bytes;
  flow.tcp_flags[from_dst ? 1 : 0] |= rival.flags;
}

// Nobody has answered the SYN, so it counts as a packet of the old flow.
void FlowTable::dismiss_rival(RivalSyn& rival) {
  const RivalSyn dismissed = take_rival(rival);
  count_rival(*dismissed.flow, dismissed, dismissed.from_dst);
}

// A count that finds no room here stays with the old flow.
void FlowTable::note_rival_count(const FlowEntry& flow, Tallies::Tag tag, std::uint64_t amount) {
  if (!flow.has_rival) return;
  for (Tallies::Tally& kept : rival_of(flow).counts) {
    if (kept == 0) kept = Tallies::zero_of(tag);
    if (Tallies::tag_of(kept) != tag) continue;
    kept += amount;
    return;
  }
}

// Moves the SYN from the old flow to the one that it began: its counts so far, and its packets that
// have yet to meet the rules.
void FlowTable::begin_with(FlowEntry& flow, const RivalSyn& rival, const Lookup& lookup) {
  count_rival(flow, rival, false);
  origin_of(flow)[0] = rival.sequence;
  flow.hello.next_sequence = static_cast<std::uint16_t>(rival.sequence);
  if (rival.recorded != 0) note_recorded_time(flow, rival.recorded);
  for (const Tallies::Tally kept : rival.counts) {
    if (kept == 0) break;
    const Tallies::Tag tag = Tallies::tag_of(kept);
    if (Tallies::Tally* const old = tally(*rival.flow, tag))
      *old -= std::min(Tallies::count_of(*old), Tallies::count_of(kept));
    const Tallies::Tag turned = rival.from_dst ? tally_tag::of_other_side(tag) : tag;
    if (Tallies::Tally* const fresh = tally(flow, turned)) *fresh += Tallies::count_of(kept);
  }
  // From the last, since any before its own were another rival's.
  for (std::size_t i = &lookup - lookups_.data(), left = rival.packets; i-- != 0 && left != 0;) {
    TrackedPacket& earlier = tracked_[i];
    if (!earlier.is_rival_syn || earlier.flow != rival.flow) continue;
    --left;
    earlier.flow = &flow;
    earlier.ordinal = 1;
    earlier.from_dst = false;
    give_ticket(burst_[i], number_of(flow), ticket_check(lookup.hash), setting_.stage, false);
  }
}

FlowTable::Belonging FlowTable::classify_initial(FlowEntry& flow, Packet* packet,
                                                 const Arrival& arrival, bool from_dst) {
  // A server's real answer is padded to 1,200 bytes, and its Retry is far shorter.
  constexpr std::uint64_t least_answer = 1000;
  Origin& origin = origin_of(flow);
  const auto initial = quic::find_initial(arrival.payload_in(linearizer_.view(packet)));
  if (!initial || arrival.is_later_fragment) return Belonging::this_flow;
  const bool is_young = distance(now_, flow.first) < second;
  const std::uint32_t id = quic::hash_id(initial->destination_id);
  if (id == origin[0] || id == origin[1] || (from_dst && is_young && origin[0] != 0) ||
      !hellos_.opens_connection(*initial, now_))
    return Belonging::this_flow;
  const bool follows_retry = initial->has_token && !from_dst && flow.bytes[1] < least_answer &&
                             distance(now_, flow.first) < setting_.timeouts.opening;
  // Early data, or the server's answer, may have overtaken the connection's first Initial.
  const bool was_overtaken = is_young && origin[0] == 0;
  if (!follows_retry && !was_overtaken) return Belonging::new_flow;
  origin = {id, origin[0]};
  return Belonging::this_flow;
}

}  // namespace ringpipe
