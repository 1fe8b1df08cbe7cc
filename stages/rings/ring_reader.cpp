#include "stages/rings/ring_reader.hpp"

namespace ringpipe {
namespace {

bool needs_finishing(Packet* packet, OffloadSupport support) {
  if ((packet->ol_flags & has_offload) == 0) return false;
  const Offload& offload = meta(packet).offload;
  return !support.plain || (offload.gso_size != 0 &&
                            std::size_t{offload.header_size} + offload.gso_size > support.mtu);
}

// TCP from a capture that is too long for the MTU is taken for segments that its host had merged.
bool may_be_merged(const Packet* packet, OffloadSupport support) {
  return packet->pkt_len > support.mtu + ethernet_header_size &&
         (support.resegments || (packet->ol_flags & is_recorded) != 0) &&
         (packet->ol_flags & (is_truncated | has_offload)) == 0;
}

}  // namespace

std::size_t RingReader::finish(Packets room, std::size_t count, OffloadSupport support,
                               Ledger& ledger) {
  const Packets taken = room.first(count);
  std::uint64_t flags = 0;
  for (const Packet* const packet : taken) flags |= packet->ol_flags;
  const bool may_cut =
      support.resegments || ((flags & is_recorded) != 0 && support.mtu != max_frame_size);
  const auto needs_work = [&](Packet* packet) {
    return needs_finishing(packet, support) || may_be_merged(packet, support);
  };
  if (((flags & has_offload) == 0 && !may_cut) || std::ranges::none_of(taken, needs_work))
    return count;
  std::ranges::copy(taken, unfinished_.begin());
  backlog_ = Packets{unfinished_}.first(count);
  return finish_backlog(room, support, ledger);
}

std::size_t RingReader::finish_backlog(Packets room, OffloadSupport support, Ledger& ledger) {
  std::size_t count = 0;
  for (std::size_t buffers = 0;
       count < room.size() && buffers < buffers_per_pop && has_backlog();) {
    Packet* packet = nullptr;
    if (finisher_.has_segments()) {
      packet = finisher_.next_segment(ledger);
    } else {
      packet = backlog_.front();
      backlog_ = backlog_.subspan(1);
      if (needs_finishing(packet, support)) packet = finisher_.finish(packet, ledger);
      if (packet != nullptr && may_be_merged(packet, support))
        packet = finisher_.cut_to_fit(packet, support.mtu, ledger);
    }
    if (packet == nullptr) continue;
    buffers += packet->nb_segs;
    room[count++] = packet;
  }
  return count;
}

void RingReader::abandon(Ledger& ledger) {
  finisher_.abandon(ledger);
  do {
    ledger.lose(backlog_, DropReason{"shutdown"}, site_);
    backlog_ = Packets{unfinished_}.first(ring_.pop(unfinished_, reader_));
  } while (!backlog_.empty());
}

}  // namespace ringpipe
