#include "stages/actions/action.hpp"

namespace ringpipe {

const Headers& PacketEditor::parse_again(ActionPacket& item) {
  Headers& fresh = edited_[item.original - originals_];
  linearizer.parse(item.packet, fresh);
  item.current = &fresh;
  return fresh;
}

void PacketEditor::replace(ActionPacket& item, DropReason reason, Packets made) {
  for (Packet* const packet : made) {
    inherit(packet, item.packet);
    packet->ol_flags = (packet->ol_flags & (is_own_mirror | has_ticket)) | is_invented;
    inventions.push_back({packet, item});
  }
  ledger_.count_copies(made.size());
  drop(item, reason);
}

void PacketEditor::truncate(ActionPacket& item, std::size_t length) {
  const std::size_t on_wire = wire_length(item.packet);
  if (edit(item, {}, 0, length)) set_wire_length(item.packet, on_wire);
}

bool PacketEditor::edit(ActionPacket& item, Bytes front, std::size_t from, std::size_t to) {
  item.current = nullptr;
  item.unwrapped = {};
  const bool fits = front.size() + to - from <= max_frame_size;
  if (!fits || !rewrite(item.packet, front, from, to)) {
    drop(item, fits ? DropReason{"no_buffer"} : DropReason{"too_big"});
    return false;
  }
  has_chained = has_chained || item.packet->nb_segs != 1;
  return true;
}

void PacketEditor::tell_recordings(const ActionPacket& item, DropReason reason) {
  if (flows == nullptr || item.tracked->flow == nullptr || reason == DropReason{"duplicate"})
    return;
  for (const auto& notices : recordings_)
    flows->tell_of_cut(*item.tracked->flow, time_of(item.packet), reason, *notices);
}

void PacketEditor::free_dropped() {
  if (dropped_count_ == 0) return;
  ledger_.drop(Packets{dropped_}.first(std::exchange(dropped_count_, 0)), reason_, {rule_});
  has_dropped_ = true;
}

}  // namespace ringpipe
