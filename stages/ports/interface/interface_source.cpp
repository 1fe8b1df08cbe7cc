#include "stages/ports/interface/interface_source.hpp"

#include <arpa/inet.h>
#include <net/if_arp.h>

#include "stages/pcap/link_types.hpp"

namespace ringpipe {
namespace {

// Like a NIC's interrupt coalescing: a busy tap is read once an interval, not once a frame.
constexpr Time coalescing_interval = millisecond;
constexpr std::size_t frames_worth_coalescing = 8;
// While most frames are cut early, waking is most of the cost. The ring is then left for longer,
// but not for so long that 40 Gbit/s would fill it.
constexpr Time longest_bulk_interval = 4 * millisecond;
constexpr Time least_time_to_fill_a_block = 200 * microsecond;
constexpr std::size_t most_frames = 4096;

// The kernel has taken off the outer tag, and a tun device never had an Ethernet header. Either is
// put in front of the frame, over the virtio header, where the ring has room for it.
Bytes as_ethernet(const ReceiveRing::Frame& frame) {
  const auto widened = [](Bytes bytes, std::size_t front) {
    return MutableBytes{const_cast<std::uint8_t*>(bytes.data()) - front, front + bytes.size()};
  };
  if (!frame.has_ethernet_header()) {
    const MutableBytes made = widened(frame.from_network(), ethernet_header_size);
    store(made.data(), pcap::made_up_header(ntohs(frame.source.sll_protocol)));
    return made;
  }
  const tpacket3_hdr& entry = *frame.header;
  if ((entry.tp_status & TP_STATUS_VLAN_VALID) == 0 || frame.bytes().size() < ethertype_offset)
    return frame.bytes();
  const bool typed = (entry.tp_status & TP_STATUS_VLAN_TPID_VALID) != 0;
  const MutableBytes made = widened(frame.bytes(), vlan_tag_size);
  std::memmove(made.data(), &made[vlan_tag_size], ethertype_offset);
  store_be16(&made[ethertype_offset], typed ? entry.hv1.tp_vlan_tpid : ethertype::vlan);
  store_be16(&made[ethertype_offset + 2], entry.hv1.tp_vlan_tci);
  return made;
}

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
  std::size_t count = 0, cut = 0, segments = 0;
  bool caught_up = ring_ == nullptr;
  if (chooser_) chooser_->follow();
  // The limit on frames ends the burst even if every one of them is passed over.
  for (std::size_t frames = 0;
       !caught_up && count < room.size() && count + cut < left_to_drain_.value_or(most_frames) &&
       segments < segments_per_burst && frames < most_frames;
       ++frames) {
    if (!is_waiting_ && !take_next(caught_up, ledger)) continue;
    const EarlyCut::Verdict verdict = judge_ != nullptr ? cut_early() : EarlyCut::Verdict::copy;
    is_waiting_ = verdict == EarlyCut::Verdict::wait;
    if (is_waiting_) break;
    if (verdict == EarlyCut::Verdict::cut) {
      ++cut;
      continue;
    }
    Packet* const packet = copy_frame(ledger);
    segments += packet != nullptr ? packet->nb_segs : 1;
    if (packet != nullptr) room[count++] = packet;
  }
  if (count != 0) received_.add(count, total_bytes(room.first(count)));
  may_have_chained_ = segments != count;
  frames_in_interval_ += count + cut;
  cut_in_interval_ += cut;
  if (left_to_drain_) {
    *left_to_drain_ -= count + cut;
    ended_ = *left_to_drain_ == 0 || (caught_up && ring_->unread() == 0) ||
             steady_time() > drain_deadline_;
  } else if (caught_up && !is_coalescing()) {
    on_caught_up();
  }
  return count;
}

// False if that has brought no frame to hand.
inline bool InterfaceSource::take_next(bool& caught_up, Ledger& ledger) {
  if (chooser_ && chooser_->is_releasing()) [[unlikely]] {
    chosen_ = chooser_->release();
  } else {
    chosen_ = {next_frame(), link_.name.load(std::memory_order_relaxed)};
    caught_up = chosen_.frame.header == nullptr;
    if (chooser_ && !caught_up) chosen_ = chooser_->choose(chosen_.frame);
  }
  const tpacket3_hdr* const entry = chosen_.frame.header;
  if (entry == nullptr) return false;
  offload_ = chosen_.frame.offload();
  bytes_ = as_ethernet(chosen_.frame);
  if (entry->tp_snaplen == entry->tp_len && bytes_.size() <= max_frame_size) return true;
  received_.add(1, entry->tp_len);
  ledger.count_lost(1, DropReason{"too_big"});
  return false;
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
  const Time nap = std::min(longest_bulk_interval, ring_->blocks() * least_time_to_fill_a_block);
  wakes_for_blocks_ = 2 * cut_in_interval_ <= frames_in_interval_ || nap < coalescing_interval;
  if (coalesce) coalescing_until_ = now + (wakes_for_blocks_ ? coalescing_interval : nap);
  if (!coalesce && now - interval_start_ < coalescing_interval) return;
  interval_start_ = now;
  frames_in_interval_ = cut_in_interval_ = 0;
}

void InterfaceSource::describe(Packet* packet) const {
  stamp(packet, context_.id, chosen_.frame.time());
  packet->ol_flags |= is_annotated;
  meta(packet).annotation = {chosen_.interface};
  if (context_.config.is_cooked) note_cooked(packet, chosen_.frame.source);
  note_offload(packet, offload_, chosen_.frame.bytes().size());
}

// What was copied without a judge may be of any flow.
void InterfaceSource::cut_early_by(EarlyCut* judge) {
  if (std::exchange(judge_, judge) == nullptr) unrouted_.set();
  if (staged.empty()) unrouted_.reset();
}

EarlyCut::Verdict InterfaceSource::cut_early() {
  Packet* const packet = borrowed_.borrow(bytes_, 0, 0);
  describe(packet);
  const EarlyCut::Verdict verdict = judge_->judge(packet, bytes_, unrouted_);
  if (verdict == EarlyCut::Verdict::cut) {
    received_.add(1, bytes_.size());
    judge_->count_cut();
  }
  return verdict;
}

Packet* InterfaceSource::copy_frame(Ledger& ledger) {
  Packet* const packet = make_packet(context_.pool, {}, bytes_);
  if (packet != nullptr) {
    describe(packet);
  } else {
    received_.add(1, bytes_.size());
    ledger.count_lost(1, DropReason{"no_buffer"});
  }
  return packet;
}

void InterfaceSource::prepare(Wait& wait) {
  // The control thread cannot wake this lcore for a new ring, so a down link is looked at often.
  const bool running = link_.running.load(std::memory_order_relaxed);
  wait.at_most(running ? 100 * millisecond : 20 * millisecond);
  if (chooser_ && chooser_->holds_frames()) wait.at_most(10 * millisecond);
  if (is_waiting_) wait.at_most(0);
  if (!ring_) return;
  if (is_coalescing()) {
    wait.at_most(coalescing_until_ - std::min(coalescing_until_, steady_time()));
    if (wakes_for_blocks_) wait.for_input(ring_->block_descriptor());
    return;
  }
  // A frame that waits may have rung before the doorbell was armed.
  if (!ring_->arm_doorbell()) wait.at_most(0);
  wait.for_input(ring_->doorbell_descriptor());
}

void InterfaceSource::drain() {
  coalescing_until_ = 0;
  left_to_drain_ = (ring_ ? ring_->unread() : 0) + (is_waiting_ ? 1 : 0);
  // Held frames are not in the ring, and the deadline still ends this.
  if (chooser_ && chooser_->holds_frames()) *left_to_drain_ += HeldFrames::capacity / 64;
  drain_deadline_ = steady_time() + second;
}

}  // namespace ringpipe
