#include "stages/rings/ring_reader.hpp"

namespace ringpipe {
namespace {

bool any_offload(Packets packets) {
  std::uint64_t flags = 0;
  for (const Packet* packet : packets) flags |= packet->ol_flags;
  return (flags & has_offload) != 0;
}

}  // namespace

std::size_t RingReader::take(Packets room, OffloadSupport support, Ledger& ledger) {
  if (!has_backlog()) {
    const bool was_closed = ring_.closed();
    const Packets taken = room.first(ring_.pop(room, reader_));
    ended_ = was_closed && taken.empty();
    const auto merged = [&](const Packet* packet) { return may_be_merged(packet, support); };
    if ((!offloads_ || !any_offload(taken)) &&
        ((files_ == 0 && !support.resegments) || support.mtu == max_frame_size ||
         std::ranges::none_of(taken, merged)))
      return taken.size();
    std::copy(taken.begin(), taken.end(), unfinished_.begin());
    backlog_ = Packets{unfinished_}.first(taken.size());
  }
  std::size_t count = 0;
  while (count < room.size() && has_backlog()) {
    Packet* packet = nullptr;
    if (super_frame_ != nullptr) {
      packet = next_segment(ledger);
    } else {
      packet = backlog_.front();
      backlog_ = backlog_.subspan(1);
      if ((packet->ol_flags & has_offload) != 0 && !may_stay(packet, support))
        packet = start_finishing(packet, ledger);
      if (packet != nullptr && may_be_merged(packet, support)) {
        const MutableBytes frame = linearizer_.copy(packet);
        const bool tagged = wire::at<wire::Ethernet>(frame, 0).type == ethertype::vlan;
        segmenter_ = Segmenter::to_fit(
            frame, support.mtu + ethernet_header_size + (tagged ? vlan_tag_size : 0));
        if (segmenter_ && segmenter_->remaining() > 1) packet = start_cutting(packet, ledger);
      }
    }
    if (packet != nullptr) room[count++] = packet;
  }
  return count;
}

bool RingReader::may_be_merged(const Packet* packet, OffloadSupport support) const {
  return packet->pkt_len > support.mtu + ethernet_header_size &&
         (support.resegments || (files_ & config::port_bit(packet->port)) != 0) &&
         (packet->ol_flags & is_truncated) == 0;
}

bool RingReader::may_stay(Packet* packet, OffloadSupport support) {
  const Offload& offload = meta(packet).offload;
  if (!support.plain || offload.checksum_tail == 0) return false;
  Headers headers;
  linearizer_.parse(packet, headers);
  const bool tcp = headers.content == Content::tcp;
  const std::size_t ip_header =
      headers.outer.family == Family::ipv4 ? sizeof(wire::Ipv4) : sizeof(wire::Ipv6);
  const std::size_t transport = headers.network + ip_header;
  const bool plain = (tcp || headers.content == Content::udp) && headers.tunnels == 0 &&
                     headers.fragment_count == 0 &&
                     headers.network == ethernet_header_size + headers.vlan_count * vlan_tag_size &&
                     packet->pkt_len - headers.network <= 0xffff &&
                     packet->pkt_len - offload.checksum_tail == transport &&
                     offload.checksum_offset ==
                         (tcp ? offsetof(wire::Tcp, checksum) : offsetof(wire::Udp, checksum));
  if (!plain || offload.gso_size == 0) return plain;
  const auto* const header = wire::view<wire::Tcp>(first_segment(packet), transport);
  return tcp && header != nullptr && ip_header + header->size() + offload.gso_size <= support.mtu;
}

// Returns the finished packet, or null if segments follow or it was lost.
Packet* RingReader::start_finishing(Packet* packet, Ledger& ledger) {
  const Offload offload = meta(packet).offload;
  const bool has_checksum = offload.checksum_tail != 0 && offload.checksum_tail <= packet->pkt_len;
  const std::size_t start = has_checksum ? packet->pkt_len - offload.checksum_tail : 0;
  if (offload.gso_size != 0) {
    constexpr std::uint8_t udp_gso_type = 5;
    const Layer protocol = offload.gso_type == udp_gso_type ? layer("udp") : layer("tcp");
    segmenter_ = Segmenter::of(linearizer_.copy(packet), protocol, start, offload.gso_size);
    if (segmenter_) return start_cutting(packet, ledger);
  }
  // Another output may share the packet, and want it unfinished.
  const MutableBytes frame = linearizer_.copy(packet);
  if (has_checksum) finish_checksum(frame, start, offload.checksum_offset);
  const std::uint64_t flags = packet->ol_flags & own_flags & ~has_offload;
  if (!rewrite(packet, frame, packet->pkt_len, packet->pkt_len)) {
    ledger.drop(packet, DropReason{"no_buffer"});
    return nullptr;
  }
  packet->ol_flags = flags;
  return packet;
}

// Returns null: the segments follow.
Packet* RingReader::start_cutting(Packet* packet, Ledger& ledger) {
  ledger.count_copies(segmenter_.value().remaining() - 1);
  super_frame_ = packet;
  return nullptr;
}

Packet* RingReader::next_segment(Ledger& ledger) {
  const Segmenter::Segment segment = segmenter_.value().next();
  Packet* const made = make_packet(super_frame_->pool, segment.headers, segment.payload);
  if (made != nullptr) {
    inherit(made, super_frame_);
    made->ol_flags &= is_cooked | is_annotated | is_own_mirror;
  } else {
    ledger.count_lost(1, DropReason{"no_buffer"});
  }
  if (segmenter_->remaining() == 0) free_packet(std::exchange(super_frame_, nullptr));
  return made;
}

void RingReader::abandon(Ledger& ledger, const DropSite& site) {
  if (super_frame_ != nullptr) {
    ledger.count_lost(segmenter_.value().remaining(), DropReason{"shutdown"});
    free_packet(std::exchange(super_frame_, nullptr));
  }
  do {
    ledger.drop(backlog_, DropReason{"shutdown"}, site);
    backlog_ = Packets{unfinished_}.first(ring_.pop(unfinished_, reader_));
  } while (!backlog_.empty());
}

}  // namespace ringpipe
