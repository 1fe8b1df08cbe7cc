#include "stages/ports/interface/interface_source.hpp"

#include <arpa/inet.h>
#include <net/if_arp.h>

#include "stages/pcap/link_types.hpp"

namespace ringpipe {
namespace {

// Like a NIC's interrupt coalescing: a busy tap is read once an interval, not once a frame.
constexpr Time coalescing_interval = millisecond;
constexpr std::size_t frames_worth_coalescing = 8;

void note_offload(Packet* packet, const VirtioHeader& header, std::size_t frame_length) {
  const bool pending =
      (header.flags & VirtioHeader::needs_checksum) != 0 && header.checksum_start < frame_length;
  const std::uint16_t gso_size = header.gso_type != 0 ? header.gso_size : 0;
  if (!pending && gso_size == 0) return;
  packet->ol_flags |= has_offload;
  meta(packet).offload = {
      static_cast<std::uint32_t>(pending ? frame_length - header.checksum_start : 0),
      header.checksum_offset, gso_size, header.gso_type};
}

// So that a filter on `any` means what it does in tcpdump, which reads Linux cooked frames there.
void note_cooked(Packet* packet, const sockaddr_ll& source) {
  if (packet->data_len < ethernet_header_size) return;
  CookedHeader& cooked = meta(packet).cooked = {sizeof(pcap::Cooked2)};
  auto& header = wire::at<pcap::Cooked2>(cooked.bytes, 0);
  header.protocol = wire::view<wire::Ethernet>(first_segment(packet), 0)->type;
  header.interface = source.sll_ifindex;
  header.hardware = source.sll_hatype;
  header.direction = source.sll_pkttype;
  header.address_size = source.sll_halen;
  std::ranges::copy(source.sll_addr, header.address.begin());
  packet->ol_flags |= is_cooked;
}

}  // namespace

std::size_t InterfaceSource::receive(Packets room, Ledger& ledger) {
  if (is_coalescing() && steady_time() >= coalescing_until_) coalescing_until_ = 0;
  if (left_to_drain_) room = room.first(std::min(room.size(), *left_to_drain_));
  std::size_t count = 0;
  std::size_t segments = 0;
  bool caught_up = ring_ == nullptr;
  if (chooser_) chooser_->follow();
  // The limit on frames ends the burst even if every one of them is passed over.
  for (std::size_t frames = 0;
       !caught_up && count < room.size() && segments < segments_per_burst && frames < 4096;
       ++frames) {
    FrameChooser::Chosen chosen;
    if (chooser_ && chooser_->is_releasing()) [[unlikely]] {
      chosen = chooser_->release();
    } else {
      chosen = {next_frame(), link_.name.load(std::memory_order_relaxed)};
      caught_up = chosen.frame.header == nullptr;
      if (chooser_ && !caught_up) chosen = chooser_->choose(chosen.frame);
    }
    if (chosen.frame.header == nullptr) continue;
    Packet* const packet = copy_frame(chosen, ledger);
    segments += packet != nullptr ? packet->nb_segs : 1;
    if (packet != nullptr) room[count++] = packet;
  }
  if (count != 0) received_.add(count, total_bytes(room.first(count)));
  may_have_chained_ = segments != count;
  frames_in_interval_ += count;
  if (left_to_drain_) {
    *left_to_drain_ -= count;
    ended_ = *left_to_drain_ == 0 || (caught_up && ring_->unread() == 0) ||
             steady_time() > drain_deadline_;
  } else if (caught_up && !is_coalescing()) {
    on_caught_up();
  }
  return count;
}

// None once what one look found has been read: under load, every look finds a few more.
ReceiveRing::Frame InterfaceSource::next_frame() {
  const ReceiveRing::Frame frame = ring_->next();
  const bool must_look = std::exchange(must_look_, false);
  if (frame.header != nullptr ||
      (!must_look && (is_coalescing() || std::exchange(has_looked_, false))))
    return frame;
  ring_->look_into_open_block();
  const ReceiveRing::Frame found = ring_->next();
  has_looked_ = found.header != nullptr;
  return found;
}

void InterfaceSource::on_caught_up() {
  if (frames_in_interval_ == 0) {
    if (auto fresh = mailbox_.try_pop()) ring_ = std::move(*fresh);
    return;
  }
  const Time now = steady_time();
  // A port that also sends is inline, and its users would feel the delay.
  const bool coalesce = frames_in_interval_ >= frames_worth_coalescing &&
                        context_.run.may_coalesce.load(std::memory_order_relaxed) &&
                        !link_.sends.load(std::memory_order_relaxed);
  if (coalesce) coalescing_until_ = now + coalescing_interval;
  if (!coalesce && now - interval_start_ < coalescing_interval) return;
  interval_start_ = now;
  frames_in_interval_ = 0;
}

Packet* InterfaceSource::copy_frame(const FrameChooser::Chosen& chosen, Ledger& ledger) {
  const ReceiveRing::Frame& frame = chosen.frame;
  const tpacket3_hdr& entry = *frame.header;
  const Bytes bytes = frame.bytes();

  // The kernel has taken off the outer tag; a tun device never had an Ethernet header.
  std::array<std::uint8_t, ethertype_offset + vlan_tag_size> made{};
  Bytes front;
  Bytes rest = bytes;
  if (!frame.has_ethernet_header()) {
    store(made.data(), pcap::made_up_header(ntohs(frame.source.sll_protocol)));
    front = Bytes{made}.first(ethernet_header_size);
    rest = frame.from_network();
  } else if ((entry.tp_status & TP_STATUS_VLAN_VALID) != 0 && bytes.size() >= ethertype_offset) {
    const bool typed = (entry.tp_status & TP_STATUS_VLAN_TPID_VALID) != 0;
    std::copy_n(bytes.begin(), ethertype_offset, made.begin());
    store_be16(&made[ethertype_offset], typed ? entry.hv1.tp_vlan_tpid : ethertype::vlan);
    store_be16(&made[ethertype_offset + 2], entry.hv1.tp_vlan_tci);
    front = made;
    rest = bytes.subspan(ethertype_offset);
  }

  const bool whole = bytes.size() == entry.tp_len && front.size() + rest.size() <= max_frame_size;
  Packet* const packet = whole ? make_packet(context_.pool, front, rest) : nullptr;
  if (packet == nullptr) {
    received_.add(1, entry.tp_len);
    ledger.count_lost(1, whole ? DropReason{"no_buffer"} : DropReason{"too_big"});
    return nullptr;
  }
  stamp(packet, context_.id, frame.time());
  packet->ol_flags |= is_annotated;
  meta(packet).annotation = {chosen.interface};
  if (context_.config.is_cooked) note_cooked(packet, frame.source);
  note_offload(packet, frame.offload(), bytes.size());
  return packet;
}

void InterfaceSource::prepare(Wait& wait) {
  // The control thread cannot wake this lcore for a new ring, so a down link is looked at often.
  const bool running = link_.running.load(std::memory_order_relaxed);
  wait.at_most(running ? 100 * millisecond : 20 * millisecond);
  if (chooser_ && chooser_->holds_frames()) wait.at_most(10 * millisecond);
  if (!ring_) return;
  if (is_coalescing()) {
    wait.at_most(coalescing_until_ - std::min(coalescing_until_, steady_time()));
    return wait.for_input(ring_->block_descriptor());
  }
  // A frame that waits may have rung before the doorbell was armed.
  if (!ring_->arm_doorbell()) wait.at_most(0);
  wait.for_input(ring_->doorbell_descriptor());
}

void InterfaceSource::drain() {
  coalescing_until_ = 0;
  left_to_drain_ = ring_ ? ring_->unread() : 0;
  // Held frames are not in the ring, and the deadline still ends this.
  if (chooser_ && chooser_->holds_frames()) *left_to_drain_ += HeldFrames::capacity / 64;
  drain_deadline_ = steady_time() + second;
}

}  // namespace ringpipe
