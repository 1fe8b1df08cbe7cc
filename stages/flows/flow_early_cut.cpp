// Tracks a TCP frame that is cut off before it is copied. It must be one that does nothing to its
// flow but count and advance it.
#include "stages/flows/flow_table.hpp"

namespace ringpipe {
namespace {

using wire::Tcp;

// Returns whether every segment is ciphertext.
bool follow_segments(const TcpFrame& frame, std::size_t side, FlowStream& stream) {
  Arrival arrival{.position = frame.tcp->sequence, .payload = frame.payload};
  if ((frame.tcp->flags & Tcp::ack) != 0) stream.advance(1 - side, frame.tcp->acknowledgement);
  bool is_ciphertext = true;
  for (std::uint32_t segment = 0; segment < frame.segments; ++segment) {
    arrival.length = frame.length_of(segment);
    arrival.end = arrival.payload + arrival.length;
    stream.advance(side, arrival.position + arrival.length);
    if (!stream.encryption.add_segment(side, arrival, arrival.payload_in(frame.bytes),
                                       stream.next_sequence[1 - side]))
      is_ciphertext = false;
    arrival.position += arrival.length;
    arrival.payload = arrival.end;
  }
  return is_ciphertext;
}

}  // namespace

bool FlowTable::preview(const TcpFrame& frame, Time time, Preview& preview) {
  if ((frame.tcp->flags & (Tcp::syn | Tcp::fin | Tcp::reset)) != 0) return false;
  now_ = time;
  bool from_dst = false;
  FlowEntry& flow = flow_of_plain(*frame.headers, from_dst);
  const std::size_t side = from_dst ? 1 : 0;
  if (!flow.is_live || has_expired(flow) || flow.is_evictable || flow.has_rival ||
      flow.packets[side] == 0 || (flow.hello_looks != 0 && frame.length != 0))
    return false;
  preview.tracked = {
      .flow = &flow, .name = flow.has_name ? &names_[flow.name] : nullptr, .from_dst = from_dst};
  if (!rules_.follows_streams) return true;
  preview.stream = streams_[number_of(flow)];
  preview.tracked.is_ciphertext = follow_segments(frame, side, preview.stream);
  return true;
}

void FlowTable::count_as_cut(const TcpFrame& frame, const Preview& preview, std::size_t duplicates,
                             std::size_t duplicate_bytes) {
  const TrackedPacket& tracked = preview.tracked;
  FlowEntry& flow = *tracked.flow;
  const std::size_t side = tracked.from_dst ? 1 : 0;
  flow.first = std::min(flow.first, now_);
  flow.last = std::max(flow.last, now_);
  flow.packets[side] += frame.segments;
  flow.bytes[side] += frame.ip_bytes();
  flow.tcp_flags[side] |= frame.tcp->flags;
  if (rules_.follows_streams) streams_[number_of(flow)] = preview.stream;
  if (const std::size_t cut = frame.segments - duplicates; cut != 0)
    count(tracked, tally_tag::dropped(DropReason{"cutoff"}.index(), side), cut);
  if (duplicates == 0) return;
  count(tracked, tally_tag::dropped(DropReason{"duplicate"}.index(), side), duplicates);
  if (setting_.counts_duplicate_bytes)
    count(tracked, tally_tag::duplicate_bytes + side, duplicate_bytes);
}

}  // namespace ringpipe
