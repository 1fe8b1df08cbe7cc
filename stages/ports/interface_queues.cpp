#include "stages/ports/interface_queues.hpp"

#include <net/if_arp.h>

namespace ringpipe {
namespace {

void note_offload(Packet* packet, const VirtioHeader& header, std::size_t frame_length) {
  const bool unfinished =
      (header.flags & VirtioHeader::needs_checksum) != 0 && header.checksum_start < frame_length;
  const std::uint16_t payload_size = header.gso_type != 0 ? header.gso_size : 0;
  if (!unfinished && payload_size == 0) return;
  packet->ol_flags |= has_offload;
  meta(packet).offload = {
      static_cast<std::uint32_t>(unfinished ? frame_length - header.checksum_start : 0),
      header.checksum_offset, payload_size, header.gso_type};
}

VirtioHeader virtio_header(Packet* packet, std::size_t skipped) {
  if ((packet->ol_flags & has_offload) == 0) return {};
  const Offload& offload = meta(packet).offload;
  return {VirtioHeader::needs_checksum,
          offload.kind,
          0,
          offload.payload_size,
          static_cast<std::uint16_t>(packet->pkt_len - offload.checksum_tail - skipped),
          offload.checksum_offset};
}

DropReason reason_for(int error) {
  if (error == EMSGSIZE) return DropReason{"too_big"};
  return error == ENETDOWN || error == ENXIO || error == ENODEV ? DropReason{"link_down"}
                                                                : DropReason{"tx_error"};
}

}  // namespace

std::size_t InterfaceSource::receive(Packets room, Ledger& ledger) {
  std::size_t count = 0;
  for (std::size_t segments = 0; count < room.size() && segments < segments_per_burst;) {
    const tpacket2_hdr* const slot = ring_ ? ring_->peek() : nullptr;
    if (slot == nullptr) break;
    Packet* const packet = copy_frame(*slot, ledger);
    ring_->release();
    segments += packet != nullptr ? packet->nb_segs : 1;
    if (packet != nullptr) room[count++] = packet;
  }
  if (count != 0) {
    received_.add(count, total_bytes(room.first(count)));
  } else if (!ring_ || ring_->peek() == nullptr) {
    if (auto fresh = mailbox_.try_pop()) ring_ = std::move(*fresh);
  }
  return count;
}

Packet* InterfaceSource::copy_frame(const tpacket2_hdr& slot, Ledger& ledger) {
  const auto* const start = reinterpret_cast<const std::uint8_t*>(&slot);
  const auto address = load<sockaddr_ll>(start + TPACKET_ALIGN(sizeof slot));
  Bytes frame{start + slot.tp_mac, slot.tp_snaplen};
  if ((slot.tp_status & TP_STATUS_COPY) != 0) frame = ring_->read_long_frame(long_frame_);

  // The kernel has taken off the outer tag; a tun device never had an Ethernet header.
  std::array<std::uint8_t, ethertype_offset + vlan_tag_size> made{};
  Bytes front;
  Bytes rest = frame;
  if (address.sll_hatype != ARPHRD_ETHER && address.sll_hatype != ARPHRD_LOOPBACK) {
    store(&made[ethertype_offset], address.sll_protocol);
    front = Bytes{made}.first(ethernet_header_size);
    rest = frame.subspan(std::min<std::size_t>(slot.tp_net - slot.tp_mac, frame.size()));
  } else if ((slot.tp_status & TP_STATUS_VLAN_VALID) != 0 && frame.size() >= ethertype_offset) {
    const bool typed = (slot.tp_status & TP_STATUS_VLAN_TPID_VALID) != 0;
    std::copy_n(frame.begin(), ethertype_offset, made.begin());
    store_be16(&made[ethertype_offset], typed ? slot.tp_vlan_tpid : ethertype::vlan);
    store_be16(&made[ethertype_offset + 2], slot.tp_vlan_tci);
    front = made;
    rest = frame.subspan(ethertype_offset);
  }

  const bool whole = frame.size() == slot.tp_len && front.size() + rest.size() <= max_frame_size;
  Packet* const packet = whole ? make_packet(context_.pool, front, rest) : nullptr;
  if (packet == nullptr) {
    received_.add(1, slot.tp_len);
    ledger.count_lost(1, whole ? DropReason{"no_buffer"} : DropReason{"too_big"});
    return nullptr;
  }
  stamp(packet, context_.id, slot.tp_sec * second + slot.tp_nsec);
  note_offload(packet, load<VirtioHeader>(start + slot.tp_mac - sizeof(VirtioHeader)),
               frame.size());
  return packet;
}

void InterfaceSource::prepare(Wait& wait) {
  // The control thread cannot wake this lcore for a new ring, so a down link is looked at often.
  const bool running = link_.running.load(std::memory_order_relaxed);
  wait.at_most(running ? 100 * millisecond : 20 * millisecond);
  if (ring_) wait.for_input(ring_->descriptor());
}

// The kernel would pass a super-frame on without comparing its packets with the MTU.
bool InterfaceSink::segments_fit(Packet* packet) const {
  const Offload& offload = meta(packet).offload;
  constexpr std::size_t least_headers = 20 + 20;
  return (packet->ol_flags & has_offload) == 0 || offload.payload_size == 0 ||
         offload.payload_size + least_headers <= link_.mtu.load(std::memory_order_relaxed);
}

// Returns how many of the packets it described.
std::size_t InterfaceSink::describe_messages(Packets packets) {
  const bool ethernet = link_.has_ethernet_header.load(std::memory_order_relaxed);
  std::size_t count = 0;
  for (std::size_t used = 0; count < packets.size(); ++count) {
    Packet* const packet = packets[count];
    if (used + 1 + packet->nb_segs > parts_.size() || !segments_fit(packet)) break;
    const std::size_t skipped =
        ethernet ? 0 : std::min<std::size_t>(ethernet_header_size, packet->data_len);
    sockaddr_ll& address = addresses_[count] = {};
    address.sll_family = AF_PACKET;
    address.sll_ifindex = link_.index.load(std::memory_order_relaxed);
    if (skipped != 0) address.sll_protocol = load<std::uint16_t>(data(packet) + ethertype_offset);
    headers_[count] = virtio_header(packet, skipped);
    messages_[count].msg_hdr = {
        &address, sizeof address, &parts_[used], packet->nb_segs + 1U, nullptr, 0, 0};
    parts_[used++] = {&headers_[count], sizeof(VirtioHeader)};
    parts_[used++] = {data(packet) + skipped, packet->data_len - skipped};
    for (const Packet* part = packet->next; part != nullptr; part = part->next) {
      parts_[used++] = {data(part), part->data_len};
    }
  }
  return count;
}

std::size_t InterfaceSink::send(Packets packets, std::uint64_t /*bytes*/, Ledger& ledger) {
  std::size_t done = 0;
  while (done < packets.size()) {
    const Packets rest = packets.subspan(done);
    const std::size_t described = describe_messages(rest);
    const int count = described == 0 ? 0 : sendmmsg(socket_.get(), messages_.data(), described, 0);
    if (count > 0) {
      sent_.add(count, total_bytes(rest.first(count)));
      free_packets(rest.first(count));
      done += count;
      continue;
    }
    const int error = described == 0 ? EMSGSIZE : errno;
    // ENOBUFS is a full queue in the kernel, or a peer that refuses this packet for good.
    if (error == EAGAIN || error == EINTR || (error == ENOBUFS && worth_retrying())) break;
    ledger.drop(rest.front(), reason_for(error), {.output = context_.id});
    ++done;
  }
  if (done != 0) refused_since_ = 0;
  return done;
}

bool InterfaceSink::worth_retrying() {
  if (!context_.waits) return false;
  const Time now = steady_time();
  if (refused_since_ == 0) refused_since_ = now;
  return now - refused_since_ < 100 * millisecond;
}

}  // namespace ringpipe
