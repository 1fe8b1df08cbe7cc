#include "stages/ports/interface/interface_sink.hpp"

namespace ringpipe {
namespace {

VirtioHeader virtio_header(Packet* packet, std::size_t skipped) {
  if ((packet->ol_flags & has_offload) == 0) return {};
  const Offload& offload = meta(packet).offload;
  return {VirtioHeader::needs_checksum,
          offload.gso_type,
          0,
          offload.gso_size,
          static_cast<std::uint16_t>(packet->pkt_len - offload.checksum_tail - skipped),
          offload.checksum_offset};
}

}  // namespace

InterfaceSink::InterfaceSink(const PortContext& context, InterfaceLink& link,
                             const LinkMonitor& monitor, Traffic& sent)
    : context_(context),
      link_(link),
      monitor_(monitor),
      socket_(context.config.target),
      sent_(sent) {
  socket_.keep_offload_state();
  // As large as the process may have it.
  constexpr int buffer_bytes = 16 << 20;
  if (!socket_.try_set(SOL_SOCKET, SO_SNDBUFFORCE, buffer_bytes))
    socket_.try_set(SOL_SOCKET, SO_SNDBUF, buffer_bytes);
}

// The kernel would pass a super-frame on without comparing its segments with the MTU, and past the
// qdisc it segments none.
OffloadSupport InterfaceSink::offload_support() const {
  return {.plain = !link_.bypasses_taps.load(std::memory_order_relaxed),
          .mtu = link_.mtu.load(std::memory_order_relaxed)};
}

// Returns how many of the packets it described.
std::size_t InterfaceSink::describe_messages(Packets packets) {
  const bool ethernet = link_.has_ethernet_header.load(std::memory_order_relaxed);
  std::size_t count = 0;
  for (std::size_t used = 0; count < packets.size(); ++count) {
    Packet* const packet = packets[count];
    if (used + 1 + packet->nb_segs > parts_.size()) break;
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

Sink::Outcome InterfaceSink::send(Packets packets, std::uint64_t /*bytes*/) {
  if (!link_.sends.load(std::memory_order_relaxed)) link_.sends = true;
  // Once an interface has stopped running, the kernel discards frames and reports success.
  if (!is_running(socket_, context_.config.target)) return refusal(ENETDOWN);
  const int count = sendmmsg(socket_.get(), messages_.data(), describe_messages(packets), 0);
  if (count <= 0) return refusal(errno);
  refused_since_ = 0;
  sent_.add(count, total_bytes(packets.first(count)));
  free_packets(packets.first(count));
  return {static_cast<std::size_t>(count)};
}

Sink::Outcome InterfaceSink::refusal(int error) {
  if (error == EAGAIN || error == EINTR) return {};
  if (error == EMSGSIZE) return {.refused = DropReason{"too_big"}};
  if (error == ENETDOWN || error == ENXIO || error == ENODEV)
    return {.refused = DropReason{"link_down"}};
  if (error != ENOBUFS) return {.refused = DropReason{"tx_error"}, .cause = std::strerror(error)};

  // A lost carrier, a full qdisc and a peer that will never take the frame all give ENOBUFS. Asking
  // for the carrier can block, so the packets wait while the control thread does that.
  const Time checked = link_.carrier_checked, now = steady_time();
  if (!link_.running) return {.refused = DropReason{"link_down"}};
  if (now - checked > 10 * millisecond) {
    if (!link_.is_carrier_in_doubt.exchange(true)) monitor_.ring_bell();
    return {};
  }
  if (refused_since_ == 0) refused_since_ = now;
  if (context_.when_full != config::WhenFull::drop && now - refused_since_ < 100 * millisecond)
    return {};
  return {.refused = DropReason{"tx_error"},
          .cause =
              "No buffer space available: the interface's queue is full, a filter dropped "
              "them, or its peer has a smaller MTU"};
}

}  // namespace ringpipe
