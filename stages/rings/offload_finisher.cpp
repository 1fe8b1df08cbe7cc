#include "stages/rings/offload_finisher.hpp"

namespace ringpipe {

Packet* OffloadFinisher::finish(Packet* packet, Ledger& ledger) {
  const Offload offload = meta(packet).offload;
  const bool has_checksum = offload.checksum_tail != 0 && offload.checksum_tail <= packet->pkt_len;
  const std::size_t start = has_checksum ? packet->pkt_len - offload.checksum_tail : 0;
  if (offload.gso_size != 0) {
    constexpr std::uint8_t udp_gso_type = 5;
    const Layer protocol = offload.gso_type == udp_gso_type ? layer("udp") : layer("tcp");
    segmenter_ = Segmenter::of(linearizer_.copy(packet), protocol, start, offload.gso_size);
    if (segmenter_) return start_cutting(packet, ledger);
  }
  // Another output may share the packet, and want its checksum left pending.
  const MutableBytes frame = linearizer_.copy(packet);
  if (has_checksum) finish_checksum(frame, start, offload.checksum_offset);
  const std::uint64_t flags = packet->ol_flags & own_flags & ~has_offload;
  if (!rewrite(packet, frame, packet->pkt_len, packet->pkt_len)) {
    ledger.lose({&packet, 1}, DropReason{"no_buffer"}, site_);
    return nullptr;
  }
  packet->ol_flags = flags;
  return packet;
}

Packet* OffloadFinisher::cut_to_fit(Packet* packet, std::size_t mtu, Ledger& ledger) {
  const MutableBytes frame = linearizer_.copy(packet);
  const bool tagged = wire::at<wire::Ethernet>(frame, 0).type == ethertype::vlan;
  segmenter_ = Segmenter::to_fit(frame, mtu + ethernet_header_size + (tagged ? vlan_tag_size : 0));
  return segmenter_ && segmenter_->remaining() > 1 ? start_cutting(packet, ledger) : packet;
}

Packet* OffloadFinisher::start_cutting(Packet* packet, Ledger& ledger) {
  ledger.split(packet, segmenter_.value().remaining(), site_);
  super_frame_ = packet;
  return nullptr;
}

Packet* OffloadFinisher::next_segment(Ledger& ledger) {
  const Segmenter::Segment segment = segmenter_.value().next();
  Packet* const made = make_packet(super_frame_->pool, segment.headers, segment.payload);
  if (made != nullptr) {
    inherit(made, super_frame_);
    made->ol_flags &= ~(has_offload | is_truncated | is_timed);
  } else {
    ledger.lose_segments(super_frame_, 1, DropReason{"no_buffer"}, site_);
  }
  if (segmenter_->remaining() == 0) free_packet(std::exchange(super_frame_, nullptr));
  return made;
}

void OffloadFinisher::abandon(Ledger& ledger) {
  if (super_frame_ == nullptr) return;
  ledger.lose_segments(super_frame_, segmenter_.value().remaining(), DropReason{"shutdown"}, site_);
  free_packet(std::exchange(super_frame_, nullptr));
}

}  // namespace ringpipe
